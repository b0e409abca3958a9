"""The five charts of a run's results, as data that `svg` or `axes` draws."""

import math
import re
from collections.abc import Iterator
from itertools import cycle

import numpy as np
from scipy import special

from deeptail.report.drawing import (
    INK,
    MUTED,
    Axis,
    Band,
    Chart,
    Label,
    Line,
    Points,
    count_axis,
    linear_axis,
    significance_axis,
)
from deeptail.report.findings import Findings
from deeptail.report.text import join_words, p_value, shorten
from deeptail_storage.errors import InputError

_GREYS = ("#8494a9", "#b9c4d2")
_BY_ALL, _BY_SOME, _UNSETTLED, _UNRELIABLE = "#c2340f", "#eda100", "#6d28d9", "#0f766e"
_ESTIMATORS = ("#1d6fc4", "#c2340f", "#0f9d76", "#eda100", "#b5539c")
_DASHES = ((6, 4), (2, 3), (8, 3, 2, 3), (12, 4))
_WIDE, _HALF = (1080, 400), (520, 400)
_SIGNIFICANCE = "−log₁₀ p"
_TOOLTIPS = 200
_UNPLACED = "?"


def manhattan(found: Findings, labels: int = 12) -> Chart:
    if not all(name in found for name in ("chromosome", "start", "stop")):
        raise InputError("the results have no positions in a genome; use volcano or enrichment")
    x, alternate, axis = _along_genome(found)
    chart = Chart(axis, _significance(found), _WIDE)
    _scatter(chart, found, np.where(found.best_of_gene, x, np.nan), -found.log10_p, labels, alternate)
    chart.lines += _threshold_lines(found, axis)
    return chart


def volcano(found: Findings, labels: int = 12) -> Chart:
    if "effect" not in found and "nes" not in found:
        raise InputError("the results have no effect sizes, which compare and gsea give; use manhattan or enrichment")
    if "effect_se" in found:
        x, label = found["effect"], "effect of the burden"
    elif "effect" in found:
        settings = found.attributes.get("scan_settings", {})
        case, control = (shorten(settings.get(group, group), 30) for group in ("case", "control"))
        x, label = found["effect"], f"mean of {case} minus mean of {control}"
        label = f"slope on {shorten(settings['trait'], 30)}" if "trait" in settings else label
    else:
        x, label = found["nes"], "normalised enrichment score"
    reach = np.abs(x[np.isfinite(x) & found.estimated]).max(initial=0)
    chart = Chart(linear_axis(label, -reach, reach), _significance(found), _WIDE)
    _scatter(chart, found, x, -found.log10_p, labels)
    chart.lines += _threshold_lines(found, chart.x)
    return chart


def enrichment(found: Findings, top: int = 20) -> Chart:
    rows = found.best(found.trusted, top)
    heights = -np.arange(len(rows), dtype=float)
    names = [shorten(name, 56) for name in found.names(rows)]
    listing = Axis("", min(-len(rows), -1) + 0.3, 0.7, list(zip(heights, names, strict=True)), grid=False)
    scored = "nes" in found and np.isfinite(found["nes"][rows]).all()
    if scored:
        x = found["nes"]
        axis = linear_axis("normalised enrichment score", x[rows].min(initial=0), x[rows].max(initial=0))
    else:
        x, axis = -found.log10_p, _significance(found, found.trusted, across=True)
    chart = Chart(axis, listing, (_WIDE[0], 70 + 22 * max(len(rows), 3)))
    chart.margin = [(height, found.statement(row)) for height, row in zip(heights, rows, strict=True)]
    chart.lines = [
        Line(np.array([0, x[row]]), np.array([height, height]), _GREYS[1], width=2)
        for height, row in zip(heights, rows, strict=True)
    ]
    y = np.full(found.count, np.nan)
    y[rows] = heights
    _scatter(chart, found, x, y, labels=0, size=9)
    if not scored:
        chart.lines += _threshold_lines(found, listing, upright=True)
    return chart


