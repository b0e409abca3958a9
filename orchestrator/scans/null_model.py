"""The trait fitted on an intercept and the covariates, which is all that a score test needs of it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from deeptail.scans.common import FileScan, Reading, listed
from deeptail.scans.shuffling import fitted_within
from deeptail.scans.strata import crossed, matched_sets, most_levels, numbered_strata, stay_out_of_the_model
from deeptail.settings import NEVER, Added
from deeptail.storage.errors import InputError
from deeptail.storage.readers.samples import Column, Samples, SampleTable
from deeptail.storage.readers.wording import Caution, counted, examples, quoted, reasons

_CASE_LABELS = {"case", "cases", "yes", "y", "true", "affected", "disease"}
_CONTROL_LABELS = {"control", "controls", "ctrl", "no", "n", "false", "unaffected", "healthy", "normal"}
ADDED = {"null": Added(before="normal", default="auto"), "strata": Added(before=None, default=NEVER)}


@dataclass
class NullModel:
    """For a centred g, the score g'residual is N(0, g'Vg − |basis'g|²) under the null, with V = diag(variances)."""

    chosen: np.ndarray  # marks the samples that are analysed; the other arrays hold only these
    residual: np.ndarray
    variances: np.ndarray  # 1 for a quantitative trait, whose residual is scaled to match
    basis: np.ndarray
    binary: bool
    design: np.ndarray  # an orthonormal basis of the intercept and the covariates
    covariates: dict[str, np.ndarray]  # with the strata among them
    response: np.ndarray  # the trait, with 1 for a case
    strata: np.ndarray  # numbered from 0
    only_shuffled: bool  # the model leaves out the strata, which are too many, so it gives no normal null and no effect
    within: dict[str, np.ndarray]  # the arrays of a fit within strata, where the permutation null needs one

    def arrays(self) -> dict[str, np.ndarray]:
        return {"chosen": self.chosen, "residual": self.residual, "variances": self.variances, "basis": self.basis}

    def trait_arrays(self) -> dict[str, np.ndarray]:
        """What a permutation null and an effect need besides. A quantitative trait is scaled as its residual is."""
        scale = 1.0 if self.binary else (self.response - self.response.mean()) @ self.residual
        scale /= 1 if self.binary else self.residual @ self.residual
        arrays = {"response": self.response / scale, "scale": np.array([scale]), "strata": self.strata}
        if self.within:
            arrays |= self.within | {"within_residual": self.within["within_residual"] / scale}
        return arrays | {"only_shuffled": np.array([self.only_shuffled])}

    def adjusts_for(self, values: np.ndarray, among: np.ndarray, *, loosely: bool = False) -> bool:
        """Whether the covariates give the two `values`, `among` some of the samples, but for a few who are mislabelled.

        Sex times age explains most of sex, and leaves the rest to confound. Only `loosely` is that enough.
        """
        design, values = self.design[among], values[among].astype(float)
        coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-7)
        left, spread = values - design @ coefficients, values.var(ddof=1)
        if len(values) <= rank or not left @ left / (len(values) - rank) < 0.1 * spread:
            return False
        if loosely:
            return True
        fits = np.abs(left) < np.ptp(values) / 2
        left = values[fits] - design[fits] @ np.linalg.lstsq(design[fits], values[fits], rcond=1e-7)[0]
        return bool(np.mean(left**2) < 1e-3 * spread)


