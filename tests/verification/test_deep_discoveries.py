"""Discoveries of ``regions`` from 1e-8 to 1e-100, against the exact law of their statistics under shuffling.

Traits and dosages are whole numbers, so the law of the sums Σ x·y can be counted. All genes of a design have the same
rows of dosages, given to other people, and so share one law. The covariate, where there is one, labels two batches that
differ in the trait's mean and in allele frequencies. Given each batch's values the batches are independent, so the
exact law is the convolution of theirs.

All variants are on one chromosome, which leaves none for a mixed model. Without a covariate a gene's variants have the
same genotype counts, so the default weights are equal. With one the weights are set to 1.
"""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import deeptail as dt
from tests.null_cohorts import write_genotypes

GENES = 8
NEGLIGIBLE = 1e-150  # the product of two greater chances is still an ordinary float


class Batch(NamedTuple):
    trait: np.ndarray  # in rising order
    dosages: np.ndarray  # people by variants, in no order


def law_of_sum(values, size):
    """The sums of `size` of the whole numbers in `values`, drawn without replacement, and their chances.

    Each value is taken by a coin's toss, and the law is that given `size` heads. A table holds the chance of each
    count of heads and each Σ (value − level). Values at the present level change only the count, which is a product
    with a matrix of binomial chances. Nothing is subtracted, so the smallest chances are as accurate as the others.
    """
    low, span, heads = values.min(), np.ptp(values), np.arange(size + 1)
    table = np.zeros((size + 1, span * size + 1))  # the columns count down from 0
    table[0, 0] = 1
    for level, count in enumerate(np.bincount(values - low)):
        if level:
            table = np.array([np.roll(row, taken) for taken, row in enumerate(table)])
        chances = stats.binom.pmf(heads, count, size / len(values))
        table = linalg.toeplitz(chances * (chances > NEGLIGIBLE), np.zeros(size + 1)) @ table
        table[table < NEGLIGIBLE] = 0
    return values.max() * size - np.arange(table.shape[1]), table[size] / table[size].sum()


def law_of_table(trait, dosages):
    """The sums of each variant and their chances, by listing each table of the trait's levels by kinds of carrier."""
    levels, totals = np.unique(trait, return_counts=True)
    kinds, sizes = np.unique(dosages[dosages.any(axis=1)], axis=0, return_counts=True)
    grid = iter(np.ix_(*[np.arange(size + 1) for size in sizes for _ in levels[1:]]))
    cells = [[next(grid) for _ in levels[1:]] for _ in kinds]
    cells = [[size - sum(row), *row] for size, row in zip(sizes, cells, strict=True)]
    others = [total - sum(row[k] for row in cells) for k, total in enumerate(totals)]
    # Given the margins, a table's chance goes with 1 / Π cell!, which is 0 if a cell is negative.
    logs = -sum(special.gammaln(np.maximum(cell + 1, 0)) for row in [*cells, others] for cell in row)
    kept = logs > logs.max() + np.log(NEGLIGIBLE)
    of_kinds = [sum((level - levels[0]) * cell for level, cell in zip(levels, row, strict=True)) for row in cells]
    sums = np.column_stack([np.broadcast_to(each, logs.shape)[kept] for each in of_kinds]) @ kinds
    chances = np.exp(logs[kept] - logs.max())
    return sums + levels[0] * dosages.sum(axis=0), chances / chances.sum()


def law_of_scores(batch):
    """Outcomes by variants, and the chance of each outcome."""
    trait, dosages = batch
    present = dosages.any(axis=0)
    if present.sum() > 1:
        sums, chances = law_of_table(trait, dosages)
    else:
        x = dosages.sum(axis=1)
        values, chosen = (x, trait) if set(trait) == {0, 1} else (trait, x)
        assert set(chosen) == {0, 1}
        sums, chances = law_of_sum(values, chosen.sum())
        sums = np.outer(sums, present)
    return (sums - trait.mean() * dosages.sum(axis=0))[chances > 0], chances[chances > 0]


def exact_test(batches, test):
    """A function from the variants' scores to log10 p. Ties count as exceedances."""

    def statistic(scores):
        return scores.sum(axis=-1) ** 2 if test == "burden" else (scores**2).sum(axis=-1)

    if test == "burden":
        batches = [Batch(trait, dosages.sum(axis=1, keepdims=True)) for trait, dosages in batches]
    scores, chances = law_of_scores(batches[0])
    for more, their_chances in map(law_of_scores, batches[1:]):
        scores, chances = (scores[:, None] + more).reshape(-1, more.shape[1]), np.outer(chances, their_chances).ravel()
    values = statistic(scores[chances > NEGLIGIBLE])
    order = np.argsort(-values)
    falling, tails = -values[order], np.cumsum(chances[chances > NEGLIGIBLE][order])

    def log10_p(observed):
        count = np.searchsorted(falling, -statistic(observed) * (1 - 1e-10), side="right")
        return np.log10(tails[count - 1] if count else NEGLIGIBLE)

    return log10_p