def qq(found: Findings) -> Chart:
    rows = found.best(found.trusted, found.count)
    count = max(len(rows), 1)
    x = np.full(found.count, np.nan)
    x[rows] = -np.log10(found.ranks_with_ties.empirical_cdf())
    # The i-th smallest of m uniform values is Beta(i, m + 1 − i). The rows of a gene are far from independent, so m
    # counts genes.
    shares, genes = (
        (np.unique(np.geomspace(1, count, 120).round()) - 0.5) / count,
        max(found.independent_among(rows), 1),
    )
    expected, ranks = -np.log10(shares), shares * genes + 0.5
    low, high = (-np.log10(special.betaincinv(ranks, genes + 1 - ranks, level)) for level in (0.975, 0.025))
    top = max(-found.log10_p[rows].min(initial=0), high[0])
    chart = Chart(
        linear_axis(f"expected {_SIGNIFICANCE}", 0, expected[0]),
        significance_axis(f"observed {_SIGNIFICANCE}", top),
        _HALF,
        band=Band(expected, low, high, "#dde6f1", "95% of null p-values"),
        lines=[Line(np.array([0, expected[0]]), np.array([0, expected[0]]), MUTED)],
        note=f"λ = {found.inflation:,.2f}" if len(rows) else "",
    )
    _scatter(chart, found, x, -found.log10_p, labels=0)
    return chart


def draws(found: Findings) -> Chart:
    x, y = -found.log10_p, found["draws"].astype(float)
    spent = y[found.estimated] if found.estimated.any() else np.zeros(1)
    chart = Chart(_significance(found, across=True), count_axis("draws", spent.min(), spent.max()), _HALF)
    codes, names = found.estimators
    colours = cycle(_ESTIMATORS)
    for name in sorted(names, key=lambda name: (name != "mc", name)):
        if (chosen := found.estimated & (codes == names.index(name))).any():
            colour = _GREYS[0] if name == "mc" else next(colours)
            chart.points.append(Points(x[chosen], y[chosen], colour, shorten(name, 30)))
    if (unsettled := found.estimated & found.unsettled.any(axis=1)).any():
        chart.points.append(Points(x[unsettled], y[unsettled], _UNSETTLED, "unsettled", "ring", 9))
    chart.lines += _threshold_lines(found, chart.y, upright=True)
    chart.tooltips = _tooltips(found, found.estimated, x, y)
    chart.note = "" if found.estimated.any() else "no p-value to show"
    return chart


def _significance(found: Findings, among: np.ndarray | None = None, *, across: bool = False) -> Axis:
    top = -found.log10_p[found.estimated if among is None else among].min(initial=0)
    return significance_axis(_SIGNIFICANCE, top, -min(found.thresholds.values(), default=0), across=across)


def _threshold_lines(found: Findings, across: Axis, *, upright: bool = False) -> Iterator[Line]:
    """One line for each threshold. Procedures that agree share it."""
    shared: dict[str, list[str]] = {}
    for name, threshold in found.thresholds.items():
        shared.setdefault(p_value(threshold), []).append(name)
    for (text, names), dashes in zip(shared.items(), cycle(_DASHES)):
        span, level = np.array([across.low, across.high]), np.full(2, -found.thresholds[names[0]])
        x, y = (level, span) if upright else (span, level)
        yield Line(x, y, INK, f"{join_words(names)}: p ≤ {text}", dashes)


