"""Drawing a chart on a matplotlib axis, for `deeptail.plots`."""

import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from deeptail.report.drawing import GRID, INK, MUTED, SHADE, Chart, place_labels
from deeptail_storage.errors import InputError

# Names come from users' files, so neither mathtext nor TeX may read them.
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_MARKERS = {"dot": "o", "triangle": "^", "cross": "x", "ring": "o"}
_POINTS_PER_PIXEL = 0.75
_FONT = 8
# More points than this would swell a PDF or SVG file.
_MOST_VECTORS = 5000


def draw(chart: Chart, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(chart.size[0] / 96, chart.size[1] / 96 + 0.4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is of type {type(ax).__name__}; give one matplotlib axis, or None for a new figure")
    _set_up_axes(chart, ax)
    handles: list[tuple[Artist, str]] = []
    for points in chart.points:
        (marks,) = ax.plot(
            points.x,
            points.y,
            linestyle="none",
            marker=_MARKERS[points.marker],
            markersize=points.size * _POINTS_PER_PIXEL,
            color=points.colour,
            markerfacecolor="none" if points.marker == "ring" else points.colour,
            markeredgewidth=0.9 if points.marker in ("ring", "cross") else 0,
            rasterized=len(points.x) > _MOST_VECTORS,
            label=points.legend,
        )
        handles.insert(0, (marks, points.legend))
    for line in chart.lines:
        (stroke,) = ax.plot(
            line.x,
            line.y,
            color=line.colour,
            linewidth=line.width * _POINTS_PER_PIXEL,
            linestyle=(0, line.dashes) if line.dashes else "solid",
            zorder=2.5 if line.dashes else 1.8,
            label=line.legend,
        )
        handles.append((stroke, line.legend))
    if (band := chart.band) is not None:
        area = ax.fill_between(band.x, band.low, band.high, color=band.colour, linewidth=0, label=band.legend)
        handles.append((area, band.legend))
    _add_text(chart, ax, [(handle, text) for handle, text in handles if text])
    return ax


def _set_up_axes(chart: Chart, ax: Axes) -> None:
    sides = (
        (chart.x, ax.xaxis, ax.set_xscale, ax.set_xlim, ax.axvspan),
        (chart.y, ax.yaxis, ax.set_yscale, ax.set_ylim, ax.axhspan),
    )
    for axis, side, set_scale, set_limits, shade in sides:
        if axis.knee < math.inf:
            set_scale("function", functions=(axis.forward, axis.inverse))
        side.set_ticks([value for value, _ in axis.ticks], [text for _, text in axis.ticks], **_VERBATIM)
        side.set_minor_locator(NullLocator())
        side.set_label_text(axis.label, **_VERBATIM)
        set_limits(axis.low, axis.high)
        if axis.grid:
            side.grid(True, color=GRID)
        else:
            side.grid(False)
        if axis.shaded:
            shade(axis.knee, axis.high, color=SHADE, linewidth=0, zorder=0)
    ax.set_axisbelow(True)
    ax.tick_params(length=0, labelsize=_FONT + 1)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _add_text(chart: Chart, ax: Axes, entries: list[tuple[Artist, str]]) -> None:
    style: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": _FONT, **_VERBATIM}
    width, height = (side * 72 / ax.figure.dpi for side in ax.bbox.size)
    for label, dx, dy in place_labels(chart, width, height, _FONT):
        ax.annotate(label.text, (label.x, label.y), (dx, dy), ha="center", color=INK, **style)
    for value, text in chart.margin:
        ax.annotate(text, (1, value), (6, 0), xycoords=ax.get_yaxis_transform(), color=MUTED, **style)
    if chart.note:
        ax.annotate(chart.note, (0, 1), (8, -12), xycoords="axes fraction", **style).set_fontsize(_FONT + 3)
    if entries:
        ax.legend(
            [handle for handle, _ in entries],
            [text for _, text in entries],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=max(1, int(width / 145)),
            frameon=False,
            fontsize=_FONT,
            borderaxespad=0.2,
        )
