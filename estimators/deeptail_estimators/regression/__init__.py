"""The trait fitted on covariates, and the scores and effects of variants, on plain arrays."""
