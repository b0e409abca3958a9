"""A synthetic exome study of a rare disease, with the masks as REGENIE and as SAIGE take them."""

from pathlib import Path

import numpy as np
from bed_reader import create_bed
from scipy import special

INPUTS = {
    "bfile": "exome",
    "pheno": "phenotypes.tsv",
    "anno_file": "exome.annotations",
    "set_list": "exome.setlist",
    "mask_def": "exome.masks",
}
OPTIONS = {
    "trait": "disease",
    "covariates": "age",
    "max_maf": "0.001,0.01",
    "test": "burden,skat",
    "weights": "unit",
}

_PEOPLE = 10_000
_CHROMOSOMES = 22
_LABELS, _SHARES = np.array(["lof", "missense", "synonymous"]), (0.2, 0.5, 0.3)
# Of each planted gene: the label of its causal variants, their number, the carriers of each, and their log odds ratio.
_PLANTED = (
    ("lof", 20, 3, 4.5),
    ("lof", 12, 1, 5.5),
    ("missense", 1, 60, 3.3),
    ("missense", 10, 5, 3.5),
    ("lof", 6, 1, 9),
)


def write(folder: Path, genes: int) -> list[str]:
    """Write the genotypes, the phenotypes and the masks, and return the planted genes."""
    rng = np.random.default_rng(genes)
    planted = dict(zip(rng.choice(genes, len(_PLANTED), replace=False).tolist(), _PLANTED, strict=True))
    names = [f"GENE{gene + 1:0{len(str(genes))}d}" for gene in range(genes)]
    age = rng.integers(40, 71, _PEOPLE)
    log_odds = -4.3 + 0.05 * (age - 55)
    chromosomes = 1 + np.arange(genes) * _CHROMOSOMES // genes
    starts = 100_000 + 400_000 * (np.arange(genes) - np.searchsorted(chromosomes, chromosomes))
    carriers: list[np.ndarray] = []
    ids, lines = [], {name: list[str]() for name in (INPUTS["anno_file"], INPUTS["set_list"], "exome.groups")}
    for gene, (name, chromosome, start) in enumerate(zip(names, chromosomes, starts, strict=True)):
        size = int(np.clip(rng.lognormal(2.5, 0.6), 3, 80))
        labels = rng.choice(_LABELS, size, p=_SHARES)
        # Half of the variants are singletons, and loss of function is the rarest.
        counts = np.minimum(1 / rng.random(size), np.where(labels == "lof", 12, 400)).astype(int)
        label, causal, each, effect = planted.get(gene, ("", 0, 0, 0))
        labels, counts = np.append(labels, [label] * causal), np.append(counts, [each] * causal).astype(int)
        own = [rng.choice(_PEOPLE, count, replace=False) for count in counts]
        for people in own[size:]:
            log_odds[people] += effect
        positions = start + np.cumsum(rng.integers(5, 400, len(own)))
        alleles = rng.choice(["C:T", "G:A", "A:G", "T:C", "C:A", "G:C"], len(own))
        variants = [f"{chromosome}:{position}:{pair}" for position, pair in zip(positions, alleles, strict=True)]
        lines[INPUTS["anno_file"]] += [f"{one} {name} {kind}" for one, kind in zip(variants, labels, strict=True)]
        lines[INPUTS["set_list"]].append(f"{name} {chromosome} {start} {','.join(variants)}")
        lines["exome.groups"] += [f"{name} var {' '.join(variants)}", f"{name} anno {' '.join(labels)}"]
        ids += variants
        carriers += own
    people_ids = [f"person{person + 1}" for person in range(_PEOPLE)]
    ill = (rng.random(_PEOPLE) < special.expit(log_odds)).astype(int)
    lines[INPUTS["mask_def"]] = ["lof lof", "coding lof,missense"]
    lines[INPUTS["pheno"]] = ["IID\tdisease\tage", *map("{}\t{}\t{}".format, people_ids, ill, age)]
    for file, text in lines.items():
        (folder / file).write_text("\n".join(text) + "\n")
    _write_genotypes(folder / "exome.bed", people_ids, ids, carriers)
    return [names[gene] for gene in planted]


def _write_genotypes(path: Path, people: list[str], ids: list[str], carriers: list[np.ndarray]) -> None:
    chromosomes, positions, references, alternatives = zip(*(name.split(":") for name in ids), strict=True)
    properties = {
        "iid": people,
        "sid": ids,
        "chromosome": list(chromosomes),
        "bp_position": list(map(int, positions)),
        "allele_1": list(alternatives),
        "allele_2": list(references),
    }
    with create_bed(path, len(people), len(ids), properties) as bed:
        for own in carriers:
            bed.write(np.bincount(own, minlength=len(people)).astype(np.int8))
