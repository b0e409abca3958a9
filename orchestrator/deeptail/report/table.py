"""The report's table: the best rows, and those that need a reader's attention."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from markupsafe import Markup, escape

from deeptail.report.findings import Findings
from deeptail.report.text import chance, p_value, shorten

TOP_ROWS = 1000
_ROWS_OF_EACH_STATUS = 100
_UNSETTLED_ROWS = 300
_LONGEST_NAME, _LONGEST_TEXT = 120, 300
# Of markup, however long the names and notes are.
_MOST_BYTES = 2_000_000


class Column(NamedTuple):
    heading: str
    meaning: str
    style: str  # "number" sorts by `keys`; anything else by the text
    cells: list[str]
    keys: np.ndarray | None = None


class Table(NamedTuple):
    columns: list[Column]
    rows: list[Markup]


def build_table(found: Findings) -> Table:
    wanted = np.zeros(found.count, bool)
    wanted[found.best(~found.status["unreliable"], TOP_ROWS)] = True
    wanted[found.best(found.unsettled.any(axis=1) & found.estimated, _UNSETTLED_ROWS)] = True
    for word, rows in found.status.items():
        wanted[found.best(rows, 0 if word == "ok" else _ROWS_OF_EACH_STATUS)] = True
    rows = found.best(wanted & found.trusted, found.count)
    # A p-value that cannot be trusted must not head the table.
    rows = np.append(rows, found.best(wanted & ~found.trusted, found.count))
    flags = {"rejected": found.rejected[rows].any(axis=1), "unsettled": found.unsettled[rows].any(axis=1)}
    return make_table(list(_columns(found, rows)), flags | {"untrusted": ~found.trusted[rows]})


def make_table(columns: list[Column], flags: dict[str, np.ndarray]) -> Table:
    """Make a table of the columns that are not empty. `flags` marks the rows that get each CSS class."""
    columns = [column for column in columns if any(column.cells) or column.heading == "p"]
    cells = [list(_markup(column)) for column in columns]
    lines, size = [], 0
    for index, row in enumerate(zip(*cells, strict=True)):
        classes = " ".join(flag for flag, holds in flags.items() if holds[index])
        line = f'<tr class="{classes}">{"".join(row)}</tr>'
        if (size := size + len(line.encode())) > _MOST_BYTES:
            break
        lines.append(Markup(line))
    return Table(columns, lines)


def _markup(column: Column) -> Iterator[str]:
    keys = [math.nan] * len(column.cells) if column.keys is None else column.keys.tolist()
    for text, key in zip(column.cells, keys, strict=True):
        sort = "" if math.isnan(key) else f' data-key="{min(max(key, -1e300), 1e300):.12g}"'
        yield f'<td class="{column.style}"{sort}>{escape(text)}</td>'


class Cells(NamedTuple):
    """Makes table columns for some rows of the results. A variable that the results lack gives no column."""

    found: Findings
    rows: np.ndarray

    def words(self, name: str, meaning: str, style: str = "word", most: int = _LONGEST_NAME) -> Iterator[Column]:
        if name in self.found:
            cells = [shorten(value, most) for value in self.found[name][self.rows]]
            yield Column(name.replace("_", " "), meaning, style, cells)

    def numbers(self, heading: str, meaning: str, values: np.ndarray, show: Callable[[float], str]) -> Column:
        cells = ["" if math.isnan(value) else show(value) for value in values.tolist()]
        return Column(heading, meaning, "number", cells, values.astype(float))

    def optional(self, name: str, heading: str, meaning: str, form: str) -> Iterator[Column]:
        if name in self.found:
            yield self.numbers(heading, meaning, self.found[name][self.rows], form.format)

    def design(self) -> Iterator[Column]:
        """The columns that tell the rows of one gene apart: mask, frequency cut-off, test and trait."""
        if self.found.has_several_rows:
            yield from self.words("mask", "the mask that picks the variants")
            yield from self.optional("max_maf", "max MAF", "the greatest minor allele frequency", "{:g}")
            yield from self.words("test", "the test")
        if self.found.by_trait:
            yield from self.words("trait", "the trait")

    def leads(self) -> Iterator[Column]:
        yield from self.words("lead_variant", "the variant with the smallest p-value of its own", "word clipped", 60)
        if "lead_log10_p" in self.found:
            yield self.numbers(
                "lead p", "approximate, and not corrected", self.found["lead_log10_p"][self.rows], p_value
            )

    def carriers(self) -> Iterator[Column]:
        yield from self.optional("size", "size", "variants, samples or members", "{:,.0f}")
        yield from self.optional("carriers", "carriers", "people with a minor allele", "{:,.0f}")
        yield from self.optional("case_carriers", "cases", "cases among the carriers", "{:,.0f}")
        yield from self.optional("mac", "MAC", "minor alleles, summed over the variants", "{:,.0f}")

    def effects(self) -> Iterator[Column]:
        burden = "change in the trait, or in the log odds of a case, for a unit of weighted burden"
        is_slope = "trait" in self.found.attributes["scan_settings"]
        compared = "slope of the row on the trait" if is_slope else "case mean minus control mean"
        meaning = burden if "effect_se" in self.found else compared
        yield from self.optional("effect", "effect", meaning, "{:.3g}")
        yield from self.optional("effect_se", "SE", "standard error of the effect", "{:.2g}")


def _columns(found: Findings, rows: np.ndarray) -> Iterator[Column]:
    own = Cells(found, rows)
    words, numbers, optional = own.words, own.numbers, own.optional
    yield from words("unit" if found.has_several_rows else "hypothesis", "its name", "name clipped")
    yield from words("symbol", "the gene's symbol")
    yield from own.design()
    if "chromosome" in found:
        places = zip(*(found[name][rows] for name in ("chromosome", "start", "stop")), strict=True)
        cells = [f"{shorten(name, 30)}:{start}-{stop}" if name else "" for name, start, stop in places]
        yield Column("position", "chromosome and base pairs", "word", cells)
    yield from own.carriers()
    yield from own.effects()
    yield from optional("nes", "NES", "normalised enrichment score", "{:.2f}")
    yield from optional("best_power", "power", "the aSPU power with the smallest p-value", "{:g}")
    yield from optional("best_rho", "ρ", "the ρ of SKAT-O with the smallest p-value", "{:g}")
    yield numbers("p", "the estimate", found.log10_p[rows], p_value)
    low, high = found["log10_p_low"][rows], found["log10_p_high"][rows]
    cells = [_interval(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
    yield Column("95% interval", "simulation error only", "number", cells, high)
    if not found.status["ok"][rows].all():
        yield from words("status", "ok, bound, unreliable, failed, pending or skipped")
    adjusted, chances = (found.by_procedure(name)[rows] for name in ("log10_p_adjusted", "rejection_probability"))
    for index, name in enumerate(found.procedures):
        yield numbers(f"p {name}", f"p adjusted by {name}", adjusted[:, index], p_value)
    decisions = zip(found.rejected[rows], found.unsettled[rows] & found.estimated[rows, None], chances, strict=True)
    cells = [_decision(found.procedures, *row) for row in decisions]
    yield Column(
        "decision", "the procedures that reject it, and the chance of rejection where unsettled", "lines", cells
    )
    yield from own.leads()
    yield from words("null", "the null that the p-value is under")
    yield from words("estimator", "what gave the p-value")
    yield from optional("draws", "draws", "evaluations of the statistic", "{:,.0f}")
    yield from words("note", "the reason for the status, and anything else to know", "prose", _LONGEST_TEXT)
    yield from words("leading_edge", "the members that make the score", "clipped", _LONGEST_TEXT)


def _interval(low: float, high: float) -> str:
    if not math.isfinite(high):
        return ""
    if not math.isfinite(low):
        return f"below {p_value(high)}"
    return "exact" if low == high else f"{p_value(low)} to {p_value(high)}"


def _decision(procedures: list[str], rejected: np.ndarray, unsettled: np.ndarray, chances: np.ndarray) -> str:
    parts = [", ".join(name for name, holds in zip(procedures, rejected, strict=True) if holds)]
    doubts = [
        f"{name} {chance(value)}" for name, value, open_ in zip(procedures, chances, unsettled, strict=True) if open_
    ]
    parts.append(f"unsettled: {', '.join(doubts)}" if doubts else "")
    return "\n".join(filter(None, parts))
