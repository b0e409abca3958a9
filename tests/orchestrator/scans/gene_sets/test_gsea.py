import itertools
import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import deeptail as dt
from deeptail.cli import main
from deeptail_storage.errors import InputError
from tests.study_files import content, loaded, read

GENES = [f"g{j:02d}" for j in range(20)]
SCORES = np.array([5, 5, 5, 5, 3, 2.5, 2, 1, 1, 0.5, 0.25, -0.25, -0.5, -1, -1, -1.5, -2, -3, -4, -6])


def running_sum(scores, members):
    """Its highest and its lowest value."""
    hits = np.isin(np.arange(len(scores)), members)
    walk = np.cumsum(np.where(hits, abs(scores) / abs(scores[hits]).sum(), -1 / (~hits).sum()))
    return walk.max(), walk.min()


def enumerated(scores, members, alternative):
    """The score, p and the normalised score."""
    high, low = np.array([running_sum(scores, one) for one in itertools.combinations(range(20), len(members))]).T
    top, bottom = running_sum(scores, members)
    null, score = np.where(high > -low, high, low), top if top > -bottom else bottom
    if alternative != "two-sided":
        null, score = (high, top) if alternative == "greater" else (low, bottom)
    else:
        null = null[(np.sign(null) == np.sign(score)) & (abs(high + low) > 1e-12)]
    return score, np.mean(abs(null) >= abs(score) - 1e-12), score / abs(null.mean())


def in_ranked_order(scores):
    """The genes from the top of the list down, as the scan orders those that tie."""
    study = read(dt.scans.GSEA(ranks=pd.Series(scores, GENES), sets={gene: [gene] for gene in GENES}, min_size=1))
    assert list(study.arrays["scores"][study.arrays["member_index"]]) == list(scores)
    return [GENES[j] for j in np.argsort(study.arrays["member_index"])]


def run(client, scores, sets, **options):
    """The members of `sets` are places in the ranked list."""
    genes = in_ranked_order(scores)
    named = {name: [genes[j] for j in members] for name, members in sets.items()}
    scan = dt.scans.GSEA(ranks=pd.Series(scores, GENES)[::-1], sets=named, min_size=2, **options)
    return dt.run(scan, client=client)


def assert_enumerated(results, scores, sets, alternative="two-sided"):
    for name, members in sets.items():
        row, (score, p, normalised) = results.sel(hypothesis=name), enumerated(scores, members, alternative)
        assert float(row["statistic"]) == pytest.approx(score)
        assert float(row["log10_p"]) == pytest.approx(math.log10(p), abs=4 * float(row["log10_p_se"]) + 1e-3)
        assert float(row["nes"]) == pytest.approx(normalised, rel=0.05)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_scores_p_and_nes_agree_with_an_enumeration_even_for_a_tied_set_at_the_very_top(client, alternative):
    sets = {"top": [0, 1, 2], "tied": [1, 3, 12], "bottom": [5, 17, 19]}
    if alternative == "less":
        del sets["top"]  # its walk never goes below zero
    results = run(client, SCORES, sets, alternative=alternative)
    assert_enumerated(results, SCORES, sets, alternative)
    if alternative == "two-sided":
        genes = np.array(in_ranked_order(SCORES))
        assert results["leading_edge"].to_series().to_dict() == {
            "top": ",".join(genes[:3]),
            "tied": ",".join(genes[[1, 3]]),
            "bottom": "g19,g17",
        }


@pytest.mark.parametrize(("shift", "warned"), [(5.5, False), (7, True)])
def test_ranks_of_almost_one_sign_get_a_p_value_and_those_of_one_sign_a_warning(client, shift, warned):
    sets = {"bottom": [15, 17, 18]}
    assert_enumerated(run(client, SCORES + shift, sets), SCORES + shift, sets)
    log = read(dt.scans.GSEA(ranks=SCORES + shift, sets=sets, min_size=2)).log
    assert ("warning: no score is negative" in log) == warned


