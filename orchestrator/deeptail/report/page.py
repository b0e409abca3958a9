"""Assembling ``report.html`` from its tables, figures and text."""

import base64
import hashlib
import os
from collections import Counter
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from deeptail.engine.settings import Settings, format_setting
from deeptail.engine.user_code.labels import own_parts
from deeptail.report import charts, methods, svg
from deeptail.report.cautions import cautions
from deeptail.report.drawing import Chart
from deeptail.report.findings import Findings
from deeptail.report.genes import build_gene_table
from deeptail.report.loci import loci
from deeptail.report.table import build_table
from deeptail.report.text import chance, p_value, shorten
from deeptail.report.traits import build_trait_table
from deeptail_storage.messages import Caution, count_of, short_count
from deeptail_storage.runs.durable import staged
from deeptail_storage.runs.paths import Place, place_of

_NAMED_UNSETTLED = 8
_MOST_LINES, _LONGEST_LINE = 200, 600

# The title, and what the interval of a p-value does not cover.
_SCANS = {
    "genes": ("Gene tests on summary statistics", "a wrong null model or an LD panel that does not match the study"),
    "regions": ("Region tests on genotypes", "a wrong null model, such as related samples: no kinship is fitted"),
    "sets": ("Global tests of gene sets", "a wrong null model"),
    "compare": ("Comparison of samples", "a wrong null model, such as pairs or batches that were not named"),
    "gsea": ("Gene set enrichment", "a wrong null model"),
}
_OWN_HYPOTHESES = ("Tests of your own hypotheses", "a wrong null model")
_STATUSES = {
    "failed": "p could not be computed, and counts as 1. Resuming tries again",
    "unreliable": "the null model does not hold. p is shown, but counts as 1",
    "pending": "no draws yet, so p counts as 1",
    "bound": "no hit, so only an upper limit of p is known",
    "skipped": "nothing to test, and so outside the correction",
    "ok": "with a note",
}
_BEST_ROWS = "Each gene is shown once, by its best row. The thresholds allow for all rows."
_ALL_ROWS = " All rows are shown; that range and the band count those of a gene as one test."


class _Figure(NamedTuple):
    name: str
    title: str
    caption: str
    wide: bool
    picture: Markup
    legend: list[tuple[Markup, str]]


def write_report(
    dataset: xr.Dataset, path: str | os.PathLike[str] | Place, variants: pd.DataFrame | None = None
) -> None:
    """Write the report of a run's results: one file that needs no network. A crash leaves the old file or the new.

    `variants` are those of ``variants.tsv``.
    """
    page = _render(Findings(dataset), variants)
    with staged(place_of(path), replace=False) as draft:
        draft.write_text(page, encoding="utf-8")


