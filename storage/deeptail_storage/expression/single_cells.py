"""Sparse matrices of expression: AnnData, the folders of 10x Genomics, and those of SciPy and pandas."""

import os
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from deeptail_storage.errors import InputError
from deeptail_storage.expression.gene_names import GeneNames, are_row_numbers, names_in_features, names_in_var, texts
from deeptail_storage.expression.matrix_market import read_matrix_market
from deeptail_storage.expression.tenx_files import list_beside, matrix_file
from deeptail_storage.messages import Caution, Say, count_of, examples, quoted
from deeptail_storage.tables.cells import plain_id
from deeptail_storage.tables.records import split
from deeptail_storage.tables.sheets import explain_errors
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import FilePath, Limits, open_binary, read_lines

if TYPE_CHECKING:
    import h5py
    from anndata import AnnData

Matrix = TypeVar("Matrix")
Sparse: TypeAlias = sparse.sparray | sparse.spmatrix

_HDF5 = b"\x89HDF\r\n\x1a\n"
# How many values of a dense array are read at once.
_BLOCK = 1 << 23


class Cells(NamedTuple):
    source: str
    form: str
    genes: GeneNames
    ids: np.ndarray
    values: Sparse  # genes by cells
    annotation: pd.DataFrame | None = None  # by cell, in their order


def read_cells(source: object, layer: str | None, limits: Limits, say: Say) -> Cells | None:
    """Read a sparse matrix of expression. Return None if the source is an ordinary table."""
    if is_anndata(source):
        found = _read_h5ad(os.fspath(source), layer, say) if is_path(source) else _from_anndata(source, layer, say)
    elif layer is not None:
        raise InputError("--layer: only an .h5ad file or an AnnData object has layers; leave it out")
    elif is_path(source) and (matrix := matrix_file(Path(source))):
        found = _read_10x(os.fspath(source), matrix, limits, say)
    elif isinstance(source, sparse.sparray | sparse.spmatrix):
        if source.ndim != 2:
            raise InputError(f"expression: its shape is {source.shape}; give a table of genes by samples")
        genes, ids = (texts(range(count)) for count in source.shape)
        found = Cells("expression", "a SciPy sparse matrix", GeneNames(genes), ids, source)
    elif isinstance(source, pd.DataFrame) and (values := _from_sparse_frame(source, say)) is not None:
        found = Cells("expression", "a sparse DataFrame", GeneNames(texts(source.index)), texts(source.columns), values)
    else:
        return None
    return _validate(found)


def is_anndata(source: object) -> bool:
    if not is_path(source):
        # Whoever made an AnnData object has imported the library.
        return isinstance(source, getattr(sys.modules.get("anndata"), "AnnData", ()))
    if not os.path.isfile(source):
        return False
    with open_binary(source) as file:
        return file.read(len(_HDF5)) == _HDF5 or os.fspath(source).lower().endswith(".h5ad")


def annotation_of(source: "FilePath | AnnData") -> pd.DataFrame:
    """The ``obs`` of a source that `is_anndata`."""
    if not isinstance(source, str | os.PathLike):
        return source.obs
    return _read_h5ad(os.fspath(source), None, lambda line: None, only_obs=True).annotation


