"""Genome-wide aSPU scans: one with few signals against its floor, and a polygenic trait against a null one."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from bed_reader import open_bed, to_bed
from pyarrow import csv
from scipy import special
from scipy.linalg import blas, lapack

import deeptail as dt
from benchmarks.commands import run_command
from benchmarks.ratios import Row
from deeptail.scans.demo.study import _dosages
from tests.coalescent import coalescent_dosages, unit_rows

PEOPLE = 500
POOL = 40_000
_FLANK = 100


def write_study(folder, genes):
    """Gene sizes are log-normal with a median of 70 variants, up to 5,000. One gene in 200 has a |z| of 6 to 15."""
    rng = np.random.default_rng(genes)
    pool = np.vstack([_dosages(rng, 5000) for _ in range(POOL // 5000)])
    unit, sizes = unit_rows(pool), _sizes(rng, genes)
    strong, starts, scores = set(rng.choice(genes, genes // 200, replace=False)), [], []
    for gene, size in enumerate(sizes):
        starts.append(rng.integers(POOL - size))
        rows = unit[starts[-1] : starts[-1] + size]
        scores.append(rows @ rng.standard_normal(PEOPLE))
        if gene in strong:
            shift = rows @ rows[rng.integers(size, size=rng.integers(1, 4))].sum(axis=0)
            scores[-1] += rng.uniform(6, 15) * shift / np.abs(shift).max()
    _write_panel(folder, pool, starts, sizes)
    _write_scores(folder / "gwas.tsv", sizes, np.concatenate(scores))
    return sizes


def write_polygenic(folder, genes, mean_chi2=2.5):
    """The same sizes with the LD of a coalescent. gwas.tsv has a polygenic trait, and null.tsv only its noise.

    One variant in 150 is causal, in the genes and beside them, with a Laplace effect.
    """
    rng, pool = np.random.default_rng(genes), coalescent_dosages(PEOPLE, 4_000_000, seed=1)
    unit, sizes = unit_rows(pool), _sizes(rng, genes)
    starts = rng.integers(_FLANK, len(pool) - _FLANK - sizes)
    noise, effects = [], []
    for start, size in zip(starts, sizes, strict=True):
        causal = start - _FLANK + np.flatnonzero(rng.random(size + 2 * _FLANK) < 1 / 150)
        traits = np.column_stack([rng.standard_normal(PEOPLE), unit[causal].T @ rng.laplace(size=len(causal))])
        scores = unit[start : start + size] @ traits
        noise.append(scores[:, 0])
        effects.append(scores[:, 1])
    noise, effects = np.concatenate(noise), np.concatenate(effects)
    _write_panel(folder, pool, starts, sizes)
    _write_scores(folder / "null.tsv", sizes, noise)
    _write_scores(folder / "gwas.tsv", sizes, noise + effects * np.sqrt((mean_chi2 - 1) / np.mean(effects**2)))


def _sizes(rng, genes):
    return np.clip(rng.lognormal(np.log(70), 1.1, genes), 1, 5000).astype(int)


def _variants(sizes):
    number = np.arange(sizes.sum())
    names = {"CHR": np.repeat(1 + np.arange(len(sizes)) * 22 // len(sizes), sizes)}
    names["SNP"] = np.char.add("rs", number.astype(str))
    return names, {"BP": 1 + 100 * number, "A1": ["A"] * len(number), "A2": ["G"] * len(number)}


def _write_table(path, columns, header=False):
    options = csv.WriteOptions(include_header=header, delimiter="\t", quoting_style="none")
    csv.write_csv(pa.table(columns), path, options)


def _write_panel(folder, pool, starts, sizes):
    """Each gene is a stretch of the pool."""
    to_bed(folder / "panel.bed", pool.T)
    packed = np.fromfile(folder / "panel.bed", np.uint8, offset=3).reshape(len(pool), -1)
    with open(folder / "panel.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        bed.writelines(packed[start : start + size].tobytes() for start, size in zip(starts, sizes, strict=True))
    (names, places), ends = _variants(sizes), np.cumsum(sizes)
    _write_table(folder / "panel.bim", names | {"cm": np.zeros(ends[-1], int)} | places)
    genes = {"name": [f"G{gene}" for gene in range(len(sizes))], "chromosome": names["CHR"][ends - 1]}
    _write_table(folder / "genes.loc", genes | {"start": places["BP"][ends - sizes], "stop": places["BP"][ends - 1]})


def _write_scores(path, sizes, z):
    names, places = _variants(sizes)
    tests = {"BETA": z.round(5), "P": np.char.mod("%.5g", np.maximum(2 * special.ndtr(-np.abs(z)), 1e-300))}
    _write_table(path, names | places | tests, header=True)


def floor(folder, sizes):
    """Seconds to read the panel, and to form each LD matrix and factor it by pivoted Cholesky, on one thread."""
    start = time.perf_counter()
    reading = csv.ReadOptions(use_threads=False, autogenerate_column_names=True)
    variants, ends = csv.read_csv(folder / "panel.bim", reading, csv.ParseOptions(delimiter="\t")), np.cumsum(sizes)
    with open_bed(folder / "panel.bed", iid_count=PEOPLE, sid_count=len(variants), num_threads=1) as bed:
        for first in range(0, len(sizes), 20):
            part = sizes[first : first + 20]
            dosages = bed.read(np.s_[:, ends[first] - part[0] : ends[first] - part[0] + part.sum()], dtype="float32")
            dosages -= dosages.mean(axis=0)
            dosages /= np.sqrt(np.einsum("ij,ij->j", dosages, dosages))
            for gene in np.split(dosages, np.cumsum(part)[:-1], axis=1):
                lapack.spstrf(blas.ssyrk(1, gene, trans=1), tol=1e-5, overwrite_a=True)
    return time.perf_counter() - start


def inputs_in(folder, sumstats="gwas.tsv"):
    files = {"sumstats": sumstats, "ld-ref": "panel", "genes": "genes.loc"}
    return [f"--{flag}={folder / name}" for flag, name in files.items()]


def scan(folder, workers, sumstats="gwas.tsv"):
    """The whole command, from the start of Python to the report. Also gives the results."""
    with tempfile.TemporaryDirectory() as out:
        used = run_command("genes", *inputs_in(folder, sumstats), "--out", f"{out}/run", "--workers", workers)
        return used, dt.open_results(f"{out}/run")


def rows(genes=20_000):
    with tempfile.TemporaryDirectory() as name:
        small, large = Path(name) / "small", Path(name) / "large"
        small.mkdir()
        large.mkdir()
        write_study(small, genes // 10)
        sizes = write_study(large, genes)
        scan(small, 1)  # compiles
        tenth, least, one, two = scan(small, 1)[0], floor(large, sizes), scan(large, 1)[0], scan(large, 2)[0]
    work = f"`genes`, aSPU, {genes:,} genes with {sizes.sum():,} variants"
    held = f"{tenth.wall:.1f} s; the largest worker held {max(one.worker_mb, two.worker_mb):.0f} MB"
    return [
        Row(work, "the floor", one.wall / least, 5, f"{one.wall:.1f} s against {least:.1f} s", at_most=True),
        Row("The same scan on two workers", "one worker", one.wall / two.wall, 1.7, f"{two.wall:.1f} s"),
        Row("The same scan", "a tenth of the genes", one.wall / tenth.wall, 12, held, at_most=True),
    ]
