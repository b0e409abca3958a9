"""``variants.tsv``: a line for each variant of some rows of the results."""

import io
from collections.abc import Mapping

import numpy as np
import pandas as pd

from deeptail_storage.runs.durable import remove, staged
from deeptail_storage.runs.result_files import as_text, logarithms, write_lines
from deeptail_storage.runs.run_folder import RunFolder

NAME = "variants.tsv"
_TEXT = ("hypothesis", "variant", "chromosome", "allele", "other_allele")
_COLUMNS = (*_TEXT[:3], "position", *_TEXT[3:], "maf", "mac", "weight", "z", "log10_p", "r2")
_HEADER = "\t".join(_COLUMNS).encode() + b"\n"


def _content(folder: RunFolder) -> bytes | None:
    """The file's bytes, or None if it is absent or not deeptail's.

    A user may keep a file of their own under its name.
    """
    path = folder.path / NAME
    try:
        return content if path.exists() and (content := path.read_bytes()).startswith(_HEADER) else None
    except OSError:
        return None


def discard(folder: RunFolder) -> None:
    if _content(folder) is not None:
        remove(folder.path / NAME)


def write(folder: RunFolder, rows: Mapping[str, Mapping[str, np.ndarray]]) -> list[str]:
    """Write the file from each hypothesis's columns; a column that is left out becomes NA. Returns warnings."""
    if (path := folder.path / NAME).exists() and _content(folder) is None:
        return [f"{path}: is not deeptail's, so the discoveries' variants are not listed; move it away, and resume"]
    each = [{"hypothesis": np.full(len(own["variant"]), name, object), **own} for name, own in rows.items()]
    columns = {
        name: np.concatenate([own.get(name, np.full(len(own["variant"]), np.nan)) for own in each] or [np.zeros(0)])
        for name in _COLUMNS
    }
    with staged(path) as draft:
        shown = {name: (values, logarithms if name == "log10_p" else as_text) for name, values in columns.items()}
        write_lines(draft, shown, np.arange(len(columns["variant"])))
    return []


def read(folder: RunFolder) -> pd.DataFrame | None:
    if (content := _content(folder)) is None:
        return None
    missing = {name: ["NA"] for name in _COLUMNS if name not in _TEXT}
    types = {name: str if name in _TEXT else float for name in _COLUMNS}
    return pd.read_csv(io.BytesIO(content), sep="\t", dtype=types, keep_default_na=False, na_values=missing, quoting=3)
