"""Drawing a chart as SVG, for the report.

`deeptail.plots` draws the same charts with matplotlib, but the report does not, for three reasons. Every run writes a
report, and importing matplotlib and drawing with it takes several times as long as all the rest of the report, which a
small scan notices. Its SVG has no tooltips, so the names under the pointer would have to be spliced into its output.
And it must either rasterise a genome's points or write a file several times as large, whereas this module drops the
points that others cover.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from deeptail.report.drawing import GRID, INK, MUTED, SHADE, Band, Chart, Line, Points, place_labels, text_width

_FONT = 12
# The most marks of one colour and shape. More would only lie on top of each other.
_MOST_DOTS, _MOST_SHAPES = 12_000, 2_000


def render(chart: Chart, title: str) -> Markup:
    canvas = _Canvas(chart)
    parts = [*canvas.background(), *canvas.marks(), *canvas.text()]
    box = f"0 0 {chart.size[0]} {chart.size[1]}"
    return _element("svg", Markup("").join(parts), viewBox=box, role="img", aria_label=title, font_size=_FONT)


def legend(chart: Chart) -> list[tuple[Markup, str]]:
    """The entries of a chart's legend: a small SVG sample and its text for each."""
    entries = [(_points(each, np.array([11]), np.array([7])), each.legend) for each in chart.points[::-1]]
    entries += [(_line(each, "M0 7H22"), each.legend) for each in chart.lines if each.legend]
    if chart.band is not None:
        entries.append((_element("path", d="M2 2h18v10H2z", fill=chart.band.colour), chart.band.legend))
    return [(_element("svg", mark, viewBox="0 0 22 14", aria_hidden="true"), text) for mark, text in entries if text]


