"""Which values of the FILTER field let a record through, for every format that has the field."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from deeptail_storage.tables.cells import is_missing

PASSED, ALL = "PASS,.", "all"


def canonical(names: Iterable[str]) -> str:
    """The value of ``--filters`` in a standard spelling and order."""
    codes = set(map(_code, names))
    usual = [code for code in PASSED.split(",") if code in codes]
    return ALL if ALL.upper() in codes else ",".join([*usual, *sorted(codes.difference(usual))])


def _code(text: str) -> str:
    code = unicodedata.normalize("NFKC", text).strip().rstrip(".").upper()
    return "." if is_missing(code) else code


def codes_of(verdict: str) -> set[str]:
    """The codes in one record's FILTER field, in a standard spelling."""
    return set(map(_code, verdict.split(";")))


def fails(verdicts: pa.DictionaryArray, filters: str) -> np.ndarray:
    """Mark the records whose FILTER field (their `verdicts`) has a code that is not among the `filters`."""
    allowed = set(filters.split(","))
    # Imputation servers add remarks to a pass, as in PASS;GENOTYPED.
    passes = [
        filters == ALL or codes <= allowed or "PASS" in codes & allowed
        for codes in map(codes_of, verdicts.dictionary.to_pylist())
    ]
    return ~np.array(passes, bool)[verdicts.indices.to_numpy()]
