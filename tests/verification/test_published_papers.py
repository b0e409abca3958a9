"""The papers' own experiments, repeated."""

import math

import numpy as np
import pytest
from scipy import special, stats

import deeptail as dt
from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.published.chains import Chain
from deeptail_estimators.published.regions import regions_of
from deeptail_estimators.registry import get_strategy
from tests import answers, cases
from tests.estimators.published.test_ce import SAMPLERS, shell_by_rejection, stationary_p_values, wedge_by_rejection

DEPTHS = (6, 20, 40, 70, 100)
RUNS = 100


def mean_of_runs(name, hypothesis, log10_p):
    """The paper's ARE and SRMSE, from every run's mean weight whatever the run thought of itself."""
    tallies = [get_strategy("ce-mcmc").run(hypothesis, 20_000, stream(0, name, run)) for run in range(RUNS)]
    ratios = np.exp([tally["log_sum"][0] - math.log(10_000) - log10_p * answers.LN10 for tally in tallies])
    return abs(ratios.mean() - 1), math.sqrt(np.mean((ratios - 1) ** 2))


def show_errors(show, name, errors):
    cells = (f"1e-{depth}: {mean:5.1%} ({spread:5.1%})" for depth, (mean, spread) in zip(DEPTHS, errors, strict=True))
    show(f"ce-mcmc, {name:15} error of the mean (of a run)  " + "  ".join(cells))


@pytest.mark.parametrize("degrees", [5, 20, 50, 100])
def test_ce_mcmc_is_within_five_percent_of_chi_squared_tails(degrees, show):
    errors = []
    for depth in DEPTHS:
        observed = stats.chi2.isf(10.0**-depth, degrees)
        hypothesis = dt.QuadraticForm(np.ones(degrees), observed)
        errors.append(mean_of_runs(f"{degrees} {depth}", hypothesis, answers.chi2_tail(observed, degrees)))
    show_errors(show, f"chi-squared {degrees}", errors)
    assert max(mean for mean, _ in errors) < 0.05


def test_ce_mcmc_is_within_three_percent_of_the_cauchy_tail(show):
    errors = [
        mean_of_runs(depth, dt.NormalRatio((0, 0), (1, 1), 1 / math.tan(math.pi * 10.0**-depth)), -depth)
        for depth in DEPTHS
    ]
    show_errors(show, "Cauchy", errors)
    assert max(mean for mean, _ in errors) < 0.03


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_sampler_has_the_truncated_null_as_its_stationary_law(sampler, show):
    mild = [min(stationary_p_values(sampler, tail, 20_000, 30)) for tail in (shell_by_rejection, wedge_by_rejection)]

    def thinned(hypothesis):
        (region,) = regions_of(hypothesis._null)
        return Chain(region, sampler, stream(1)).advance(600_000)[300::300] + region.centre

    # At 1e-21 the squared radius of four equal axes is a chi-squared tail, and a direction is uniform.
    squares = thinned(dt.QuadraticForm(np.ones(4), 100)) ** 2
    radius = stats.kstest(stats.chi2.sf(squares.sum(axis=1), 4) / stats.chi2.sf(100, 4), "uniform").pvalue
    direction = stats.kstest(squares[:, 0] / squares.sum(axis=1), stats.beta(0.5, 1.5).cdf).pvalue
    # At 1e-19 a ratio of large means is a half-plane: a normal tail across its edge, and a whole normal along it.
    x = thinned(dt.NormalRatio((60, 45), (1, 1), 1, "less"))
    across = stats.kstest(special.ndtr(-(x @ [-1, 1]) / 2**0.5) / special.ndtr(-15 / 2**0.5), "uniform").pvalue
    along = stats.kstest(x @ [1, 1] / 2**0.5, "norm").pvalue
    found = [*mild, radius, direction, across, along]
    show(f"{sampler:12} KS p: mild shell, mild wedge, radius, direction, across, along {np.round(found, 3)}")
    assert min(found) > 1e-3


@pytest.mark.parametrize("estimator", ["imp-fixed", "imp-adaptive"])
def test_imp_agrees_with_plain_simulation_near_one_in_a_thousand(estimator, show):
    rng, scores, gaps = np.random.default_rng(0), [], []
    while len(scores) < 20:
        size = int(rng.choice([5, 20, 50]))
        ld = cases.realistic_ld(rng, size) if len(scores) % 2 else 0.5 ** np.abs(np.subtract.outer(*[range(size)] * 2))
        z = 1.7 * rng.multivariate_normal(np.zeros(size), ld, method="eigh")
        hypothesis = dt.AdaptiveSPU(z, ld, (*range(1, 9), math.inf) if len(scores) % 4 > 1 else (1, 2, 4, 8, math.inf))
        if not -3.3 < dt.estimate(hypothesis, estimator="imp").log10_p < -2.7:
            continue
        plain = dt.estimate(hypothesis, estimator="mc", draws=10**6, seed=len(scores))
        found = dt.estimate(hypothesis, estimator=estimator, draws=200_000, seed=len(scores) + 100)
        gaps.append((found.log10_p - plain.log10_p) * answers.LN10)
        scores.append((found.log10_p - plain.log10_p) / math.hypot(found.log10_p_se, plain.log10_p_se))
    show(
        f"{estimator} against mc, 20 genes: median gap {np.median(gaps):+.1%}, mean {np.mean(gaps):+.1%}, "
        f"largest {np.abs(gaps).max():.1%}, "
        f"at most {np.abs(scores).max():.1f} standard errors"
    )
    assert np.abs(scores).max() < 4
    assert np.abs(gaps).max() < math.log(1.5)
    assert abs(np.median(gaps)) < 0.05


