"""Single-cell files as other programs write and name them."""

import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import deeptail as dt
from deeptail_storage.errors import InputError
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.tables.text import Limits
from tests.study_files import read

SYMBOLS, IDS = ["CD3E", "MS4A1", "LYZ", "NKG7"], [f"ENSG0{i}" for i in range(4)]
OBS = pd.DataFrame({"kind": list("BT") * 3}, [f"c{i}-1" for i in range(6)])
COUNTS = np.random.default_rng(0).poisson(2, (4, 6))
USUAL = "matrix.mtx", "features.tsv", "barcodes.tsv"


def tenx(folder, names=USUAL, columns=(IDS, SYMBOLS), matrix=None):
    io.mmwrite(folder / "scratch.mtx", sparse.coo_array(COUNTS) if matrix is None else matrix)
    separator = "," if ".csv" in names[1] else "\t"
    features = "".join(separator.join(map(str, fields)) + "\n" for fields in zip(*columns, strict=True))
    for name, text in zip(names, [(folder / "scratch.mtx").read_text(), features, "\n".join(OBS.index)], strict=True):
        (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    (folder / "scratch.mtx").unlink()
    return folder


def assert_read(source, names=SYMBOLS, layer=None):
    found = read_expression(source, Limits(), lambda line: None, layer)
    assert list(found.names) == names
    assert list(found.samples.ids) == list(OBS.index)
    assert found.values.toarray().tolist() == COUNTS.tolist()
    return found


@pytest.mark.parametrize(
    "names",
    [
        ("GSM1_a_matrix.mtx.gz", "GSM1_a_features.tsv.gz", "GSM1_a_barcodes.tsv.gz"),
        ("GSE1_counts.mtx.gz", "GSE1_genes.txt.gz", "GSE1_cell_barcodes.txt.gz"),
        ("matrix_day1.mtx", "genes_day1.csv", "barcodes_day1.csv"),
        ("matrix.mtx.gz", "GSM1_Features.tsv", "GSM2_Barcodes.tsv"),
        tuple(f"a_filtered_feature_bc_matrix{end}" for end in (".mtx", "_genes.tsv", "_barcodes.tsv")),
    ],
)
def test_the_three_files_may_have_other_names(tmp_path, names):
    (tmp_path / "cells.tsv").write_text("the groups")
    assert_read(tenx(tmp_path, names))


def test_a_matrix_never_takes_the_list_of_another(tmp_path):
    tenx(tmp_path, ("matrix_b.mtx", "genes_b.tsv", "barcodes_b.tsv"), [IDS])
    tenx(tmp_path, ("matrix_a.mtx", "genes_a.tsv", "barcodes_a.tsv"))
    assert_read(tmp_path / "matrix_a.mtx")
    (tmp_path / "genes_a.tsv").unlink()
    with pytest.raises(InputError, match="there is no"):
        assert_read(tmp_path / "matrix_a.mtx")
    for name in ("genes_x.tsv", "genes_y.tsv"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"any of 'genes_x.tsv', 'genes_y.tsv' may list its features"):
        assert_read(tmp_path / "matrix_a.mtx")


@pytest.mark.parametrize("matrix", [sparse.coo_array(COUNTS.astype(np.uint32)), COUNTS, sparse.coo_array(COUNTS.T)])
def test_a_matrix_may_be_unsigned_or_dense_or_of_cells_by_genes(tmp_path, matrix):
    assert_read(tenx(tmp_path, matrix=matrix))


KIND = ["Gene Expression"] * 4


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ((SYMBOLS, KIND), SYMBOLS),
        ((IDS, SYMBOLS, ["GENE EXPRESSION", "", *KIND[2:]]), SYMBOLS),
        ([map(";".join, zip(IDS, SYMBOLS, KIND, strict=True))], SYMBOLS),
        ((SYMBOLS, ["protein_coding"] * 4), SYMBOLS),
        ((SYMBOLS, range(4)), SYMBOLS),
        ((SYMBOLS, IDS), SYMBOLS),
        ((range(1, 5), IDS, SYMBOLS, KIND), SYMBOLS),
        ((IDS, ["NA", "", *SYMBOLS[2:]], KIND), IDS[:2] + SYMBOLS[2:]),
    ],
)
def test_genes_are_named_by_the_column_that_names_them(tmp_path, columns, names):
    assert_read(tenx(tmp_path, columns=columns), names)


