"""What the default null of ``regions`` costs: CPU time against GEMMA, the fit of kinship, and power on clean cohorts.

    python -m benchmarks.one_null [mice] [kinship] [power] [--people 20000] [--cohorts 8] [--default-only]

With --default-only, `power` names no keyword of the null, so it also runs under version 0.2.0, on the same cohorts.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import deeptail as dt
from benchmarks.commands import run_command
from benchmarks.ratios import HEADER, SHARED, Row
from tests.null_cohorts import cases_of, common_frequencies, inherit, sibships, standardised, write_genotypes

MICE = SHARED / "data" / "mouse"
TEXTBOOK = {"null": "normal", "kinship": "none", "variance": "equal"}
THRESHOLD = 0.05 / 20_000


def gemma_seconds(folder: Path) -> tuple[float, float]:
    """The CPU time of -gk and of -lmm, on one thread, with the same trait and covariates."""
    ids = pd.read_csv(MICE / "mice.fam", sep=r"\s+", header=None)[1]
    table = pd.read_csv(MICE / "phenotypes.tsv", sep="\t", index_col="IID").reindex(ids)
    table = table.assign(intercept=1, male=table["sex"].map({"F": 0, "M": 1}))
    for name, columns in {"trait": ["HDL"], "covariates": ["intercept", "male", "weight"]}.items():
        table[columns].to_csv(folder / name, sep=" ", na_rep="NA", header=False, index=False)

    def seconds(*arguments: object) -> float:
        command = ["gemma", "-bfile", MICE / "mice", "-p", folder / "trait", "-outdir", folder, "-o", "mice"]
        start, one_thread = sum(os.times()[2:4]), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([*command, *arguments], check=True, capture_output=True, env=one_thread)
        return sum(os.times()[2:4]) - start

    return seconds("-gk"), seconds("-lmm", "-k", folder / "mice.cXX.txt", "-c", folder / "covariates")


def mice():
    work = "The default scan of the mice"
    if not (MICE.is_dir() and shutil.which("gemma")):
        yield f"| {work} | GEMMA | not measured | | needs `gemma`, and the public data in {MICE} |"
        return
    files = "--bfile", MICE / "mice", "--pheno", MICE / "phenotypes.tsv", "--sets", MICE / "groups.setid"
    command = "regions", *files, "--trait=HDL", "--covariates=sex,weight", "--workers=1"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run_command(*command, "--chr=1", "--out", folder / "first")  # which compiles the kernels
        used, (kinship, scan) = run_command(*command, "--out", folder / "run"), gemma_seconds(folder)
        found = dt.open_results(folder / "run")["rejected"].sum("hypothesis").to_series()
    detail = (
        f"{used.cpu:.1f} CPU s; GEMMA {kinship:.1f} + {scan:.1f}. "
        f"{found['bonferroni']} discoveries under Bonferroni, {found['bh']} under BH"
    )
    yield Row(work, "GEMMA's `-gk` and `-lmm`", used.cpu / (kinship + scan), 1, detail, at_most=True)


def write_families(folder: Path, people: int, each: int) -> None:
    """Small sibships with `each` common variants on each of 22 chromosomes, and a heritability of a half."""
    rng = np.random.default_rng(0)
    family = sibships(people, "small", rng)
    shares, polygenic = np.eye(3)[np.zeros(family[-1] + 1, int)], np.zeros(people)
    dosages = np.empty((people, 22 * each), np.int8)
    for start in range(0, 22 * each, each):
        own = inherit(common_frequencies(each, rng), np.arange(each), family, shares, rng)
        dosages[:, start : start + each] = own
        polygenic += own @ rng.standard_normal(each, np.float32)
    write_genotypes(folder / "cohort", dosages, np.arange(1, 23).repeat(each))
    table = pd.DataFrame({"age": rng.standard_normal(people)}, pd.Index([f"p{i}" for i in range(people)], name="IID"))
    table["y"] = table["age"] / 2 + standardised(polygenic) + rng.standard_normal(people)
    table.to_csv(folder / "traits.tsv", sep="\t")
    (folder / "genes.setid").write_text("".join(f"G{k} v{k * each + j}\n" for k in range(22) for j in range(5)))


def kinship(people=20_000, each=1000):
    """The whole command, with one small gene on each chromosome, so that nearly all of its cost is the fit."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_families(folder, people, each)
        files = "--bfile", folder / "cohort", "--pheno", folder / "traits.tsv", "--sets", folder / "genes.setid"
        used = run_command("regions", *files, "--trait=y", "--covariates=age", "--workers=1", "--out", folder / "run")
    work = f"Fitting kinship for {people:,} people with {22 * each:,} variants"
    yield Row(work, "15 CPU minutes", used.cpu / 900, 1, f"{used.cpu:.0f} CPU s; {used.wall:.0f} s", at_most=True)
    detail = f"{used.total_mb / 1000:.1f} GB, of which the driver {used.driver_mb / 1000:.1f}"
    yield Row("Its peak memory", "8 GB", used.total_mb / 8000, 1, detail, at_most=True)