class _Canvas:
    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        width, height = chart.size
        self.left = min(_widest(chart.y.ticks), 0.45 * width) + (34 if chart.y.label else 10)
        self.right = width - 14 - _widest(chart.margin)
        self.top, self.bottom = 8, height - 46

    def x(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        return self.left + self.chart.x.fraction(values) * (self.right - self.left)

    def y(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        return self.bottom - self.chart.y.fraction(values) * (self.bottom - self.top)

    def background(self) -> Iterator[Markup]:
        x, y = self.chart.x, self.chart.y
        if x.shaded:
            edge = self.x([x.knee])[0]
            yield _element("path", d=f"M{edge:.1f} {self.top}H{self.right:.1f}V{self.bottom}H{edge:.1f}z", fill=SHADE)
        if y.shaded:
            edge = self.y([y.knee])[0]
            outline = f"M{self.left:.1f} {self.top}H{self.right:.1f}V{edge:.1f}H{self.left:.1f}z"
            yield _element("path", d=outline, fill=SHADE)
        grid = [f"M{at:.1f} {self.top}V{self.bottom}" for at in self.x([tick for tick, _ in x.ticks]) if x.grid]
        grid += [f"M{self.left:.1f} {at:.1f}H{self.right:.1f}" for at in self.y([t for t, _ in y.ticks]) if y.grid]
        yield _element("path", d="".join(grid), stroke=GRID)
        yield _element("path", d=f"M{self.left:.1f} {self.bottom}H{self.right:.1f}", stroke=MUTED)

    def marks(self) -> Iterator[Markup]:
        if self.chart.band is not None:
            yield self._band(self.chart.band)
        # Dashed lines are thresholds, so they are drawn over the points.
        yield from (_line(line, self._path(line.x, line.y)) for line in self.chart.lines if not line.dashes)
        for points in self.chart.points:
            most = _MOST_DOTS if points.marker == "dot" else _MOST_SHAPES
            yield _points(points, *_thin(self.x(points.x), self.y(points.y), most))
        yield from (_line(line, self._path(line.x, line.y)) for line in self.chart.lines if line.dashes)

    def text(self) -> Iterator[Markup]:
        chart = self.chart
        for value, text in chart.x.ticks:
            yield _text(text, self.x([value])[0], self.bottom + 13, "middle")
        for value, text in chart.y.ticks:
            yield _text(text, self.left - 7, self.y([value])[0], "end", fill=MUTED if chart.y.label else INK)
        for value, text in chart.margin:
            yield _text(text, self.right + 12, self.y([value])[0], "start")
        yield _text(chart.x.label, (self.left + self.right) / 2, self.bottom + 34, "middle", fill=INK)
        yield _text(chart.y.label, -(self.top + self.bottom) / 2, 10, "middle", fill=INK, transform="rotate(-90)")
        yield _text(chart.note, self.left + 12, self.top + 16, "start", fill=INK, font_size=15)
        for label, dx, dy in place_labels(chart, self.right - self.left, self.bottom - self.top, _FONT - 1):
            x, y = self.x([label.x])[0] + dx, self.y([label.y])[0] - dy
            yield _text(label.text, x, y, "middle", fill=INK, font_size=_FONT - 1, class_="label")
        tooltips = chart.tooltips[::-1]  # the smallest p ends up on top
        for hint, x, y in zip(tooltips, self.x([h.x for h in tooltips]), self.y([h.y for h in tooltips]), strict=True):
            yield Markup('<circle cx="{:.1f}" cy="{:.1f}" r="6"><title>{}</title></circle>').format(x, y, hint.text)

    def _path(self, x: np.ndarray, y: np.ndarray) -> str:
        return "M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in zip(self.x(x), self.y(y), strict=True))

    def _band(self, band: Band) -> Markup:
        outline = self._path(np.append(band.x, band.x[::-1]), np.append(band.low, band.high[::-1]))
        return _element("path", d=outline + "z", fill=band.colour)


def _thin(x: np.ndarray, y: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep at most `most` points, one from each cell of a grid that is just coarse enough. No lone point is lost."""
    cell = 0.5
    while True:
        owners = np.full((int(x.max(initial=0) / cell) + 1, int(y.max(initial=0) / cell) + 1), -1, np.int32)
        owners[(x / cell).astype(int), (y / cell).astype(int)] = np.arange(len(x))
        kept = owners[owners >= 0]
        x, y = x[kept], y[kept]
        if len(kept) <= most:
            return x, y
        cell *= math.sqrt(2)


def _points(points: Points, x: np.ndarray, y: np.ndarray) -> Markup:
    d, r = points.size, points.size / 2
    shape, width = {
        "dot": ("h.01", d),
        "triangle": (f"m0 {-r}l{r} {d * 0.87:.1f}h{-d}z", 0),
        "cross": (f"m{-r} {-r}l{d} {d}m{-d} 0l{d} {-d}", 1.4),
        "ring": (f"m{-r} 0a{r} {r} 0 0 0 {d} 0a{r} {r} 0 0 0 {-d} 0", 1),
    }[points.marker]
    path = "".join(f"M{a:.1f} {b:.1f}{shape}" for a, b in zip(x.tolist(), y.tolist(), strict=True))
    fill = "none" if width else points.colour
    return _element("path", d=path, fill=fill, stroke=points.colour, stroke_width=width, stroke_linecap="round")


def _line(line: Line, path: str) -> Markup:
    dashes = " ".join(map(str, line.dashes)) or "none"
    return _element("path", d=path, fill="none", stroke=line.colour, stroke_width=line.width, stroke_dasharray=dashes)


def _text(text: str, x: float, y: float, anchor: str, fill: str = MUTED, **more: object) -> Markup:
    return _element("text", text, x=f"{x:.1f}", y=f"{y:.1f}", dy=".35em", text_anchor=anchor, fill=fill, **more)


def _widest(ticks: Sequence[tuple[float, str]]) -> float:
    return max((text_width(text, _FONT) for _, text in ticks), default=0)


def _element(tag: str, content: str = "", **attributes: object) -> Markup:
    """An SVG element. Content and attributes are escaped, unless they are `Markup` already."""
    pairs = (Markup(' {}="{}"').format(name.strip("_").replace("_", "-"), value) for name, value in attributes.items())
    return Markup("<{0}{1}>{2}</{0}>").format(tag, Markup("").join(pairs), content)