def annotated(index=SYMBOLS, **columns):
    return anndata.AnnData(sparse.csr_matrix(1.0 * COUNTS.T), OBS.copy(), pd.DataFrame(columns, list(map(str, index))))


@pytest.mark.filterwarnings("ignore:.*not unique")
@pytest.mark.parametrize("has_ids", [True, False])
def test_genes_of_one_symbol_gain_their_ids_or_their_order(tmp_path, has_ids):
    symbols, effects = ["TWIN", "A", "B", "TWIN"], COUNTS[:, ::2].mean(axis=1) - COUNTS[:, 1::2].mean(axis=1)
    names = ["TWIN@ENSG00", "TWIN@ENSG03"] if has_ids else ["TWIN@1", "TWIN@2"]
    for rows in ([0, 1, 2, 3], [3, 1, 2, 0]):
        data = annotated(symbols, **({"gene_ids": IDS} if has_ids else {}))
        data.X = data.X[:, rows]
        folder = tenx(tmp_path, columns=[IDS, symbols][not has_ids :], matrix=sparse.coo_array(COUNTS[rows]))
        for source in (data, folder):
            study = read(dt.scans.Compare(expression=source, groups=OBS, case="B"))
            assert list(study.arrays["name"]) == ["A", "B", *names]
            assert study.arrays["column_effect"][2:] == pytest.approx(effects[rows][[0, 3]])


@pytest.mark.parametrize(
    ("index", "column"),
    [(range(4), "features"), (range(1, 5), "Symbol"), ([3, 8, 20, 41], "gene_name"), (range(4), "x")],
)
def test_an_index_that_counts_the_genes_gives_way_to_their_names(tmp_path, index, column):
    numbered, data = annotated(index, mean=[0.1, 0.2, 0.3, 0.4], **{column: SYMBOLS}), annotated(IDS)
    data.raw = numbered
    for source, layer in ((numbered, None), (data, "raw")):
        source.write_h5ad(tmp_path / "a.h5ad")
        assert_read(source, layer=layer)
        assert_read(tmp_path / "a.h5ad", layer=layer)


def test_entrez_ids_stay_and_raw_genes_without_names_are_refused():
    entrez = ["916", "931", "4069", "4818"]
    assert_read(data := annotated(entrez, symbol=SYMBOLS), entrez)
    data.raw = annotated(range(4))
    with pytest.raises(InputError, match=r"raw\.var only numbers its genes"):
        assert_read(data, layer="raw")


def test_an_object_is_known_by_its_class_and_not_by_its_module():
    class Atlas(anndata.AnnData):
        pass

    assert_read(Atlas(annotated()))


def test_the_layout_before_anndata_0_7_is_read(tmp_path):
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"] = file["raw.X"] = COUNTS.T.astype(np.float32)
        file["obs"] = np.array(list(zip(OBS.index, [0, 1] * 3, strict=True)), [("index", "S8"), ("kind", "i1")])
        file["var"], file["raw.var"] = (np.array([(n,) for n in names], [("index", "S8")]) for names in (SYMBOLS, IDS))
        file["uns/kind_categories"] = np.array([b"B", b"T"])
    assert list(assert_read(path).samples.annotation["kind"]) == list(OBS["kind"])
    assert_read(path, IDS, "raw")
    table = pd.DataFrame(COUNTS, SYMBOLS, OBS.index)
    assert "3 cases (B)" in read(dt.scans.Compare(expression=table, groups=path, case="B")).log
