"""How often the 95% intervals of the published estimators hold the answer, at the default precision.

They may be conservative, and may give up. What they may not do is be far off and sure of it.
"""

import functools
import math

import numpy as np
import pytest

import deeptail as dt
from tests import answers, cases
from tests.estimators.gaussian.test_normal_ratio import answer


@functools.cache
def quadratic_forms():
    return list(cases.quadratic_cases(400))


@functools.cache
def ratios():
    """Fold changes between group means, and ratios of variables of any sign with their thin wedges."""
    rng, made = np.random.default_rng(4), []
    while len(made) < 400:
        if len(made) % 4:
            alternative = str(rng.choice(["two-sided", "two-sided", "greater", "less"]))
            observed = math.exp(rng.uniform(0.1, 1.5) * (-1 if alternative == "less" else 1))
            arguments = (10, 10), tuple(10 ** rng.uniform(-0.8, 0.5) * rng.uniform(0.5, 1, 2)), observed, alternative
        else:
            arguments = tuple(rng.normal(0, 3, 2)), tuple(rng.uniform(0.5, 2, 2)), 10 ** rng.uniform(0, 12), None
        if -100 < dt.estimate(dt.NormalRatio(*arguments)).log10_p < -2:
            made.append(cases.Case(str(arguments), dt.NormalRatio(*arguments), answer(*arguments)))
    return made


@functools.cache
def rank_two_genes():
    return list(cases.aspu_cases(100))


def measure(estimator, what, known, show):
    """Returns the coverage of the estimates, and the share of cases that have one."""
    found = [(case, dt.estimate(case.hypothesis, estimator=estimator, seed=seed)) for seed, case in enumerate(known)]
    ok, bound = ([pair for pair in found if pair[1].status == status] for status in ("ok", "bound"))
    coverage = np.mean([case.is_covered_by(estimate) for case, estimate in ok])
    worst = max(abs(case.errors_off(estimate)) for case, estimate in ok)
    show(
        f"{estimator:28} {what:16} {len(found)} cases: covered {coverage:.1%} of {len(ok)}, "
        f"{sum(bool(estimate.note) for _, estimate in ok)} with a note, worst {worst:.1f} errors off; "
        f"{len(bound)} bound, {len(found) - len(ok) - len(bound)} failed"
    )
    assert all(estimate.note for _, estimate in found if estimate.status != "ok")
    assert all(case.log10_p <= estimate.log10_p_high + 4 * case.log10_p_se + 1e-7 for case, estimate in bound)
    for case, estimate in ok:
        twofold = abs(estimate.log10_p - case.log10_p) * answers.LN10 > math.log(2)
        assert not (twofold and abs(case.errors_off(estimate)) > 4.5), (case.name, case.log10_p, estimate)
    return coverage, len(ok) / len(found)


def test_exact_and_the_tuned_ce_are_right_on_ratios(show):
    assert max(abs(dt.estimate(case.hypothesis).log10_p - case.log10_p) for case in ratios()) < 1e-7
    coverage, estimated = measure("ce", "ratios", ratios(), show)
    assert 0.92 <= coverage <= 0.98
    assert estimated == 1


@pytest.mark.parametrize(
    ("estimator", "known", "count"),
    [
        ("ce-mcmc", quadratic_forms, 400),
        ("ce-mcmc:sampler=gibbs", quadratic_forms, 400),
        ("ce-mcmc:sampler=hit-and-run", quadratic_forms, 400),
        ("ce-mcmc:sampler=lagrangian", quadratic_forms, 400),
        ("ce-multilevel", quadratic_forms, 400),
        ("ce-mcmc", ratios, 400),
        ("ce-mcmc:sampler=hit-and-run", ratios, 100),
        ("ce-mcmc:sampler=hamiltonian", ratios, 100),
        ("ce-mcmc:sampler=lagrangian", ratios, 100),
        ("ce-multilevel", ratios, 400),
        ("imp-fixed", rank_two_genes, 100),
        ("imp-adaptive", rank_two_genes, 100),
    ],
)
def test_generated_cases_are_covered(estimator, known, count, show):
    coverage, estimated = measure(estimator, known.__name__.replace("_", " "), known()[:count], show)
    assert coverage > 0.85
    assert estimated > 0.6


@pytest.mark.parametrize("estimator", ["imp-fixed", "imp-fixed:shift=ld", "imp-adaptive"])
def test_the_reference_genes_are_covered(estimator, shared, show):
    coverage, estimated = measure(estimator, "reference genes", 2 * cases.reference_cases(shared, "aspu"), show)
    assert coverage > 0.85
    assert estimated > 0.6


def test_two_sample_cases_are_covered(show):
    coverage, estimated = measure("splitting-median", "two samples", cases.two_sample_cases(400), show)
    assert coverage > 0.85
    assert estimated > 0.25
