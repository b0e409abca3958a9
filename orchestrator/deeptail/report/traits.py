"""The report's table of traits, in a scan of several."""

import numpy as np

from deeptail.report.findings import Findings
from deeptail.report.table import Cells, Column, Table, make_table
from deeptail.report.text import p_value, shorten


def build_trait_table(found: Findings) -> Table | None:
    """A line for each trait, in the order of their smallest p-values. It is None in a scan of one trait."""
    if not (traits := found.by_trait):
        return None
    least = {name: own.log10_p[own.trusted].min(initial=np.inf) for name, own in traits.items()}
    names = sorted(traits, key=least.__getitem__)
    each, numbers = [traits[name] for name in names], Cells(found, np.zeros(0, int)).numbers

    def counts(heading: str, meaning: str, marks: list[np.ndarray]) -> Column:
        return numbers(heading, meaning, np.array([marked.sum() for marked in marks]), "{:,}".format)

    columns = [
        Column("trait", "its column", "name clipped", [shorten(name, 60) for name in names]),
        counts("tests", "rows in the correction", [~own.status["skipped"] for own in each]),
        counts("not ok", "unreliable, failed or pending", [~own.trusted & ~own.status["skipped"] for own in each]),
    ]
    for index, procedure in enumerate(found.procedures):
        columns.append(
            counts(procedure, "discoveries, of all traits' one correction", [own.rejected[:, index] for own in each])
        )
    best = ["".join(own.unit_names(own.best(own.trusted, 1))) for own in each]
    columns += [
        numbers("λ", "the inflation factor", np.array([own.inflation for own in each]), "{:.2f}".format),
        Column("top gene", "that of its smallest p-value", "word", [shorten(name, 60) for name in best]),
        numbers("p", "its smallest", np.array([least[name] for name in names]), p_value),
    ]
    return make_table(columns, {"rejected": np.array([own.rejected.any() for own in each])})
