"""The report's table of top genes: one line for each, with its carriers."""

import numpy as np

from deeptail.report.findings import Findings
from deeptail.report.table import Cells, Column, Table, make_table
from deeptail.report.text import p_value, shorten

TOP_GENES = 20


def build_gene_table(found: Findings) -> Table | None:
    if "carriers" not in found or not (best_of_gene := found.best(found.best_of_gene & found.trusted, TOP_GENES)).size:
        return None
    tests, rejected = found["test"], np.asarray(found.rejected.any(axis=1))
    own = [found.best(found.trusted & (found.units == found.units[row]), found.count) for row in best_of_gene]
    counts = [f"{rejected[among].sum():,} of {len(among):,}" for among in own]
    hits = np.array([rejected[among].any() for among in own])
    if found.by_trait:
        own = [among[found["trait"][among] == found["trait"][among[0]]] for among in own]
    # The carriers of the omnibus are those of all masks, so the best single mask says more.
    rows = np.array([next(iter(among[tests[among] != "omnibus"]), among[0]) for among in own])
    cells = Cells(found, rows)
    names = [shorten(name, 60) for name in found.unit_names(rows)]
    columns = [Column("gene", "the gene or set", "name clipped", names), *cells.design(), *cells.carriers()]
    burdens = np.array([_burden_of(found, row, among) for row, among in zip(rows, own, strict=True)])
    columns += Cells(found, burdens).effects()
    columns.append(cells.numbers("p", "the least of the gene's rows", found.log10_p[rows], p_value))
    if (tests[rows] != "omnibus").any():
        omnibus = [found.log10_p[among[tests[among] == "omnibus"]].min(initial=np.inf) for among in own]
        columns.append(cells.numbers("omnibus p", "over all masks, cut-offs and ρ", np.array(omnibus), p_value))
    columns.append(Column("rows rejected", "by any procedure", "number", counts))
    return make_table(
        [*columns, *cells.words("lead_variant", "the variant with the smallest p-value", "word clipped", 60)],
        {"rejected": hits},
    )


def _burden_of(found: Findings, row: int, among: np.ndarray) -> int:
    """The row `among` a gene's that has a burden effect for the same variants as `row`, or else `row` itself."""
    if "effect" not in found or found["test"][row] == "omnibus":
        return row
    same = np.isfinite(found["effect"][among])
    for name in ("mask", "max_maf"):
        if name in found:
            same &= found[name][among] == found[name][row]
    return next(iter(among[same]), row)
