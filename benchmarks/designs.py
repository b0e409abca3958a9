"""Max-T beside multtest, a vectorised statistic beside SciPy, and single cells beside scanpy.

    python -m benchmarks maxt vectorised cells

The first needs R with multtest. In the last, each gene's rate is log-normal, a tenth of the genes differ between the
two kinds of cell, and counts are scaled by each cell's size and logged, so only the zeros tie.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats

import deeptail as dt
from benchmarks.commands import run_command
from benchmarks.ratios import SHARED, Row, cpu_seconds, times

_MAX_T = """
suppressMessages(library(multtest)); files <- commandArgs(TRUE)
values <- as.matrix(read.delim(files[1], row.names = 1)); groups <- read.delim(files[2], row.names = 1)
is_case <- as.integer(groups[colnames(values), 1] == "AML")
used <- system.time(found <- mt.maxT(values, is_case, test = "wilcoxon", B = as.numeric(files[3])))
cat("\\n", used[["user.self"]], sum(found$adjp <= 0.05))
"""


def max_t():
    """Both sides rank the genes and permute. The whole command adds its start, each gene's p and the report."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(multtest)"], capture_output=True).returncode
    ):
        return ["| `maxt` on Golub | | not measured | | needs R with multtest |"]
    files = [SHARED / "data/golub" / f"{name}.tsv" for name in ("expression", "groups")]
    with tempfile.TemporaryDirectory() as scratch:
        flags = "--expression", files[0], "--groups", files[1], "--case=AML", "--procedure=maxt", "--workers=1"
        used = min(run_command("compare", *flags, "--out", out := Path(scratch) / name).cpu for name in "ab")
        results = dt.open_results(out)
    count = results.attrs["maxt_permutations"]
    study = dt.scans.Compare(expression=files[0], groups=files[1], case="AML").read(lambda line: None)
    study.joint.hits(1, np.random.default_rng(0))  # loads numba, as R has loaded multtest before its clock starts
    del study.joint
    seconds = cpu_seconds(lambda: study.joint.hits(count, np.random.default_rng(0)))[0]
    answer = subprocess.run(["Rscript", "-e", _MAX_T, *files, str(count)], capture_output=True, text=True, check=True)
    theirs, rejected = map(float, answer.stdout.split()[-2:])
    detail = (
        f"{seconds:.1f} s against {theirs:.0f} s; {times(theirs / used)} for the whole command, which takes "
        f"{used:.1f} CPU s; {results['rejected'].sum().item()} discoveries against {rejected:.0f}"
    )
    return [
        Row(
            f"`maxt` on Golub's rank sums, {count:,} permutations", "multtest's `mt.maxT`", theirs / seconds, 10, detail
        )
    ]


def _medians(x, y, axis):
    return np.median(x, axis=axis) - np.median(y, axis=axis)


def _means(x, y, axis):
    return x.mean(axis) - y.mean(axis)


def vectorised(draws=50_000):
    rng, ratios = np.random.default_rng(0), []
    for function in (_means, _medians):
        for size in (20, 200):
            x, y = rng.normal(size=(2, size))

            def mine(x=x, y=y, function=function):
                dt.estimate(dt.TwoSample(x, y, function, vectorized=True), estimator="mc", draws=draws)

            def theirs(batch, x=x, y=y, function=function):
                stats.permutation_test((x, y), function, vectorized=True, n_resamples=draws, batch=batch)

            seconds = min(cpu_seconds(mine)[0] for _ in range(3))
            ratios.append(min(cpu_seconds(lambda b=batch: theirs(b))[0] for batch in (500, 5000, None)) / seconds)
    detail = f"The least of means and medians of 40 and 400 samples: {', '.join(map(times, ratios))}"
    return [Row("Plain draws of a vectorised function", "`scipy.stats.permutation_test`", min(ratios), 1, detail)]


def made_up_cells(genes, count, density=0.05):
    rng = np.random.default_rng(0)
    is_case, sizes = rng.random(count) < 0.3, rng.lognormal(0, 0.4, count)
    rates = rng.lognormal(0, 1.7, genes)
    for _ in range(10):
        rates *= density / (1 - np.exp(-rates)).mean()
    changes = np.exp(rng.normal(0, 0.5, genes) * (rng.random(genes) < 0.1))
    parts = []
    for cells in np.array_split(np.arange(count), 1 + count // 500):
        counts = sparse.csr_matrix(rng.poisson(sizes[cells, None] * np.where(is_case[cells, None], changes, 1) * rates))
        parts.append(counts.multiply(1 / sizes[cells, None]).tocsr().log1p().astype(np.float32))
    obs = pd.DataFrame({"kind": pd.Categorical(np.where(is_case, "B", "T"))}, [f"cell{i}" for i in range(count)])
    return anndata.AnnData(sparse.vstack(parts, "csr"), obs, pd.DataFrame(index=[f"gene{j}" for j in range(genes)]))


def cells(genes=20_000, count=50_000):
    """Both sides have one thread and read the file. Ours is the whole command."""
    import numba
    import scanpy

    def theirs(path):
        scanpy.tl.rank_genes_groups(anndata.read_h5ad(path), "kind", groups=["B"], reference="T", method="wilcoxon")

    numba.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "cells.h5ad"
        for shape, out in (((200, 2000), "compiling"), ((genes, count), "run")):
            (data := made_up_cells(*shape)).write_h5ad(path)
            flags = "--expression", path, "--group-column=kind", "--case=B", "--workers=1"
            used, seconds = (
                run_command("compare", *flags, "--out", path.with_name(out)),
                cpu_seconds(lambda: theirs(path))[0],
            )
        results = dt.open_results(path.with_name("run"))
    megabytes = (data.X.data.nbytes + data.X.indices.nbytes) / 1e6
    detail = (
        f"{used.cpu:.0f} CPU s against {seconds:.0f}; {(results['status'] == 'ok').mean().item():.1%} `ok`, "
        f"the least p 1e{results['log10_p'].min().item():.0f}"
    )
    work = f"`compare` on {genes:,} genes in {count:,} cells, {data.X.nnz / genes / count:.0%} of them not 0"
    memory = f"{used.driver_mb:,.0f} MB against {megabytes:.0f}; the worker {used.worker_mb:,.0f} MB"
    return [
        Row(work, "scanpy's asymptotic Wilcoxon test", used.cpu / seconds, 5, detail, at_most=True),
        Row(
            "The driver's memory for the same", "The sparse matrix", used.driver_mb / megabytes, 3, memory, at_most=True
        ),
    ]
