"""The trait fitted on an intercept and the covariates, which is all that a score test needs of it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from deeptail.scans.common import FileScan, Reading
from deeptail.scans.options import split_names
from deeptail.scans.traits.options import NullModelOptions, TraitOptions
from deeptail.scans.traits.strata import (
    are_too_many_to_model,
    cluster_people,
    cross_covariates,
    matched_sets,
    most_levels,
    number_strata,
    with_strata,
)
from deeptail_estimators.regression.fitting import NullFit, fit_null
from deeptail_estimators.regression.variance import precision_weights
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Line, Say, count_of, examples, quoted, reasons
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.table import Column, SampleTable
from deeptail_storage.tables.column_ranges import expand_numbers, expand_ranges
from deeptail_storage.tables.table import is_path

_CASE_LABELS = {"case", "cases", "yes", "y", "true", "affected", "disease", "+", "positive"}
_CONTROL_LABELS = {
    "control",
    "controls",
    "ctrl",
    "no",
    "n",
    "false",
    "unaffected",
    "healthy",
    "normal",
    "-",
    "negative",
}


@dataclass(frozen=True, kw_only=True)
class TraitSettings:
    """How the trait is modelled. Columns are named in lower case."""

    trait: str
    trait_type: str  # binary or quantitative
    rint: bool
    covariates: list[str]
    strata: str | None
    null: str
    variance: str

    @property
    def binary(self) -> bool:
        return self.trait_type == "binary"


@dataclass
class NullModel:
    """A trait's fit, with what a scan needs of it while it reads. Its arrays hold only the `chosen` samples."""

    trait: str  # as its table spells it
    settings: TraitSettings
    chosen: np.ndarray  # marks the analysed samples
    fit: NullFit
    design: np.ndarray  # an orthonormal basis of the intercept and the covariates
    covariates: dict[str, np.ndarray]  # with the strata among them

    def adjusts_for(self, values: np.ndarray, among: np.ndarray) -> bool:
        """Whether the covariates give the two `values`, `among` some of the samples, but for a few who are mislabelled.

        Explaining most of them is not enough: sex times age explains most of sex, and leaves the rest to confound.
        """
        design, values = self.design[among], values[among].astype(float)
        coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-7)
        left, spread = values - design @ coefficients, values.var(ddof=1)
        if len(values) <= rank or not left @ left / (len(values) - rank) < 0.1 * spread:
            return False
        fits = np.abs(left) < np.ptp(values) / 2
        left = values[fits] - design[fits] @ np.linalg.lstsq(design[fits], values[fits], rcond=1e-7)[0]
        return bool(np.mean(left**2) < 1e-3 * spread)


class Columns(NamedTuple):
    """The columns that are read from the tables of phenotypes and covariates."""

    traits: list[Column]
    covariates: list[Column]
    strata: Column | None  # not among the covariates


