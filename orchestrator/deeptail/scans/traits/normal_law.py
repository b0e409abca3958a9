"""Taking the normal law for a row: as an estimator of the permutation null, or under ``--null normal`` as the null."""

import math
from collections.abc import Callable

from deeptail.engine.study import Approximation, Loaded
from deeptail_estimators.regression.normal_error import TOLERATED, Error

_FAILS = "the normal null fails for this row and this trait; start a new run with --null auto"
_DOUBTFUL = "under the normal null, a p-value this small may be too small by a factor of 2 or more"
_CAUTIOUS = "with so few samples the normal null gives too large a p-value in the tail"
_TOO_LARGE = "the row is too large to shuffle, so its error is that of the normal law"


def approximate(error: Error, normal: Callable[[], Loaded], permute: Callable[[], Loaded] | None) -> Loaded:
    """Use the normal law if its `error` is within the default precision, or if the row cannot be permuted."""
    if not error.is_within_precision and permute is not None:
        return permute()
    note = "" if error.is_within_precision else _TOO_LARGE
    return normal()._replace(note=note, approximation=Approximation(min(error.size, -error.log_p), permute))


def judge_normal_null(at_threshold: Error, observed: Error, normal: Callable[[], Loaded]) -> Loaded:
    """Mark a row as unreliable by its error at the scan's threshold, which no score enters, and so biases no other."""
    # The series gives the factor less 1.
    if at_threshold.heavier > TOLERATED - 1:
        return normal()._replace(note=_FAILS, unreliable=True)
    if observed.heavier > TOLERATED - 1 and observed.log_p <= at_threshold.log_p:
        return normal()._replace(note=_DOUBTFUL)
    return normal()._replace(note=_CAUTIOUS if at_threshold.lighter > math.log(3) else "")