@dataclass(kw_only=True, eq=False, repr=False)
class TraitScan(FileScan):
    """A scan that tests against a trait."""

    pheno: Any
    trait: str
    trait_type: str = "auto"
    covar: Any = None
    covariates: Any = None
    categorical: Any = None
    rint: bool = False
    null: str = "auto"
    strata: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("trait_type", ("auto", "quantitative", "binary"))
        self._check_choice("null", ("auto", "normal", "permutation"))
        self.trait = str(self.trait)

    def _fit(
        self,
        samples: Samples,
        allowed: np.ndarray,
        order: np.ndarray,
        log: Reading,
        *,
        needs_normal: bool = False,
        labels_as_strata: bool = False,
    ) -> NullModel:
        """Fit the null model on the `allowed` samples with complete data, taken in the given `order`."""
        may_shuffle = self.null != "normal" and not needs_normal
        trait, covariates, groups = self._read_columns(samples, None if self.strata is None else str(self.strata), log)
        terms = [*covariates, *filter(None, [groups])]
        for column in (trait, *terms):
            column.values = column.values[order]
        allowed = allowed[order]
        binary = self._is_binary(trait, allowed)
        chosen = allowed & trait.present
        dropped = {"by --keep or --remove": int((~allowed).sum()), "without the trait": int((allowed & ~chosen).sum())}
        for column in terms:
            dropped[f"without {column.name}"] = int((chosen & ~column.present).sum())
            chosen &= column.present
        log(f"Samples: {int(chosen.sum()):,} analysed, dropped {reasons(dropped)}")
        if chosen.sum() < 3 or len(set(trait.values[chosen])) < 2:
            raise InputError(
                f"{trait.source}: {trait.name} does not vary among the {counted(int(chosen.sum()), 'sample')} left, "
                f"having dropped {reasons(dropped)}; check the trait and the covariates"
            )
        y = self._response(trait.name, trait.values[chosen], binary, log)
        numbers, only_shuffled = np.zeros(len(y), np.int32), False
        if groups is None and may_shuffle:
            groups = matched_sets(covariates, chosen, log)
        others = [column for column in covariates if column is not groups]
        if groups is not None:
            numbers = numbered_strata(groups, chosen, y, dropped[f"without {groups.name}"], binary, log)
            only_shuffled = stay_out_of_the_model(groups, numbers, others, chosen, binary, may_shuffle, log)
        strata_name, is_crossed = groups and groups.name, groups is None and labels_as_strata
        if is_crossed:
            numbers, strata_name = crossed(covariates, chosen, log)
        design = _design(others if only_shuffled else terms, chosen, log)
        if len(y) < design.shape[1] + 2:
            raise InputError(f"{trait.source}: {len(y)} samples are too few for these covariates; use fewer covariates")
        fitted = _logistic(y, design) if binary else _linear(y, design)
        within = fitted_within(y, numbers, design, binary, only_shuffled or is_crossed) if fitted else {}
        if fitted is None or within is None:
            raise InputError(f"{trait.source}: the covariates predict {trait.name} exactly; leave out those that do")
        if binary and (certain := int((np.abs(fitted[0][y == 1]) < 1e-6).sum())):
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
        log.settings(
            self,
            trait=trait.name.casefold(),
            rint=bool(self.rint),
            trait_type="binary" if binary else "quantitative",
            covariates=[column.name.casefold() for column in covariates],
            strata=strata_name and strata_name.casefold(),
            null=self.null,
        )
        values = {column.name: column.values[chosen] for column in terms}
        return NullModel(chosen, *fitted, binary, design, values, y, numbers, only_shuffled, within)

    def _read_columns(
        self, samples: Samples, strata: str | None, log: Reading
    ) -> tuple[Column, list[Column], Column | None]:
        """The trait, the covariates, and the strata, which are not among those."""
        names, categorical = listed(self.covariates), listed(self.categorical)
        pheno = SampleTable(self.pheno, "pheno", samples, log.limits, [self.trait])
        wanted = {pheno: [pheno.table.require(self.trait, "--trait")]}
        tables = [pheno]
        if self.covar is not None:
            tables.insert(0, covar := SampleTable(self.covar, "covar", samples, log.limits, names))
            wanted[covar] = [] if names else covar.data_columns
            if not covar.data_columns:
                raise covar.table.error("there is no column beside the IDs; give a table of covariates")
        as_labels: dict[SampleTable, set[int]] = {table: set() for table in tables}
        flags = dict.fromkeys(names, "--covariates") | dict.fromkeys(categorical, "--categorical")
        heading = None
        for name, flag in (*flags.items(), *([] if strata is None else [(strata, "--strata")])):
            table = next((table for table in tables if table.table.find(name) is not None), tables[0])
            column = table.table.require(name, flag)
            if table is pheno and column == wanted[pheno][0]:
                raise InputError(f"{flag}: {quoted(name)} is the trait itself; leave it out")
            wanted[table] += [] if column in wanted[table] else [column]
            as_labels[table] |= {column} if flag != "--covariates" else set()
            heading = (table.table.source, table.table.columns[column]) if flag == "--strata" else None
        trait, *covariates = [
            column
            for table, columns in wanted.items()
            if columns
            for column in table.read(
                columns, "Phenotypes" if table is pheno else "Covariates", log, categorical=as_labels[table]
            )
        ]
        groups = next((column for column in covariates if (column.source, column.name) == heading), None)
        return trait, sorted((c for c in covariates if c is not groups), key=lambda c: c.name.casefold()), groups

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
        if binary and self.rint:
            raise InputError(f"--rint: {trait.name} is binary, and ranks cannot make it normal; leave the flag out")
        return binary

    def _response(self, name: str, values: np.ndarray, binary: bool, log: Reading) -> np.ndarray:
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


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Blom's scores, with ties at their mean rank."""
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[level]
    return special.ndtri((ranks - 3 / 8) / (len(values) + 1 / 4))