def _render(found: Findings, variants: pd.DataFrame | None) -> str:
    attributes = found.attributes
    title, uncovered = _SCANS.get(attributes["scan"], _OWN_HYPOTHESES)
    if attributes["scan_settings"].get("pred"):
        uncovered = "a wrong null model, such as relatedness that the predictions leave"
    paragraph, works = methods.describe(found)
    warnings = cautions(found)
    script = _asset("report.js")
    settings = {**attributes["scan_settings"], **{name: attributes.get(name) for name in Settings().to_json()}}
    return _template().render(
        run=attributes,
        needs_python=bool(own_parts(attributes)),
        title=title,
        subject=count_of(len(found.by_trait), "trait") if len(found.by_trait) > 3 else _subject(attributes),
        uncovered=uncovered,
        count=found.count,
        draws=int(found["draws"].sum()),
        all_exact=found.estimated.any() and not attributes["provisional"] and not found["draws"].any(),
        answers=list(_answers(found)),
        statuses=list(_statuses(found)),
        warnings=_lines(warnings),
        warning_count=len(warnings),
        figures=list(_figures(found, variants)),
        table=build_table(found),
        traits=build_trait_table(found),
        genes=build_gene_table(found),
        per_allele=settings.get("weights") == "unit" and "weight_file" not in attributes["sources"],
        log=_lines([line for line in attributes["log"] if line not in map(Caution, warnings)]),
        settings={name: format_setting(value) for name, value in settings.items() if value not in (None, [])},
        paragraph=paragraph,
        works=works,
        style=Markup(_asset("report.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _subject(attributes: dict[str, Any]) -> str:
    """The subject in the report's heading: the groups compared, the trait or the input file."""
    settings, sources = attributes["scan_settings"], attributes["sources"]
    if "case" in settings:
        return f"{settings['case']} against {settings['control']}"
    paths = (sources.get(keyword, {}).get("path") for keyword in ("sumstats", "ranks"))
    return settings.get("trait") or next((os.path.basename(path) for path in paths if path), "")


def _answers(found: Findings) -> Iterator[dict[str, object]]:
    """Summarise each procedure: its discoveries, its threshold and its unsettled decisions."""
    chances = found.by_procedure("rejection_probability")
    for index, name in enumerate(found.procedures):
        rejected, unsettled = found.rejected[:, index], found.unsettled[:, index]
        rows = np.flatnonzero(unsettled & found.estimated)
        rows = rows[np.argsort(np.abs(chances[rows, index] - 0.5), kind="stable")[:_NAMED_UNSETTLED]]
        threshold = found.thresholds.get(name, np.nan)
        # Some published allocators reject by a rule of their own.
        follows = np.array_equal(rejected, found.trusted & (found.log10_p <= threshold))
        yield {
            "name": name,
            "title": methods.PROCEDURES[name][0],
            "controls": methods.PROCEDURES[name][1],
            "discoveries": int(rejected.sum()),
            "genes": found.units_among(rejected) if found.has_several_rows else 0,
            "threshold": p_value(threshold) if follows else "",
            "unsettled": int(unsettled.sum()),
            "unsettled_discoveries": int((unsettled & rejected).sum()),
            "named": list(zip(found.names(rows), map(chance, chances[rows, index]), strict=True)),
        }


def _statuses(found: Findings) -> Iterator[dict[str, object]]:
    """Count by status the rows that are not ok or have a note, and give the commonest notes with an example each."""
    noted = found["note"] != ""
    for word, meaning in _STATUSES.items():
        chosen = found.status[word] & noted if word == "ok" else found.status[word]
        if chosen.any():
            rows = found.best(chosen & noted, found.count)
            notes = found["note"][rows].tolist()
            common = Counter(notes).most_common(3)
            reasons = [(note, count, found.names(rows[[notes.index(note)]])[0]) for note, count in common]
            rest = len(notes) - sum(count for _, count in common)
            yield {"word": word, "count": int(chosen.sum()), "meaning": meaning, "reasons": reasons, "rest": rest}


def _figures(found: Findings, variants: pd.DataFrame | None) -> Iterator[_Figure]:
    def figure(name: str, title: str, chart: Chart, caption: str = "") -> _Figure:
        return _Figure(name, title, caption, chart.size[0] > 600, svg.render(chart, title), svg.legend(chart))

    if "chromosome" in found:
        yield figure("manhattan", "Manhattan plot", charts.manhattan(found), _BEST_ROWS * found.has_several_rows)
    elif "effect" not in found:
        title = "Most enriched sets" if "nes" in found else "Smallest p-values"
        yield figure("enrichment", title, charts.enrichment(found))
    if ("effect" in found and "chromosome" not in found) or "nes" in found:
        yield figure("volcano", "Volcano plot", charts.volcano(found, labels=12 if "effect" in found else 0))
    low, high = found.inflation_by_chance
    caption = (
        f"The inflation factor λ compares the median p with ½. Independent null tests would give {low:.2f} to "
        f"{high:.2f}. Many true effects raise it, and so does a null model that does not fit."
    )
    caption += _ALL_ROWS * found.has_several_rows
    if coarse := int(found.ranks_with_ties.coarse.sum()):
        caption += (
            f" {coarse:,} of the {found.trusted.sum():,} p-values are discrete. For λ and the expected values each is "
            "spread over its ties, so that null rows follow the line. Rows with few carriers then draw λ towards 1 "
            "whatever the truth, so read the plot too."
        )
    yield figure("qq", "QQ plot", charts.qq(found), caption if found.trusted.any() else "")
    caption = "The draws that each hypothesis got, coloured by its last estimator. An exact p-value needs none."
    yield figure("draws", "Draws spent", charts.draws(found), caption)
    for number, (row, chart) in enumerate(loci(found, variants), 1):
        name = shorten(found.names(np.array([row]))[0], 60)
        caption = f"The row has {found.statement(row)}. These are its variants' own p-values, from variants.tsv."
        yield figure(f"locus-{number}", f"Locus of {name}", chart, caption)


def _lines(lines: list[str]) -> list[str]:
    rest = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"and {rest:,} more lines, in the attributes of results.zarr"] * (rest > 0)


@cache
def _asset(name: str) -> str:
    return resources.files("deeptail.report").joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    # Any text from a user's files passes through `text`, which makes invisible characters visible.
    environment.filters["text"] = lambda value, most=_LONGEST_LINE: shorten(value, most)
    environment.filters |= {"counted": count_of, "rounded": short_count, "grouped": "{:,}".format}
    return environment.from_string(_asset("report.html.j2"))
