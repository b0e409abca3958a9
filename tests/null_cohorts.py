"""Seeded cohorts in which no tested gene affects the trait, and the shares of small p-values in their scans.

    python -m tests.null_cohorts [--cohorts 28] [--first 0] [--workers 1] [--genes 500] [--set KEYWORD=VALUE ...]

A seed decides a cohort's features. Even seeds have a quantitative trait, and odd ones a disease. The trait's mean, or
its log odds, is linear in the covariates. The tested genes are on chromosomes 1 and 2. The other chromosomes have
common variants, and in a cohort of families these are the trait's polygenic background.
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import optimize, special

import deeptail as dt

TESTS = ("burden", "skat", "skato")
LEVELS = (0.01, 0.001)
GENES = 500
MISSING = -127  # as bed_reader writes it
# With a small alpha a row of few hits keeps the rough p of its first draws. This one puts Bonferroni's threshold close
# to 0.001, so the rows near it are drawn until their side is known. The others cost no more than by default.
SETTINGS = {"procedures": "bonferroni", "alpha": 0.99}


class Cohort(NamedTuple):
    features: dict[str, str]
    people: pd.DataFrame  # the trait y, and the covariates
    dosages: np.ndarray  # people by variants: those of the genes in order, and then the background
    gene_of: np.ndarray  # for each variant of a gene
    genes: pd.DataFrame  # of those that have carriers: spectrum, carriers, many, incomplete


def choose_features(seed, rng):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    features = {
        "trait": "binary" if seed % 2 else "quantitative",
        "ancestry": one_of("one", "discrete", "continuous"),
        "batches": one_of("no", "yes"),
        "families": one_of("no", "no", "no", "small", "large"),
    }
    labels = ["batch"] * (features["batches"] == "yes") + ["ancestry"] * (features["ancestry"] != "one")
    features["missing"] = one_of("no", "no", "unrelated", "trait", "trait", *labels)
    if seed % 2:
        return features | {"disease": one_of("common", "rare")}
    return features | {
        "variance": one_of("equal", "age", "sex", *labels, *labels),
        "skew": one_of("no", "no", "constant", "age", *labels),
    }


def sibships(people, families, rng):
    """Each person's family. With families, seven people in ten have siblings."""
    if families == "no":
        return np.arange(people)
    sizes = rng.integers(*{"small": (2, 5), "large": (5, 21)}[families], people)
    family = np.arange(people).repeat(sizes)[: people * 7 // 10]
    return np.concatenate([family, family[-1] + 1 + np.arange(people - len(family))])


def ancestries(count, kind, rng):
    """The shares of three populations in each family."""
    if kind == "continuous":
        return rng.dirichlet((1.2, 0.6, 0.3), count)
    return np.eye(3)[rng.choice(3, count, p=(0.65, 0.25, 0.1) if kind == "discrete" else (1, 0, 0))]


def common_frequencies(count, rng, fst=0.1):
    """Populations by variants, after Balding and Nichols."""
    ancestral, scale = rng.uniform(0.05, 0.5, count), (1 - fst) / fst
    return rng.beta(scale * ancestral, scale * (1 - ancestral), (3, count))


def rare_frequencies(count, people, rng):
    """From a copy or two up to 1%. Most variants favour one population."""
    return 3 * rng.dirichlet((0.5, 0.5, 0.5), count).T * np.exp(rng.uniform(np.log(0.7 / people), np.log(0.01), count))


def inherit(frequencies, block, family, shares, rng):
    """Dosages, people by variants. Siblings inherit each block of variants whole from their parents' four haplotypes.

    Half of a block's variants take the uniform numbers of the one before, which nests their carriers and so makes LD.
    """
    count = len(block)
    leads = (np.diff(block, prepend=-1) != 0) | (rng.random(count) < 0.5)
    source = np.cumsum(leads) - 1
    chances = shares.astype(np.float32) @ frequencies.astype(np.float32)
    sizes = np.bincount(family)
    several, siblings = np.flatnonzero(sizes > 1), np.flatnonzero(sizes[family] > 1)

    def haplotypes(chances):
        return rng.random((len(chances), source[-1] + 1), np.float32).take(source, axis=1) < chances

    dosages = np.zeros((len(family), count), np.int8)
    for _parent in range(2):
        passed = haplotypes(chances)[family]
        other = haplotypes(chances[several])[np.searchsorted(several, family[siblings])]
        switched = rng.integers(0, 2, (len(siblings), block[-1] + 1), bool).take(block, axis=1)
        passed[siblings] ^= (passed[siblings] ^ other) & switched
        dosages += passed
    return dosages


def standardised(values):
    return (values - values.mean()) / (values.std() or 1)


def cases_of(log_odds, share, rng):
    shift = optimize.brentq(lambda shift: special.expit(log_odds + shift).mean() - share, -30, 30)
    return 1 * (rng.random(len(log_odds)) < special.expit(log_odds + shift))


def draw_trait(features, drivers, polygenic, rng):
    """`drivers` has a standardised value for each covariate, and `polygenic` has a variance of 1."""
    people = len(polygenic)
    mean = sum(rng.choice([-1, 1]) * rng.uniform(0.15, 0.5) * driver for driver in drivers.values())
    heritability = 0 if features["families"] == "no" else rng.uniform(0.3, 0.7)
    if features["trait"] == "binary":
        share = rng.uniform(0.012, 0.03) if features["disease"] == "rare" else rng.uniform(0.1, 0.5)
        # The logistic law has a variance of π²/3.
        return cases_of(mean + np.pi * np.sqrt(heritability / (1 - heritability) / 3) * polygenic, share, rng)
    noise = rng.standard_normal(people)
    if features["skew"] != "no":
        skewness = 4 * special.expit(1.5 * drivers.get(features["skew"], np.zeros(people)))
        shape = 4 / skewness**2
        noise = (rng.gamma(shape) - shape) / np.sqrt(shape)
    spread = np.exp(rng.choice([-1, 1]) * rng.uniform(0.15, 0.35) * drivers.get(features["variance"], 0))
    return mean + spread * (np.sqrt(heritability) * polygenic + np.sqrt(1 - heritability) * noise)


def lose_calls(dosages, incomplete, driver, rng):
    """Each incomplete variant loses 1 to 10% of its calls, more of them where the driver is high, or where it is low.

    The loss does not depend on the genotype, so the genes stay null.
    """
    relative = np.exp(rng.choice([-1, 1]) * np.clip(driver, -2, 2))
    chances = np.outer(relative / relative.mean(), rng.uniform(0.01, 0.1, len(incomplete))).astype(np.float32)
    lost = rng.random(chances.shape, np.float32) < chances
    dosages[:, incomplete] = np.where(lost, MISSING, dosages[:, incomplete])


def make_cohort(seed, genes=GENES):
    rng = np.random.default_rng([24, seed])
    features = choose_features(seed, rng)
    people = int(rng.integers(2000, 4001))
    family = sibships(people, features["families"], rng)
    shares = ancestries(family[-1] + 1, features["ancestry"], rng)

    spectrum = rng.choice(["rare", "mixed", "common"], genes, p=(0.45, 0.15, 0.4))
    gene_of = np.arange(genes).repeat(rng.integers(2, np.where(spectrum == "common", 8, 15)))
    is_common = rng.random(len(gene_of)) < ((spectrum == "common") + 0.3 * (spectrum == "mixed"))[gene_of]
    frequencies = np.where(
        is_common, common_frequencies(len(gene_of), rng), rare_frequencies(len(gene_of), people, rng)
    )
    tested = inherit(frequencies, gene_of, family, shares, rng)
    markers = 2000 if features["families"] == "no" else 5000
    background_frequencies = common_frequencies(markers, rng)
    background = inherit(background_frequencies, np.arange(markers), family, shares, rng)
    effects = rng.standard_normal(markers).astype(np.float32)
    polygenic = standardised(background @ effects - 2 * shares[family] @ (background_frequencies @ effects))

    table, drivers = draw_covariates(features, shares[family], rng)
    table["y"] = draw_trait(features, drivers, polygenic, rng)
    incomplete = (rng.random(genes) < 0.6) & (features["missing"] != "no")
    driver = (drivers | {"trait": standardised(table["y"].to_numpy())}).get(features["missing"], np.zeros(people))
    lose_calls(tested, np.flatnonzero(incomplete[gene_of]), driver, rng)

    # A row's p-values are nearly continuous where its carriers, and the cases expected among them, are many.
    starts = np.flatnonzero(np.diff(gene_of, prepend=-1))
    carriers = np.logical_or.reduceat(tested > 0, starts, axis=1).sum(axis=0)
    least = max(100, 10 / table["y"].mean()) if features["trait"] == "binary" else 100
    facts = {"spectrum": spectrum, "carriers": carriers, "many": carriers >= least, "incomplete": incomplete}
    return Cohort(features, table, np.hstack([tested, background]), gene_of, pd.DataFrame(facts)[carriers > 1])


def draw_covariates(features, shares, rng):
    """The table that the scan is given, and the standardised true values that the trait goes with."""
    people, foreign = len(shares), 1 - shares[:, 0]
    table = pd.DataFrame(index=pd.Index([f"p{i}" for i in range(people)], name="IID"))
    table["age"] = (55 + 8 * rng.standard_normal(people) - 4 * foreign).round(1)
    table["sex"] = rng.integers(0, 2, people)
    drivers = {"age": table["age"].to_numpy(), "sex": table["sex"].to_numpy(), "ancestry": foreign + shares[:, 2] / 2}
    components = rng.uniform(0.01, 0.05) * rng.standard_normal((people, rng.choice([2, 4, 10])))
    components[:, :2] += shares[:, 1:] @ np.linalg.qr(rng.standard_normal((2, 2)))[0]
    table[[f"PC{k + 1}" for k in range(components.shape[1])]] = components
    if features["batches"] == "yes":
        count = rng.integers(2, 6)
        batch = np.argsort(np.argsort(foreign + 0.5 * rng.standard_normal(people))) * count // people
        table["batch"] = np.array(list("ABCDE"))[batch]
        drivers["batch"] = rng.permutation(count)[batch]
    return table, {name: standardised(values) for name, values in drivers.items()}


def write_genotypes(prefix, dosages, chromosomes):
    """A PLINK fileset with the people p0, p1, … and the variants v0, v1, …"""
    people, count = dosages.shape
    properties = {
        "iid": [f"p{i}" for i in range(people)],
        "sid": [f"v{j}" for j in range(count)],
        "chromosome": np.asarray(chromosomes).astype(str),
        "bp_position": 20_000 * np.arange(1, count + 1),
        "allele_1": ["A"] * count,
        "allele_2": ["G"] * count,
    }
    to_bed(f"{prefix}.bed", dosages, properties, num_threads=1)


def scan_cohort(cohort, options=None, **cluster):
    """A row for each gene and test, with the gene's facts and the cohort's features. `options` are the scan's."""
    gene_of, markers = cohort.gene_of, cohort.dosages.shape[1] - len(cohort.gene_of)
    chromosomes = np.concatenate([1 + (2 * gene_of > gene_of[-1]), 3 + np.arange(markers) * 20 // markers])
    sets = {f"G{gene}": [f"v{j}" for j in np.flatnonzero(gene_of == gene)] for gene in cohort.genes.index}
    with tempfile.TemporaryDirectory() as folder:
        write_genotypes(prefix := Path(folder) / "cohort", cohort.dosages, chromosomes)
        model = {"pheno": cohort.people, "trait": "y", "covariates": list(cohort.people.columns.drop("y"))}
        scan = dt.scans.Regions(bfile=prefix, sets=sets, test=TESTS, **model, **options or {})
        found = dt.run(scan, **SETTINGS, **cluster)
    columns = ["unit", "test", "p", "log10_p_se", "estimator", "status", "note"]
    rows = pd.DataFrame({name: found[name].values for name in columns})
    return rows.join(cohort.genes.rename(index="G{}".format), on="unit").assign(**cohort.features)


def describe(rows):
    """The shares under each level, as multiples of nominal, among all rows and among those of many carriers."""

    def shares(p):
        return " ".join(f"{(p <= level).mean() / level:4.2f}× ({(p <= level).sum()})" for level in LEVELS)

    return (
        f"{len(rows):,} rows, {(rows['status'] != 'ok').sum()} not ok; under 0.01 and 0.001: {shares(rows['p'])}; "
        f"many carriers: {shares(rows['p'][rows['many']])}; least p {rows['p'].min():.1e}"
    )


def totals(rows):
    """Lines for each kind of trait, split by each feature of the cohorts and of the genes."""
    splits = ["test", "spectrum", "incomplete", "ancestry", "batches", "families", "missing"]
    for trait, own in rows.groupby("trait"):
        yield f"{trait}: {describe(own)}"
        for name in splits + (["disease"] if trait == "binary" else ["variance", "skew"]):
            yield from (f"  {f'{name}={value}':20} {describe(part)}" for value, part in own.groupby(name))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cohorts", type=int, default=28)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--genes", type=int, default=GENES)
    parser.add_argument("--set", nargs="+", default=[], help="keywords of the scan, as in kinship=none")
    parser.add_argument("--out", type=Path, help="a table to write all rows to")
    given = parser.parse_args()
    options, found = dict(pair.split("=", 1) for pair in given.set), []
    for seed in range(given.first, given.first + given.cohorts):
        cohort, start = make_cohort(seed, given.genes), sum(os.times()[:4])
        features = " ".join(f"{name}={value}" for name, value in cohort.features.items())
        print(f"{seed:3} {len(cohort.people)} people {features}: ", end="", flush=True)
        found.append(scan_cohort(cohort, options, workers=given.workers).assign(seed=seed))
        print(f"{describe(found[-1])}; {sum(os.times()[:4]) - start:.0f} CPU s", flush=True)
    print(*totals(rows := pd.concat(found, ignore_index=True)), sep="\n")
    if given.out:
        rows.to_csv(given.out, sep="\t", index=False)


if __name__ == "__main__":
    main()
