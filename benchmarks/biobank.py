"""``regions`` on each format of genotypes against that format's own library, and ten traits against one.

The cohort has 20,000 people and 250 genes of log-normal size, with a coalescent's LD and frequencies. Its calls
have 0.5% missing; as imputed dosages, a fifth of them are fractions. PLINK 2 and bio2zarr write the files.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import deeptail as dt
from benchmarks import exome_scan
from benchmarks.commands import Usage, run_command
from benchmarks.ratios import Row
from tests.biobank import converted, plink2
from tests.coalescent import coalescent_dosages

PEOPLE, GENES = 20_000, 250


def write_cohort(folder: Path, people: int, genes: int, imputed: bool) -> None:
    import pgenlib

    rng, pool = np.random.default_rng(0), coalescent_dosages(1000, 2_000_000, seed=1)
    sizes = np.clip(rng.lognormal(np.log(35), 0.7, genes), 2, 500).astype(int)
    with pgenlib.PgenWriter(bytes(folder / "source.pgen"), people, sizes.sum(), False, dosage_present=imputed) as out:
        for size in sizes:
            start = rng.integers(len(pool) - size)
            calls = pool[start : start + size].take(rng.integers(pool.shape[1], size=people), axis=1).astype(np.float32)
            chance = rng.random(calls.shape, np.float32)
            if imputed:
                out.append_dosages_batch(
                    np.where(chance < 0.2, calls + (calls.mean(axis=1)[:, None] - calls) * chance, calls)
                )
            else:
                out.append_biallelic_batch(np.where(chance < 0.005, -9, calls).astype(np.int8))
    lines = (f"1\t{1000 * (j + 1)}\trs{j}\tG\tA\n" for j in range(sizes.sum()))
    (folder / "source.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    (folder / "source.psam").write_text("#IID\n" + "".join(f"p{i}\n" for i in range(people)))
    ends = 1000 * np.cumsum(sizes)
    (folder / "genes.loc").write_text(
        "".join(f"G{g} 1 {ends[g] - 1000 * sizes[g] + 1} {ends[g]}\n" for g in range(genes))
    )
    write_traits(folder / "traits.tsv", people)
    plink2("--pfile", folder / "source", "--hard-call-threshold", 0.45, "--make-bed", "--out", folder / "calls")


def write_traits(path: Path, people: int) -> None:
    """Ten of each kind, each with its own 5% missing, and ten covariates."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((people, 10)).round(3), columns=[f"PC{i + 1}" for i in range(10)])
    for number in range(1, 11):
        risk, missing = table[f"PC{number}"] / 2, rng.random((2, people)) < 0.05
        table[f"Q{number}"] = (risk + rng.standard_normal(people)).round(3).mask(missing[0])
        table[f"B{number}"] = (1.0 * (rng.random(people) < special.expit(risk - 1.5))).mask(missing[1])
    table.rename(index="p{}".format).to_csv(path, sep="\t", index_label="IID", na_rep="NA")


def library_seconds(name: str, path: object, imputed: bool) -> float:
    """To get every variant's calls or dosages as an array, in the order of the file, by the library's fastest way."""
    import bgen
    import cyvcf2
    import pgenlib
    import zarr

    start = time.perf_counter()
    if name == "pgen":
        reader = pgenlib.PgenReader(f"{path}.pgen".encode())
        out = np.empty(reader.get_raw_sample_ct(), np.float32)
        for index in range(reader.get_variant_ct()):
            reader.read_dosages(index, out)
    elif name == "bgen":
        for variant in bgen.BgenReader(str(path)):
            _ = variant.alt_dosage
    elif name == "vcz":
        for array in (zarr.open_group(path, mode="r")[field] for field in ["call_genotype", *["call_DS"] * imputed]):
            for first in range(0, array.shape[0], array.chunks[0]):
                _ = array[first : first + array.chunks[0]]
    else:
        for record in cyvcf2.VCF(str(path)):
            _ = record.gt_types, imputed and record.format("DS")
    return time.perf_counter() - start


def scan(folder: Path, source: dict[str, object], trait: str = "Q1", *more: object) -> tuple[Usage, np.ndarray]:
    flags = [f"--{flag}={value}" for flag, value in source.items()]
    grouping = more or ("--genes", folder / "genes.loc")
    with tempfile.TemporaryDirectory() as out:
        model = "--pheno", folder / "traits.tsv", "--trait", trait, "--covariates", "PC1-PC10"
        used = run_command("regions", *flags, *model, *grouping, "--workers=2", "--out", f"{out}/run")
        return used, dt.open_results(f"{out}/run")["log10_p"].values


def formats() -> Iterator[Row]:
    for imputed in (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            write_cohort(folder := Path(scratch), PEOPLE, GENES, imputed)
            files = converted(
                ["--pfile", folder / "source"], folder / "as", dosages=imputed, bits=8, chunks=(1000, 10_000)
            )
            bed, expected = min(
                (scan(folder, {"bfile": folder / "calls"}) for _ in range(2)), key=lambda one: one[0].wall
            )
            for name, source in files.items():
                library, (used, found) = library_seconds(name, *source.values(), imputed), scan(folder, source)
                assert imputed or np.array_equal(found, expected)
                detail = f"{used.wall:.1f} s; the library {library:.1f}, `.bed` {bed.wall:.1f}"
                work = f"`regions` on `.{name}`, {'dosages' if imputed else 'calls'}"
                yield Row(
                    work,
                    "twice its library, plus `.bed`",
                    used.wall / (2 * library + bed.wall),
                    1,
                    detail,
                    at_most=True,
                )


def _ten(work: str, folder: Path, source: dict[str, object], kind: str, *more: object) -> Row:
    one, ten = (scan(folder, source, trait, *more)[0] for trait in (f"{kind}1", f"{kind}{{1:10}}"))
    return Row(f"Ten {work}", "one", ten.wall / one.wall, 3, f"{ten.wall:.1f} s against {one.wall:.1f}", at_most=True)


def traits() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        write_cohort(folder := Path(scratch), 50_000, 500, imputed=True)
        plink2("--pfile", folder / "source", "--export", "bgen-1.2", "bits=8", "--out", folder / "as")
        scan(folder, {"bfile": folder / "calls"}, "Q1,B1")  # compiles
        for name, source in (("`.bed`", {"bfile": folder / "calls"}), ("imputed BGEN", {"bgen": folder / "as.bgen"})):
            yield _ten(f"quantitative traits, 500 genes of 50,000 people in {name}", folder, source, "Q")
            yield _ten("binary traits in the same", folder, source, "B")
        exome_scan.write_exome(folder, 500, 50_000)
        write_traits(folder / "traits.tsv", 50_000)
        yield _ten(
            "binary traits in an exome of that size",
            folder,
            {"bfile": folder / "exome"},
            "B",
            "--sets",
            folder / "genes.setid",
        )
