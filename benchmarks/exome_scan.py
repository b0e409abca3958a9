"""A null scan of an exome with burden, SKAT and SKAT-O, against reading its carriers; and a worker's memory.

    python -m benchmarks.exome_scan [--genes 2000] [--people 100000] [--trait disease] [--missing 0] [--plain]

Genes have a log-normal number of variants, 60 at the median. Allele counts follow the spectrum of a growing
population, with half of the variants singletons, up to a frequency of 1%. The trait has 1% cases or is log-normal, and
unless it is --plain depends on age and on five sites, with ten more covariates. The genotypes take 3.8 GB on disk.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import deeptail as dt
from benchmarks.commands import forecast, run_command
from benchmarks.ratios import HEADER, Row, cpu_seconds
from deeptail_storage.genotypes.bed import Genotypes
from deeptail_storage.genotypes.source import Variants


def write_exome(folder: Path, genes: int, people: int, missing: float = 0.0) -> None:
    rng = np.random.default_rng(0)
    sizes = np.ceil(rng.lognormal(np.log(60), 0.7, genes)).astype(int)
    counts = np.arange(1, people // 50 + 1)
    copies = rng.choice(counts, sizes.sum(), p=counts**-1.75 / (counts**-1.75).sum())
    with open(folder / "exome.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for count in copies:
            row = np.full((people + 3) // 4, 0xFF, np.uint8)
            chosen = rng.choice(people, count + rng.binomial(people, missing), replace=False)
            # A heterozygote lacks the low bit, and a missing call the high one.
            bits = 1 << (2 * (chosen % 4) + (np.arange(len(chosen)) >= count))
            np.bitwise_and.at(row, chosen // 4, ~bits.astype(np.uint8))
            row[-1] &= 0xFF >> 2 * (-people % 4)
            bed.write(row.tobytes())
    (folder / "exome.bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(len(copies))))
    (folder / "exome.fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(people)))
    (folder / "genes.setid").write_text("".join(f"G{g} v{j}\n" for j, g in enumerate(np.arange(genes).repeat(sizes))))
    ids = pd.Index([f"p{i}" for i in range(people)], name="IID")
    table = pd.DataFrame(rng.standard_normal((people, 10)).round(3), ids).add_prefix("PC")
    table = table.assign(age=rng.integers(40, 70, people), site=rng.integers(0, 5, people))
    table.to_csv(folder / "covariates.tsv", sep="\t")
    risk = (table["age"] - 55) / 10 + (table["site"] - 2) / 5
    traits = {"disease": 1 * (rng.random(people) < special.expit(risk - 5)), "skewed": rng.lognormal(risk / 4).round(4)}
    pd.DataFrame(traits, ids).to_csv(folder / "traits.tsv", sep="\t")


def options_of(folder: Path, trait: str, plain: bool) -> dict[str, object]:
    files = {"bfile": folder / "exome", "pheno": folder / "traits.tsv", "sets": folder / "genes.setid"}
    adjusted = {} if plain else {"covar": folder / "covariates.tsv", "strata": "site"}
    return files | adjusted | {"trait": trait, "test": "burden,skat,skato", "weights": "beta"}


def reading_seconds(folder: Path) -> float:
    """To list each gene's carriers, as the scan's own reader does it, from a file that is in memory."""
    sets = pd.read_csv(folder / "genes.setid", sep=" ", header=None)
    people = np.arange(len((folder / "exome.fam").read_text().splitlines()))
    genes = [Variants.as_stored(rows) for rows in sets.groupby(0).indices.values()]
    with Genotypes([str(folder / "exome.bed")], [len(sets)], np.zeros(len(people), bool)) as genotypes:
        return min(cpu_seconds(lambda: [genotypes.carriers(gene, people).nnz for gene in genes])[0] for _ in range(2))


def command(folder: Path, trait: str, plain: bool) -> list[str]:
    return ["regions", *(f"--{flag}={value}" for flag, value in options_of(folder, trait, plain).items())]


def scan(folder: Path, trait: str, plain: bool, out: str):
    return run_command(*command(folder, trait, plain), "--workers=1", "--out", folder / out)


def rows(genes=2000, people=100_000, trait="disease", missing=0.0, plain=False):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_exome(folder, 40, 400_000, missing)
        large = scan(folder, trait, plain, "large")  # which also compiles the kernels
        write_exome(folder, genes, people, missing)
        reading, used = reading_seconds(folder), scan(folder, trait, plain, "run")
        results = dt.open_results(folder / "run")
        yield Row(
            f"Null scan of {genes:,} genes in {people:,} people, three tests",
            "Reading their carriers",
            used.cpu / reading,
            5,
            f"{used.cpu:.1f} CPU s for the whole command, {reading:.1f} to read; "
            f"{(results['status'] == 'ok').mean().item():.1%} `ok`, "
            f"{(results['null'] == 'permutation').mean().item():.0%} permuted",
            at_most=True,
        )
        yield forecast("that exome", used, *command(folder, trait, plain))
        detail = f"{large.worker_mb:.0f} MB; the driver {large.driver_mb:.0f} MB"
        yield Row("A worker's memory with 400,000 people", "1 GB", large.worker_mb / 1000, 1, detail, at_most=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--genes", type=int, default=2000)
    parser.add_argument("--people", type=int, default=100_000)
    parser.add_argument("--trait", choices=["disease", "skewed"], default="disease")
    parser.add_argument("--missing", type=float, default=0.0, help="the share of calls that are missing")
    parser.add_argument("--plain", action="store_true", help="no covariates or strata")
    print(HEADER, *rows(**vars(parser.parse_args())), sep="\n")


if __name__ == "__main__":
    main()
