"""Runs that release 0.2.0 made, with every optional part that a study may have. Their inputs are synthetic.

The archive was written by running this file with that release: ``python tests/kept/release_runs.py``.
"""

import contextlib
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import sparse

import deeptail as dt

ARCHIVE = Path(__file__).absolute().parent / "release-0.2.0" / "runs.tar.xz"
PEOPLE, IDS = [f"p{i:03d}" for i in range(160)], [f"rs{j}" for j in range(24)]
SETS = {f"G{gene}": IDS[6 * gene : 6 * gene + 6] for gene in range(4)}
PLACES = [(1 + j // 12, 1000 * (j + 1)) for j in range(24)]


def scans():
    """By the name of its folder, each scan. They read files in the present folder."""
    regions, table = dt.scans.Regions, pd.read_csv("expression.tsv", sep="\t", index_col=0)
    trait = {"pheno": "pheno.tsv", "trait": "height", "covariates": "age"}
    cohort = {"bfile": "cohort", "sets": SETS, **trait}
    genes = {"sumstats": "gwas.tsv", "ld_ref": "cohort", "sets": SETS, "test": "sumsq"}
    masks = {"anno_file": "anno", "set_list": "list", "masks": "lof,lof+missense", "weight_file": "weights"}
    groups = {"groups": "pheno.tsv", "group_column": "ill", "case": 1}
    cells = sparse.csr_array(table.to_numpy().clip(0))
    return {
        "masks": regions(bfile="cohort", **trait, **masks, condition="rs2", test="burden,skat", max_maf="0.2,0.5"),
        "traits": regions(**cohort | {"trait": "height,ill"}, pred="fit_pred.list", test="burden"),
        "pairs": regions(**cohort | {"trait": "ill"}, strata="pair", only="G0,G3"),
        "chr1": regions(**cohort, chr=1),
        "chr2": regions(**cohort, chr=2),
        "vcf": regions(vcf="passed.vcf.gz", sets=SETS, **trait),
        "failed": regions(vcf="failed.vcf.gz", sets=SETS, **trait),
        "genes": dt.scans.Genes(**genes, condition="rs2"),
        "sets": dt.scans.Sets(expression=table, **trait, sets={"A": list("abc"), "B": list("def")}, min_size=3),
        "compare": dt.scans.Compare(expression=table, **groups, pairs="pair", only="a,f"),
        "cells": dt.scans.Compare(expression=cells, groups=["x", "y"] * 80, case="x"),
    }


def write_inputs():
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, np.tile([0.03, 0.1, 0.3], 8), (160, 24))
    chromosomes, positions = zip(*PLACES, strict=True)
    properties = {"iid": PEOPLE, "sid": IDS, "chromosome": list(map(str, chromosomes)), "bp_position": positions}
    to_bed("cohort.bed", 1.0 * dosages, properties | {"allele_1": ["A"] * 24, "allele_2": ["G"] * 24})
    height = 0.6 * dosages[:, 2] + 0.9 * dosages[:, 20] + rng.standard_normal(160)
    ill = (height > height.reshape(80, 2).mean(axis=1).repeat(2)) * 1
    pheno = {"IID": PEOPLE, "height": height, "ill": ill, "age": rng.integers(20, 70, 160), "pair": np.arange(160) // 2}
    z = np.corrcoef(height, dosages.T)[0, 1:] * np.sqrt(160)
    values = rng.standard_normal((6, 160)) + np.outer([0.5, 0.3, 0, 0, 0, 0], height)
    tables = {
        "pheno": pheno,
        "gwas": {"SNP": IDS, "A1": "A", "A2": "G", "Z": z, "N": 160},
        "expression": {"gene": list("abcdef"), **dict(zip(PEOPLE, values.T, strict=True))},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"{name}.tsv", sep="\t", index=False, float_format="%.4g")
    labels = ["lof", "lof", "missense", "lof", "synonymous", "missense"]
    files = {
        "anno": [f"{name} G{j // 6} d{j % 2} {labels[j % 6]}" for j, name in enumerate(IDS)],
        "list": [f"{gene} {1 + at // 2} 1 {','.join(own)}" for at, (gene, own) in enumerate(SETS.items())],
        "weights": [f"{name} {j % 5}" for j, name in enumerate(IDS)],
        "fit_pred.list": ["height height.loco", "ill ill.loco"],
    }
    for name in ("height", "ill"):
        predicted = 0.2 * (pheno[name] - pheno[name].mean()) + rng.normal(0, 0.3, (2, 160))
        files[f"{name}.loco"] = ["FID_IID " + " ".join(f"0_{person}" for person in PEOPLE)]
        files[f"{name}.loco"] += [f"{at + 1} " + " ".join(f"{x:.3f}" for x in row) for at, row in enumerate(predicted)]
    for name, verdict in {"passed": "PASS", "failed": "LowQual"}.items():
        lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", "##contig=<ID=2>", '##FILTER=<ID=LowQual,Description="">']
        lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
        lines += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *PEOPLE])]
        for j, (chromosome, position) in enumerate(PLACES):
            calls = "\t".join(["0/0", "0/1", "1/1"][copies] for copies in dosages[:, j])
            lines += [f"{chromosome}\t{position}\trs{j}\tG\tA\t.\t{verdict if j == 5 else 'PASS'}\t.\tGT\t{calls}"]
        files[f"{name}.vcf"] = lines
    for name, lines in files.items():
        Path(name).write_text("\n".join(lines) + "\n")
    for name in ("passed", "failed"):
        subprocess.run(["bgzip", f"{name}.vcf"], check=True)
        subprocess.run(["tabix", f"{name}.vcf.gz"], check=True)


def only_what_is_needed(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return None if member.name.endswith((".html", "results.zarr")) else member


if __name__ == "__main__":
    from distributed import Client

    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), Client(**local) as client:
        write_inputs()
        for name, scan in scans().items():
            dt.run(scan, out=name, client=client)
        dt.merge(["chr1", "chr2"], out="merged", client=client)
        with tarfile.open(ARCHIVE, "w:xz") as archive:
            archive.add(".", filter=only_what_is_needed)
