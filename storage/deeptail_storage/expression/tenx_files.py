"""Finding the three files of a matrix of 10x Genomics, under the names that GEO and people give them."""

import re
from pathlib import Path

from deeptail_storage.errors import InputError
from deeptail_storage.messages import examples

_MATRIX = re.compile(r"[^.].*\.mtx(\.txt)?(\.gz)?", re.IGNORECASE)
_LIST = re.compile(r"[^.].*\.(tsv|txt|csv)(\.gz)?", re.IGNORECASE)
_ENDINGS = re.compile(r"(\.(mtx|tsv|txt|csv|gz))+$")
# Cell Ranger's folder, filtered_feature_bc_matrix, often stands in all three names.
_FOLDER = re.compile(r"(feature|gene)[_.-]?(bc|barcode)[_.-]?matri(x|ces)")
_KINDS = re.compile(
    r"(?P<features>features?|genes?(?:[_.-]?(?:names|ids))?|row[_.-]?names|peaks)"
    r"|(?P<barcodes>(?:cell[_.-]?)?barcodes?|cell[_.-]?(?:names|ids)|col[_.-]?names)"
)


def matrix_file(path: Path) -> Path | None:
    """The matrix that a path names, or the only one in a folder. None for a file of another kind."""
    if not path.is_dir():
        return path if _MATRIX.fullmatch(path.name) else None
    if len(found := _files(path, _MATRIX)) != 1:
        cause = f"several matrices ({examples(file.name for file in found)})" if found else "no matrix.mtx"
        raise InputError(f"{path}: this is a folder with {cause}; give a file, or the folder of one 10x matrix")
    return found[0]


def list_beside(matrix: Path, kind: str) -> Path:
    """The list of "features" or "barcodes" that is named like the matrix, or else the only unclaimed one."""
    lists = [file for file in _files(matrix.parent, _LIST) if _kind(file) == kind and not _MATRIX.fullmatch(file.name)]
    claimed = {_sample(other) for other in _files(matrix.parent, _MATRIX)}
    for sample in (_sample(matrix), ""):
        if alike := [file for file in lists if _sample(file) == sample]:
            return min(alike, key=lambda file: (f"{kind}.tsv" not in file.name.casefold(), file.name))
    if len(lists := [file for file in lists if _sample(file) not in claimed]) == 1:
        return lists[0]
    usual = re.sub(r"(?i)(matrix)?\.mtx.*", "", matrix.name) + f"{kind}.tsv"
    if lists:
        names = examples(file.name for file in lists)
        raise InputError(f"{matrix}: any of {names} may list its {kind}; rename the right one {usual}")
    raise InputError(f"{matrix}: there is no {usual} or .tsv.gz beside it; put that file there")


def _files(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """The folder's files that match. A file that is there both compressed and plain counts once."""
    found = sorted((file for file in folder.iterdir() if pattern.fullmatch(file.name)), reverse=True)
    return sorted({file.name.removesuffix(".gz"): file for file in found}.values())


def _stem(file: Path) -> str:
    return _FOLDER.sub("", _ENDINGS.sub("", file.name.casefold()))


def _kind(file: Path) -> str | None:
    """Whether a file lists "features" or "barcodes", by the last word in its name that says so."""
    return [None, *(word.lastgroup for word in _KINDS.finditer(_stem(file)))][-1]


def _sample(file: Path) -> str:
    """The sample in a file's name: what is left without words such as matrix, features and barcodes."""
    return " ".join(re.findall(r"[^\W_]+", _KINDS.sub(" ", _stem(file)).replace("matrix", " ")))
