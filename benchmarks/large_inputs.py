"""Memory and time of `regions` on a biobank's cohort.

    python -m benchmarks.large_inputs [--people 400000]

The cohort has a trait with 1% cases and 20 covariates. Its regions hold 100 and 3,000 rare variants, and 300 common
ones.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import deeptail as dt
from benchmarks.commands import Usage, run_command

REGIONS = {"rare": 100, "many-rare": 3000, "common": 300}


def write_cohort(folder: Path, people: int) -> list[object]:
    """Gives the command that scans it."""
    rng, width = np.random.default_rng(0), (people + 3) // 4
    sets = [name for name, size in REGIONS.items() for _ in range(size)]
    with open(folder / "cohort.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for name in sets:
            if name == "common":
                row = np.frombuffer(rng.bytes(width), np.uint8)
                row = row | ((row & 0x55) << 1)  # no call is missing
            else:
                row = np.full(width, 0xFF, np.uint8)
                carriers = rng.integers(0, people, int(np.exp(rng.uniform(0, math.log(people / 500)))))
                row[carriers // 4] &= ~(1 << 2 * (carriers % 4)).astype(np.uint8)
            bed.write(row.tobytes())
    (folder / "cohort.bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(len(sets))))
    (folder / "cohort.fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(people)))
    (folder / "regions.setid").write_text("".join(f"{name} rs{j}\n" for j, name in enumerate(sets)))
    ids = pd.Index([f"p{i}" for i in range(people)], name="IID")
    covariates = pd.DataFrame(rng.integers(0, 2000, (people, 20)), ids).add_prefix("PC")
    covariates.to_csv(folder / "covariates.tsv", sep="\t")
    pd.DataFrame({"ill": 1 * (rng.random(people) < 0.01)}, ids).to_csv(folder / "pheno.tsv", sep="\t")
    files = {"bfile": "cohort", "pheno": "pheno.tsv", "covar": "covariates.tsv", "sets": "regions.setid"}
    return ["regions", *(f"--{flag}={folder / name}" for flag, name in files.items()), "--trait=ill"]


def measure(command: list[object], out: Path) -> tuple[Usage, pd.DataFrame]:
    used = run_command(*command, "--workers", 1, "--out", out)
    return used, dt.open_results(out).drop_dims("procedure").to_dataframe()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--people", type=int, default=400_000)
    people = parser.parse_args().people
    print("| Scan | Wall s | CPU s | Driver MB | Worker MB | log10 p |\n|---|--:|--:|--:|--:|---|")

    def show(title: str, command: list[object], out: Path) -> None:
        used, rows = measure(command, out)
        found = ", ".join(f"{row.log10_p:.2f} ({row.status})" for row in rows.itertuples())
        figures = " | ".join(f"{value:.0f}" for value in used[:4])
        print(f"| {title} | {figures} | {found} |", flush=True)

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        show(f"`regions`, {people:,} people", write_cohort(folder, people), folder / "regions")


if __name__ == "__main__":
    main()
