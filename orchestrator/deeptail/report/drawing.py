"""A chart as plain data, so that the report's SVG and matplotlib show the same picture."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

INK, MUTED, GRID, SHADE = "#1f2937", "#5b6675", "#e5e9ef", "#f4f6f9"

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")

Marker = Literal["dot", "triangle", "cross", "ring"]


@dataclass
class Axis:
    """An axis of a chart. It is linear up to `knee`, and logarithmic beyond, with `gain` units for each factor of e."""

    label: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    knee: float = math.inf
    gain: float = 1.0
    grid: bool = True
    shaded: bool = False  # beyond the knee

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.knee == math.inf:
            return values
        return np.minimum(values, self.knee) + self.gain * np.log(np.maximum(values, self.knee) / self.knee)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.knee == math.inf:
            return values
        return np.minimum(values, self.knee) * np.exp(np.clip((values - self.knee) / self.gain, 0, 500))

    def fraction(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        low, high = self.forward(np.array([self.low, self.high]))
        return (self.forward(np.asarray(values, float)) - low) / (high - low)


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    legend: str = ""
    marker: Marker = "dot"
    size: float = 5  # the diameter in pixels


class Line(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    legend: str = ""
    dashes: tuple[float, ...] = ()
    width: float = 1


class Band(NamedTuple):
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str
    legend: str


class Label(NamedTuple):
    x: float
    y: float
    text: str


@dataclass
class Chart:
    x: Axis
    y: Axis
    size: tuple[int, int]  # in pixels, where the chart is free to choose
    points: list[Points] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    band: Band | None = None
    labels: list[Label] = field(default_factory=list)  # beside their points, the most important first
    tooltips: list[Label] = field(default_factory=list)  # shown under the pointer
    margin: Sequence[tuple[float, str]] = ()  # text at the right edge, by height
    note: str = ""  # in the upper left corner


def linear_axis(label: str, low: float, high: float) -> Axis:
    if low == high:
        low, high = low - 1, high + 1
    pad = 0.04 * (high - low)
    ticks = _round_values(low - pad, high + pad, 8)
    return Axis(label, low - pad, high + pad, [(tick, _tick_text(tick)) for tick in ticks])


def significance_axis(label: str, top: float, threshold: float = 0, *, across: bool = False) -> Axis:
    """An axis for −log10 p up to `top`. It turns logarithmic if tiny p-values would flatten the region of `threshold`.

    `across` says that it is horizontal, where ticks need more room.
    """
    top = max(top, threshold, 1)
    knee = max(10, 5 * math.ceil(1.2 * threshold / 5))
    if top <= 5 * knee:
        ticks = _round_values(0, 1.08 * top, 8)
        return Axis(label, -0.02 * top, 1.08 * top, [(tick, _tick_text(tick)) for tick in ticks])
    # The two parts are equally long.
    gain = knee / math.log(top / knee)
    high = top * (top / knee) ** 0.16
    ticks = [*(tick for tick in _round_values(0, knee, 5) if tick < 0.85 * knee), knee]
    for tick in (step * 10.0**power for power in range(1, math.ceil(math.log10(high))) for step in (1, 2, 5)):
        eligible = math.log10(tick).is_integer() or top < (15 if across else 300) * knee
        if eligible and tick <= high and gain * math.log(tick / ticks[-1]) > (0.25 if across else 0.115) * knee:
            ticks.append(tick)
    named = [(tick, _tick_text(tick)) for tick in ticks]
    return Axis(f"{label} (log scale beyond {knee})", -0.04 * knee, high, named, knee, gain, shaded=True)


def count_axis(label: str, least: float, most: float) -> Axis:
    """A logarithmic axis for counts, with a place for 0."""
    first, last = math.floor(math.log10(max(least, 1))), math.ceil(math.log10(most or 500) + 0.05)
    powers = range(first, last + 1, 1 + (last - first) // 10)
    ticks = [(10.0**power, f"{10**power:,}" if power < 4 else "10" + str(power).translate(_RAISED)) for power in powers]
    low = -0.25 if least < 1 else 0.8 * 10.0**first
    return Axis(label, low, 10.0**last, [(0.0, "0"), *ticks] if least < 1 else ticks, knee=1, gain=0.5)


def place_labels(chart: Chart, width: float, height: float, font: float) -> Iterator[tuple[Label, float, float]]:
    """Find free places for a chart's labels in a plot of this size, and leave out those that have none.

    Yields each label with the offset of its centre from its point, rightwards and up.
    """

    def positions(labels: list[Label]) -> list[tuple[float, float]]:
        xs, ys = chart.x.fraction([each.x for each in labels]), chart.y.fraction([each.y for each in labels])
        return list(zip((xs * width).tolist(), (ys * height).tolist(), strict=True))

    # Boxes as their centre and half their sides.
    points = [(x, y, 0.2 * font, 0.2 * font) for x, y in positions(chart.tooltips)]
    taken = [(0.0, height, text_width(chart.note, font) * 1.5, 2.5 * font * bool(chart.note))]
    for rank, (label, (x, y)) in enumerate(zip(chart.labels, positions(chart.labels), strict=True)):
        w, h = text_width(label.text, font) / 2, 0.64 * font
        beside, above = w + 0.55 * font, h + 0.36 * font
        offsets = ((0, above), (beside, 0), (-beside, 0), (w, above), (-w, above), (0, -above))
        # Only the first three labels may cover another point.
        for boxes, (dx, dy) in product([taken + points, taken][: 2 if rank < 3 else 1], offsets):
            inside = w <= x + dx <= width - w and h <= y + dy <= height - h
            if inside and all(abs(x + dx - a) >= w + c or abs(y + dy - b) >= h + d for a, b, c, d in boxes):
                taken.append((x + dx, y + dy, w, h))
                yield label, dx, dy
                break


def text_width(text: str, font: float) -> float:
    """Estimate the width of a text, generously, since the reader's fonts are unknown."""
    return font * sum(1.0 if char > "\u2e7f" else 0.72 if char.isupper() else 0.61 for char in text)


def _round_values(low: float, high: float, most: int) -> list[float]:
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (unit * factor) <= most)
    return [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _tick_text(value: float) -> str:
    return f"{value:,.7g}".replace("-", "−")
