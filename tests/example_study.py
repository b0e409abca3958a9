"""The small study on which the manual's examples run. ``python -m tests.example_study DIR`` writes it."""

import csv
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from tests.biobank import write_vcf
from tests.study_files import linked_dosages, write_panel

_LOCATED, _VARIANTS_EACH, _PEOPLE = 60, 8, 500
_EXPRESSED, _SAMPLES, _PATHWAYS = 200, 24, 12


def write_example_study(folder, names=()):
    """Every scan has discoveries here. `names` replace those of the first genes and pathways, which have effects."""
    rng = np.random.default_rng(1)
    genes = [*names, *(f"GENE{i + 1:03d}" for i in range(len(names), _EXPRESSED))]
    pathways = [*names, *(f"PATHWAY{i + 1:02d}" for i in range(len(names), _PATHWAYS))]
    _write_genotypes(Path(folder), rng, genes[:_LOCATED])
    _write_expression(Path(folder), rng, genes, pathways)


def _save(path, columns, header=True):
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False, header=header, float_format="%.6g")


def _write_genotypes(folder, rng, genes):
    count = len(genes) * _VARIANTS_EACH
    gene = np.arange(count) // _VARIANTS_EACH
    chromosome = (1 + gene % 4).astype(str)
    position = 1_000_000 + 200_000 * (gene // 4) + 1000 * (np.arange(count) % _VARIANTS_EACH)
    order = np.lexsort((position, chromosome))
    gene, chromosome, position = gene[order], chromosome[order], position[order]
    sex, frequencies = rng.integers(1, 3, _PEOPLE), rng.uniform(0.1, 0.5, count)
    panel, cohort = (linked_dosages(rng, _PEOPLE, count, frequencies) for _ in range(2))
    write_panel(folder / "cohort", cohort, chromosome=chromosome, bp_position=position, sex=sex)
    variants = write_panel(folder / "panel", panel, chromosome=chromosome, bp_position=position)
    causal = [np.flatnonzero(gene == index)[4] for index in range(4)]

    factor = (panel - panel.mean(axis=0)) / (panel.std(axis=0) * np.sqrt(_PEOPLE))
    z = (rng.standard_normal(_PEOPLE) + factor[:, causal] @ [20, 12, -9, 7]) @ factor
    summary = {"SNP": variants["id"], "CHR": chromosome, "BP": position, "A1": "A", "A2": "G"}
    _save(folder / "gwas.tsv", summary | {"BETA": z / 100, "SE": 0.01, "P": 2 * special.ndtr(-abs(z)), "N": 50_000})
    spans = variants.groupby(gene).agg(c=("chromosome", "first"), a=("position", "min"), b=("position", "max"))
    strands = np.resize(["+", "-"], len(genes))
    _save(folder / "genes.loc", {"gene": genes, **spans.to_dict("list"), "strand": strands}, header=False)
    _save(folder / "variant-sets.setid", {"set": np.array(genes)[gene], "id": variants["id"]}, header=False)

    age = rng.integers(30, 70, _PEOPLE)
    liability = cohort[:, causal] @ [0.9, 0.7, -0.6, 0.5] + 0.3 * sex + 0.01 * age + rng.standard_normal(_PEOPLE)
    disease = (liability > np.quantile(liability, 0.6)).astype(int)
    people = [f"p{i}" for i in range(_PEOPLE)]
    columns = {"IID": people, "hdl": liability, "disease": disease, "sex": sex, "age": age}
    components = np.random.default_rng(2).standard_normal((4, _PEOPLE))
    _save(folder / "pheno.tsv", columns | {f"PC{i + 1}": values for i, values in enumerate(components)})
    if shutil.which("bgzip"):
        _write_imputed(folder / "cohort.vcf", people, variants, cohort)


def _write_imputed(path, people, variants, calls):
    """A tenth of the calls are unsure, so their dosages lie towards the mean."""
    doubt = np.maximum(np.random.default_rng(3).random(calls.shape) - 0.9, 0) * 3
    dosages, genotypes = calls + doubt * (calls.mean(axis=0) - calls), ("0/0", "0/1", "1/1")
    records = [
        f"{variant.chromosome} {variant.position} {variant.id} G A GT:DS "
        + " ".join(f"{genotypes[int(call)]}:{dosage:.3g}" for call, dosage in zip(whole, own, strict=True))
        for variant, whole, own in zip(variants.itertuples(), calls.T, dosages.T, strict=True)
    ]
    write_vcf(path, people, records)


def _write_expression(folder, rng, genes, pathways):
    samples = [f"S{i + 1:02d}" for i in range(_SAMPLES)]
    tumour = np.arange(_SAMPLES) % 2
    effects = np.concatenate([np.linspace(3, 1, 12), np.linspace(-2, -1, 8), np.zeros(_EXPRESSED - 20)])
    values = 10 + np.outer(effects, tumour) + rng.standard_normal((_EXPRESSED, _SAMPLES))
    _save(folder / "expression.tsv", {"gene": genes, **dict(zip(samples, values.T, strict=True))})
    _save(folder / "groups.tsv", {"sample": samples, "group": np.where(tumour, "tumour", "normal")})
    number = np.arange(_SAMPLES)
    design = {"group": np.where(tumour, "tumour", "normal"), "patient": number // 2, "batch": number // 12}
    _save(
        folder / "design.tsv",
        {"sample": samples, **design, "months": 60 - 30 * tumour - number, "died": number % 5 > 0},
    )
    response = tumour + 0.3 * rng.standard_normal(_SAMPLES)
    _save(folder / "samples.tsv", {"sample": samples, "response": response, "age": rng.integers(30, 70, _SAMPLES)})
    scores = values[:, tumour == 1].mean(axis=1) - values[:, tumour == 0].mean(axis=1)
    _save(folder / "ranks.rnk", {"gene": genes, "score": scores}, header=False)
    planted = {0: range(12), 1: range(12, 20)}
    lines = []
    for index, name in enumerate(pathways):
        members = [*planted.get(index, ()), *rng.choice(np.arange(20, _EXPRESSED), 15 + index, replace=False)]
        lines.append([name, "na", *(genes[member] for member in members)])
    with (folder / "pathways.gmt").open("w") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(lines)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    write_example_study(sys.argv[1])
