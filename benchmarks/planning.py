"""The time to plan a round, against a plain NumPy loop over 1,000 posterior draws of all hypotheses.

python -m benchmarks.planning
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.known_p import KnownP, mixture
from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.thompson import Thompson
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings


def plain_loop(ledger: Ledger, repeats: int = 1000, seed: int = 0) -> np.ndarray:
    """Rejection frequencies under BH at 0.05."""
    summary, rng, count = ledger.summary(), np.random.default_rng(seed), len(ledger)
    hits, misses = summary.hits + 1, summary.trials - summary.hits + 1
    line, rejections = 0.05 * np.arange(1, count + 1) / count, np.zeros(count)
    for _ in range(repeats):
        p = rng.beta(hits, misses)
        rejections += p <= line[np.sort(p) <= line].max(initial=0)
    return rejections / repeats


def cpu_seconds(work: Callable[[], object], times: int) -> float:
    spans = []
    for _ in range(times):
        start = time.process_time()
        work()
        spans.append(time.process_time() - start)
    return min(spans)


def compare(label: str, settings: Settings) -> None:
    """Every round of one run, with the reading of its new tallies.

    The error is the root mean square over the unsettled hypotheses, against 20,000 draws.
    """
    run = KnownP(np.log(mixture(5000, 0.9, np.random.default_rng(0))))
    plan, ratios = Thompson().plan(run.ledger, settings), []
    while plan:
        run.carry_out(plan)
        start = time.process_time()
        run.ledger.summary()
        summarising = time.process_time() - start
        ours = summarising + cpu_seconds(partial(Thompson().plan, run.ledger, settings), 5)
        loop = cpu_seconds(partial(plain_loop, run.ledger), 2)
        ratios.append(loop / ours)
        if run.ledger.round == 1:
            assessment = Assessment(run.ledger, settings)
            bracket = assessment.brackets[-1]
            rows = assessment.rows[bracket.unsettled]
            truth = plain_loop(run.ledger, 20_000, seed=1)[rows]
            errors = [
                np.sqrt(np.mean((chances - truth) ** 2))
                for chances in (bracket.chances(np.random.default_rng(0)), plain_loop(run.ledger)[rows])
            ]
            print(
                f"{label}, first plan: {len(rows)} in doubt; {1e3 * ours:.1f} ms against {1e3 * loop:.0f} ms; "
                f"error of r {errors[0]:.4f} against {errors[1]:.4f}"
            )
        plan = Thompson().plan(run.ledger, settings)
    print(f"{label}, {len(ratios)} rounds: least ratio {min(ratios):.0f}, median {np.median(ratios):.0f}")


def scaling() -> None:
    """The same 500 signals among more and more hypotheses that are plainly null."""
    for count in (5000, 50_000, 1_000_000):
        rng = np.random.default_rng(0)
        run = KnownP(np.log(np.concatenate([mixture(500, 0, rng), rng.uniform(0.1, 1, count - 500)])))
        settings = Settings()
        run.carry_out(Thompson().plan(run.ledger, settings))
        run.ledger.summary()
        seconds = cpu_seconds(partial(Thompson().plan, run.ledger, settings), 3)
        unsettled = Assessment(run.ledger, settings).unsettled().sum()
        print(f"{count:>9,} hypotheses, {unsettled} in doubt: {1e3 * seconds:.1f} ms")


if __name__ == "__main__":
    compare("BH", Settings(procedures=("bh",)))
    compare("BH and Bonferroni", Settings())
    compare("BH, 1,000 draws each", Settings(procedures=("bh",), budget=5_000_000))
    scaling()
