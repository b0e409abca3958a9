"""The values in a column of a table of samples, as numbers or as labels, and which of them are missing."""

from collections.abc import Collection

import numpy as np

from deeptail.storage.errors import InputError
from deeptail.storage.readers.cells import Rows, is_missing, is_spreadsheet_error
from deeptail.storage.readers.codes import one_spelling, warn_of_codes
from deeptail.storage.readers.tables import mostly_numbers
from deeptail.storage.readers.wording import Caution, Say, counted

_PLINK_MISSING = -9


def _place(rows: Rows, column: int) -> str:
    return f"column {rows.names[column] or column + 1} of {rows.source}"


def _present_text(rows: Rows, column: int) -> np.ndarray:
    cells = rows.strings(column)
    if errors := [cell for cell in set(cells) if is_spreadsheet_error(cell)]:
        rows.refuse(np.isin(cells, errors), column, "is a spreadsheet's error; mend it, or write NA")
    missing = [cell for cell in set(cells) if is_missing(cell) or cell in ("-9", "-9.0", "-9,0")]
    return np.where(np.isin(cells, missing), "", cells) if missing else cells


def labels(rows: Rows, column: int, say: Say, named: Collection[str] = ()) -> np.ndarray:
    """Text in one spelling, that `named` if it is there, with "" for what is missing."""
    return one_spelling(_present_text(rows, column), _place(rows, column), say, named)


def numbers_or_labels(rows: Rows, column: int, say: Say) -> np.ndarray:
    try:
        rows.numbers(column)
    except InputError as error:
        cells = _present_text(rows, column)
        # A column of numbers with slips or with ND must not turn into one indicator for each number.
        if mostly_numbers(cells[cells != ""].tolist()):
            raise InputError(f"{error}; a covariate whose values are labels goes in --categorical") from None
        return labels(rows, column, say)
    return numbers(rows, column, say)


def numbers(rows: Rows, column: int, say: Say) -> np.ndarray:
    """With NaN for what is missing."""
    values = rows.numbers(column)
    rows.refuse(np.isinf(values), column, "is not a finite number; mend it, or write NA")
    coded = values == _PLINK_MISSING
    values = np.where(coded, np.nan, values)
    if coded.any() and (abs(values - _PLINK_MISSING) <= 2).any():
        say(
            Caution(
                f"{_place(rows, column)} has {counted(int(coded.sum()), 'value')} of -9, taken as missing as in "
                "PLINK, though others lie near it; write -9.000001 for one that was measured"
            )
        )
    warn_of_codes(values, _place(rows, column), say)
    return values
