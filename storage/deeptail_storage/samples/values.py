"""The values in a column of a table of samples, as numbers or as labels, and which of them are missing."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, count_of, quoted
from deeptail_storage.tables.cells import Rows, is_missing, is_number, is_spreadsheet_error
from deeptail_storage.tables.codes import unify_spellings, warn_of_codes
from deeptail_storage.tables.table import mostly_numbers

_PLINK_MISSING = -9
# Words for missing that can also name a group, each with the labels that show it does: knock-outs, receptors, salts.
_GROUP_BESIDE = {
    "null": re.compile(
        r"wt|wild.?type|het(ero\w*)?|hom(o\w*)?|hemi\w*|ko|knock.?\w+|flox\w*|fl/\w+|hypomorph\w*|mut(ant)?|rescued?"
        r"|non.?null|present|missense|[+-]/[+-]"
    ),
    "-": re.compile(r".*\+.*|±|pos(itive)?"),
    "na": re.compile(r"k|li|ca|mg|cl"),
}
# NA is missing, unless these labels suggest that it is North America.
_CONTINENTS = {"EU", "AS", "AF", "SA", "OC"}
# Two of these leave no room for a third group.
_EITHER_OR = re.compile(
    r"[mfynt]|(fe)?male|(wo)?m[ae]n|yes|no|true|false|cases?|controls?|(un)?affected|tumou?r|normal"
    r"|dead|deceased|alive|living|event|censored|[01]:.*"
)
# A word for missing that is this many times rarer than the average label is taken for missing.
_RARER = 3


def _origin(rows: Rows, column: int) -> str:
    return f"column {rows.names[column] or column + 1} of {rows.source}"


def _means_missing(cell: str) -> bool:
    return is_missing(cell) or cell in ("-9", "-9.0", "-9,0")


def _text(rows: Rows, column: int) -> np.ndarray:
    cells = rows.strings(column)
    if errors := [cell for cell in set(cells) if is_spreadsheet_error(cell)]:
        rows.refuse(np.isin(cells, errors), column, "is a spreadsheet's error; mend it, or write NA")
    return cells


def labels(rows: Rows, column: int, say: Say, named: Collection[str] = ()) -> np.ndarray:
    """Read a column as labels, with "" for missing.

    Variant spellings are unified, to the one in `named` if it has one.
    """
    cells = _text(rows, column)
    counts = Counter(cells.tolist())
    marks = sorted(cell for cell in counts if not cell or (_means_missing(cell) and cell not in named))
    others = {label: count for label, count in counts.items() if label not in marks}
    missing = [mark for mark in marks if not _is_group(mark, others, len(named) > 1, rows, column, say)]
    return unify_spellings(np.where(np.isin(cells, missing), "", cells), _origin(rows, column), say, named)


def _is_group(mark: str, others: dict[str, int], is_unused: bool, rows: Rows, column: int, say: Say) -> bool:
    """Whether a mark for missing, such as null, is a label here.

    `others` counts the column's other labels. `is_unused` if the user named the groups, and this is not one of them.
    """
    word, words = mark.casefold(), {label.casefold() for label in others}
    if mark in ("NA", "na"):
        if len(_CONTINENTS & others.keys()) < 2:
            return False
    elif word not in _GROUP_BESIDE:
        return False
    elif any(map(_GROUP_BESIDE[word].fullmatch, words)):
        return True
    marked = rows.strings(column) == mark
    count = int(marked.sum())
    is_common = count > max(sum(others.values()) / max(len(others), 1) / _RARER, 1)
    if is_common and len(words) == 1:
        return True  # the column would otherwise say nothing
    if is_unused or all(is_number(label) or _EITHER_OR.fullmatch(label) for label in words):
        return False
    is_no_pair = max(others.values()) == 2 and len(others) > 2 and count > 2
    if is_common and not is_no_pair:
        rows.refuse(
            marked,
            column,
            f"may be a label or may mean missing, and {count:,} samples have it; rename it if it is a label, or "
            "leave those cells empty",
        )
    say(
        Caution(
            f"{_origin(rows, column)} has {count_of(count, 'value')} of {quoted(mark)}, taken as missing; if that is a "
            "label, rename it"
        )
    )
    return False


def numbers_or_labels(rows: Rows, column: int, say: Say) -> np.ndarray:
    """Read a column as numbers if it holds numbers, and otherwise as labels."""
    try:
        rows.numbers(column)
    except InputError as error:
        # A column of numbers with slips or with ND must not turn into one indicator for each number.
        if mostly_numbers([cell for cell in _text(rows, column) if not _means_missing(cell)]):
            raise InputError(f"{error}; a covariate whose values are labels goes in --categorical") from None
        return labels(rows, column, say)
    return numbers(rows, column, say)


def numbers(rows: Rows, column: int, say: Say) -> np.ndarray:
    """Read a column as numbers, with NaN for missing values, among them PLINK's -9."""
    values = rows.numbers(column)
    rows.refuse(np.isinf(values), column, "is not a finite number; mend it, or write NA")
    coded = values == _PLINK_MISSING
    values = np.where(coded, np.nan, values)
    if coded.any() and (abs(values - _PLINK_MISSING) <= 2).any():
        say(
            Caution(
                f"{_origin(rows, column)} has {count_of(int(coded.sum()), 'value')} of -9, taken as missing as in "
                "PLINK, though others lie near it; write -9.000001 for one that was measured"
            )
        )
    warn_of_codes(values, _origin(rows, column), say)
    return values
