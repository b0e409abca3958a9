"""The report's plots, drawn with matplotlib.

Each takes the Dataset from `deeptail.run` or `deeptail.open_results`, or a selection from it, draws on `ax` or else on
a new figure, and returns the axis. Where p-values are tiny, the axis of −log10 p turns logarithmic above the region of
the thresholds; its data coordinates are still −log10 p.
"""

from typing import TYPE_CHECKING, cast

from deeptail.engine.settings import whole_number
from deeptail.report import charts
from deeptail.report.axes import draw
from deeptail.report.findings import Findings

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    class FigureAxes(Axes):
        """An axis whose `figure` can be saved. matplotlib's own type allows a subfigure, which cannot."""

        figure: Figure


__all__ = ["draws", "enrichment", "manhattan", "qq", "volcano"]


def manhattan(results: "xr.Dataset", ax: "Axes | None" = None, *, labels: int = 12) -> "FigureAxes":
    """Plot −log10 p along the genome, for ``genes`` and ``regions``. A gene with several rows is shown by its best.

    Args:
        results: The results of a run, or a selection from them.
        ax: The matplotlib axis to draw on. By default that of a new figure.
        labels: The most discoveries to name.

    >>> import deeptail as dt
    >>> hypotheses = {f"set {q}": dt.QuadraticForm([1, 1], q) for q in (1, 3, 30)}
    >>> results = dt.run(hypotheses, workers=1)
    >>> places = {"chromosome": ["1", "1", "2"], "start": [100, 900, 400], "stop": [200, 950, 600]}
    >>> results = results.assign({name: ("hypothesis", values) for name, values in places.items()})  # as a scan gives
    >>> dt.plots.manhattan(results).get_xlabel()
    'chromosome'
    """
    return cast("FigureAxes", draw(charts.manhattan(Findings(results), whole_number("labels", labels, least=0)), ax))


def volcano(results: "xr.Dataset", ax: "Axes | None" = None, *, labels: int = 12) -> "FigureAxes":
    """Plot −log10 p against ``effect`` (``compare``) or ``nes`` (``gsea``).

    Args:
        results: The results of a run, or a selection from them.
        ax: The matplotlib axis to draw on. By default that of a new figure.
        labels: The most discoveries to name.

    >>> import numpy as np, deeptail as dt
    >>> expression = np.random.default_rng(0).standard_normal((5, 8))
    >>> results = dt.run(dt.scans.Compare(expression=expression, groups=["a", "b"] * 4, case="a"), workers=1)
    >>> dt.plots.volcano(results).get_xlabel()
    'mean of a minus mean of b'
    """
    return cast("FigureAxes", draw(charts.volcano(Findings(results), whole_number("labels", labels, least=0)), ax))


def enrichment(results: "xr.Dataset", ax: "Axes | None" = None, *, top: int = 20) -> "FigureAxes":
    """List the hypotheses with the smallest p-values, each with its ``nes`` (``gsea``) or else its −log10 p.

    Args:
        results: The results of a run, or a selection from them.
        ax: The matplotlib axis to draw on. By default that of a new figure.
        top: How many hypotheses to list.

    >>> import deeptail as dt
    >>> hypotheses = {f"set {q}": dt.QuadraticForm([1, 1], q) for q in (1, 3, 30)}
    >>> results = dt.run(hypotheses, workers=1)
    >>> [label.get_text() for label in dt.plots.enrichment(results, top=1).get_yticklabels()]
    ['set 30']
    """
    return cast("FigureAxes", draw(charts.enrichment(Findings(results), whole_number("top", top, least=1)), ax))


def qq(results: "xr.Dataset", ax: "Axes | None" = None) -> "FigureAxes":
    """Plot observed against expected −log10 p, with the inflation factor λ. Unreliable p-values are left out.

    Discrete p-values, as rare variants give, are spread over their ties (``tied``) for λ and the expected values.

    Args:
        results: The results of a run, or a selection from them.
        ax: The matplotlib axis to draw on. By default that of a new figure.

    >>> import deeptail as dt
    >>> hypotheses = {f"set {q}": dt.QuadraticForm([1, 1], q) for q in (1, 3, 30)}
    >>> results = dt.run(hypotheses, workers=1)
    >>> axis = dt.plots.qq(results)
    >>> axis.figure.savefig("qq.pdf")
    >>> axis.get_xlabel()
    'expected −log₁₀ p'
    """
    return cast("FigureAxes", draw(charts.qq(Findings(results)), ax))


def draws(results: "xr.Dataset", ax: "Axes | None" = None) -> "FigureAxes":
    """Plot the draws that each hypothesis got against its −log10 p, by estimator, with the thresholds marked.

    Args:
        results: The results of a run, or a selection from them.
        ax: The matplotlib axis to draw on. By default that of a new figure.

    >>> import deeptail as dt
    >>> hypotheses = {f"set {q}": dt.QuadraticForm([1, 1], q) for q in (1, 3, 30)}
    >>> results = dt.run(hypotheses, workers=1)
    >>> dt.plots.draws(results).get_ylabel()
    'draws'
    """
    return cast("FigureAxes", draw(charts.draws(Findings(results)), ax))


def __dir__() -> list[str]:
    return __all__
