"""How often settled decisions near the threshold are wrong, in real runs of each tuned estimator.

    python -m benchmarks.calibration [mc] [ce] [imp] [splitting] [auto]

Each has 300 hypotheses whose p-values lie within a factor of two of Bonferroni's threshold, and then blocks of 300
equal ones 1% and 20% under the line of BH. The true p-values come from outside deeptail. ``auto`` gets aSPU tests at a
threshold where some escalate for want of hits, and the others because it is cheaper.
"""

import math
import sys
from functools import partial

import numpy as np
from scipy import optimize, stats

import deeptail as dt
from deeptail_estimators.core.hypothesis import Hypothesis

Cases = tuple[list[Hypothesis], np.ndarray]


def binomial_hits(p: float, rng: np.random.Generator, draws: int) -> int:
    return int(rng.binomial(draws, p))


def simulated(wanted: np.ndarray) -> Cases:
    return [dt.Simulated(partial(binomial_hits, p)) for p in wanted], wanted


def quadratic_forms(wanted: np.ndarray) -> Cases:
    """With each eigenvalue twice, the form is a sum of exponentials, whose tail has a closed form."""
    values = 0.6 ** np.arange(8)
    factors = np.array([np.prod(value / (value - values[values != value])) for value in values])

    def excess(q: float, p: float) -> float:
        return math.log(factors @ np.exp(-q / (2 * values)) / p)

    return [dt.QuadraticForm(np.repeat(values, 2), optimize.brentq(excess, 5, 500, (p,))) for p in wanted], wanted


def adaptive_spus(wanted: np.ndarray, draws: int = 8 * 10**6) -> Cases:
    """The p-value of a null draw is its rank among all of them. At 1e-3 that has an error of about 1%."""
    ld = 0.6 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    z = np.random.default_rng(0).standard_normal((draws, 6), dtype=np.float32) @ np.linalg.cholesky(ld).T.astype("f4")
    best = np.full(draws, draws)
    for power in (1, 2, 4, 8, math.inf):
        statistic = np.abs(z).max(axis=1) if power == math.inf else np.abs((z**power).sum(axis=1))
        top = np.argpartition(-statistic, draws // 100)[: draws // 100]
        top = top[np.argsort(-statistic[top])]
        best[top] = np.minimum(best[top], np.arange(len(top)))
    chosen = np.argsort(best)[np.rint(wanted * draws).astype(int)]
    return [dt.AdaptiveSPU(z[row], ld) for row in chosen], wanted


def rank_sums(wanted: np.ndarray, size: int = 24) -> Cases:
    """Mann-Whitney tests with the exact p-value nearest to each wanted one."""
    y = np.arange(size, dtype=float)
    # The x lie in the gaps between the y, with `wins` pairs in which x is the larger.
    samples = [(wins + np.arange(size)) // size - 0.9 + y / (2 * size) for wins in range(size**2 // 4)]
    exact = np.array([stats.mannwhitneyu(x, y, method="exact").pvalue for x in samples])
    nearest = np.abs(np.log(np.divide.outer(wanted, exact))).argmin(axis=1)
    return [dt.TwoSample(samples[i], y, statistic="mannwhitney") for i in nearest], exact[nearest]


ESTIMATORS = {
    "mc": (simulated, 1e-4),
    "ce": (quadratic_forms, 1e-8),
    "imp": (adaptive_spus, 1e-3),
    "splitting": (rank_sums, 1e-5),
    "auto": (adaptive_spus, 3e-3),
}


def outcome(cases: Cases, estimator: str, procedure: str, alpha: float, threshold: float, seed: int) -> np.ndarray:
    """The numbers of close decisions, of those that are settled, and of those that are settled and wrong."""
    hypotheses, p = cases
    named = {f"{i:03}": hypothesis for i, hypothesis in enumerate(hypotheses)}
    results = dt.run(named, procedures=procedure, alpha=alpha, estimator=estimator, seed=seed).isel(procedure=0)
    close = np.abs(np.log(p / threshold)) <= math.log(2)
    settled = close & results["settled"].values
    return np.array([close.sum(), settled.sum(), (settled & (results["rejected"].values != (p <= threshold))).sum()])


def measure(estimator: str, repeats: int = 1, count: int = 300) -> np.ndarray:
    """`outcome` over all repeats: a row for the spread p-values, and one for each block."""
    build, threshold = ESTIMATORS[estimator]
    hypotheses, p = build(threshold * 2 ** np.append(np.linspace(-1, 1, count), 0))
    spread, block = (hypotheses[:-1], p[:-1]), (hypotheses[-1:] * count, p[-1:].repeat(count))
    designs = [(spread, "bonferroni", threshold * count, threshold)]
    designs += [(block, "bh", p[-1] / share, p[-1] / share) for share in (0.99, 0.8)]
    return np.array(
        [sum(outcome(cases, estimator, *design, seed) for seed in range(repeats)) for cases, *design in designs]
    )


def table_row(estimator: str, outcomes: np.ndarray) -> str:
    cells = (f"{wrong} of {settled} ({close - settled} unsettled)" for close, settled, wrong in outcomes)
    return f"| `{estimator}` | {ESTIMATORS[estimator][1]:g} | {' | '.join(cells)} |"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ESTIMATORS):
        sys.exit(f"unknown estimator {min(unknown)}; choose from {', '.join(ESTIMATORS)}")
    print("| Estimator | Threshold | Wrong of settled: spread | Block 1% under | Block 20% under |")
    for name in sys.argv[1:] or ESTIMATORS:
        print(table_row(name, measure(name)), flush=True)