def _scatter(
    chart: Chart,
    found: Findings,
    x: np.ndarray,
    y: np.ndarray,
    labels: int,
    alternate: np.ndarray | None = None,
    size: float = 0,
) -> None:
    """Add the hypotheses that have a place, coloured by their decisions and shaped by their status."""
    shown = np.isfinite(x) & np.isfinite(y)
    trusted, bound = shown & found.trusted, found.status["bound"]
    by_any, by_all = found.rejected.any(axis=1), found.rejected.all(axis=1)
    by_some = trusted & by_any & ~by_all
    who = found.rejected[by_some]
    agreed = len(who) and (who == who[0]).all()
    some = f"{join_words(np.array(found.procedures)[who[0]].tolist())} only" if agreed else "some procedures"
    alternate = np.zeros(found.count, bool) if alternate is None else alternate
    small = size or (3.5 if shown.sum() > 5000 else 5)
    large = size or (max(small, 4.5) if (shown & by_any).sum() > 500 else 6.5)
    classes = [
        (trusted & ~by_any & ~alternate, _GREYS[0], "", small),
        (trusted & ~by_any & alternate, _GREYS[1], "", small),
        (by_some, _BY_SOME, f"rejected by {some}", large),
        (trusted & by_all, _BY_ALL, f"rejected by {join_words(found.procedures)}", large),
    ]
    for chosen, colour, legend, diameter in classes:
        if chosen.any():
            chart.points.append(Points(x[chosen & ~bound], y[chosen & ~bound], colour, legend, "dot", diameter))
        if (chosen & bound).any():
            chart.points.append(Points(x[chosen & bound], y[chosen & bound], colour, "", "triangle", large + 2))
    if (trusted & bound).any():
        chart.points.append(Points(x[:0], y[:0], MUTED, "no hit: p may be far smaller", "triangle", large + 2))
    if (chosen := shown & ~trusted).any():
        chart.points.append(Points(x[chosen], y[chosen], _UNRELIABLE, "unreliable: counts as 1", "cross", 6))
    if (chosen := trusted & found.unsettled.any(axis=1)).any():
        chart.points.append(Points(x[chosen], y[chosen], _UNSETTLED, "unsettled", "ring", large + 4))
    rows = found.best(trusted & by_any, found.count if found.has_several_rows else labels)
    rows = rows[np.sort(np.unique(found.units[rows], return_index=True)[1])[:labels]]
    named = zip(rows, found.unit_names(rows), strict=True)
    chart.labels = [Label(x[row], y[row], shorten(name, 24)) for row, name in named]
    chart.tooltips = _tooltips(found, shown, x, y)
    chart.note = chart.note if shown.any() else "no p-value to show"


def _tooltips(found: Findings, shown: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[Label]:
    rows = found.best(shown, _TOOLTIPS)
    return [
        Label(x[row], y[row], f"{shorten(name, 80)}: {found.statement(row)}")
        for row, name in zip(rows, found.names(rows), strict=True)
    ]


def _along_genome(found: Findings) -> tuple[np.ndarray, np.ndarray, Axis]:
    """Lay the chromosomes end to end. Returns each row's x, whether its chromosome is an even one, and the axis."""
    rows = np.flatnonzero(found.estimated)
    codes, labels = found.kinds("chromosome")
    labels = [_UNPLACED if label in ("", "0") else label for label in labels]
    names = sorted({labels[code] for code in np.unique(codes[rows])}, key=_genome_order)
    ranks = {name: rank for rank, name in enumerate(names)}
    block = np.array([ranks.get(label, 0) for label in labels], int)[codes[rows]]
    middle = (found["start"][rows] + found["stop"][rows]) / 2
    x, even = np.full(found.count, np.nan), np.zeros(found.count, bool)
    if len(names) == 1 and names != [_UNPLACED]:
        x[rows] = middle / 1e6
        label = f"position on chromosome {shorten(names[0], 30)} (Mb)"
        return x, even, linear_axis(label, x[rows].min(), x[rows].max())

    first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(first, block, middle)
    np.maximum.at(last, block, middle)
    lengths, label = last - first, "chromosome"
    if _UNPLACED in ranks:
        # These get a block at the end, as wide as their share of the hypotheses.
        unplaced = block == ranks[_UNPLACED]
        first[-1], lengths[-1] = 0, max(lengths[:-1].sum(), 1) * unplaced.sum() / max((~unplaced).sum(), 1)
        middle[unplaced] = np.linspace(0, lengths[-1], unplaced.sum())
        label += f" ({_UNPLACED} is several, or unknown)"
    gap = max(lengths.sum(), 1) * min(0.008, 0.3 / max(len(names), 1))
    starts = np.cumsum(lengths + gap) - lengths - gap / 2
    end = max((lengths + gap).sum(), gap)
    x[rows], even[rows] = middle + (starts - first)[block], block % 2 == 1
    ticks, free = [], -math.inf
    for name, centre in zip(names, starts + lengths / 2, strict=True):
        text = shorten(name, 12)
        half = end * (0.002 + 0.0045 * len(text))
        if centre - half >= free:
            ticks.append((centre, text))
            free = centre + half
    return x, even, Axis(label, -0.006 * end, 1.006 * end, ticks, grid=False)


def _genome_order(name: str) -> tuple[float, list[str]]:
    """The sort key of a chromosome: numbers, then X, Y and MT, then other contigs, and last the unplaced rows."""
    rank = int(name) if name.isdecimal() else {"X": 1e6, "Y": 2e6, "MT": 3e6, _UNPLACED: math.inf}.get(name, 4e6)
    return rank, [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
