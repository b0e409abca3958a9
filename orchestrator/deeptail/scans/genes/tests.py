"""The tests of ``genes``.

Each makes a hypothesis of a gene's z-scores, their LD and the scan's settings. `ld` holds the correlations or, if it is
not square, is a factor of them.
"""

import numpy as np

from deeptail.scans.genes.study import GenesSettings
from deeptail_estimators.aspu.hypothesis import unchecked_spu
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
from deeptail_estimators.regression.spectra import spectrum, without_rounding


def aspu(z: np.ndarray, ld: np.ndarray, settings: GenesSettings) -> Hypothesis:
    return unchecked_spu(z, ld, tuple(map(float, settings.powers)))


def sumsq(z: np.ndarray, ld: np.ndarray, settings: GenesSettings) -> Hypothesis:
    return QuadraticForm(spectrum(ld) if len(z) > ld.shape[1] else without_rounding(np.linalg.eigvalsh(ld)), z @ z)
