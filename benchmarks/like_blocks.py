"""How often ``imp`` is far off on its hardest known case: the deep tail of many like blocks of moderate LD.

python -m benchmarks.like_blocks
"""

import numpy as np

import deeptail as dt
from tests.power_answers import equicorrelated, equicorrelated_tail

RUNS, POWER, STATISTIC = 2500, 4, 212368.1786008899
BLOCKS = 7 * [(15, 0.24359260374207972)] + 6 * [(8, 0.3019155726759599)]


def main():
    ld, exact = equicorrelated(BLOCKS), equicorrelated_tail(BLOCKS, POWER, STATISTIC)
    hypothesis = dt.AdaptiveSPU(ld[-1] * (STATISTIC / (ld[-1] ** POWER).sum()) ** (1 / POWER), ld, [POWER])
    found = [dt.estimate(hypothesis, estimator="imp", seed=seed) for seed in range(RUNS)]
    errors = np.array([(one.log10_p - exact) / one.log10_p_se for one in found])
    covered = np.mean([one.log10_p_low <= exact <= one.log10_p_high for one in found])
    print(
        f"log10 p = {exact:.2f}. Of {RUNS:,} runs {covered:.1%} cover it, and {np.sum(np.abs(errors) > 4)} are beyond "
        f"4 standard errors; they range from {errors.min():+.1f} to {errors.max():+.1f}"
    )


if __name__ == "__main__":
    main()
