"""The tests of ``genes``.

Each makes a hypothesis of a gene's z-scores, their LD and the scan's settings. `ld` holds the correlations or, if it is
not square, is a factor of them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from deeptail.scans.common import spectrum, without_rounding
from deeptail_estimators.aspu.hypothesis import unchecked_spu
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm


def aspu(z: np.ndarray, ld: np.ndarray, settings: Mapping[str, Any]) -> Hypothesis:
    return unchecked_spu(z, ld, tuple(map(float, settings["powers"])))


def sumsq(z: np.ndarray, ld: np.ndarray, settings: Mapping[str, Any]) -> Hypothesis:
    return QuadraticForm(spectrum(ld) if len(z) > ld.shape[1] else without_rounding(np.linalg.eigvalsh(ld)), z @ z)
