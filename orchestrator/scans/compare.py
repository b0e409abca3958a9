"""Each row of an expression table, compared between two groups of samples."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deeptail.scans.base import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_test
from deeptail.scans.common import ALTERNATIVES, FileScan, Reading, by_name, row_order, unique_names
from deeptail.scans.compare_tests import Comparison
from deeptail.scans.gene_scores import ranked_genes
from deeptail.storage.errors import InputError
from deeptail.storage.readers.expression import read_expression, read_groups
from deeptail.storage.readers.ranks import ranks_text
from deeptail.storage.readers.wording import Caution, counted, examples, quoted


@dataclass(kw_only=True, eq=False, repr=False)
class Compare(FileScan):
    """The scan of ``deeptail compare``, with its flags as keywords.

    `expression` is a path, or a DataFrame or array of genes by samples. `groups` is a path, a DataFrame, a Series or
    mapping from sample to label, or a list of labels in the order of the samples.

    >>> import numpy as np, deeptail as dt
    >>> expression = np.array([[7, 8, 9, 1, 2, 3], [1, 5, 9, 2, 4, 8]])
    >>> scan = dt.scans.Compare(expression=expression, groups=["ill"] * 3 + ["well"] * 3, case="ill")
    >>> dt.run(scan, estimator="exact", workers=1)["p"].values.round(3).tolist()  # 2 of the 20 splits are as extreme
    [0.1, 1.0]
    """

    expression: Any
    groups: Any
    case: Any
    control: Any = None
    test: str = "mannwhitney"
    alternative: str = "two-sided"
    group_column: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("test", list(TESTS["compare"]))
        self._test: Comparison = TESTS["compare"][self.test].implementation()
        self._check_choice("alternative", ALTERNATIVES)

    def _read(self, log: Reading) -> Study:
        table = read_expression(self.expression, log.limits, log)
        named = [str(label) for label in (self.case, self.control) if label is not None]
        labels = read_groups(self.groups, table.samples, log.limits, log, column=self.group_column, named=named)
        case, control = self._labels(Counter(labels[labels != ""]))
        order = np.argsort(table.samples.ids, kind="stable")
        order = order[np.isin(labels[order], [case, control])]
        is_case = labels[order] == case
        cases, controls = int(is_case.sum()), int((~is_case).sum())
        log(
            f"Samples: {cases:,} cases ({case}), {controls:,} controls ({control}), "
            f"{len(labels) - len(order):,} left out"
        )

        values = table.values[:, order]
        rows = row_order(table.names, values)
        names, values = unique_names(table.names[rows]), np.ascontiguousarray(values[rows])
        if renamed := int((names != table.names[rows]).sum()):
            log(
                f"  {renamed:,} rows share their names with others, and gain @1, @2 and so on; ranks.rnk has their mean"
            )
        if self._test.needs_positive and (values <= 0).any():
            row, column = np.argwhere(values <= 0)[0]
            raise InputError(
                f"{table.source}: {quoted(names[row])} is {values[row, column]:g} in sample "
                f"{table.samples.ids[order[column]]}, but a ratio of means needs positive values on a linear scale; "
                "for logarithms or centred values use --test meandiff, and for counts with zeros add a constant"
            )
        present = ~np.isnan(values)
        counts = [present[:, group].sum(axis=1) for group in (is_case, ~is_case)]
        tested = (counts[0] > 0) & (counts[1] > 0)
        if not tested.any():
            raise InputError(f"{table.source}: no row has values in both groups; check the groups and the file")
        log(f"{counted(int(tested.sum()), 'row')} to test, {int((~tested).sum()):,} skipped with no value in one group")
        self._warn_of_few_samples(cases, controls, values[tested], log)

        with np.errstate(invalid="ignore"):
            means = [
                np.nansum(values[:, g], axis=1) / count for g, count in zip((is_case, ~is_case), counts, strict=True)
            ]
        log.source("expression", self.expression, names, values)
        log.source("groups", self.groups, table.samples.ids[order], is_case)
        log.settings(self, "test", "alternative", case=case, control=control)
        hypotheses = {
            "name": names,
            "gene": table.names[rows],
            "values": values,
            "cost": np.full(len(names), 2e-4 + 2e-6 * len(order)),
            "column_size": counts[0] + counts[1],
            "column_effect": means[0] - means[1],
        }
        return CompareStudy(by_name(hypotheses) | {"is_case": is_case}, log.attributes)

    def _labels(self, counts: Counter[str]) -> tuple[str, str]:
        known = examples(sorted(counts), 10)

        def find(given: Any, flag: str) -> str:
            for label in (str(given), str(given).removesuffix(".0"), f"{given}.0"):
                if label in counts:
                    return label
            raise InputError(f"{flag}: no sample has the label {quoted(given)}; give one of {known}")

        case = find(self.case, "--case")
        others = sorted(set(counts) - {case})
        if self.control is None and len(others) > 1:
            raise InputError(f"--control: the groups are {known}; say which one to compare with {quoted(case)}")
        if not others:
            raise InputError(f"--case: every matched sample has the label {quoted(case)}; give groups with two labels")
        control = others[0] if self.control is None else find(self.control, "--control")
        if control == case:
            raise InputError(f"--control: {quoted(control)} is also the case; give one of {examples(others, 10)}")
        return case, control

    def _warn_of_few_samples(self, cases: int, controls: int, values: np.ndarray, log: Reading) -> None:
        tests, smallest = len(values), 1 / math.comb(cases + controls, cases)
        if not self._test.permutes or 2 * smallest * tests <= 0.05:
            return
        # Full separation in the other direction is as extreme in equal groups, and for KS and ranks without ties.
        by_ranks = self._test.by_ranks and bool(np.diff(np.sort(values)).all())
        smallest *= 1 + (self.alternative == "two-sided" and (by_ranks or cases == controls))
        # BH rejects k rows only if their p-values are under 0.05 k / tests.
        needed = math.ceil(smallest * tests / 0.05 - 1e-9)
        if needed <= 1:
            return
        bonferroni = f"none can reach the Bonferroni threshold of 0.05 / {tests:,} = {0.05 / tests:.2g}"
        if needed > tests:
            outcome = "no procedure can reject at 0.05; add samples"
        elif needed > tests / 10:
            outcome = f"{bonferroni}, and no procedure can reject unless {needed:,} rows are under 0.05; add samples"
        else:
            outcome = (
                f"{bonferroni}; add samples, or go by the false discovery rate (bh), which can reject {needed:,} rows "
                "or more but no fewer"
            )
        log(Caution(f"with {cases} samples against {controls}, no p-value can be under {smallest:.2g}, so {outcome}"))


class CompareStudy(Study):
    kind = "compare"

    @cached_property
    def _test(self) -> Comparison:
        return chosen_test(self.kind, self.attributes["settings"]).implementation()

    def _groups(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        values, is_case = self.arrays["values"][index], self.arrays["is_case"]
        present = ~np.isnan(values)
        return values[present & is_case], values[present & ~is_case]

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            x, y = self._groups(index)
            if not (x.size and y.size):
                yield Loaded(None, "one group has no value")
                continue
            missing = len(self.arrays["is_case"]) - x.size - y.size
            note = f"{counted(missing, 'missing value')} left out" if missing else ""
            yield Loaded(self._test.hypothesis(x, y, alternative=self.attributes["settings"]["alternative"]), note)

    def side_files(self) -> dict[str, str]:
        names = self.arrays["name"]
        genes = self.arrays["gene"] if "gene" in self.arrays else _without_numbers(names)
        groups = map(self._groups, range(len(names)))
        return {"ranks.rnk": ranks_text(ranked_genes(genes, groups, self._test))}


def _without_numbers(names: np.ndarray) -> list[str]:
    """The genes of a run from release 0.1.0, which kept only the names that `unique_names` made of them."""
    genes = [re.sub("@[0-9]+$", "", name) for name in names]
    counts = Counter(genes)
    return [gene if counts[gene] > 1 else name for gene, name in zip(genes, names, strict=True)]
