import gzip
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import io, sparse, stats

import deeptail as dt
from deeptail.cli import main
from deeptail_storage.errors import InputError
from deeptail_storage.expression.matrix_market import read_matrix_market
from deeptail_storage.tables.text import Limits
from tests.study_files import content, loaded, read

RNG = np.random.default_rng(0)
CELLS, GENES = [f"{name}-1" for name in RNG.permutation(300)], ["CD19", "ACTB", "TWICE", "OFF", "TWICE", "RARE"]
OBS = pd.DataFrame({"kind": pd.Categorical(RNG.choice(list("BTN"), 300)), "donor": RNG.choice(3, 300)}, CELLS)
COUNTS = RNG.poisson(np.array([0.1, 5, 0.3, 0, 0.2, 0.02])[:, None] * (1 + 3 * (OBS["kind"] == "B").to_numpy()))
COUNTS[[2, 4]] = COUNTS[[4, 2]]  # so that TWICE has the same order by its values as in the file
FRAME = pd.DataFrame(COUNTS, GENES, CELLS)


def scan(expression, **options):
    usual = {"groups": OBS, "group_column": "kind", "case": "B", "control": "T", "strata": "donor"}
    return dt.scans.Compare(expression=expression, **usual | options)


def annotated(form=sparse.csr_matrix):
    with pytest.warns(UserWarning, match="not unique"):
        return anndata.AnnData(form(COUNTS.T.astype(np.float32)), OBS, pd.DataFrame(index=GENES))


def h5ad(folder, form=sparse.csr_matrix):
    annotated(form).write_h5ad(folder / "cells.h5ad")
    return folder / "cells.h5ad"


def tenx(folder, prefix="", end=".gz", lists=("features", "barcodes")):
    """With an antibody, which is no gene."""
    io.mmwrite(folder / "plain.mtx", sparse.coo_array(np.vstack([COUNTS, np.ones(300, int)])), comment="metadata")
    features = [f"ENSG{j}\t{name}\tGene Expression" for j, name in enumerate(GENES)] + ["CD3\tCD3\tAntibody Capture"]
    texts = {"matrix.mtx": (folder / "plain.mtx").read_text()}
    texts |= {f"{name}.tsv": "\n".join(lines) + "\n" for name, lines in zip(lists, (features, CELLS), strict=True)}
    (folder / "plain.mtx").unlink()
    for name, text in texts.items():
        (folder / f"{prefix}{name}{end}").write_bytes(gzip.compress(text.encode()) if end else text.encode())
    return folder


SOURCES = {
    "rows": h5ad,
    "columns": lambda folder: h5ad(folder, sparse.csc_matrix),
    "dense": lambda folder: h5ad(folder, np.asarray),
    "object": lambda folder: annotated(),
    "10x": tenx,
    "old 10x": lambda folder: tenx(folder, end="", lists=("genes", "barcodes")),
    "geo": lambda folder: tenx(folder, "GSM1_") / "GSM1_matrix.mtx.gz",
    "pandas": lambda folder: FRAME.astype(pd.SparseDtype(int, 0)),
    "from scipy": lambda folder: pd.DataFrame.sparse.from_spmatrix(sparse.csr_matrix(1.0 * COUNTS), GENES, CELLS),
}


def estimates(study):
    return [dt.estimate(row.hypothesis, estimator="mc", draws=500).log10_p for row in loaded(study).values()]


@pytest.mark.parametrize("source", SOURCES)
def test_every_sparse_form_gives_what_the_table_does(source, tmp_path):
    study, table = read(scan(SOURCES[source](tmp_path))), read(scan(FRAME))
    assert "values" not in study.arrays
    # Only 10x's lists have IDs for the two rows of TWICE.
    assert list(study.arrays["name"][-2:]) in (["TWICE@1", "TWICE@2"], ["TWICE@ENSG2", "TWICE@ENSG4"])
    found, frame = (content(one) | {"name": None} for one in (study, read(scan(SOURCES["pandas"](tmp_path)))))
    assert found == frame or source == "from scipy"
    assert estimates(study) == estimates(table)
    assert study.side_files() == table.side_files()
    assert study.log.count("cells from one donor are not independent") == 1


def test_a_scipy_matrix_goes_by_order_and_is_left_as_it_was():
    matrix = sparse.coo_array(([1.0, 2, 0, np.nan, 4], ([0, 0, 0, 0, 1], [3, 3, 1, 2, 0])), (2, 12))
    before, options = matrix.copy(), {"groups": list("ab" * 6), "case": "a"}
    study, dense = (read(dt.scans.Compare(expression=x, **options)) for x in (matrix, matrix.toarray()))
    assert list(study.arrays["column_effect"]) == pytest.approx([-0.5, 4 / 6])
    assert study.side_files() == dense.side_files()
    assert np.array_equal(matrix.data, before.data, equal_nan=True)


