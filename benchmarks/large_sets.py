"""Time and memory of one strong gene or region with very many variants. The LD comes in blocks of 50."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import special

from benchmarks.commands import Usage
from benchmarks.large_inputs import measure
from benchmarks.ratios import Row

_BLOCK = 50


def write_set(folder: Path, variants: int, people: int) -> np.ndarray:
    """Genotypes, a trait and summary statistics, whose z-scores it gives. One variant has a z of about 12."""
    rng, dosages = np.random.default_rng(0), np.empty((variants, people), np.int8)
    latent = np.zeros((2, people))
    for j in range(variants):
        fresh = rng.standard_normal((2, people), np.float32)
        latent = 0.98 * latent + math.sqrt(1 - 0.98**2) * fresh if j % _BLOCK else fresh
        dosages[j] = (latent < special.ndtri(rng.uniform(0.1, 0.4))).sum(axis=0)
    ids, names = [f"rs{j}" for j in range(variants)], [f"p{i}" for i in range(people)]
    columns = {"sid": ids, "allele_1": ["A"] * variants, "allele_2": ["G"] * variants, "iid": names}
    to_bed(folder / "panel.bed", dosages.T, columns, num_threads=1)

    def unit(row: np.ndarray) -> np.ndarray:
        return (row - row.mean()) / (row.std() * math.sqrt(people))

    trait = rng.standard_normal(people) + 12 * unit(dosages[1234])
    z = np.array([unit(row) @ trait for row in dosages])
    pd.DataFrame({"SNP": ids, "A1": "A", "A2": "G", "Z": z, "N": 10**5}).to_csv(folder / "z.tsv", sep="\t", index=False)
    pd.DataFrame({"IID": names, "height": trait}).to_csv(folder / "pheno.tsv", sep="\t", index=False)
    (folder / "gene.setid").write_text("".join(f"gene {name}\n" for name in ids))
    return z


def scan(folder: Path, command: str, *flags: str) -> tuple[Usage, pd.DataFrame]:
    files = {"sumstats": "z.tsv", "ld-ref": "panel"} if command == "genes" else {"bfile": "panel", "pheno": "pheno.tsv"}
    inputs = (f"--{flag}={folder / name}" for flag, name in (files | {"sets": "gene.setid"}).items())
    trait = ["--trait=height"] * (command == "regions")
    return measure([command, *inputs, *trait, *flags], Path(tempfile.mkdtemp(dir=folder)) / "run")


def _memory(work: str, used: Usage, found: pd.DataFrame) -> Row:
    (row,) = found.itertuples()
    detail = f"{used.worker_mb:,.0f} MB and {used.cpu:.0f} CPU s; log10 p = {row.log10_p:.1f}, `{row.status}`"
    return Row(work, "2 GB", used.worker_mb / 2000, 1, detail, at_most=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for people in (500, 6000):
            write_set(folder, 5000, people)
            if people == 500:
                scan(folder, "genes")  # compiles
            aspu, sumsq = (scan(folder, "genes", "--test", test)[0] for test in ("aspu", "sumsq"))
            work = f"aSPU of a strong gene of 5,000 variants, a panel of {people:,}"
            detail = f"{aspu.cpu:.1f} CPU s against {sumsq.cpu:.1f}; the worker held {aspu.worker_mb:,.0f} MB"
            yield Row(work, "`sumsq`", aspu.cpu / sumsq.cpu, 5, detail, at_most=True)
        write_set(folder, 30_000, 500)
        yield _memory("The memory for aSPU of 30,000 variants, a panel of 500", *scan(folder, "genes"))
        write_set(folder, 10_000, 500)
        yield _memory("The same for `regions`, 10,000 variants in 500 people", *scan(folder, "regions"))