def scores_of(batches):
    return sum((trait - trait.mean()) @ dosages for trait, dosages in batches)


def plant(batches, log10_p, depth, rng):
    """The batches with their dosages in an order whose p is a little above 10^−depth."""
    effects = rng.uniform(0.2, 1, batches[0].dosages.shape[1])
    noises = [rng.standard_normal(len(batch.trait)) for batch in batches]

    def ordered(strength):
        return [
            Batch(trait, dosages[np.argsort(strength * dosages @ effects + noise)])
            for (trait, dosages), noise in zip(batches, noises, strict=True)
        ]

    low, high = 0, 16
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if log10_p(scores_of(ordered(middle))) > -depth else (low, middle)
    return ordered(low)


def trait_of(*counts, least=0):
    return least + np.arange(len(counts)).repeat(counts)


def carriers(people, kinds, sizes):
    """So many people with each row of dosages, and the rest with none."""
    rows = np.repeat(np.array(kinds, int), sizes, axis=0)
    return np.vstack([rows, np.zeros((people - len(rows), rows.shape[1]), int)])


def linked(people, frequency, count):
    """Variants in LD and in Hardy–Weinberg equilibrium, with the same genotype counts."""
    rng = np.random.default_rng(people)
    column = np.sort(rng.binomial(2, frequency, people))
    latent = rng.standard_normal((people, 1)) + rng.standard_normal((people, count))
    return column[latent.argsort(axis=0).argsort(axis=0)]


def designs():
    """By name, the test and the batches."""
    overlapping, apart = [(1, 0), (0, 1), (1, 1)], [(1, 0), (0, 1)]
    bell, skewed = (20, 80, 200, 300, 300, 200, 80, 20), (4000, 1800, 1000, 550, 300, 170, 90, 50, 25, 10, 5)
    common, rare = trait_of(1500, 500), trait_of(7840, 160)
    rare_pair = Batch(rare, carriers(8000, overlapping, (35, 35, 8)))
    common_pair = Batch(trait_of(1600, 400), carriers(2000, overlapping, (160, 160, 80)))
    # A quantitative trait has the same spread in both batches, so that the statistic does not depend on its model.
    bells, skews = ([trait_of(*counts, least=least) for least in (0, 3)] for counts in (bell, skewed))
    diseases = trait_of(3940, 60), trait_of(3840, 160)

    def in_batches(traits, kinds, sizes):
        return [Batch(y, carriers(len(y), [kind], size)) for y, kind, size in zip(traits, kinds, sizes, strict=True)]

    return {
        "binary, common, burden": ("burden", [Batch(common, linked(2000, 0.25, 3))]),
        "binary, common, skat": ("skat", [common_pair]),
        "binary, rare, burden": ("burden", [Batch(rare, carriers(8000, np.eye(10), 9))]),
        "binary, rare, skat": ("skat", [rare_pair]),
        "quantitative, common, burden": ("burden", [Batch(bells[0], carriers(1200, np.eye(2), 180))]),
        "quantitative, common, skat": ("skat", [Batch(bells[0], carriers(1200, [(1,)], 300))]),
        "quantitative, rare, burden": ("burden", [Batch(skews[0], carriers(8000, np.eye(10), 9))]),
        "quantitative, rare, skat": ("skat", [Batch(trait_of(6400, 1440, 160, least=5), carriers(8000, apart, 36))]),
        "binary, common, burden, covariate": (
            "burden",
            [Batch(trait_of(900, 100), linked(1000, 0.3, 2)), Batch(trait_of(900, 300), linked(1200, 0.15, 2))],
        ),
        "binary, common, skat, covariate": ("skat", in_batches((common, trait_of(1800, 200)), apart, (300, 500))),
        "binary, rare, burden, covariate": ("burden", in_batches(diseases, apart, (50, 35))),
        "binary, rare, skat, covariate": ("skat", in_batches(diseases, apart, (45, 45))),
        "quantitative, common, burden, covariate": ("burden", in_batches(bells, [(1,), (1,)], (120, 300))),
        "quantitative, common, skat, covariate": ("skat", in_batches(bells, apart, (200, 300))),
        "quantitative, rare, burden, covariate": ("burden", in_batches(skews, apart, (20, 60))),
        "quantitative, rare, skat, covariate": ("skat", in_batches(skews, apart, (40, 50))),
    }


DESIGNS = designs()


