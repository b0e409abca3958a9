"""Rare-variant tests beside R's SKAT, and the power that the permutation null loses by not projecting.

    python -m benchmarks.against_skat [speed] [power] [projection]

The first two need R with the package SKAT (``r-skat`` on conda-forge), as ``Rscript`` on the PATH or in $RSCRIPT.
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed
from scipy import io, sparse

import deeptail as dt
from benchmarks.ratios import HEADER, SHARED, Row, cpu_seconds
from deeptail_estimators.gaussian.normal_scores import normal_scores
from tests.exome_study import unpack
from tests.stratified_exome import cases, gene, people_table, write_genes

TESTS = {"burden": "linear", "skat": "quadratic", "skato": "skato"}
LEVEL = 2.5e-6
RSCRIPT = os.environ.get("RSCRIPT", "Rscript")


def why_not_r():
    if not shutil.which(RSCRIPT) or subprocess.run([RSCRIPT, "-e", "library(SKAT)"], capture_output=True).returncode:
        return "needs R with the package SKAT, as Rscript on the PATH or in $RSCRIPT"
    return None


def in_r(table, formula, genes, rows):
    """SKAT's log10 p and CPU seconds for each of the `rows`, a gene and a test. Reading and fitting are not timed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        table.to_csv(folder / "people.tsv", sep="\t", index=False)
        rows[["gene", "test"]].to_csv(folder / "rows.tsv", sep="\t", index=False)
        for name in rows["gene"].unique():
            io.mmwrite(folder / f"{name}.mtx", genes[name])
        script, threads = Path(__file__).with_name("skat.R"), {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(
            [RSCRIPT, script, formula], cwd=folder, env=os.environ | threads, check=True, capture_output=True
        )
        found = pd.read_csv(folder / "found.tsv", sep="\t")
    return rows.assign(r_log10_p=np.log10(found["p"].clip(1e-300).values), r_seconds=found["seconds"].values)


def _shared_exome():
    with tempfile.TemporaryDirectory() as scratch:
        folder = unpack(SHARED, Path(scratch))
        bed, genes = open_bed(folder / "exome.bed"), {}
        for name, members in pd.read_csv(folder / "genes.setid", sep="\t", header=None).groupby(0)[1]:
            x = bed.read(np.s_[:, np.flatnonzero(np.isin(bed.sid, members))], "float64")
            genes[name] = sparse.csc_array(np.where(x.mean(axis=0) > 1, 2 - x, x))
        table = pd.read_csv(folder / "phenotypes.tsv", sep="\t", index_col=0).loc[bed.iid]
        return genes, table, pd.read_csv(folder / "expected.tsv", sep="\t")


def discoveries():
    """The rows of the shared exome's binary traits that pass Bonferroni's line, as found by both programs."""
    genes, table, expected = _shared_exome()
    expected, parts = expected[expected["log10_p"] < math.log10(0.05 / len(genes))], []
    for trait, model in (("disease", "1"), ("rare_disease", "1"), ("by_site", "site")):
        rows, strata, found = expected[expected["trait"] == trait], None, []
        if model != "1":
            strata = pd.factorize(table[model])[0]
        for name, test in zip(rows["gene"], rows["test"], strict=True):
            x = genes[name] * (1 - genes[name].mean(axis=0) / 2) ** 24

            def ours(x=x, y=table[trait].values, test=TESTS[test], strata=strata):
                return dt.estimate(dt.Association(x, y, test=test, strata=strata)).log10_p

            ours()  # which compiles or loads whatever this row needs
            found.append(cpu_seconds(ours))
        seconds, logs = np.array(found).T
        parts.append(in_r(table, f"{trait} ~ {model}", genes, rows.assign(seconds=seconds, found=logs)))
    return pd.concat(parts)


def speed():
    for test, rows in discoveries().groupby("test"):
        ratios = rows["r_seconds"] / rows["seconds"]
        off = [((rows[column] - rows["log10_p"]).abs() > math.log10(2)).sum() for column in ("found", "r_log10_p")]
        detail = (
            f"{1000 * rows['seconds'].median():.0f} ms against {rows['r_seconds'].median():.1f} s; the least of "
            f"{len(rows)} is {ratios.min():.1f}×; off by over a factor of 2 in {off[0]} against {off[1]}"
        )
        yield Row(f"A discovery's p by `{test}`, the median", "`SKATBinary_Robust`", ratios.median(), 10, detail)


def _effects(x, rng, variance):
    """Half of the variants matter, the rarer more. In every other gene a third of those protect."""
    frequencies = x.mean(axis=0) / 2
    effects = -np.log10(frequencies) * (rng.random(len(frequencies)) < 0.5)
    effects *= np.where(rng.random(len(effects)) < rng.choice([0, 1 / 3]), -1, 1)
    return (total := x @ effects) * math.sqrt(variance / (total.var() or 1))


def power(people=10_000, count=60):
    """Every gene is causal. Both programs get the same genotypes, trait, covariates and weights."""
    rng = np.random.default_rng(0)
    table = people_table(people, rng)
    genes = [gene(table["ancestry"].values, rng, 25, people // 50) for _ in range(count)]
    traits = {
        "5% cases": cases(table["risk"].values + sum(_effects(x, rng, 0.045) for x in genes), 0.05, rng),
        "Normal": table["risk"].values + sum(_effects(x, rng, 0.005) for x in genes) + rng.standard_normal(people),
    }
    yield f"Of {count} genes with an effect in {people:,} people, this many reach {LEVEL:g}.\n"
    yield "| Trait | Test | deeptail | R | Only deeptail | Only R |\n|---|---|--:|--:|--:|--:|"
    options = {"covariates": "age", "strata": "ancestry", "test": ",".join(TESTS), "weights": "beta"}
    with tempfile.TemporaryDirectory() as scratch:
        sets = write_genes(prefix := Path(scratch) / "g", genes)
        for trait, y in traits.items():
            scan = dt.scans.Regions(bfile=prefix, pheno=table.assign(y=y), trait="y", sets=sets, **options)
            found = dt.run(scan, workers=1, procedures="bonferroni", alpha=LEVEL * len(TESTS) * count)
            rows = found[["unit", "test", "log10_p", "null"]].to_dataframe().rename(columns={"unit": "gene"})
            rows = in_r(table.assign(y=y), "y ~ age + factor(ancestry)", dict(zip(sets, genes, strict=True)), rows)
            for test, each in rows.groupby("test"):
                ours, theirs = (each[column] <= math.log10(LEVEL) for column in ("log10_p", "r_log10_p"))
                reached = ours, theirs, ours & ~theirs, theirs & ~ours
                yield f"| {trait} | `{test}` | {' | '.join(str(column.sum()) for column in reached)} |"


def projection(people=2000, repeats=100):
    """The burden of one variant whose frequency differs between two equal groups, with the group as a covariate."""
    rng, group = np.random.default_rng(0), np.arange(people) % 2
    yield "| Frequencies | Explained | Normal null | Permutation | With `--strata` |\n|---|--:|--:|--:|--:|"
    for frequencies in ((0.002, 0.02), (0.25, 0.35), (0.2, 0.4), (0.1, 0.6)):
        logs, explained = [], []
        for _ in range(repeats):
            x = rng.binomial(2, np.array(frequencies)[group]).astype(float)
            left = x - (np.bincount(group, x) / np.bincount(group))[group]
            y = group + 5.5 * x / np.linalg.norm(left) + rng.standard_normal(people)
            means = (np.bincount(group, y) / np.bincount(group))[group]
            covariance = np.array([[left @ left * (y - means).var(ddof=2)]])
            normal = normal_scores(np.array([x @ (y - means)]), covariance, np.ones((1, 1)), "linear")
            each = normal, dt.Association(x, y, means=means), dt.Association(x, y, strata=group)
            logs.append([dt.estimate(hypothesis, precision=0.3).log10_p for hypothesis in each])
            explained.append(1 - left.var() / x.var())
        shares = np.mean(explained), *(np.array(logs) <= math.log10(LEVEL)).mean(axis=0)
        yield f"| {frequencies[0]:g} and {frequencies[1]:g} | {' | '.join(f'{share:.0%}' for share in shares)} |"


def main():
    parts = {"speed": speed, "power": power, "projection": projection}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {min(unknown)}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        lacks_data = name == "speed" and not (SHARED / "data/exome").is_dir()
        if reason := f"needs {SHARED / 'data/exome'}" if lacks_data else name != "projection" and why_not_r():
            print(f"{name} is not measured: it {reason}")
        else:
            print(*[HEADER] * (name == "speed"), *parts[name](), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
