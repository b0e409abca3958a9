"""Each row of an expression table, compared between groups of samples or against a trait."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from deeptail.engine.settings import NEVER, Added
from deeptail.engine.study import Loaded, Study
from deeptail.scans.catalogue import FUNCTION, TESTS, chosen_test
from deeptail.scans.common import FileScan, Reading, by_name, row_order, unique_names
from deeptail.scans.compare.design import compared
from deeptail.scans.compare.gene_scores import ranked_genes
from deeptail.scans.compare.options import CompareOptions
from deeptail.scans.compare.rows import Design, Row, row_of, rows_of, stored
from deeptail.scans.compare.tests import GROUPS, NUMBERS, TIMES, TWO_GROUPS, Comparison, as_given, of_function, pearson
from deeptail.scans.keywords import flag
from deeptail.scans.options import document_options
from deeptail.scans.traits.labellings import Least, any_labels, two_groups, warn_of_few_labellings
from deeptail_estimators.permutation.max_t import JointNull, SparseRow
from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.expression.ranks import ranks_text
from deeptail_storage.expression.reader import Expression, read_expression
from deeptail_storage.messages import Caution, counted, quoted

_COLUMNS = ("strata", "pairs", "event")
_DONORS = "cells from one donor are not independent, so these p-values speak of these cells and not of donors; "
_SUM_FIRST = "sum the cells by donor first"


@document_options
class Compare(CompareOptions, FileScan):
    """Compares each gene's expression between groups or against a trait, as ``deeptail compare`` does.

    >>> import numpy as np, deeptail as dt
    >>> expression = np.array([[7, 8, 9, 1, 2, 3], [1, 5, 9, 2, 4, 8]])
    >>> scan = dt.scans.Compare(expression=expression, groups=["ill"] * 3 + ["well"] * 3, case="ill")
    >>> dt.run(scan, estimator="exact", workers=1)["p"].values.round(3).tolist()  # 2 of the 20 splits are as extreme
    [0.1, 1.0]
    """

    def _check(self) -> None:
        super()._check()
        self._name = FUNCTION if callable(self.test) else self.test
        self._test = test = _comparison({"test": self._name}, self.test)
        within = "--pairs" if self.pairs is not None else "--strata" if self.strata is not None else None
        faults = {
            "--pairs: pairs are strata already; give it or --strata": None not in (self.pairs, self.strata),
            f"{within}: {self._name} cannot take it; use mannwhitney, meandiff or welch": within
            and not test.takes_strata,
            f"--test: {self._name} compares pairs; give --pairs": test.needs_pairs and self.pairs is None,
            "--test: logrank needs --event, a column of 1 for an event and 0 for a censored time": test.trait == TIMES
            and self.event is None,
            "--event: only logrank takes it; leave it out": test.trait != TIMES and self.event is not None,
            "--alternative: kruskal has no sides; leave it out": test.trait == GROUPS
            and self.alternative != "two-sided",
        }
        if fault := next((text for text, holds in faults.items() if holds), None):
            raise InputError(fault)

    def _read(self, log: Reading) -> Study:
        table, kind = read_expression(self.expression, log.limits, log, self.layer), self._test.trait
        named = [str(label) for label in (self.case, self.control) if label is not None]
        if named and kind != TWO_GROUPS:
            log(Caution(f"--case and --control have no effect, because {self._name} takes all samples"))
            named = []
        columns = {keyword: str(name) for keyword in _COLUMNS if (name := getattr(self, keyword)) is not None}
        groups = read_groups(
            self.groups,
            table.samples,
            log.limits,
            log,
            column=self.group_column,
            named=named,
            design={flag(keyword): name for keyword, name in columns.items()},
            numeric=kind in (NUMBERS, TIMES),
        )
        samples, shared, case, control = compared(groups, table.samples.ids, kind, self.case, self.control, log)
        if sparse.issparse(table.values):
            could_stratify = self._test.takes_strata and "strata" not in shared
            lead = "where each donor has both groups give --strata, and otherwise" if could_stratify else "for those,"
            log(Caution(f"{_DONORS}{lead} {_SUM_FIRST}"))

        order, names = _named_rows(table, samples, log)
        rows, entries = stored(table.values, order, samples)
        table.values = None  # a large matrix is not held twice for longer than it must be
        design = Design.of(shared, "pairs" in columns)
        facts = self._survey(rows_of(rows | entries, design), design, table, names, samples, log)
        log.source("expression", self.expression, names, *rows.values(), *entries.values())
        log.source("groups", self.groups, table.samples.ids[samples], *shared.values())
        log.settings(self, "alternative", "layer", test=self._name, case=case, control=control)
        log.settings(self, **{keyword: columns.get(keyword, "").casefold() or None for keyword in _COLUMNS})
        if kind != TWO_GROUPS:
            log.settings(self, trait=groups.trait.name.casefold())
        hypotheses = by_name({"name": names, "gene": table.names[order]} | rows | facts)
        study = CompareStudy(hypotheses | entries | shared, log.attributes)
        study.code = self.test if callable(self.test) else None
        return study

    def _survey(
        self,
        rows: Iterator[Row],
        design: Design,
        table: Expression,
        names: np.ndarray,
        samples: np.ndarray,
        log: Reading,
    ) -> dict[str, np.ndarray]:
        """Checks the rows, and gives their costs, sizes and effects."""
        test, skipped, has_ties = self._test, Counter[str](), False
        sizes, listed, effects = np.zeros(len(names), np.int64), np.zeros(len(names)), np.full(len(names), np.nan)
        for index, row in enumerate(rows):
            sizes[index], listed[index] = len(row.design.y), len(row.values)
            if test.needs_positive and len(wrong := np.flatnonzero(row.dense() <= 0)):
                sample = samples[wrong[0] if row.kept is None else row.kept[wrong[0]]]
                raise InputError(
                    f"{table.source}: {quoted(names[index])} is {row.dense()[wrong[0]]:g} in sample "
                    f"{table.samples.ids[sample]}, but a ratio of means needs positive values on a linear scale; "
                    "for logarithms or centred values use --test meandiff, and for counts with zeros add a constant"
                )
            if note := _obstacle(row, test):
                skipped[note] += 1
                continue
            has_ties = has_ties or row.kept is not None or len(np.unique(row.dense())) < sizes[index]
            if test.trait == TWO_GROUPS or test is pearson:
                effects[index] = _slope(row)
        causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
        if not (tested := len(names) - skipped.total()):
            raise InputError(f"{table.source}: no row can be tested ({causes}); check the groups and the file")
        log(f"{counted(tested, 'row')} to test, {skipped.total():,} skipped{f' ({causes})' * bool(causes)}")
        if test.permutes:
            warn_of_few_labellings(self._least(design, has_ties), tested, log)
        facts = {"cost": 3e-4 + 1e-6 * listed + 2e-8 * sizes, "column_size": sizes}
        return facts if np.isnan(effects).all() else facts | {"column_effect": effects}

    def _least(self, design: Design, has_ties: bool) -> Least:
        mirrored = self.alternative == "two-sided" and not callable(self.test)
        if self._test.trait == TWO_GROUPS:
            by_ranks = self._test.by_ranks and not has_ties
            return two_groups(design.people, design.cases, mirrored=mirrored, by_ranks=by_ranks)
        equals = 1 + (mirrored and design.paired)
        if self._test.trait == GROUPS and len(design.people) == 1:  # groups of one size can change places
            equals = math.prod(map(math.factorial, Counter(Counter(design.y.tolist()).values()).values()))
        return any_labels(self._test.trait_scores(design), design.strata, equals)


def _named_rows(table: Expression, samples: np.ndarray, log: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of name, and a name of its own for each."""
    if table.gene_ids is None:
        order = row_order(table.names, table.values, samples)
        names = unique_names(table.names[order])
        marks = "@1, @2 and so on, in the order of their values"
    else:
        names = unique_names(table.names.tolist(), table.gene_ids.tolist())
        names = names[order := np.lexsort((names, table.names))]
        marks = "@ and their IDs" if any(table.gene_ids) else "@1, @2 and so on, in the order of the file"
    if len(renamed := np.flatnonzero(names != table.names[order])):
        some = ", ".join(f"{quoted(names[place])} is row {order[place] + 1:,}" for place in renamed[:4])
        log(f"  {len(renamed):,} rows share their names with others, and gain {marks}: {some}")
        log("  ranks.rnk has the mean of the rows of each name")
    return order, names


