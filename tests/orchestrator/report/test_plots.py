"""`deeptail.plots`."""

import io
import math
from unittest import mock

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text
from statsmodels.stats.multitest import multipletests

import deeptail as dt
from deeptail.report.drawing import significance_axis
from deeptail.report.findings import Findings
from tests.orchestrator.report.support import HOSTILE, SHOWN, made_up, nulls, of_every_status

_SCAN_FOR = {"manhattan": "genes", "volcano": "compare", "enrichment": "gsea", "qq": "mapping", "draws": "mapping"}
each_plot = pytest.mark.parametrize("name", _SCAN_FOR)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def plotted(name, results, **options):
    ax = Figure(figsize=(11, 5)).subplots()
    assert getattr(dt.plots, name)(results, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return ax


def points(ax):
    """In order of height."""
    marks = [line for line in ax.lines if line.get_marker() != "None" and line.get_label() != "unsettled"]
    found = np.concatenate([line.get_xydata() for line in marks])
    return found[np.argsort(found[:, 1], kind="stable")]


def thresholds(ax):
    return {line.get_label().partition(":")[0]: line for line in ax.lines if "≤" in line.get_label()}


@each_plot
def test_every_point_lies_within_the_limits_whatever_the_status_and_the_depth(name):
    ax = plotted(name, of_every_status(_SCAN_FOR[name]))
    assert len(points(ax)) == {"enrichment": 20, "qq": 2840}.get(name, 2880)
    inside = ax.transAxes.inverted().transform(ax.transData.transform(points(ax)))
    assert ((inside > 0) & (inside < 1)).all()


@each_plot
def test_results_without_a_p_value_give_an_empty_plot_that_says_so(name):
    results = made_up([0, 0], _SCAN_FOR[name], status=["pending", "skipped"])
    for nothing in (results, results.isel(hypothesis=[])):
        assert "no p-value to show" in [text.get_text() for text in plotted(name, nothing).texts]


@each_plot
def test_selections_can_be_plotted(name):
    results = made_up([-9, -1, -0.2], _SCAN_FOR[name])
    assert len(points(plotted(name, results.sel(procedure="bh", hypothesis="G0")))) == 1
    assert len(points(plotted(name, results.where(results["log10_p"] < -0.5, drop=True).transpose()))) == 2


def test_manhattan_lays_the_chromosomes_out_in_the_order_of_the_genome():
    chromosome = ["1", "1", "2", "10", "X", "scaffold_9", "scaffold_10", "", "0"]
    start = [10**6, 9 * 10**7, 5, 5, 5, 5, 5, 0, 0]
    ax = plotted("manhattan", made_up(-np.arange(9)[::-1], chromosome=chromosome[::-1], start=start[::-1]))
    x, y = points(ax).T
    assert y.tolist() == list(range(9))
    assert (np.diff(x[:8]) > 0).all()
    assert x[8] > x[6]
    assert x[1] - x[0] == pytest.approx(89 * 10**6)


def test_one_chromosome_is_shown_in_megabases():
    ax = plotted("manhattan", made_up([-1, -2], chromosome="7", start=[990_000, 4_990_000]))
    assert points(ax).tolist() == [[1, 1], [5, 2]]
    assert "chromosome 7 (Mb)" in ax.get_xlabel()


def test_a_p_of_1e_2000_leaves_room_for_the_thresholds():
    ax = plotted("manhattan", made_up([-2000, *nulls(999)]))
    height = thresholds(ax)["bonferroni"].get_ydata()[0]
    assert height == pytest.approx(-math.log10(0.05 / 1000))
    assert ax.transAxes.inverted().transform(ax.transData.transform([0, height]))[1] > 0.15
    assert points(ax)[-1, 1] == 2000


def test_volcano_enrichment_qq_and_draws_show_the_values_of_the_results():
    results = made_up([-0.5, -7, -3], "gsea", nes=[0.4, 2.5, -1.5], draws=[0, 20_000, 300])
    assert points(plotted("volcano", results)).tolist() == [[0.4, 0.5], [-1.5, 3], [2.5, 7]]
    assert points(plotted("draws", results)).tolist() == [[0.5, 0], [3, 300], [7, 20_000]]
    assert 10 ** -points(plotted("qq", results))[:, 0] == pytest.approx([5 / 6, 3 / 6, 1 / 6])
    ax = plotted("enrichment", results, top=2)
    names = dict(zip(ax.get_yticks(), (label.get_text() for label in ax.get_yticklabels()), strict=True))
    assert [(names[y], x) for x, y in points(ax)[::-1]] == [("G1", 2.5), ("G2", -1.5)]
    assert points(plotted("enrichment", results.drop_vars("nes")))[:, 0].tolist() == [0.5, 3, 7]


@given(st.lists(st.floats(-4, -1e-6), min_size=1, max_size=30))
def test_thresholds_part_the_hypotheses_as_statsmodels_does(log10_p):
    names = {"bonferroni": "b", "sidak": "s", "holm": "h", "hochberg": "simes-hochberg", "bh": "fdr_bh", "by": "fdr_by"}
    found = Findings(made_up(log10_p, procedures=list(names)))
    for ours, theirs in names.items():
        # Slightly more than alpha, so that a tie is a rejection however it is rounded.
        with mock.patch("gc.collect"):  # which statsmodels calls, at a second a time
            expected = multipletests(10 ** np.array(log10_p), 0.05 * (1 + 1e-13), theirs)
        assert (found.log10_p <= found.thresholds[ours]).tolist() == expected[0].tolist()


def test_a_selection_shows_only_thresholds_that_it_can_know():
    results = made_up([-9, -8, -7, -0.1])
    assert thresholds(plotted("draws", results)).keys() == {"bonferroni", "bh"}
    lines = thresholds(plotted("draws", results.isel(hypothesis=[0, 3])))
    assert lines.keys() == {"bonferroni"}
    assert lines["bonferroni"].get_xdata()[0] == pytest.approx(-math.log10(0.05 / 4))


@pytest.mark.parametrize("name", ["manhattan", "volcano", "enrichment"])
def test_hostile_names_are_drawn_as_they_are(name):
    results = made_up(-np.arange(5, 35, 5), _SCAN_FOR[name], hypothesis=HOSTILE)
    results.attrs["scan_settings"] = {"case": "$x^$", "control": "$"}
    ax = plotted(name, results)
    texts = [text.get_text() for text in ax.findobj(Text)]
    assert all(any(text.startswith(shown[:23]) for text in texts) for shown in SHOWN)
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert ">$x^$<" in svg.getvalue()
    assert "<script" not in svg.getvalue()


def test_labels_limits_the_names_and_symbols_stand_for_them():
    results = made_up([-9, -20, -30, -0.1], symbol=["A", "B", "", "D"])
    assert [text.get_text() for text in plotted("manhattan", results).texts] == ["G2", "B", "A"]
    assert [text.get_text() for text in plotted("manhattan", results, labels=1).texts] == ["G2"]


def test_without_an_axis_a_new_figure_is_made():
    matplotlib.use("agg")
    from matplotlib import pyplot

    first, second = (dt.plots.qq(made_up([-1, -2])).figure for _ in range(2))
    assert first is not second
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: dt.plots.manhattan(results), "no positions"),
        (lambda results: dt.plots.volcano(results), "no effect sizes"),
        (lambda results: dt.plots.qq("run"), "results is a str"),
        (lambda results: dt.plots.qq(results[["log10_p", "rejected"]]), "results has no"),
        (lambda results: dt.plots.qq(results, 20), "ax is of type int"),
        (lambda results: dt.plots.enrichment(results, top=0), "top is 0"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(made_up([-1], "mapping"))


@given(st.floats(0, 1e9), st.floats(0, 300))
def test_the_axis_of_significance_can_be_inverted_and_keeps_the_threshold_in_its_linear_part(top, threshold):
    axis = significance_axis("", top, threshold)
    values = np.linspace(0, max(top, 1), 7)
    assert axis.inverse(axis.forward(values)) == pytest.approx(values)
    assert threshold < min(axis.knee, axis.high)
    assert (np.diff(axis.fraction([tick for tick, _ in axis.ticks])) > 0.03).all()
