"""The global test: whether the expression of a set of genes is associated with a trait."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from deeptail.engine.study import Loaded, Study
from deeptail.scans.common import Reading, by_name, row_order, spectrum, spectrum_cost
from deeptail.scans.gene_sets.matching import GeneSetScan
from deeptail.scans.gene_sets.options import SetsOptions
from deeptail.scans.options import document_options
from deeptail.scans.traits.labellings import two_groups, warn_of_few_labellings
from deeptail.scans.traits.null_model import ADDED, TraitScan
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
from deeptail_estimators.regression.null_choice import LIMIT, NullChoice, scan_level
from deeptail_estimators.regression.reliability import TOLERATED
from deeptail_estimators.regression.shuffling import centred_within, shuffled_trait
from deeptail_storage.errors import InputError
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.messages import counted

_MOST_DENSE = 2e8
_FAILS = "the normal null fails for these samples, this trait and these genes; start a new run with --null auto"
_CAUTIOUS = "with so few samples the normal null gives too large a p-value in the tail"
_DILUTED = "the covariates explain most of this set's variance, which makes a permutation p-value too large"


@document_options
class Sets(SetsOptions, TraitScan, GeneSetScan):
    """Tests the expression of gene sets against a trait by the global test, as ``deeptail sets`` does.

    Where a keyword takes several values, give a list or text with commas.

    >>> import numpy as np, deeptail as dt
    >>> expression = np.random.default_rng(0).standard_normal((10, 80))
    >>> sets = {"driving": [0, 1, 2, 3, 4], "idle": [5, 6, 7, 8, 9]}
    >>> scan = dt.scans.Sets(expression=expression, pheno=expression[:5].sum(axis=0), trait="y", sets=sets, min_size=5)
    >>> dt.run(scan, workers=1)["log10_p"].to_series().idxmin()
    'driving'
    """

    def _read(self, log: Reading) -> Study:
        table = read_expression(self.expression, log.limits, log)
        if sparse.issparse(table.values):
            if math.prod(table.values.shape) > _MOST_DENSE:
                raise InputError(f"{table.source}: the global test cannot hold so many cells; sum them by donor first")
            table.values = table.values.toarray().astype(float)
        order = np.argsort(table.samples.ids, kind="stable")
        columns = self._read_columns(table.samples, log, order)
        model = self._fit(columns.traits[0], columns, log, labels_as_strata=self.null == "auto")
        values = table.values[:, order[model.chosen]]
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        if not varies.any():
            raise InputError(f"{table.source}: no row varies among the analysed samples; check the file")
        names, values = table.names[varies], values[varies]
        rows = row_order(names, values)
        names, values = names[rows], np.ascontiguousarray(values[rows])
        log.source("expression", self.expression, names, values)
        missing = np.isnan(values)
        log(
            f"Rows: {len(names):,} used, {int((~varies).sum()):,} dropped that do not vary; "
            f"{counted(int(missing.sum()), 'missing value')} set to the row's mean"
        )
        if repeats := len(names) - len(set(names)):
            log(f"  {counted(repeats, 'row')} repeat a name; a set that names it takes each of its rows")
        values -= np.nanmean(values, axis=1, keepdims=True)
        values[missing] = 0

        hypotheses, members = self._match_sets(names, table.source, log)
        used, members = np.unique(members, return_inverse=True)
        hypotheses["cost"] = spectrum_cost(hypotheses["member_stop"] - hypotheses["member_start"], values.shape[1])
        shared = {"members": members.astype(np.int32), "expression": values[used]}
        if model.binary and self.null != "normal":
            strata = model.arrays["strata"]
            cases, tests = np.bincount(strata, model.arrays["response"]), int((hypotheses["skip"] == "").sum())
            warn_of_few_labellings(two_groups(np.bincount(strata), cases, mirrored=True), tests, log)
        return SetsStudy(by_name(hypotheses) | shared | model.arrays, log.attributes)


class SetsStudy(Study):
    kind = "sets"
    added: ClassVar = ADDED

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        arrays = self.arrays
        for index in indices:
            if note := arrays["skip"][index]:
                yield Loaded(None, note)
            else:
                members = arrays["members"][arrays["member_start"][index] : arrays["member_stop"][index]]
                yield self._row(arrays["expression"][members])

    def _row(self, values: np.ndarray) -> Loaded:
        """The choice of its null sees no score."""
        arrays, null = self.arrays, self.attributes["settings"]["null"]
        if arrays.get("only_shuffled", False):
            return self._permuted(values)
        weighted = values * np.sqrt(arrays["variances"])
        factor = weighted - (weighted @ self._basis) @ self._basis.T
        if np.sum(factor**2) <= 1e-18 * np.sum(weighted**2):
            return Loaded(None, "the covariates explain every gene")
        scores = values @ arrays["residual"]
        if "response" not in arrays:  # a run of release 0.1.0 goes on as it began
            return Loaded(QuadraticForm(spectrum(factor), scores @ scores))
        left = min(np.sum(factor**2) / max(self._shuffled_squares(values), 1e-300), 1)
        if null == "permutation":
            return self._permuted(values, _DILUTED * int(left < 0.5))
        lengths, directions = _axes(factor)
        heavier, lighter = self._choice.errors_of_dense(lengths**2, directions)
        # Shuffling leaves the covariates in the genes, which may cost more than a cautious normal null does.
        loss = (1 - left) * self._choice.half_gain(lengths**2)
        if null == "auto" and (heavier > LIMIT or lighter > max(LIMIT, loss)):
            return self._permuted(values, _DILUTED * int(left < 0.5))
        unreliable = heavier > math.log(TOLERATED)
        note = _FAILS if unreliable else _CAUTIOUS * int(lighter > math.log(TOLERATED))
        return Loaded(QuadraticForm(spectrum(factor), scores @ scores), note, unreliable, lambda: {"permuted": 0.0})

    def _shuffled_squares(self, values: np.ndarray) -> float:
        """About the mean of Q under the permutation null."""
        variances = self.arrays["variances"]
        return float(variances @ np.sum(centred_within(values.T, self.arrays["strata"], variances) ** 2, axis=1))

    def _permuted(self, values: np.ndarray, note: str = "") -> Loaded:
        """Q does not change when the genes are rotated, which leaves no more of them than samples."""
        trait = self._shuffled
        within = centred_within(values.T, trait.strata) * trait.varies[trait.strata, None]
        if np.sum(within**2) <= 1e-18 * np.sum(values**2):
            return Loaded(None, "no gene varies within a stratum in which the trait does")
        lengths, directions = _axes(within.T)
        x = (directions * lengths)[:, ::-1]
        people, columns = np.nonzero(x * trait.varies[trait.strata, None])
        entries = Entries(people, columns, x[people, columns], np.array([0, len(lengths)]))
        test, statistic = "quadratic" if len(lengths) > 1 else "linear", float(np.sum((trait.residuals @ x) ** 2))
        return Loaded(association_in(trait, entries, test, statistic=statistic), note, facts=lambda: {"permuted": 1.0})

    @cached_property
    def _basis(self) -> np.ndarray:
        basis, roots = self.arrays["basis"], np.sqrt(self.arrays["variances"])[:, None]
        return np.divide(basis, roots, out=np.zeros_like(basis), where=roots > 0)

    @cached_property
    def _choice(self) -> NullChoice:
        residual, variances, basis, strata = (
            self.arrays[name] for name in ("residual", "variances", "basis", "strata")
        )
        return NullChoice(residual, variances, basis, scan_level(self.arrays), strata)

    @cached_property
    def _shuffled(self) -> Trait:
        return shuffled_trait(self.arrays, self.attributes["settings"]["trait_type"] == "binary")


def _axes(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of genes by samples that are not 0, ascending, and a column over the samples for each."""
    _, lengths, directions = np.linalg.svd(factor, full_matrices=False)
    kept = lengths > 1e-10 * lengths[0]
    return lengths[kept][::-1], directions[kept][::-1].T
