"""Errors of hypotheses and estimators."""


class ArgumentError(ValueError):
    """An argument cannot be used. The message is one line: which argument, the cause, and the remedy."""


class EstimatorError(RuntimeError):
    """An estimator could not finish on one hypothesis, which is then reported as ``failed``."""