def _validate(found: Cells) -> Cells:
    values, ids = found.values, np.array([plain_id(name) for name in found.ids], object)
    genes = found.genes.names
    if values.shape != (len(genes), len(ids)) or not min(values.shape):
        raise InputError(
            f"{found.source}: the matrix has {values.shape[0]:,} genes by {values.shape[1]:,} cells, and there are "
            f"names for {len(genes):,} by {len(ids):,}; give a matrix with values and a name for each"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{found.source}: the matrix holds values of the type {values.dtype}; give real numbers")
    if repeated := [name for name, count in Counter(ids).items() if count > 1 or not name]:
        raise InputError(
            f"{found.source}: the cell name {quoted(repeated[0])} is empty or repeats; give each cell its own, as "
            "obs_names_make_unique() does"
        )
    if "" in genes:
        raise InputError(f"{found.source}: gene {list(genes).index('') + 1:,} has no name; give each a name")
    values = (sparse.csc_array if values.format == "csc" else sparse.csr_array)(values)
    try:
        values.check_format()
    except ValueError as error:
        raise InputError(f"{found.source}: the sparse matrix is damaged ({error}); write it again") from None
    if values.dtype.kind == "f" and np.isinf(values.data).any():
        raise InputError(f"{found.source}: a value is infinite; write NaN, or add a constant before taking logarithms")
    return found._replace(ids=ids, values=values)


def _from_sparse_frame(frame: pd.DataFrame, say: Say) -> Sparse | None:
    if frame.empty or not all(
        isinstance(kind, pd.SparseDtype) and kind.subtype.kind in "biuf" for kind in frame.dtypes
    ):
        return None
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    if any(column.fill_value != 0 for column in columns):
        # pandas makes NaN of what a SciPy matrix leaves out. A frame that lists zeros does mean missing by it.
        if not all(pd.isna(column.fill_value) or column.fill_value == 0 for column in columns) or not values.all():
            return None
        say(
            Caution(
                "expression: its fill value NaN is read as 0, since it lists no 0; if NaN is missing, make it dense"
            )
        )
    edges = np.cumsum([0, *(column.npoints for column in columns)])
    return sparse.csc_array((values, np.concatenate([c.sp_index.indices for c in columns]), edges), shape=frame.shape)


def _from_anndata(data: "AnnData", layer: str | None, say: Say, source: str = "expression") -> Cells:
    layers = {name: data.layers[name] for name in data.layers if name is not None}
    choices = {None: data.X} | ({} if data.raw is None else {"raw": data.raw.X}) | layers
    matrix = _to_genes_by_cells(_choose_layer(choices, layer, source))
    genes = _genes(data.var, data.raw.var if layer == "raw" and layer not in layers else None, source, say)
    return Cells(source, f"AnnData, {layer or 'X'}", genes, texts(data.obs_names), matrix, data.obs)


def _genes(var: pd.DataFrame, raw_var: pd.DataFrame | None, source: str, say: Say) -> GeneNames:
    """The names of the genes in `raw_var` if it is given, and otherwise in `var`."""
    genes, title = (names_in_var(var), "var") if raw_var is None else (names_in_var(raw_var), "raw.var")
    if genes.column:
        say(f"Genes of {source}: named by the column {genes.column} of {title}, whose index only counts them")
    elif are_row_numbers(genes.names):
        if not are_row_numbers(names_in_var(var).names):
            raise InputError(
                f"{source}: raw.var only numbers its genes, which need not be those of var; put their names in a "
                "column gene_symbols of raw.var, or read X or a layer"
            )
        say(Caution(f"the genes of {source} have only numbers; for names in the results, set var_names"))
    return genes


def _read_h5ad(path: str, layer: str | None, say: Say, *, only_obs: bool = False) -> Cells:
    try:
        import anndata.io
        import h5py
    except ImportError:
        raise InputError(f"{path}: an .h5ad file needs the extra anndata; pip install 'deeptail[anndata]'") from None
    explained = explain_errors(path, ".h5ad", "save it with anndata 0.8 or later")
    with explained, h5py.File(path, "r") as file, warnings.catch_warnings(action="ignore"):
        if "obs" not in file or "var" not in file:
            raise InputError(f"{path}: this HDF5 file is no .h5ad; save it as one, or give 10x's folder of .mtx")
        if isinstance(file["obs"], h5py.Dataset):  # the layout before anndata 0.7 can only be read whole
            data = anndata.read_h5ad(path)
            if not only_obs:
                return _from_anndata(data, layer, say, path)
            obs = data.obs
        else:
            obs = anndata.io.read_elem(file["obs"])
        if only_obs:
            return Cells(path, "", GeneNames(np.zeros(0)), texts(obs.index), None, obs)
        choices = {None: file.get("X"), "raw": file.get("raw/X")} | dict(file.get("layers", {}))
        stored = _choose_layer(choices, layer, path)
        raw_var = anndata.io.read_elem(file["raw/var"]) if stored.name == "/raw/X" else None
        genes = _genes(anndata.io.read_elem(file["var"]), raw_var, path, say)
        matrix = _to_genes_by_cells(stored if isinstance(stored, h5py.Dataset) else anndata.io.read_elem(stored))
        return Cells(path, f"AnnData, {layer or 'X'}", genes, texts(obs.index), matrix, obs)


def _choose_layer(choices: dict[str | None, Matrix], layer: str | None, source: str) -> Matrix:
    if choices.get(layer) is None:
        known = [name for name, matrix in choices.items() if name and matrix is not None]
        remedy = f"give --layer one of {examples(known, 10)}" if known else "only X can be read"
        raise InputError(f"{source}: it has no {f'layer {quoted(layer)}' if layer else 'X'}; {remedy}")
    return choices[layer]


def _to_genes_by_cells(matrix: "np.ndarray | h5py.Dataset | Sparse") -> Sparse:
    """Transpose a matrix of cells by genes, which may be dense and on disk, into a sparse one in memory."""
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    if not sparse.issparse(matrix):
        step = max(_BLOCK // max(matrix.shape[1], 1), 1)
        blocks = (np.asarray(matrix[start : start + step]) for start in range(0, max(matrix.shape[0], 1), step))
        matrix = sparse.vstack([sparse.csr_array(b.astype(np.result_type(b, np.float32))) for b in blocks], "csr")
    return matrix.T


def _fields(path: Path, limits: Limits) -> list[list[str]]:
    lines = [line for _, line in read_lines(path, limits)]
    separator = next((mark for mark in "\t;," if all(mark in line for line in lines)), "\t")
    return [split(line, separator) for line in lines]


def _read_10x(source: str, matrix: Path, limits: Limits, say: Say) -> Cells:
    features_path, barcodes_path = list_beside(matrix, "features"), list_beside(matrix, "barcodes")
    features, barcodes = _fields(features_path, limits), _fields(barcodes_path, limits)
    values, shape = read_matrix_market(matrix, limits), (len(features), len(barcodes))
    if shape not in (values.shape, values.shape[::-1]) or not features:
        raise InputError(
            f"{matrix}: it has {values.shape[0]:,} genes by {values.shape[1]:,} cells, but {features_path.name} has "
            f"{count_of(len(features), 'line')} and {barcodes_path.name} {len(barcodes):,}; give the three files of "
            "one matrix of genes by cells, with no header in the lists"
        )
    form = f"10x Matrix Market, with {features_path.name} and {barcodes_path.name}"
    if values.shape != shape:
        values, form = values.T, f"{form}, of cells by genes"
    genes, kinds = names_in_features(features)
    kept = np.array([kind.casefold() in ("gene expression", "") for kind in kinds])
    if 0 < kept.sum() < len(kept):
        say(f"Left out {count_of(int((~kept).sum()), 'feature')} of {source}: {examples(sorted(set(kinds[~kept])))}")
        genes, values = GeneNames(genes.names[kept], None if genes.ids is None else genes.ids[kept]), values[kept]
    return Cells(source, form, genes, texts(fields[0] for fields in barcodes), values)