def scan_design(name, folder, **cluster):
    """The design's discoveries, each with its exact log10 p."""
    test, batches = DESIGNS[name]
    rng, log10_p = np.random.default_rng(list(DESIGNS).index(name)), exact_test(batches, test)
    depths = 9.5 * (100 / 9.5) ** ((np.arange(GENES) + rng.random(GENES)) / GENES)
    genes = [plant(batches, log10_p, depth, rng) for depth in depths]
    dosages = np.hstack([np.vstack([batch.dosages for batch in gene]) for gene in genes])
    table = pd.concat([pd.DataFrame({"y": y, "batch": k}) for k, (y, _) in enumerate(batches)], ignore_index=True)
    order = rng.permutation(len(table))
    write_genotypes(folder / "cohort", dosages[order].astype(np.int8), [1] * dosages.shape[1])
    table = table.iloc[order].set_index(pd.Index([f"p{i}" for i in range(len(table))], name="IID"))
    members = np.arange(dosages.shape[1]).reshape(GENES, -1)
    sets = {f"G{number}": [f"v{j}" for j in own] for number, own in enumerate(members)}
    adjusted = {"covariates": "batch", "weights": "unit"} if len(batches) > 1 else {}
    scan = dt.scans.Regions(bfile=folder / "cohort", pheno=table, trait="y", sets=sets, test=test, **adjusted)
    found = dt.run(scan, **cluster).sel(hypothesis=list(sets))
    columns = ["unit", "log10_p", "log10_p_se", "log10_p_low", "log10_p_high", "estimator", "status"]
    rows = pd.DataFrame({column: found[column].values for column in columns})
    rows = rows.assign(design=name, exact=[log10_p(scores_of(gene)) for gene in genes])
    return rows.assign(covered=rows["exact"].between(rows["log10_p_low"] - 1e-4, rows["log10_p_high"] + 1e-4))


@pytest.fixture(scope="module")
def rows(client, tmp_path_factory):
    found = [scan_design(name, tmp_path_factory.mktemp("deep"), client=client) for name in DESIGNS]
    return pd.concat(found, ignore_index=True)


def test_the_law_of_a_sum_is_that_of_listing_every_subset():
    values = np.array([2, 2, 2, 3, 3, 5, 5, 6, 6, 6, 9])
    listed = np.array([sum(subset) for subset in combinations(values, 4)])
    sums, chances = law_of_sum(values, 4)
    np.testing.assert_allclose(chances, [(listed == each).mean() for each in sums], rtol=1e-10)


def test_the_law_of_a_sum_is_hypergeometric_far_in_the_tail():
    sums, chances = law_of_sum(trait_of(7840, 160), 90)
    assert chances[sums >= 65].sum() == pytest.approx(stats.hypergeom(8000, 160, 90).sf(64), rel=1e-8, abs=0)


@pytest.mark.parametrize("test", ["burden", "skat"])
def test_the_exact_test_of_two_batches_is_that_of_listing_every_order(test):
    first = Batch(trait_of(3, 1, 2, least=1), carriers(6, [(1, 0), (0, 1)], (2, 1)))
    second = Batch(trait_of(2, 3), carriers(5, [(1, 0), (1, 2)], (1, 2)))
    each = [(np.array(list(permutations(y))) - y.mean()) @ x for y, x in (first, second)]
    scores = (each[0][:, None] + each[1]).reshape(-1, 2)
    values = scores.sum(axis=1) ** 2 if test == "burden" else (scores**2).sum(axis=1)
    log10_p = exact_test([first, second], test)
    for index in range(0, len(scores), 4999):
        assert 10 ** log10_p(scores[index]) == pytest.approx((values >= values[index] - 1e-9).mean())


def test_the_discoveries_span_the_depths_and_are_ok(rows, show):
    for name, own in rows.groupby("design", sort=False):
        worst = (own["log10_p"] - own["exact"]).abs().max()
        methods = ", ".join(sorted(set(own["estimator"])))
        show(f"{name}: {own['covered'].sum()} of {len(own)} covered; log10 p is off by up to {worst:.2f}; {methods}")
    assert rows["exact"].between(-100, -8).sum() >= 100
    assert (rows["exact"] < -70).sum() >= 10
    assert (rows["status"] == "ok").all(), rows[rows["status"] != "ok"].to_string()


def test_a_row_without_an_error_is_exact(rows):
    wrong = rows[(rows["log10_p_se"] == 0) & ~rows["covered"]]
    assert wrong.empty, wrong.to_string()


def test_no_row_is_far_outside_its_interval_or_much_rougher_than_the_default_precision(rows):
    precision = np.maximum(0.1 / np.log(10), 0.01 * rows["exact"].abs())
    is_far = (rows["log10_p"] - rows["exact"]).abs() > 5 * rows["log10_p_se"] + 1e-4
    wrong = rows[is_far | (rows["log10_p_se"] > 1.5 * precision)]
    assert wrong.empty, wrong.to_string()


def test_intervals_cover_92_to_98_percent(rows, show):
    """Exact rows always cover, so they are left out."""
    estimated = rows[rows["log10_p_se"] > 0]
    covered, count = estimated["covered"].sum(), len(estimated)
    show(f"{covered} of {count} intervals cover; {len(rows) - count} more rows are exact")
    assert count >= 40
    missed = estimated[~estimated["covered"]].to_string()
    assert stats.binom(count, 0.92).ppf(0.005) <= covered <= stats.binom(count, 0.98).ppf(0.995), missed
