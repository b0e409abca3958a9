"""Each row of an expression table, compared between groups of samples or against a trait."""

import math
from collections import Counter

import numpy as np
from scipy import sparse

from deeptail.engine.study import Rows
from deeptail.scans.catalogue import FUNCTION
from deeptail.scans.common import FileScan, Reading, row_order, unique_names
from deeptail.scans.compare.design import choose_samples
from deeptail.scans.compare.options import CompareOptions
from deeptail.scans.compare.rows import Design, Matrix, Row, extract_matrix
from deeptail.scans.compare.study import CompareData, CompareSettings, CompareStudy, find_comparison, reason_to_skip
from deeptail.scans.compare.tests import GROUPS, NUMBERS, TIMES, TWO_GROUPS, pearson, raw_labels
from deeptail.scans.keywords import flag
from deeptail.scans.options import document_options
from deeptail.scans.traits.labellings import LeastP, any_labels, two_groups, warn_of_few_labellings
from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.expression.reader import Expression, read_expression
from deeptail_storage.messages import Caution, count_of, quoted
from deeptail_storage.records import to_arrays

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
        self._test = test = find_comparison(self.test)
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

    def _read(self, log: Reading) -> CompareStudy:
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
        samples, design, case, control = choose_samples(groups, table.samples.ids, kind, (self.case, self.control), log)
        if sparse.issparse(table.values):
            could_stratify = self._test.takes_strata and design.strata is None
            lead = "where each donor has both groups give --strata, and otherwise" if could_stratify else "for those,"
            log(Caution(f"{_DONORS}{lead} {_SUM_FIRST}"))

        order, names = _name_rows(table, samples, log)
        matrix = extract_matrix(table.values, order, samples)
        table.values = None  # a large matrix is not held twice for longer than it must be
        rows = self._survey(matrix, Design.of(design, "pairs" in columns), table, names, samples, log)
        log.source("expression", self.expression, names, *to_arrays(matrix).values())
        log.source("groups", self.groups, table.samples.ids[samples], *to_arrays(design).values())
        strata, pairs, event = (columns.get(keyword, "").casefold() or None for keyword in _COLUMNS)
        settings = CompareSettings(
            test=self._name,
            alternative=self.alternative,
            case=case,
            control=control,
            strata=strata,
            pairs=pairs,
            event=event,
            layer=self.layer,
            trait=None if kind == TWO_GROUPS else groups.trait.name.casefold(),
        )
        rows, by_name = rows.sort_by_name()
        data = CompareData(table.names[order][by_name], matrix.reorder(by_name), design)
        study = CompareStudy.of(rows, data, log.provenance(settings))
        study.code = self.test if callable(self.test) else None
        return study

    def _survey(
        self,
        matrix: Matrix,
        design: Design,
        table: Expression,
        names: np.ndarray,
        samples: np.ndarray,
        log: Reading,
    ) -> Rows:
        """Check every row of the matrix, and return the study's rows with their costs, sizes and effects."""
        test, skipped, has_ties = self._test, Counter[str](), False
        sizes, listed, effects = np.zeros(len(names), np.int64), np.zeros(len(names)), np.full(len(names), np.nan)
        for index in range(len(names)):
            row = matrix.row(index, design)
            sizes[index], listed[index] = len(row.design.y), len(row.values)
            if test.needs_positive and len(wrong := np.flatnonzero(row.dense() <= 0)):
                sample = samples[wrong[0] if row.kept is None else row.kept[wrong[0]]]
                raise InputError(
                    f"{table.source}: {quoted(names[index])} is {row.dense()[wrong[0]]:g} in sample "
                    f"{table.samples.ids[sample]}, but a ratio of means needs positive values on a linear scale; "
                    "for logarithms or centred values use --test meandiff, and for counts with zeros add a constant"
                )
            if note := reason_to_skip(row, test):
                skipped[note] += 1
                continue
            has_ties = has_ties or row.kept is not None or len(np.unique(row.dense())) < sizes[index]
            if test.trait == TWO_GROUPS or test is pearson:
                effects[index] = _slope(row)
        causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
        if not (tested := len(names) - skipped.total()):
            raise InputError(f"{table.source}: no row can be tested ({causes}); check the groups and the file")
        log(f"{count_of(tested, 'row')} to test, {skipped.total():,} skipped{f' ({causes})' * bool(causes)}")
        if test.permutes:
            warn_of_few_labellings(self._least_p(design, has_ties), tested, log)
        columns = {"size": sizes} | ({} if np.isnan(effects).all() else {"effect": effects})
        return Rows.of(names, 3e-4 + 1e-6 * listed + 2e-8 * sizes, locality=np.zeros(len(names)), columns=columns)

    def _least_p(self, design: Design, has_ties: bool) -> LeastP:
        mirrored = self.alternative == "two-sided" and not callable(self.test)
        if self._test.trait == TWO_GROUPS:
            by_ranks = self._test.by_ranks and not has_ties
            return two_groups(design.people, design.cases, mirrored=mirrored, by_ranks=by_ranks)
        equals = 1 + (mirrored and design.paired)
        if self._test.trait == GROUPS and len(design.people) == 1:  # groups of one size can change places
            equals = math.prod(map(math.factorial, Counter(Counter(design.y.tolist()).values()).values()))
        return any_labels(self._test.trait_scores(design), design.strata, equals)


def _name_rows(table: Expression, samples: np.ndarray, log: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Returns the order of the table's rows by name, and a unique name for each in that order."""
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


def _slope(row: Row) -> float:
    """The slope of the row on the trait, within strata. For two groups that is the difference of their means."""
    design, values = row.design, row.values
    if len(values) == len(design.y):  # an offset would leave its rounding
        values = values - values[0]
    if row.kept is None:
        residuals = design.trait(raw_labels).residuals
    else:
        residuals = design.y - (np.bincount(design.strata, design.y) / design.people)[design.strata]
    return float(values @ residuals[row.samples] / (residuals @ residuals))
