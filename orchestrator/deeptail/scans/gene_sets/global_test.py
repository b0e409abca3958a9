"""The global test: whether the expression of a set of genes is associated with a trait."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from deeptail.engine.study import Loaded
from deeptail.scans.common import Members, Reading, row_order, spectrum_cost
from deeptail.scans.gene_sets.matching import GeneSetScan
from deeptail.scans.gene_sets.options import SetsOptions
from deeptail.scans.options import document_options
from deeptail.scans.study import NULL_COLUMN, Facts, ScanStudy
from deeptail.scans.traits.labellings import two_groups, warn_of_few_labellings
from deeptail.scans.traits.normal_law import approximate, judge_normal_null
from deeptail.scans.traits.null_model import TraitScan, TraitSettings
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
from deeptail_estimators.regression.fitting import NullFit
from deeptail_estimators.regression.normal_error import MILDEST, NormalError, level_for
from deeptail_estimators.regression.shuffling import centred_within
from deeptail_estimators.regression.spectra import spectrum
from deeptail_storage.errors import InputError
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.messages import count_of

_COLUMNS = {"null": NULL_COLUMN}
_MOST_DENSE = 2e8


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

    def _read(self, log: Reading) -> "SetsStudy":
        table = read_expression(self.expression, log.limits, log)
        if not isinstance(table.values, np.ndarray):
            if math.prod(table.values.shape) > _MOST_DENSE:
                raise InputError(f"{table.source}: the global test cannot hold so many cells; sum them by donor first")
            table.values = table.values.toarray().astype(float)
        order = np.argsort(table.samples.ids, kind="stable")
        columns = self._read_columns(table.samples, log, order)
        model = self._fit(columns.traits[0], columns, log, labels_as_strata=True)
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
            f"{count_of(int(missing.sum()), 'missing value')} set to the row's mean"
        )
        if repeats := len(names) - len(set(names)):
            log(f"  {count_of(repeats, 'row')} repeat a name; a set that names it takes each of its rows")
        values -= np.nanmean(values, axis=1, keepdims=True)
        values[missing] = 0

        sets = self._match_sets(names, table.source, log)
        sorted_rows, members = sets.sorted_rows(spectrum_cost(sets.members.sizes, values.shape[1]))
        used, index = np.unique(members.index, return_inverse=True)
        if model.settings.binary and self.null != "normal":
            people, cases = np.bincount(model.fit.strata), np.bincount(model.fit.strata, model.fit.response)
            warn_of_few_labellings(two_groups(people, cases, mirrored=True), int((sets.skip == "").sum()), log)
        data = SetsData(values[used], replace(members, index=index.astype(np.int32)), model.chosen, model.fit)
        settings = SetsSettings(model.settings, self.min_size, self.max_size)
        return SetsStudy.of(sorted_rows, data, log.provenance(settings))


@dataclass(frozen=True)
class SetsSettings:
    model: Annotated[TraitSettings, ""]
    min_size: int
    max_size: int


@dataclass(frozen=True, eq=False)
class SetsData:
    expression: np.ndarray  # genes by analysed samples, centred, with 0 for a missing value
    members: Annotated[Members, "member_"]  # each set's genes, as rows of `expression`
    chosen: np.ndarray  # marks the analysed samples, in the order of their IDs
    fit: Annotated[NullFit, ""]


class SetsStudy(ScanStudy[SetsData, SetsSettings]):
    kind = "sets"
    data_type, settings_type = SetsData, SetsSettings
    columns = _COLUMNS

    @property
    def analysed_people(self) -> list[np.ndarray]:
        return [self.data.chosen]

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            note = self.rows.skip[index]
            yield Loaded(None, note) if note else self._load_set(self.data.expression[self.data.members.of(index)])

    def _load_set(self, values: np.ndarray) -> Loaded:
        """Build the hypothesis of a set from its genes' `values`."""
        fit, null = self.data.fit, self.settings.model.null
        if fit.only_shuffled:
            return self._permute(values)
        left = values - (values @ fit.basis) @ fit.covariates.T
        factor = left * np.sqrt(fit.variances)
        if np.sum(factor**2) <= 1e-18 * np.sum(values**2 * fit.variances):
            return Loaded(None, "the covariates explain every gene")
        permute = partial(self._permute, left, projected=True) if fit.has_covariates else partial(self._permute, values)
        if null == "permutation":
            return permute()
        observed, (lengths, directions) = float(np.sum((values @ fit.residual) ** 2)), _axes(factor)
        forecast = partial(self._normal_error.of_samples, lengths**2, directions)

        def normal() -> Loaded:
            return Loaded(QuadraticForm(spectrum(factor), observed), facts=lambda: Facts(permuted=0.0))

        if null == "auto":
            return approximate(forecast(observed, MILDEST), normal, permute)
        level = level_for(int(np.sum(self.rows.skip == "")))
        return judge_normal_null(forecast(0.0, level), forecast(observed, MILDEST), normal)

    def _permute(self, values: np.ndarray, *, projected: bool = False) -> Loaded:
        """The set under the permutation null. Its genes are rotated, which keeps Q and leaves no more than samples."""
        fit, trait = self.data.fit, self._trait
        values = values if fit.fold is None else values * fit.fold
        within = centred_within(values.T, trait.strata) * trait.varies[trait.strata, None]
        if np.sum(within**2) <= 1e-18 * np.sum(values**2):
            return Loaded(None, "no gene varies within a stratum in which the trait does")
        lengths, directions = _axes(within.T)
        x = (directions * lengths)[:, ::-1]
        people, columns = np.nonzero(x * trait.varies[trait.strata, None])
        entries = Entries(people, columns, x[people, columns], np.array([0, len(lengths)]))
        scores, corrected = trait.residuals @ x, None
        if projected:
            variances = (fit.variances if fit.fold is None else fit.variances / fit.fold**2) @ x**2
            corrected = scores * fit.shrinkage(float(np.max(scores**2 / np.maximum(variances, 1e-300))))
        test = "quadratic" if len(lengths) > 1 else "linear"
        hypothesis = association_in(trait, entries, test, statistic=float(scores @ scores), scores=corrected)
        return Loaded(hypothesis, facts=lambda: Facts(permuted=1.0))

    @cached_property
    def _normal_error(self) -> NormalError:
        return NormalError(self.data.fit, binary=self.settings.model.binary)

    @cached_property
    def _trait(self) -> Trait:
        return self.data.fit.trait_to_shuffle(binary=self.settings.model.binary)


def _axes(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of genes by samples that are not 0, ascending, and a column over the samples for each."""
    _, lengths, directions = np.linalg.svd(factor, full_matrices=False)
    kept = lengths > 1e-10 * lengths[0]
    return lengths[kept][::-1], directions[kept][::-1].T
