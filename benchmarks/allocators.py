"""All allocators on known p-values, against each other and against the optimum.

    python -m benchmarks.allocators [equal-budget] [table-1] [figure-8] [figure-9]

The table and the figures are those of Hahn, "Optimal allocation of Monte Carlo simulations to multiple hypothesis
tests". A distance is the Euclidean norm of the difference between two allocations, over the budget.
"""

import itertools
import sys
from typing import Any

import numpy as np

from benchmarks.known_p import KnownP, mixture
from deeptail.engine.allocation.registry import ALLOCATORS
from deeptail.optimal import anneal, expected_wrong, kkt


def one_run(p: np.ndarray, seed: int, **settings: Any) -> tuple[np.ndarray, int]:
    """The draws of each hypothesis, and the number of wrong decisions."""
    run = KnownP(np.log(p), seed=seed)
    decisions = run.run(most_rounds=10**5, seed=seed, **settings)
    return run.ledger.draws, int((decisions.rejected != run.truth()).sum())


def p_values(count: int, nulls: float, seed: int) -> np.ndarray:
    return mixture(count, nulls, np.random.default_rng([count, seed]))


def distance(draws: np.ndarray, other: np.ndarray, budget: int) -> float:
    return float(np.linalg.norm(draws - other) / budget)


def mean(values: list[float], digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def equal_budget(repeats: int = 20, count: int = 5000) -> None:
    row("Allocator", "BH, 1,000 draws each", "Bonferroni, 10,000 draws each")
    for name in ALLOCATORS:
        cells = []
        for procedure, each in (("bh", 1000), ("bonferroni", 10_000)):
            settings = {"allocator": name, "procedures": (procedure,), "budget": each * count}
            cells.append(mean([one_run(p_values(count, 0.9, seed), seed, **settings)[1] for seed in range(repeats)], 1))
        row(f"`{name}`", *cells)


def paper_settings(allocator: str, budget: int) -> dict[str, Any]:
    return {"allocator": allocator, "procedures": ("bonferroni",), "alpha": 0.1, "budget": budget, "max_draws": budget}


def table_1(repeats: int = 100, count: int = 500, budget: int = 10**7) -> None:
    cases = [p_values(count, 0.5, seed) for seed in range(repeats)]
    optima = [kkt(p, budget, 0.1 / count).draws for p in cases]
    row("Allocator", "Distance to the optimum", "Wrong decisions")
    wrong = [expected_wrong(p, optimum, 0.1 / count) for p, optimum in zip(cases, optima, strict=True)]
    row("`kkt`, which knows p", 0, mean(wrong, 2))
    for name in ALLOCATORS:
        runs = [one_run(p, seed, **paper_settings(name, budget)) for seed, p in enumerate(cases)]
        distances = [distance(draws, optimum, budget) for (draws, _), optimum in zip(runs, optima, strict=True)]
        row(f"`{name}`", mean(distances, 3), mean([wrong for _, wrong in runs], 2))


def figure_8(repeats: int = 5) -> None:
    """A quarter of the paper's steps, at its threshold of 0.1."""
    row("m", "K", "Distance, `local=True`", "Distance, global", "Expected wrong: `kkt`", "local", "global")
    for n in range(6):
        count, budget, cases = 50 * 2**n, 10**5 * 2**n, []
        for seed in range(repeats):
            p = p_values(count, 0.5, seed)
            smooth = kkt(p, budget, 0.1).draws
            whole = [anneal(p, budget, 0.1, steps=250_000 * 2**n, local=local, seed=seed) for local in (True, False)]
            wrong = [expected_wrong(p, draws, 0.1) for draws in (smooth, *whole)]
            cases.append([distance(draws, smooth, budget) for draws in whole] + wrong)
        row(count, f"{budget:,}", *(f"{value:.3f}" for value in np.median(cases, axis=0)))


def figure_9(repeats: int = 15) -> None:
    """`quickmmctest` allocates 10·m draws a round, as in the paper."""
    p, budget = p_values(500, 0.5, 0), 10**7
    names = ("quickmmctest:rounds=2000", "thompson")
    allocations = [kkt(p, budget, 2e-4).draws, *(one_run(p, 0, **paper_settings(name, budget))[0] for name in names)]
    row("p / threshold", "Hypotheses", "Mean draws: `kkt`", "`quickmmctest`", "`thompson`")
    for low, high in itertools.pairwise([0, 0.01, 0.1, 0.5, 1, 2, 10, 100, 5000]):
        band = (p > low * 2e-4) & (p <= high * 2e-4)
        row(f"{low} to {high}", band.sum(), *(f"{draws[band].mean():,.0f}" for draws in allocations))
    print()
    row("m", "K", "Distance: `quickmmctest`", "`thompson`")
    for n in range(9):
        count, budget, cases = 50 * 2**n, 10**5 * 2**n, []
        for seed in range(repeats):
            p = p_values(count, 0.5, seed)
            optimum = kkt(p, budget, 0.1 / count).draws
            runs = [
                one_run(p, seed, **paper_settings(name, budget)) for name in ("quickmmctest:rounds=200", "thompson")
            ]
            cases.append([distance(draws, optimum, budget) for draws, _ in runs])
        row(count, f"{budget:,}", *(f"{value:.3f}" for value in np.median(cases, axis=0)))


PARTS = {"equal-budget": equal_budget, "table-1": table_1, "figure-8": figure_8, "figure-9": figure_9}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {min(unknown)}; choose from {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n{part}\n")
        PARTS[part]()
