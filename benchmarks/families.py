"""How far the default mixed model, and ``--pred``, restore calibration among relatives.

    python -m benchmarks.families

4,000 people on 12 chromosomes, of which the last four have no effect on any trait. Those are scanned, in sets of five
common or ten rare variants. Each of ten traits has a heritability of 0.5, and as a disease it has 10% cases. The
predictions are made as in REGENIE's step 1, though not by it: ridge regression on the other chromosomes' common
variants, out of five folds, and for a disease a logistic fit to that. The mixed model has the same variants.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

import deeptail as dt
from tests.biobank import write_predictions
from tests.study_files import write_panel

PEOPLE, TRAITS, CHROMOSOMES, CAUSAL, COMMON, RARE = 4000, 10, 12, 8, 250, 500


def chromosome(rng, family, frequencies):
    """The children of each family's two parents, with about one crossover in each meiosis."""
    parents = rng.random((family.max() + 1, 2, 2, len(frequencies)), np.float32) < frequencies
    crossings = rng.random((len(family), 2, len(frequencies)), np.float32) < 1 / len(frequencies)
    strand = (np.cumsum(crossings, axis=2) + rng.integers(2, size=(len(family), 2, 1))) % 2 == 1
    return np.where(strand, parents[family, :, 1], parents[family, :, 0]).sum(axis=1).astype(np.float32)


def out_of_fold(kernel, y, folds):
    predicted = np.empty_like(y)
    for fold in range(folds.max() + 1):
        own, rest = folds == fold, folds != fold
        weights = linalg.solve(kernel[np.ix_(rest, rest)] + np.eye(rest.sum()), y[rest], assume_a="pos")
        predicted[own] = kernel[np.ix_(own, rest)] @ weights
    return predicted


def rescale(predicted, y):
    """By one coefficient: in standard deviations of the trait, or in log odds."""
    if len(set(y)) > 2:
        return predicted * (predicted @ stats.zscore(y)) / (predicted @ predicted)
    x, fit = np.column_stack([np.ones(len(y)), predicted]), np.zeros(2)
    for _ in range(20):
        means = special.expit(x @ fit)
        fit += np.linalg.solve((x.T * means * (1 - means)) @ x, (y - means) @ x)
    return fit[1] * predicted


def write_study(folder, family, shared, rng):
    """`shared` is the part of the variance that a family's common environment makes."""
    is_common = rng.permutation(COMMON + RARE) < COMMON
    draws = [np.where(is_common, rng.uniform(0.1, 0.5, len(is_common)), 0.003) for _ in range(CHROMOSOMES)]
    dosages = [chromosome(rng, family, frequencies) for frequencies in draws]
    common = [stats.zscore(own[:, is_common]) for own in dosages]
    genetic = np.hstack(common[:CAUSAL]) @ rng.standard_normal((CAUSAL * COMMON, TRAITS))
    y = 0.5**0.5 * stats.zscore(genetic) + shared**0.5 * rng.standard_normal((PEOPLE, TRAITS))[family]
    y += (0.5 - shared) ** 0.5 * rng.standard_normal(y.shape)
    names = [f"{kind}{number}" for kind in "QB" for number in range(TRAITS)]
    table = pd.DataFrame(np.hstack([y, y > special.ndtri(0.9)]), [f"p{i}" for i in range(PEOPLE)], names)
    whole, folds, predicted = np.hstack(common), rng.permutation(PEOPLE) % 5, {name: {} for name in names}
    gram = whole @ whole.T
    for number in range(CAUSAL, CHROMOSOMES):
        kernel = (gram - common[number] @ common[number].T) / whole.shape[1]
        for name, own in zip(names, out_of_fold(kernel, stats.zscore(table.to_numpy()), folds).T, strict=True):
            predicted[name][number + 1] = rescale(own, table[name].to_numpy())
    on = np.repeat(np.arange(CHROMOSOMES) + 1, len(is_common))
    ids = write_panel(folder / "g", np.hstack(dosages), chromosome=on.astype(str))["id"].to_numpy()[on > CAUSAL]
    kinds = {
        "common": (np.tile(is_common, CHROMOSOMES - CAUSAL), 5),
        "rare": (~np.tile(is_common, CHROMOSOMES - CAUSAL), 10),
    }
    sets = {
        f"{kind}{i}": own
        for kind, (marked, size) in kinds.items()
        for i, own in enumerate(ids[marked].reshape(-1, size))
    }
    pred = write_predictions(folder, "0_" + table.index, predicted)
    return {"bfile": folder / "g", "pheno": table.rename_axis("IID"), "trait": names, "sets": sets}, pred


def false_rates(options):
    """For each kind of trait, the share of null rows under 0.01."""
    found = dt.run(dt.scans.Regions(**options, test="burden,skat"), procedures="bonferroni")
    rows = found[["p", "trait"]].to_dataframe()
    return (rows["p"] < 0.01).groupby(rows["trait"].str[0]).mean()[["Q", "B"]].tolist()


def main():
    rng, people = np.random.default_rng(0), np.arange(PEOPLE)
    designs = {
        "Unrelated": (people, 0),
        "A fifth have a sibling": (np.where(people < PEOPLE // 5, people // 2, people), 0),
        "Pairs of siblings": (people // 2, 0),
        "Sibships of five": (people // 5, 0),
        "The same, with 20% of the variance from a shared home": (people // 5, 0.2),
    }
    columns = [f"{kind}, {way}" for kind in ("Quantitative", "Disease") for way in ("ignored", "default", "`--pred`")]
    print(f"| People | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, (family, shared) in designs.items():
        with tempfile.TemporaryDirectory() as scratch:
            options, pred = write_study(Path(scratch), family, shared, rng)
            ways = {"kinship": "none"}, {}, {"pred": pred}
            rates = np.column_stack([false_rates(options | way) for way in ways]).ravel()
        print(f"| {name} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)


if __name__ == "__main__":
    main()
