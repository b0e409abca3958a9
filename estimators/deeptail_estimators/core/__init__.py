"""What all hypotheses and estimators share."""