def write_clean_cohort(prefix: Path, seed: int, people=3000, genes=30, size=4, markers=2000):
    """Unrelated people of one ancestry, whose genes of common variants each have about an even chance to be found."""
    rng = np.random.default_rng([1, seed])
    block = np.concatenate([np.arange(genes).repeat(size), genes + np.arange(markers)])
    shares = np.eye(3)[np.zeros(people, int)]
    dosages = inherit(np.tile(rng.uniform(0.05, 0.5, len(block)), (3, 1)), block, np.arange(people), shares, rng)
    write_genotypes(prefix, dosages, np.repeat([1, 2, 3], [genes * size, markers // 2, markers - markers // 2]))
    burdens = dosages[:, : genes * size].reshape(people, genes, size).sum(axis=2)
    genetic = sum(rng.choice([-1, 1]) * standardised(burden) for burden in burdens.T) * np.sqrt(24 / people)
    ids = pd.Index([f"p{i}" for i in range(people)], name="IID")
    table = pd.DataFrame(rng.standard_normal((people, 4)), ids).add_prefix("PC")
    table = table.assign(age=rng.standard_normal(people), sex=rng.integers(0, 2, people))
    mean = (0.4 * table["age"] + 0.3 * table["sex"]).to_numpy()
    traits = {
        "quantitative": mean + genetic + np.sqrt(1 - genetic.var()) * rng.standard_normal(people),
        "binary": cases_of(mean + 2.9 * genetic, 0.3, rng),
    }
    sets = {f"G{gene}": [f"v{gene * size + j}" for j in range(size)] for gene in range(genes)}
    return {"pheno": table.assign(**traits), "trait": list(traits), "covariates": list(table), "sets": sets}


def discoveries(cohorts: int, **options) -> pd.Series:
    """Whether each row passes Bonferroni's threshold for 20,000 genes, by cohort, trait, test and gene."""
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(cohorts):
            study = write_clean_cohort(prefix := Path(scratch) / f"cohort{seed}", seed)
            rows = dt.run(dt.scans.Regions(bfile=prefix, test="burden,skat", **study, **options), workers=1)
            index = pd.MultiIndex.from_arrays([rows[name].values for name in ("trait", "test", "unit")])
            found[seed] = pd.Series(((rows["p"] <= THRESHOLD) & (rows["status"] == "ok")).values, index)
    return pd.concat(found, names=["cohort", "trait", "test", "gene"])


def power(cohorts=8, default_only=False):
    """The aim is to lose at most 3 points."""
    by_default = discoveries(cohorts)
    textbook = None if default_only else discoveries(cohorts, **TEXTBOOK)
    for (trait, test), ours in by_default.groupby(["trait", "test"]):
        work = f"Power of {test} for common variants, {trait} trait"
        if textbook is None:
            yield f"| {work} | | {ours.mean():.1%} | | {ours.sum()} of {len(ours)} genes |"
            continue
        theirs = textbook[ours.index]
        change = 100 * (ours.astype(int) - theirs)
        detail = f"{ours.mean():.1%} for {theirs.mean():.1%}: {change.mean():+.1f} ± {change.sem():.1f} points"
        aim = round(1 - 0.03 / theirs.mean(), 3)
        yield Row(work, "The normal null, no kinship, equal variance", ours.mean() / theirs.mean(), aim, detail)


def rows():
    yield from mice()
    yield from kinship()
    yield from power()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="of mice, kinship and power; by default all")
    parser.add_argument("--people", type=int, default=20_000, help="for kinship")
    parser.add_argument("--cohorts", type=int, default=8, help="for power")
    parser.add_argument("--default-only", action="store_true", help="for power")
    given = parser.parse_args()
    os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")  # for the commands that it starts
    parts = {"mice": mice(), "kinship": kinship(given.people), "power": power(given.cohorts, given.default_only)}
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)}; choose from {', '.join(parts)}")
    print(HEADER)
    for name in given.parts or parts:
        for row in parts[name]:
            print(row, flush=True)


if __name__ == "__main__":
    main()
