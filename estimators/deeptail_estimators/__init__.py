"""One hypothesis at a time: null models, estimators, tallies and compiled kernels."""
