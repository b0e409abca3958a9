"""Reading and matching gzipped summary statistics, against pyarrow parsing the same columns and doing nothing else.

    python benchmarks/read_sumstats.py [--rows 1000000 10000000] [--shuffled] [--folder DIR]

The file has PLINK 2's layout. The panel has as many variants as the file has rows and shares 90% of them, half with
swapped alleles. Each measurement is the best of several runs, each in a fresh process and without its imports.
"""

import argparse
import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from scipy import special

from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.sumstats.matching import Rules, match_to_panel
from deeptail_storage.sumstats.reader import read_sumstats
from deeptail_storage.tables.text import Limits

# Those that the reader uses of this file.
COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "A1", "TEST", "OBS_CT", "BETA", "SE", "T_STAT", "P"]
TASKS = {
    "pyarrow": "pyarrow, parsing only",
    "match": "read and matched, given the panel",
    "all": "the same, and the panel read too",
}


def write_study(folder: Path, rows: int, shuffled: bool) -> None:
    rng = np.random.default_rng(0)
    total = rows + rows // 9
    chromosomes = 1 + np.arange(total) * 22 // total
    positions = np.cumsum(rng.integers(1, 500, total))
    positions -= positions[np.searchsorted(chromosomes, chromosomes)] - 1
    ids = pc.binary_join_element_wise("rs", pa.array(rng.permutation(total) * 37 + 3).cast(pa.string()), "")
    letters, first = pa.array(["A", "C", "G", "T", "TA"]), rng.integers(0, 4, total)
    second = np.where(rng.random(total) < 0.05, 4, (first + 2) % 4)
    variants = pa.table(
        {"#CHROM": chromosomes, "POS": positions, "ID": ids, "REF": letters.take(second), "ALT": letters.take(first)}
    )
    plain = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")

    panel = variants.take(np.sort(rng.choice(total, rows, replace=False)))
    panel = panel.append_column("CM", pa.array(np.zeros(rows, int)))
    pyarrow.csv.write_csv(panel.select(["#CHROM", "ID", "CM", "POS", "ALT", "REF"]), folder / "panel.bim", plain)
    (folder / "panel.fam").write_text("".join(f"0 p{person} 0 0 0 -9\n" for person in range(4)))
    (folder / "panel.bed").write_bytes(b"\x6c\x1b\x01" + bytes([0b11101000]) * rows)

    order = rng.choice(total, rows, replace=False)
    with gzip.open(folder / "trait.glm.linear.gz", "wb", compresslevel=6) as file:
        file.write(("\t".join([*COLUMNS, "ERRCODE"]) + "\n").encode())
        for part in np.array_split(order if shuffled else np.sort(order), max(rows // 500_000, 1)):
            table, z, errors = variants.take(part), rng.standard_normal(len(part)), rng.uniform(0.01, 0.1, len(part))
            columns = {
                "A1": pc.if_else(rng.random(len(part)) < 0.5, table["REF"], table["ALT"]),
                "TEST": pa.repeat("ADD", len(part)),
                "OBS_CT": rng.integers(190_000, 200_000, len(part)),
                "BETA": (z * errors).round(7),
                "SE": errors.round(7),
                "T_STAT": z.round(5),
                "P": np.maximum(2 * special.ndtr(-np.abs(z)), 1e-6).round(6),
                "ERRCODE": pa.repeat(".", len(part)),
            }
            pyarrow.csv.write_csv(
                pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns), file, plain
            )


def measure(task: str, folder: Path) -> dict[str, float]:
    path, limits = folder / "trait.glm.linear.gz", Limits()
    panel = read_panel(folder / "panel", "ld_ref", limits) if task == "match" else None
    wall, cpu = time.perf_counter(), time.process_time()
    if task == "pyarrow":
        pyarrow.csv.read_csv(
            path,
            parse_options=pyarrow.csv.ParseOptions(delimiter="\t"),
            convert_options=pyarrow.csv.ConvertOptions(include_columns=COLUMNS),
        )
    else:
        panel = panel or read_panel(folder / "panel", "ld_ref", limits)
        stats = read_sumstats(path, limits, lambda line: None, dialect=None, columns={})
        matched = match_to_panel(stats, panel, Rules(signed=True), lambda line: None)
        assert len(matched.variants) > 0.89 * len(panel)
    seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return seconds | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}


def in_fresh_process(*arguments: object) -> bytes:
    return subprocess.run([sys.executable, __file__, *map(str, arguments)], check=True, stdout=subprocess.PIPE).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--shuffled", action="store_true", help="put the rows in random order")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the generated files here")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    options = parser.parse_args()
    # Even the writing has a process of its own, because a child starts with its parent's peak memory.
    if options.task == "write":
        write_study(options.folder, options.rows[0], options.shuffled)
        return
    if options.task:
        print(json.dumps(measure(options.task, options.folder)))
        return
    print(f"{'rows':>10}  {'':34} {'wall s':>7} {'ratio':>6} {'CPU s':>7} {'ratio':>6} {'peak GB':>8}")
    with tempfile.TemporaryDirectory() as scratch:
        for rows in options.rows:
            folder = (options.folder or Path(scratch)) / f"{rows}{'-shuffled' * options.shuffled}"
            if not folder.exists():
                folder.mkdir(parents=True)
                in_fresh_process("--task=write", "--folder", folder, "--rows", rows, *["--shuffled"] * options.shuffled)
            runs = [
                {task: json.loads(in_fresh_process("--task", task, "--folder", folder)) for task in TASKS}
                for _ in range(options.repeats)
            ]
            best = {task: {key: min(run[task][key] for run in runs) for key in runs[0][task]} for task in TASKS}
            for task, title in TASKS.items():
                times = (f"{best[task][k]:7.2f} {best[task][k] / best['pyarrow'][k]:6.2f}" for k in ("wall", "cpu"))
                print(f"{rows:>10,}  {title:34} {' '.join(times)} {best[task]['gb']:8.2f}", flush=True)


if __name__ == "__main__":
    main()