class TraitScan(FileScan, NullModelOptions, TraitOptions):
    """A scan that tests against a trait."""

    takes_several_traits: ClassVar[bool] = False

    def _check(self) -> None:
        super()._check()
        is_list = self.takes_several_traits and isinstance(self.trait, Iterable) and not isinstance(self.trait, str)
        self.trait = split_names(self.trait) if is_list else str(self.trait)

    def _fit(
        self,
        trait: Column,
        columns: Columns,
        log: Reading,
        *,
        allowed: Mapping[str, np.ndarray] | None = None,
        dosages: Sequence[Column] = (),
        labels_as_strata: bool = False,
    ) -> NullModel:
        """Fit the null model on the samples that have complete data and that every mask in `allowed` marks.

        `dosages` are further covariates, which every sample that is allowed has.
        """
        may_shuffle = self.null != "normal"
        _, covariates, groups = columns
        terms = [*covariates, *filter(None, [groups])]
        chosen, dropped = np.ones(len(trait.values), bool), {}

        def require(reason: str, met: np.ndarray) -> None:
            dropped[reason] = int((chosen & ~met).sum())
            np.logical_and(chosen, met, out=chosen)

        for reason, met in (allowed or {}).items():
            require(reason, met)
        binary = self._is_binary(trait, chosen)
        if binary and self.rint and len(columns.traits) == 1:
            raise InputError(f"--rint: {trait.name} is binary, and ranks cannot make it normal; leave it out")
        require("without the trait", trait.present)
        for column in terms:
            require(f"without {column.name}", column.present)
        log(f"Samples: {int(chosen.sum()):,} analysed, dropped {reasons(dropped)}")
        if chosen.sum() < 3 or len(set(trait.values[chosen])) < 2:
            raise InputError(
                f"{trait.source}: {trait.name} does not vary among the {count_of(int(chosen.sum()), 'sample')} left, "
                f"having dropped {reasons(dropped)}; check the trait and the covariates"
            )
        y = self._response(trait.name, trait.values[chosen], binary, log)
        numbers, only_shuffled = np.zeros(len(y), np.int32), False
        if groups is None and may_shuffle:
            groups = matched_sets(covariates, chosen, log)
        others = [*(column for column in covariates if column is not groups), *dosages]
        if groups is not None:
            numbers = number_strata(groups, chosen, y, dropped[f"without {groups.name}"], binary, log)
            only_shuffled = are_too_many_to_model(groups, numbers, others, chosen, binary, may_shuffle, log)
        strata_name = None if groups is None else groups.name
        design = _design(others if only_shuffled else [*terms, *dosages], chosen, log)
        if len(y) < design.shape[1] + 2:
            raise InputError(f"{trait.source}: {len(y)} samples are too few for these covariates; use fewer covariates")
        is_free = self.variance == "auto" and not only_shuffled
        if is_free and may_shuffle and covariates:
            if groups is None and labels_as_strata:
                numbers, strata_name = cross_covariates(covariates, chosen, log)
            unconditioned = _design(terms, chosen, lambda line: None) if dosages else design
            numbers = cluster_people(unconditioned, numbers, y if binary else None, log)
            design = with_strata(design, numbers)
        weights = None
        if is_free and not binary and design.shape[1] > numbers.max() + 1:
            weights = _weigh_people(y, design, numbers, log)
        # Shuffling within strata keeps their variances, and the normal law must then have those too.
        equal = self.variance == "equal" and not may_shuffle
        fit = fit_null(
            y, design, numbers, binary=binary, only_shuffled=only_shuffled, equal_variances=equal, weights=weights
        )
        if fit is None:
            raise InputError(f"{trait.source}: the covariates predict {trait.name} exactly; leave out those that do")
        if binary and (certain := int((np.abs(fit.residual[y == 1]) < 1e-6).sum())):
            log(
                Caution(
                    f"the covariates{' or strata' * bool(groups)} set {certain:,} of the {int(y.sum()):,} cases apart "
                    "from every control, so those count in no test; leave out any covariate that follows from the trait"
                )
            )
        log.source("pheno", self.pheno, chosen, trait.values[chosen])
        if covariates:
            log.source(
                "covar", self.pheno if self.covar is None else self.covar, *(c.values[chosen] for c in covariates)
            )
        settings = TraitSettings(
            trait=trait.name.casefold(),
            trait_type="binary" if binary else "quantitative",
            rint=bool(self.rint) and not binary,
            covariates=[column.name.casefold() for column in covariates],
            strata=strata_name and strata_name.casefold(),
            null=self.null,
            variance=self.variance,
        )
        values = {column.name: column.values[chosen] for column in terms}
        return NullModel(trait.name, settings, chosen, fit, design, values)

    def _read_columns(self, samples: Samples, log: Reading, order: np.ndarray | slice = slice(None)) -> Columns:
        """Read the traits, the covariates and the strata, sorted by name, with the samples in the given `order`."""
        names, categorical = split_names(self.covariates), split_names(self.categorical)
        traits, strata = [self.trait] if isinstance(self.trait, str) else split_names(self.trait), self.strata
        pheno = SampleTable(self.pheno, "pheno", samples, log.limits, _hints(self.pheno, traits))
        if self.takes_several_traits:
            is_one = traits == [self.trait] and traits[0].casefold() in map(str.casefold, pheno.table.columns)
            traits = expand_ranges(traits if is_one else split_names(self.trait), [pheno.table], "--trait") or [""]
        targets = list(dict.fromkeys(pheno.table.require(name, "--trait") for name in traits))
        wanted, tables = {pheno: list(targets)}, [pheno]
        if self.covar is not None:
            tables.insert(0, covar := SampleTable(self.covar, "covar", samples, log.limits, _hints(self.covar, names)))
            wanted[covar] = [] if names else covar.data_columns
            if not covar.data_columns:
                raise covar.table.error("there is no column beside the IDs; give a table of covariates")
        as_labels: dict[SampleTable, set[int]] = {table: set() for table in tables}
        flags = {
            name: flag
            for flag, given in (("--covariates", names), ("--categorical", categorical))
            for name in expand_ranges(given, [table.table for table in tables], flag)
        }
        heading = None
        for name, flag in (*flags.items(), *([] if strata is None else [(str(strata), "--strata")])):
            table = next((table for table in tables if table.table.find(name) is not None), tables[0])
            column = table.table.require(name, flag)
            if table is pheno and column in targets:
                raise InputError(f"{flag}: {quoted(name)} is the trait itself; leave it out")
            wanted[table] += [] if column in wanted[table] else [column]
            as_labels[table] |= {column} if flag != "--covariates" else set()
            heading = (table.table.source, table.table.columns[column]) if flag == "--strata" else None
        read = [
            column
            for table, columns in wanted.items()
            if columns
            for column in table.read(
                columns, "Phenotypes" if table is pheno else "Covariates", log, categorical=as_labels[table]
            )
        ]
        for each in read:
            each.values = each.values[order]
        covariates = sorted(read[len(targets) :], key=lambda c: c.name.casefold())
        groups = next((column for column in covariates if (column.source, column.name) == heading), None)
        others = [column for column in covariates if column is not groups]
        return Columns(sorted(read[: len(targets)], key=lambda c: c.name.casefold()), others, groups)

    def _is_binary(self, trait: Column, allowed: np.ndarray) -> bool:
        levels = np.unique(trait.values[allowed & trait.present]).tolist()
        if levels == [0, 1, 2] and self.trait_type == "auto":
            raise InputError(
                f"{trait.source}: {trait.name} holds 0, 1 and 2, which is either a count or PLINK's code for missing, "
                "control and case; say which with --trait-type quantitative or binary"
            )
        if levels == [0, 1, 2] and self.trait_type == "binary":
            trait.values, levels = np.where(trait.values == 0, np.nan, trait.values), [1, 2]
        binary = self.trait_type == "binary" or trait.is_text or (self.trait_type == "auto" and len(levels) == 2)
        if binary and (len(levels) > 2 or self.trait_type == "quantitative"):
            raise InputError(
                f"{trait.source}: {trait.name} has the {len(levels):,} values {examples(levels, 5)}; "
                "give numbers for a quantitative trait, or two labels for a binary one"
            )
        return binary

    def _response(self, name: str, values: np.ndarray, binary: bool, log: Reading) -> np.ndarray:
        """The trait as it is fitted: 1 for a case, or a measurement, or with ``--rint`` its normal score."""
        if not binary:
            log(f"Trait {name}: quantitative{', replaced by normal scores of its ranks' if self.rint else ''}")
            return _normal_scores(values) if self.rint else values
        counts = Counter(values.tolist())
        control, case = sorted(counts)
        if isinstance(case, str):
            # No p-value depends on which label is the case. The effects' signs do, so the log says which it is.
            control, case = sorted(
                counts, key=lambda v: ((v.lower() in _CASE_LABELS) - (v.lower() in _CONTROL_LABELS), -counts[v], v)
            )
        shown = [label if isinstance(label, str) else f"{label:g}" for label in (case, control)]
        log(f"Trait {name}: binary, {counts[case]:,} cases ({shown[0]}) and {counts[control]:,} controls ({shown[1]})")
        return (values == case).astype(float)