def _comparison(settings: Mapping[str, Any], code: Any) -> Comparison:
    return of_function(code) if settings["test"] == FUNCTION else chosen_test("compare", settings).implementation()


def _obstacle(row: Row, test: Comparison) -> str:
    """Why the row cannot be tested, if so."""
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


def _slope(row: Row) -> float:
    """Of the row on the trait, within strata. For two groups that is the difference of their means."""
    design, values = row.design, row.values
    if len(values) == len(design.y):  # an offset would leave its rounding
        values = values - values[0]
    if row.kept is None:
        residuals = design.trait(as_given).residuals
    else:
        residuals = design.y - (np.bincount(design.strata, design.y) / design.people)[design.strata]
    return float(values @ residuals[row.samples] / (residuals @ residuals))


class CompareStudy(Study):
    kind = "compare"
    added: ClassVar = {keyword: Added(before=None, default=NEVER) for keyword in (*Study.added, *_COLUMNS, "layer")}

    @cached_property
    def _test(self) -> Comparison:
        return _comparison(self.attributes["settings"], self.code)

    @cached_property
    def _design(self) -> Design:
        return Design.of(self.arrays, self.attributes["settings"]["pairs"] is not None)

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            row = row_of(self.arrays, index, self._design)
            if note := _obstacle(row, self._test):
                yield Loaded(None, note)
                continue
            if missing := len(self._design.y) - len(row.design.y):
                lost = (missing // 2, "incomplete pair") if row.design.paired else (missing, "missing value")
                note = f"{counted(*lost)} left out"
            yield Loaded(self._test.hypothesis(row, self.attributes["settings"]["alternative"]), note)

    @classmethod
    def joint_misfit(cls, settings: Mapping[str, Any]) -> str | None:
        if _comparison(settings, None).joint:
            return None
        able = [name for name, test in TESTS[cls.kind].items() if test.implementation().joint]
        return f"it cannot take the test {settings['test']}; use one of {', '.join(able)}, or the procedure holm"

    @cached_property
    def joint(self) -> JointNull:
        test, design = self._test, self._design
        assert test.joint is not None
        rows = map(self._joint_scores, rows_of(self.arrays, design))
        return JointNull(
            rows, test.trait_scores(design), design.strata, test.joint, self.attributes["settings"]["alternative"]
        )

    def _joint_scores(self, row: Row) -> SparseRow:
        if _obstacle(row, self._test):
            return SparseRow(row.samples[:0], row.values[:0])
        row = self._test.row_scores(row)
        if row.kept is None:
            return SparseRow(row.samples, row.values)
        means, squares = row.centred()
        return SparseRow(row.kept, (row.dense() - means[row.design.strata]) * (squares > 0)[row.design.strata], True)

    def side_files(self) -> dict[str, str]:
        names = self.arrays["name"]
        genes = self.arrays["gene"] if "gene" in self.arrays else _without_numbers(names)
        rows = zip(genes, rows_of(self.arrays, self._design), strict=True)
        tested = ((gene, row) for gene, row in rows if not _obstacle(row, self._test))
        return {"ranks.rnk": ranks_text(ranked_genes(tested, self._test))}


def _without_numbers(names: np.ndarray) -> list[str]:
    """The genes of a run from release 0.1.0, which kept only the names that `unique_names` made of them."""
    genes = [re.sub("@[0-9]+$", "", name) for name in names]
    counts = Counter(genes)
    return [gene if counts[gene] > 1 else name for gene, name in zip(genes, names, strict=True)]