def test_the_order_of_rows_changes_no_bit():
    ranks, sets = pd.Series(SCORES, GENES), {"a": GENES[:3], "b": GENES[4:9], "all": GENES}
    one = read(dt.scans.GSEA(ranks=ranks, sets=sets, min_size=2))
    other = read(
        dt.scans.GSEA(ranks=ranks[::-1].to_dict(), sets={k: v[::-1] for k, v in reversed(sets.items())}, min_size=2)
    )
    assert content(one) == content(other)
    assert list(one.arrays["skip"]) == ["", "it holds every gene", ""]


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        (pd.Series(1.0, GENES), "all 20 scores are equal"),
        (pd.Series([np.inf, *SCORES[1:]], GENES), "row 1: 'inf' in column score is infinite"),
        (pd.Series(SCORES, [*GENES[:-1], "g00"]), "row 20: 'g00' is also on row 1"),
        (np.ones((3, 3)), "not a list of scores"),
    ],
)
def test_ranks_that_cannot_serve_are_refused_with_the_cause(ranks, message):
    with pytest.raises(InputError, match=message):
        read(dt.scans.GSEA(ranks=ranks, sets={"a": GENES[:3]}, min_size=2))


def p_values(scan):
    rows = loaded(scan).items()
    return {name: 10 ** dt.estimate(row.hypothesis, estimator="mc", draws=20_000).log10_p for name, row in rows}


def test_families_of_names_get_uniform_p_values_among_tied_scores():
    genes = [f"FAM{family:02d}_{number}" for family in range(60) for number in range(20)]
    ranks = pd.Series(np.random.default_rng(0).choice([-2, -1, 1, 2], len(genes)), genes)
    scan = dt.scans.GSEA(ranks=ranks, sets={genes[i]: genes[i : i + 20] for i in range(0, len(genes), 20)})
    assert stats.kstest(list(p_values(scan).values()), "uniform").pvalue > 0.01
    assert "warning: 1,200 genes have only 4 distinct scores" in read(scan).log


def test_turning_every_sign_turns_the_score_of_a_tied_set():
    one, other = (
        loaded(dt.scans.GSEA(ranks=pd.Series(sign * SCORES, GENES), sets={"a": GENES[1:8:3]}, min_size=2))["a"]
        for sign in (1, -1)
    )
    assert one.hypothesis.statistic == -other.hypothesis.statistic


def test_the_log_warns_that_random_sets_ignore_correlation():
    log = read(dt.scans.GSEA(ranks=np.arange(20) - 9.5, sets={"a": [0, 1, 2]}, min_size=2)).log
    assert "warning: random sets ignore the correlation between genes" in log
    assert log.count("warning") == 1


def test_noise_with_many_ties_and_sets_that_are_families_gives_no_discovery(shared):
    case = shared / "cases" / "gsea-ties-by-name"
    found = p_values(dt.scans.GSEA(ranks=case / "null.rnk", sets=case / "fam.gmt"))
    assert stats.false_discovery_control(list(found.values())).min() > 0.05


@pytest.mark.parametrize("ties", ["1,204", "0"])
def test_resuming_a_run_whose_ties_were_sorted_by_name_warns(tmp_path, monkeypatch, client, ties):
    line = f"  11 positive and 9 negative scores; {ties} tie with another, and sort by name"  # as release 0.1.0 logs it
    with monkeypatch.context() as patch:
        patch.setattr(dt.scans.GSEA, "_check_scores", lambda self, ranks, log: log(line))
        patch.setattr("deeptail.report.of_run.cautions", lambda found, **_: [])
        scan = dt.scans.GSEA(ranks=pd.Series(SCORES, GENES), sets={"A": GENES[::4]}, min_size=1)
        dt.run(scan, out=tmp_path, client=client)
    result = CliRunner().invoke(main, ["resume", str(tmp_path), "-q", "--scheduler", client.scheduler.address])
    for said in (result.stderr, dt.open_results(tmp_path).attrs["warnings"]):
        assert (f"sorted genes with equal scores by name ({ties} tie" in said) == (ties != "0")
