"""The study of ``compare``: from the rows of an expression matrix to the hypotheses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from deeptail.engine.study import Column, Loaded
from deeptail.scans.catalogue import FUNCTION, TESTS
from deeptail.scans.compare.gene_scores import rank_genes
from deeptail.scans.compare.rows import Design, DesignColumns, Matrix, Row
from deeptail.scans.compare.tests import TWO_GROUPS, Comparison, comparison_from_function
from deeptail.scans.study import ScanStudy
from deeptail_estimators.core.checks import Alternative
from deeptail_estimators.permutation.max_t import JointNull, SparseRow
from deeptail_storage.expression.ranks import ranks_text
from deeptail_storage.messages import count_of

_COLUMNS = {"effect": Column("case mean minus control mean, or the slope on a trait, within any strata")}


@dataclass(frozen=True, kw_only=True)
class CompareSettings:
    """Columns are named in lower case."""

    test: str
    alternative: Alternative
    case: str | None
    control: str | None
    strata: str | None
    pairs: str | None
    event: str | None
    layer: str | None
    trait: str | None = None  # the column that is tested against, unless two groups are compared


@dataclass(frozen=True, eq=False)
class CompareData:
    gene: np.ndarray  # of each row; several rows may have the same
    matrix: Annotated[Matrix, ""]
    design: Annotated[DesignColumns, ""]


class CompareStudy(ScanStudy[CompareData, CompareSettings]):
    kind = "compare"
    data_type, settings_type = CompareData, CompareSettings
    columns = _COLUMNS

    @cached_property
    def _test(self) -> Comparison:
        return find_comparison(self.code or self.settings.test)

    @cached_property
    def _design(self) -> Design:
        return Design.of(self.data.design, self.settings.pairs is not None)

    def _every_row(self) -> Iterator[Row]:
        return (self.data.matrix.row(index, self._design) for index in range(len(self.rows)))

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            row = self.data.matrix.row(index, self._design)
            if note := reason_to_skip(row, self._test):
                yield Loaded(None, note)
                continue
            if missing := len(self._design.y) - len(row.design.y):
                lost = (missing // 2, "incomplete pair") if row.design.paired else (missing, "missing value")
                note = f"{count_of(*lost)} left out"
            yield Loaded(self._test.hypothesis(row, self.settings.alternative), note)

    def null_names(self, facts: np.ndarray) -> np.ndarray:
        return np.full(len(facts), "permutation" if self._test.permutes else "normal")

    def why_no_joint_null(self) -> str | None:
        if self.settings.test != FUNCTION and self._test.joint:
            return None
        able = [name for name, test in TESTS[self.kind].items() if test.implementation().joint]
        return f"it cannot take the test {self.settings.test}; use one of {', '.join(able)}, or the procedure holm"

    @cached_property
    def joint(self) -> JointNull:
        test, design = self._test, self._design
        assert test.joint is not None
        rows = map(self._joint_scores, self._every_row())
        return JointNull(rows, test.trait_scores(design), design.strata, test.joint, self.settings.alternative)

    def _joint_scores(self, row: Row) -> SparseRow:
        """A row's scores for max-T. One with missing values is centred, so that those add nothing."""
        if reason_to_skip(row, self._test):
            return SparseRow(row.samples[:0], row.values[:0])
        row = self._test.row_scores(row)
        if row.kept is None:
            return SparseRow(row.samples, row.values)
        means, squares = row.stratum_moments()
        return SparseRow(row.kept, (row.dense() - means[row.design.strata]) * (squares > 0)[row.design.strata], True)

    def side_files(self) -> dict[str, str]:
        rows = zip(self.data.gene, self._every_row(), strict=True)
        tested = ((gene, row) for gene, row in rows if not reason_to_skip(row, self._test))
        return {"ranks.rnk": ranks_text(rank_genes(tested, self._test))}


def find_comparison(test: str | Callable[..., object]) -> Comparison:
    """The test of this name, or the one that a user's function defines."""
    return TESTS["compare"][test].implementation() if isinstance(test, str) else comparison_from_function(test)


def reason_to_skip(row: Row, test: Comparison) -> str:
    """Why the row cannot be tested, or "" if it can."""
    design = row.design
    if not design.varies.any():
        if design.paired:
            return "no pair has both values"
        if test.trait == TWO_GROUPS:
            return "one group has no value" if len(design.people) < 2 else "no stratum has values of both groups"
        return "the trait does not vary among the samples that have a value"
    if test.fewest > 1 and min(design.cases.sum(), len(design.y) - design.cases.sum()) < test.fewest:
        return "one group has a single value"
    return ""