def _design(covariates: list[Column], chosen: np.ndarray, log: Reading) -> np.ndarray:
    """An orthonormal basis of the intercept and the covariates."""
    count = int(chosen.sum())
    terms: list[tuple[str, np.ndarray]] = []
    described = []
    for column in covariates:
        values = column.values[chosen]
        if not column.is_text:
            terms.append((column.name, values))
            described.append(column.name)
            continue
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) > most_levels(count):
            raise InputError(
                f"{column.source}: {column.name} has {len(levels):,} labels among {count:,} samples, too many for a "
                "covariate; name the others with --covariates"
            )
        terms += [(f"{column.name}={level}", codes == code) for code, level in enumerate(levels) if code]
        terms += [(column.name, codes)] if len(levels) == 1 else []
        described.append(f"{column.name} ({counted(len(levels), 'level')}: {examples(levels, 4)})")
    basis = np.empty((len(terms) + 1, count))
    basis[0], rank, redundant = count**-0.5, 1, []
    for name, values in terms:
        vector = values - values.mean() if np.ptp(values.astype(float)) else np.zeros(count)
        vector /= np.abs(vector).max() or 1
        length = np.linalg.norm(vector)
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector -= (basis[:rank] @ vector) @ basis[:rank]
        if (left := np.linalg.norm(vector)) > 1e-7 * length:
            basis[rank], rank = vector / left, rank + 1
        else:
            redundant.append(name)
    log(f"Covariates: {', '.join(described) or 'none'}")
    if redundant:
        log(f"  dropped as redundant: {', '.join(redundant)}")
    return np.ascontiguousarray(basis[:rank].T)


def _linear(y: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    y = y - y.mean()
    y /= np.abs(y).max()
    residual = y - design @ (y @ design)
    if residual @ residual < 1e-20 * (y @ y):
        return None
    return residual / np.sqrt(residual @ residual / (len(y) - design.shape[1])), np.ones(len(y)), design


def _logistic(y: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Newton's method, with the step halved until the fit improves.

    A level of a covariate without cases has no finite coefficient. Its fitted means go to 0, and so its samples drop
    out of every score, which is the right limit.
    """

    def loss(logits: np.ndarray) -> float:
        return float(np.logaddexp(0, np.where(y == 1, -logits, logits)).sum())

    logits = np.full(len(y), special.logit(y.mean()))
    current = loss(logits)
    for _ in range(200):
        means = special.expit(logits)
        information = (design.T * (means * (1 - means))) @ design
        step = design @ np.linalg.lstsq(information, (y - means) @ design, rcond=1e-14)[0]
        while (trial := loss(logits + step)) > current * (1 + 1e-12):
            step /= 2
        logits, gain, current = logits + step, current - trial, trial
        if gain < 1e-10:
            break
    if current < 1e-6:
        return None
    means = special.expit(logits)
    variances = means * special.expit(-logits)
    roots = np.sqrt(variances)[:, None]
    return y - means, variances, roots * np.linalg.qr(roots * design)[0]
