"""Null scans of 100,000 people under ``--null auto``, in which every rejection is false."""

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from tests.stratified_exome import cases, gene, people_table, write_genes

PEOPLE, GENES = 100_000, 800
TRAITS = {
    "1% cases": lambda risk, rng: cases(risk, 0.01, rng),
    "0.1% cases": lambda risk, rng: cases(risk, 0.001, rng),
    "10% cases": lambda risk, rng: cases(risk, 0.1, rng),
    "log-normal": lambda risk, rng: risk + rng.lognormal(size=len(risk)),
    "log-normal, wider with age": lambda risk, rng: rng.lognormal(risk / 2),
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    prefix, rng = tmp_path_factory.mktemp("exome") / "g", np.random.default_rng(0)
    table = people_table(PEOPLE, rng)
    sizes = np.ceil(rng.lognormal(np.log(15), 0.7, GENES)).astype(int)
    return prefix, table, write_genes(prefix, [gene(table["ancestry"].values, rng, size, 2000) for size in sizes])


@pytest.mark.parametrize("trait", TRAITS)
def test_p_values_are_not_too_small_with_a_strong_covariate_and_strata(cohort, client, show, trait):
    prefix, table, sets = cohort
    y = TRAITS[trait](table["risk"].values, np.random.default_rng(list(TRAITS).index(trait) + 1))
    options = {"covariates": "age", "strata": "ancestry", "test": "burden,skat,skato", "weights": "beta"}
    found = dt.run(
        dt.scans.Regions(bfile=prefix, pheno=table.assign(y=y), trait="y", sets=sets, **options), client=client
    )
    p = found["p"].to_series().groupby(found["test"].values)
    under = {level: p.agg(lambda each, level=level: (each <= level).sum()) for level in (0.05, 0.01, 0.001)}
    false = len(set(found["unit"].values[found["rejected"].sel(procedure="bonferroni").values]))
    ok, permuted = float((found["status"] == "ok").mean()), float((found["null"] == "permutation").mean())
    show(
        f"{trait}: {ok:.2%} of {3 * GENES:,} rows ok, {permuted:.1%} permuted; {false} genes past Bonferroni; "
        + "; ".join(f"p ≤ {level:g} in {n.tolist()} of {level * GENES:g} expected" for level, n in under.items())
    )
    assert ok >= 0.99
    assert false <= stats.poisson(0.05).ppf(0.99)
    for level, counts in under.items():
        assert counts.max() <= stats.binom(GENES, level).ppf(0.999)
    # A test that never rejects would pass the rest. With few cases the p-values are discrete, and so conservative.
    assert under[0.05].min() >= 0.025 * GENES
