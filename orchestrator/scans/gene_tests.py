"""The tests of ``genes``.

Each makes a hypothesis of a gene's z-scores, their LD and the scan's settings. `ld` holds the correlations or, if it is
not square, is a factor of them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from deeptail.estimators.hypotheses.adaptive_spu import unchecked_spu
from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.hypotheses.quadratic_form import QuadraticForm
from deeptail.scans.common import spectrum, without_rounding


def aspu(z: np.ndarray, ld: np.ndarray, settings: Mapping[str, Any]) -> Hypothesis:
    return unchecked_spu(z, ld, tuple(map(float, settings["powers"])))


def sumsq(z: np.ndarray, ld: np.ndarray, settings: Mapping[str, Any]) -> Hypothesis:
    return QuadraticForm(spectrum(ld) if len(z) > ld.shape[1] else without_rounding(np.linalg.eigvalsh(ld)), z @ z)
