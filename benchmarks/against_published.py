"""The tuned `ce` and `imp` against the estimators of their papers: python -m benchmarks.against_published

The measure is CPU time × mean squared error of ln p. On each case the baseline takes whichever of its settings does
best. It is scored on the number that it computed even where it would report only a bound, and is not charged for
summarising its tally, nor `imp-fixed` for the checks that deeptail adds to it.
"""

import math
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.ratios import HEADER, SHARED, Row, cpu_seconds, ours, time_by_error, times
from deeptail_estimators.core.streams import stream
from deeptail_estimators.published import spu_mixture
from deeptail_estimators.published.ce_mcmc import SAMPLERS, SCORED
from deeptail_estimators.published.imp import SHIFTS
from deeptail_estimators.registry import get_strategy
from tests import cases
from tests.answers import LN10

# N + M in the cross-entropy paper.
CE_DRAWS = 20_000
# The aSPU paper recommends the second. Its estimate is biased, so that fewer draws often score better.
IMP_DRAWS = (10_000, 100_000)
CE_REPEATS, IMP_REPEATS = 30, 10
GENERATED = "generated cases (the reference folder is absent)"


def cross_entropy(show=None):
    if (SHARED / "reference").is_dir():
        known = cases.reference_cases(SHARED, "quadratic_forms")
        known, source = [case for case in known if np.ptp(case.hypothesis.eigenvalues) > 0], "uneven reference spectra"
    else:
        known, source = list(cases.quadratic_cases(15)), GENERATED
    baselines = {sampler: partial(_ce_mcmc, sampler) for sampler in SAMPLERS if sampler != "auto"}
    ratios = _ratios(known, "ce", CE_DRAWS, baselines, CE_REPEATS, show)
    row = _row(f"`ce` on {source}", "`ce-mcmc`, best sampler, N = M = 10,000", ratios, 100)
    ours(known[0].hypothesis, "exact")(0)
    seconds, _ = cpu_seconds(lambda: [ours(case.hypothesis, "exact")(0) for case in known])
    return [row._replace(detail=f"{row.detail}; `exact` has no error and takes {1000 * seconds / len(known):.1g} ms")]


def importance(show=None):
    if (SHARED / "reference").is_dir():
        known = [case for case in cases.reference_cases(SHARED, "aspu") if not case.name.endswith("mild")]
        source = "strong and extreme reference genes"
    else:
        known, source = list(cases.aspu_cases(16, (7, 35))), GENERATED
    baselines = {f"{shift}, {draws:,}": partial(_imp_fixed, shift, draws) for shift in SHIFTS for draws in IMP_DRAWS}
    with (
        mock.patch.object(spu_mixture, "_exact_tails", return_value={}),
        mock.patch.object(spu_mixture.SpuMixture, "_peak_log_weights", return_value={}),
    ):
        ratios = _ratios(known, "imp", IMP_DRAWS[-1], baselines, IMP_REPEATS, show)
    return [_row(f"`imp` on {source}", "`imp-fixed`, best shift, 10,000 or 100,000 draws", ratios, 50)]


def _ce_mcmc(sampler, hypothesis, seed):
    tally = get_strategy(f"ce-mcmc:sampler={sampler}").run(hypothesis, CE_DRAWS, stream(seed))
    return tally["log_sum"][0] - math.log(SCORED)


def _imp_fixed(shift, draws, hypothesis, seed):
    tally = get_strategy(f"imp-fixed:shift={shift}").run(hypothesis, draws, stream(seed))
    if not tally["weight"][0]:
        return 0.0  # no draw reached some power's observed value
    least = min(tally[f"log_sum_{power}"][0] for power in hypothesis._null.live_powers)
    return least + math.log(tally["multiplicity"][0] / tally["weight"][0] / draws)


def _ratios(known, tuned, draws, baselines, repeats, show):
    ratios = {}
    with threadpool_limits(1):
        for name, hypothesis, log10_p, _ in known:
            score = partial(time_by_error, log_p=log10_p * LN10, repeats=repeats)
            mine = score(ours(hypothesis, tuned, draws=draws))
            theirs, best = min((score(partial(run, hypothesis)), label) for label, run in baselines.items())
            ratios[name] = theirs / mine
            if show:
                show(f"{name:34} {tuned} {mine:.1e} s   {best:14} {theirs:.1e} s   {times(ratios[name]):>9}")
    return ratios


def _row(work, against, ratios, target):
    values, worst = np.array(list(ratios.values())), min(ratios, key=ratios.get)
    detail = (
        f"median of {len(values)} cases, of which {np.count_nonzero(values >= target)} reach the aim; "
        f"least {times(values.min())}, on `{worst}`"
    )
    return Row(work, against, float(np.median(values)), target, detail)


if __name__ == "__main__":
    rows = [*cross_entropy(print), *importance(print)]
    print("", HEADER, *rows, sep="\n")