def _weigh_people(y: np.ndarray, design: np.ndarray, strata: np.ndarray, log: Say) -> np.ndarray | None:
    """The inverse variances of a quantitative trait, if they go with the covariates."""
    if (plain := fit_null(y, design, strata, binary=False)) is None:
        return None
    if (weights := precision_weights(plain.residual, design, strata)) is not None:
        low, high = np.quantile(weights, [0.05, 0.95])
        log(f"Variance: it goes with the covariates, by a factor of {high / low:.1f}, so people are weighted")
    return weights


def _hints(source: object, names: list[str]) -> list[str]:
    """Column names by which to recognise a file's header. An array without names takes the first as its own."""
    return [column for name in names for column in expand_numbers(name)] if is_path(source) else names


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The normal scores of the ranks by Blom's formula, with ties at their mean rank."""
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[level]
    return special.ndtri((ranks - 3 / 8) / (len(values) + 1 / 4))


def _design(covariates: list[Column], chosen: np.ndarray, log: Say) -> np.ndarray:
    """An orthonormal basis of the intercept and the covariates."""
    count = int(chosen.sum())
    terms: list[tuple[str, str, np.ndarray]] = []  # with its column, and its label if it is an indicator
    described, labels = [], []
    for column in covariates:
        values = column.values[chosen]
        if not column.is_text:
            terms.append((column.name, "", values))
            described.append(column.name)
            continue
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) > most_levels(count):
            raise InputError(
                f"{column.source}: {column.name} has {len(levels):,} labels among {count:,} samples, too many for a "
                "covariate; name the others with --covariates"
            )
        terms += [(column.name, level, codes == code) for code, level in enumerate(levels) if code]
        terms += [(column.name, "", codes)] if len(levels) == 1 else []
        described.append(f"{column.name} ({count_of(len(levels), 'level')})")
        labels.append(f"{column.name}: {examples(levels, 4)}")
    basis = np.empty((len(terms) + 1, count))
    basis[0], rank, redundant = count**-0.5, 1, []
    for name, level, values in terms:
        vector = values - values.mean() if np.ptp(values.astype(float)) else np.zeros(count)
        vector /= np.abs(vector).max() or 1
        length = np.linalg.norm(vector)
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector -= (basis[:rank] @ vector) @ basis[:rank]
        if (left := np.linalg.norm(vector)) > 1e-7 * length:
            basis[rank], rank = vector / left, rank + 1
        else:
            redundant.append((name, level))
    log(Line(f"Covariates: {', '.join(described) or 'none'}", "; ".join(labels)))
    if redundant:
        # A label may be a person's or a family's own.
        names = dict.fromkeys(f"a level of {name}" if level else name for name, level in redundant)
        which = ", ".join(f"{name}={level}" for name, level in redundant if level)
        log(Line(f"  dropped as redundant: {', '.join(names)}", which))
    return np.ascontiguousarray(basis[:rank].T)
