"""A small cohort with genes on several chromosomes, and its genotypes as other programs write them."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.study_files import joined, linked_dosages, write_panel

GENE = 12  # variants


def cohort(folder, people=600, chromosomes=("1", "2", "6", "X"), genes=3, seed=0):
    """Every third gene has rare variants. G0 acts on height through rs4, and G2 on the disease."""
    rng, count = np.random.default_rng(seed), len(chromosomes) * genes * GENE
    is_rare = np.arange(count) // GENE % 3 == 2
    frequencies = np.where(is_rare, rng.uniform(0.002, 0.01, count), rng.uniform(0.08, 0.92, count))
    dosages, sex = linked_dosages(rng, people, count, frequencies), rng.integers(1, 3, people)
    on = np.repeat(chromosomes, genes * GENE)
    haploid = np.ix_(sex == 1, on == "X")
    dosages[haploid] = 2 * (rng.random(dosages[haploid].shape) < frequencies[on == "X"])
    table = pd.DataFrame({"FID": [f"f{i}" for i in range(people)], "IID": [f"p{i}" for i in range(people)], "sex": sex})
    table = table.join(pd.DataFrame(rng.standard_normal((people, 3)).round(3), columns=["PC1", "PC2", "PC3"]))
    burden = dosages[:, 2 * GENE : 3 * GENE].sum(axis=1)
    table["height"] = (170 + 5 * (0.6 * dosages[:, 4] + table["PC1"] - sex / 2 + rng.standard_normal(people))).round(2)
    table["disease"] = 1 * (rng.random(people) < special.expit(table["PC2"] / 2 - 2.5 + 2 * burden))
    table["skewed"] = rng.lognormal(table["PC3"] / 3).round(3)
    dosages[rng.random(dosages.shape) < 0.004] = np.nan
    positions = 26_000_000 + 1000 * (np.arange(count) % (genes * GENE))
    variants = write_panel(folder / "cohort", dosages, chromosome=on, bp_position=positions, sex=sex)
    spans = variants.groupby(variants.index // GENE)
    rows = [(f"G{i}", own["chromosome"].iloc[0], *own["position"].iloc[[0, -1]], "+-"[i % 2]) for i, own in spans]
    (folder / "genes.loc").write_text(joined(rows))
    table.to_csv(folder / "traits.tsv", sep="\t", index=False)
    files = {"pheno": folder / "traits.tsv", "genes": folder / "genes.loc", "covariates": "sex,PC1,PC2,PC3"}
    return SimpleNamespace(
        folder=folder, bfile=folder / "cohort", files=files, dosages=dosages, variants=variants, table=table
    )


def fully_called(study):
    """The same study with each missing call set to 0, for comparing with formulas that have none."""
    dosages, prefix, variants = np.nan_to_num(study.dosages), study.folder / "called", study.variants
    write_panel(
        prefix, dosages, chromosome=variants["chromosome"], bp_position=variants["position"], sex=study.table["sex"]
    )
    return SimpleNamespace(**vars(study) | {"bfile": prefix, "dosages": dosages})


def program(*command):
    if shutil.which(str(command[0])) is None:
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def plink2(*arguments):
    program("plink2", "--threads", 1, "--memory", 1000, *arguments)


def to_zarr(vcf, store, *options):
    program(sys.executable, "-m", "bio2zarr", "vcf2zarr", "convert", "-Q", "-f", "-p", 0, *options, vcf, store)
    return store


def converted(source, prefix, *, dosages=False, bits=16, chunks=(20, 250)):
    """By the name of each format, its keyword and path. `source` are PLINK 2's arguments for the genotypes."""
    fields = ["vcf-dosage=DS"] * dosages
    plink2(*source, "--make-pgen", "--out", prefix)
    for export in (["bgen-1.2", f"bits={bits}"], ["vcf", "bgz", *fields], ["bcf", *fields]):
        plink2("--pfile", prefix, "--export", *export, "--out", prefix)
    program("tabix", "-f", f"{prefix}.vcf.gz")
    program("tabix", "-f", "--csi", f"{prefix}.bcf")
    to_zarr(f"{prefix}.vcf.gz", f"{prefix}.vcz", "-l", chunks[0], "-w", chunks[1])
    files = {"bgen": "bgen", "vcf.gz": "vcf", "bcf": "vcf", "vcz": "vcz"}
    return {"pgen": {"pfile": prefix}} | {name: {keyword: f"{prefix}.{name}"} for name, keyword in files.items()}


def write_vcf(path, samples, records, *, declared=("GT", "DS")):
    """Each record is a line with blanks: CHROM, POS, ID, REF, ALT, FORMAT and the calls. It is packed and indexed."""
    kinds = {"GT": "Number=1,Type=String", "DS": "Number=A,Type=Float"}
    rows = [[*fields[:5], ".", ".", ".", *fields[5:]] for fields in map(str.split, records)]
    head = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in dict.fromkeys(row[0] for row in rows))]
    head += [f'##FORMAT=<ID={name},{kinds[name]},Description="{name}">' for name in declared]
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples]
    path.write_text("\n".join(head) + "\n" + joined([columns, *rows]))
    program("bgzip", "-f", path)
    program("tabix", "-f", f"{path}.gz")
    return f"{path}.gz"


def sumstats_of(study, trait="height"):
    """The score test of each variant, with the covariates left out as a panel leaves them out."""
    dosages, y = filled(study.dosages), study.table[trait].to_numpy()
    dosages = dosages - dosages.mean(axis=0)
    z = (y - y.mean()) @ dosages / y.std() / np.sqrt(np.maximum((dosages**2).sum(axis=0), 1e-9))
    columns = {"id": "SNP", "chromosome": "CHR", "position": "BP", "effect": "A1", "other": "A2"}
    return study.variants.rename(columns=columns).assign(Z=z, N=len(y))


def filled(dosages):
    return np.where(np.isnan(dosages), np.nanmean(dosages, axis=0), dosages)


def write_predictions(folder, samples, by_trait):
    """As REGENIE's step 1 does. Each trait has a mapping from a chromosome's number to the samples' predictions."""
    for number, found in enumerate(by_trait.values(), 1):
        lines = [[name, *("NA" if np.isnan(x) else f"{x:.6g}" for x in values), ""] for name, values in found.items()]
        (folder / f"fit_{number}.loco").write_text(joined([["FID_IID", *samples, ""], *lines], " "))
    listed = [(trait, f"/moved/away/fit_{number}.loco") for number, trait in enumerate(by_trait, 1)]
    (folder / "fit_pred.list").write_text(joined(listed, " "))
    return folder / "fit_pred.list"