@pytest.mark.parametrize(("draws", "seeds"), [(10_000, 10), (100_000, 3)])
def test_the_tuned_imp_has_a_smaller_error_than_the_published_at_equal_draws(draws, seeds, shared, show):
    reference, medians = cases.reference_cases(shared, "aspu"), {}
    show(f"{draws} draws: median (largest) over cases of the root mean squared error of ln p, and share of bounds")
    for estimator in ("imp", "imp-fixed", "imp-adaptive"):
        cells = []
        for grade in ("mild", "strong", "extreme"):
            errors, bounds = [], []
            for case in (case for case in reference if case.name.endswith(grade)):
                runs = [dt.estimate(case.hypothesis, estimator=estimator, draws=draws, seed=s) for s in range(seeds)]
                logs = np.array([run.details.get("log10_p_published", run.log10_p) for run in runs])
                errors.append(math.sqrt(np.mean((logs - case.log10_p) ** 2)) * answers.LN10)
                bounds += [run.status == "bound" for run in runs]
            medians[estimator, grade] = np.median(errors)
            cells.append(f"{grade} ({len(errors)}): {np.median(errors):.3f} ({max(errors):.2f}) {np.mean(bounds):4.0%}")
        show(f"  {estimator:13}" + "   ".join(cells))
    assert all(error > medians["imp", grade] for (name, grade), error in medians.items() if name != "imp")
    assert max(medians["imp-fixed", "mild"], medians["imp-adaptive", "mild"]) < 0.3


def ks_case(size, total, depth):
    """Untied samples whose two-sided p is the first under 10^-depth as the smaller group is squeezed to one end."""
    for span in range(total, size, -1):
        chosen = np.zeros(total, dtype=bool)
        chosen[np.round(np.linspace(span / size / 2, span - 1, size)).astype(int)] = True
        x, y = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        if dt.estimate(dt.TwoSample(x, y), estimator="exact").log10_p < -depth:
            return cases.Case(f"ks {size} of {total} at 1e-{depth}", dt.TwoSample(x, y), answers.ks_tail(x, y))
    raise AssertionError("no division is that extreme")


@pytest.mark.parametrize("total", [1001, 1000])
def test_splitting_median_covers_from_an_alpha_of_one(total, show):
    """Figure 1 of the paper: the share of single runs whose ln p ± 2 sd holds the exact value."""
    grid = [ks_case(size, total, depth) for size, depth in [(50, 10), (50, 30), (100, 10), (100, 20), (250, 10)]]
    coverage, widened = {}, {}
    show(f"splitting-median, {total} samples; " + ", ".join(case.name for case in grid))
    for alpha in (0.01, 0.03, 0.1, 0.3, 1, 2):
        estimator, covered = get_strategy(f"splitting-median:alpha={alpha}"), np.full((len(grid), RUNS), np.nan)
        own = []
        for row, case in enumerate(grid):
            for run in range(RUNS):
                try:
                    summary = estimator.run(case.hypothesis, 1, stream(0, case.name, run)).summary()
                except EstimatorError:
                    continue
                sd = summary.details["log10_p_se_published"][0]
                covered[row, run] = abs(summary.log_p[0] / answers.LN10 - case.log10_p) < 2 * sd
                own.append(summary.low[0] <= case.log10_p * answers.LN10 <= summary.high[0])
        widened[alpha], ended = np.mean(own), ~np.isnan(covered)
        coverage[alpha] = covered[ended].mean()
        each = " ".join(f"{np.nansum(row):3.0f}/{np.isfinite(row).sum():<3}" for row in covered)
        show(
            f"  alpha {alpha:<5} covered {coverage[alpha]:6.1%}  (widened {widened[alpha]:6.1%})  "
            f"failed {1 - ended.mean():5.1%}   {each}"
        )
    assert coverage[0.03] < coverage[0.3]
    assert coverage[0.03] < 0.8
    # With 1000 samples the statistic has few values, and the ties at the levels bias the paper's estimate.
    assert (coverage if total == 1001 else widened)[1] > 0.92


def test_splitting_is_right_where_splitting_median_fails(show):
    candidates = [ks_case(500, 1000, 10), ks_case(500, 1000, 30), *cases.two_sample_cases(120, (2, 40), seed=7)]
    failing = [
        case for case in candidates if dt.estimate(case.hypothesis, estimator="splitting-median").status == "failed"
    ]
    found = [dt.estimate(case.hypothesis, estimator="splitting", seed=seed) for seed, case in enumerate(failing)]
    scores = np.array([case.errors_off(estimate) for case, estimate in zip(failing, found, strict=True)])
    covered = np.mean([case.is_covered_by(estimate) for case, estimate in zip(failing, found, strict=True)])
    show(
        f"splitting-median fails on {len(failing)} of {len(candidates)} cases; on those splitting covers "
        f"{covered:.1%}, and is at most {np.abs(scores).max():.1f} standard errors off"
    )
    assert failing[:2] == candidates[:2]
    assert len(failing) > 30
    assert all(estimate.status == "ok" for estimate in found)
    assert np.abs(scores).max() < 4
    assert covered > 0.88
