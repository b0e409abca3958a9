"""The variants of the top rows along their chromosome, coloured by their LD with the lead."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deeptail.report.drawing import Chart, Label, Points, linear_axis, significance_axis
from deeptail.report.findings import Findings
from deeptail.report.text import p_value, shorten
from deeptail_storage.escapes import cell

_MOST_LOCI, _TOOLTIPS = 4, 30
# The least r² of each class, with its colour.
_CLASSES = (
    (0.0, "#8494a9", "r² < 0.2"),
    (0.2, "#1d6fc4", "0.2 to 0.5"),
    (0.5, "#eda100", "0.5 to 0.8"),
    (0.8, "#c2340f", "r² ≥ 0.8"),
)
_LEAD = "#6d28d9"


def loci(found: Findings, variants: pd.DataFrame | None) -> Iterator[tuple[int, Chart]]:
    """Yield the row and the locus chart of each of the best genes, skipping one whose lead variant is shown already."""
    if variants is None or "lead_variant" not in found:
        return
    listed = variants.groupby("hypothesis", sort=False).indices
    leads: set[str] = set()
    for row in found.best(found.best_of_gene & found.trusted, 1000):
        name, lead = (cell(str(found[variable][row])) for variable in ("hypothesis", "lead_variant"))
        if name in listed and lead not in leads and len(leads) < _MOST_LOCI:
            own = variants.iloc[listed[name]].dropna(subset="log10_p")
            if (own["variant"] == lead).any():
                leads.add(lead)
                yield row, _chart(own, lead)


def _chart(own: pd.DataFrame, lead: str) -> Chart:
    y, names, r2 = -own["log10_p"].to_numpy(), own["variant"].to_numpy(), own["r2"].fillna(0).to_numpy()
    x, label = (
        own["position"].to_numpy() / 1e3,
        f"position on chromosome {shorten(own['chromosome'].iloc[0], 30)} (kb)",
    )
    if own["chromosome"].nunique() > 1 or not x.all():
        x, label = np.arange(1.0, len(x) + 1), "variants, in the order of the genome"
    chart = Chart(linear_axis(label, x.min(), x.max()), significance_axis("−log₁₀ p", y.max()), (520, 340))
    chart.x.ticks = chart.x.ticks[:: 1 + (len(chart.x.ticks) > 4)]
    classes = np.searchsorted([least for least, _, _ in _CLASSES[1:]], r2, "right")
    for number, (_, colour, legend) in enumerate(_CLASSES):
        if (chosen := classes == number).any():
            chart.points.append(Points(x[chosen], y[chosen], colour, legend, size=6))
    top = int(np.argmax(np.where(names == lead, y, -1)))
    chart.points.append(Points(x[[top]], y[[top]], _LEAD, "the lead", "ring", 11))
    chart.labels = [Label(x[top], y[top], shorten(lead, 30))]
    chart.tooltips = [
        Label(x[i], y[i], f"{shorten(names[i], 60)}: p = {p_value(-y[i])}")
        for i in np.argsort(-y, kind="stable")[:_TOOLTIPS]
    ]
    return chart