@pytest.mark.parametrize("groups", [[], ["--groups", "cells.h5ad"]])
def test_the_command_takes_groups_and_strata_from_obs(groups, tmp_path, monkeypatch):
    monkeypatch.chdir(h5ad(tmp_path).parent)
    monkeypatch.setattr("deeptail.cli.scans.run_scan", lambda scan, **flags: found.append(read(scan)))
    found, flags = [], "--expression cells.h5ad --group-column kind --case B --control T --strata donor --out run"
    assert CliRunner().invoke(main, ["compare", *flags.split(), *groups]).exit_code == 0
    assert content(found[0]) == content(read(scan(annotated())))


@pytest.mark.filterwarnings("ignore:.*not unique")
def test_a_layer_or_the_raw_counts_can_be_chosen(tmp_path):
    data = annotated()
    data.raw, data.layers["counts"] = data.copy(), data.X.copy()
    data.X = data.X.log1p()
    data.write_h5ad(tmp_path / "cells.h5ad")
    for source in (data, tmp_path / "cells.h5ad"):
        for layer in ("raw", "counts"):
            assert content(read(scan(source, layer=layer))) == content(read(scan(annotated())))
        with pytest.raises(InputError, match=r"no layer 'spliced'; give --layer one of .*'counts'"):
            read(scan(source, layer="spliced"))


def test_a_gene_in_few_of_60000_cells_has_fishers_p():
    is_case, matrix = np.arange(60_000) < 6000, sparse.lil_array((1, 60_000))
    matrix[0, 5850:6050] = 1
    study = read(dt.scans.Compare(expression=matrix, groups=np.where(is_case, "a", "b"), case="a"))
    found, exact = (
        dt.estimate(loaded(study)["0"].hypothesis),
        stats.hypergeom.logsf(149, 60_000, 6000, 200) / np.log(10),
    )
    assert exact < -100
    assert found.log10_p == pytest.approx(exact, abs=4 * found.log10_p_se + 1e-6)


def rewritten(name, change):
    def damage(folder):
        path = tenx(folder, end="") / name
        path.write_text(change(path.read_text()))
        return folder

    return damage


def test_values_are_read_whole_whatever_the_header_calls_them(tmp_path):
    path = tmp_path / "matrix.mtx"
    path.write_text("%%MatrixMarket matrix coordinate integer general\n%\n1 3 3\n1 1 1e+05\n1  2\t2.75\n\n1 3 0.9")
    assert read_matrix_market(path, Limits()).toarray().tolist() == [[1e5, 2.75, 0.9]]


def cut_short(folder):
    path = h5ad(folder)
    path.write_bytes(path.read_bytes()[:3000])
    return path


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: folder, "a folder with no matrix.mtx"),
        (lambda folder: tenx(tenx(folder, "a_"), "b_"), "several matrices"),
        (lambda folder: tenx(folder, lists=("features", "cells")), "there is no barcodes.tsv"),
        (rewritten("barcodes.tsv", lambda text: "barcode\n" + text), "7 genes by 300 cells, but .* barcodes.tsv 301"),
        (rewritten("barcodes.tsv", lambda text: text.replace(f"\n{CELLS[1]}\n", f"\n{CELLS[0]}\n")), "repeats"),
        (rewritten("matrix.mtx", lambda text: text[:900]), "promises .* values and has|is no row up to"),
        (rewritten("matrix.mtx", lambda text: text.replace("\n7 300 1\n", "\n7 299 1\n")), "more than one value"),
        (
            rewritten("matrix.mtx", lambda text: text.replace("\n7 300 1\n", "\n7 301 1\n")),
            "'7 301 1' is no row up to 7",
        ),
        (rewritten("matrix.mtx", lambda text: text.replace("\n7 300 1\n", "\n7 300 1,5\n")), r"line \d+: '7 300 1,5'"),
        (rewritten("matrix.mtx", lambda text: text.replace("\n7 300 1\n", "\n7 300\n")), "'7 300' is no row"),
        (rewritten("matrix.mtx", lambda text: text.replace("general", "symmetric")), "line 1: it should be"),
        (cut_short, "cells.h5ad: it cannot be read as .h5ad"),
        (lambda folder: sparse.csr_array([[np.inf, 1]]), "a value is infinite"),
        (lambda folder: sparse.csr_array([[1j, 1]]), "give real numbers"),
    ],
)
def test_bad_input_is_refused_with_the_cause(make, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(scan(make(tmp_path)))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = h5ad(tmp_path)
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(InputError, match=r"pip install 'deeptail\[anndata\]'"):
        read(scan(path))
