"""Dosages from the fields of VCF's calls, which BCF and VCF Zarr share."""

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.decoded import POLYPLOID, Decoded, UnreadableError

# The last two serve only a record that has neither of the first.
FIELDS = ("DS", "GT", "HDS", "GP")
# In a genotype, after a haploid person's one allele.
NO_SECOND = -2


def dosage_remark(fields: set[str], path: str) -> str:
    """A line for the log on which field gives the dosages. A file is refused if it has none of the `FIELDS`."""
    if not (used := [field for field in FIELDS if field in fields]):
        raise InputError(f"{path}: its calls have neither GT nor DS, HDS or GP; call or impute the genotypes first")
    if used[0] == "DS":
        return "  dosages are those of DS, and of GT where a call has none"
    if used[0] == "GT":
        return "  dosages are the calls of GT" + f", since it has {used[-1]} but no DS" * (len(used) > 1)
    return f"  dosages are computed from {used[0]}, since it has neither GT nor DS"


def as_floats(values: np.ndarray) -> np.ndarray:
    """A field's values as floats. In a field of integers, negative ones mean missing and become NaN."""
    return values if values.dtype.kind == "f" else np.where(values < 0, np.nan, values).astype(np.float32)


def fill_from_calls(out: Decoded, calls: np.ndarray | None, alleles: np.ndarray, given: np.ndarray | None) -> None:
    """Fill `out` from the DS values that are `given`, and elsewhere from the GT `calls` (variants by people by ploidy).

    A call that is half missing is missing.
    """
    if calls is not None:
        if calls.shape[2] > 2 and (calls[..., 2] != NO_SECOND).any():
            raise UnreadableError(POLYPLOID)
        one, two = (np.ascontiguousarray(calls[..., min(side, calls.shape[2] - 1)]) for side in (0, 1))
        if calls.shape[2] == 1:
            two = np.full_like(one, NO_SECOND)
        np.equal(two, NO_SECOND, out=out.single)
        # A lone dot is also how some programs write a missing call of two copies.
        out.single[~(out.single & (one >= 0)).any(axis=1)] = False
    if given is not None:
        out.dosages[:] = given
        if calls is None or not (lacking := np.isnan(given)).any():
            return
    if calls is None:
        out.dosages[:] = np.nan
        return
    wanted = alleles[:, None].astype(calls.dtype)
    copies = (one == wanted).view(np.int8) + (two == wanted).view(np.int8)
    np.copyto(out.dosages, copies, where=True if given is None else lacking)
    if (missing := (one < 0) | (two == -1)).any():
        np.copyto(out.dosages, np.nan, where=missing if given is None else missing & lacking)


def expected_dosages(field: str, values: np.ndarray, allele: int, alleles: int) -> Decoded:
    """Compute one record's dosages of `allele` from HDS or GP.

    The record has `alleles` alleles, and `values` has a row for each person, padded with NaN.
    """
    counts, values = (~np.isnan(values)).sum(axis=1), np.nan_to_num(values)
    if field == "HDS":
        if alleles > 2:
            raise UnreadableError("HDS alone cannot tell several alternative alleles apart; export it with DS or GT")
        if counts.max() > 2:
            raise UnreadableError(POLYPLOID)
        return Decoded(np.where(counts > 0, values.sum(axis=1), np.nan), counts == 1)
    # The genotypes stand in the order AA, AB, BB, AC, BC, CC.
    copies = np.array([(one, two).count(allele) for two in range(alleles) for one in range(two + 1)])
    if counts.max() > len(copies):
        raise UnreadableError(POLYPLOID)
    if values.min() < 0:
        raise UnreadableError("GP has negative values, which are no probabilities; export it with DS or GT")
    values = np.pad(values, ((0, 0), (0, max(len(copies) - values.shape[1], 0))))[:, : len(copies)]
    # Before version 4.3 of VCF they were Phred-scaled. Then each call has one of at least 3, which tells the scale.
    is_phred = values.max(axis=1, keepdims=True) > 2
    probabilities = np.where(is_phred, 10 ** (-values / 10), values) * (np.arange(len(copies)) < counts[:, None])
    single, totals = counts == alleles, probabilities.sum(axis=1)
    totals[(totals == 0) | ~(single | (counts == len(copies)))] = np.nan
    return Decoded(np.where(single, probabilities[:, allele], probabilities @ copies) / totals, single)
