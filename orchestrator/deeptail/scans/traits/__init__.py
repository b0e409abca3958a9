"""What the scans against a trait share: its model and its strata."""
