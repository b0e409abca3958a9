"""A strong lead in studies whose variants differ in their people, their imputation or the skewness of their scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import deeptail as dt
from tests.coalescent import coalescent_dosages
from tests.orchestrator.scans.genome.test_conditioning import common_lead, given_first, proxies_of
from tests.study_files import exact_log10_p, loaded, read, write_panel

LOCI, PEOPLE = 100, 20_000


def test_a_lead_that_is_missing_with_half_its_proxies_leaves_no_signal_to_the_others(tmp_path):
    """Two arrays are merged, and the lead has z = 35. Leaning on proxies that are missing too gave p under 1e-30."""
    pool, found = coalescent_dosages(3000, 60_000, seed=3), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        lead = rng.choice(np.flatnonzero(np.abs(pool.mean(axis=1) - 1) < 0.8))
        dosages = np.roll(pool, -lead, axis=0).T[rng.integers(3000, size=10_000)] * 1.0
        y = 0.35 * stats.zscore(dosages[:, 0]) + rng.standard_normal(10_000)
        dosages[:3000, np.append(True, rng.random(len(pool) - 1) < 0.5)] = np.nan
        found.append(dt.estimate(given_first(tmp_path, dosages, y, test="aspu")["G"].hypothesis).log10_p)
    assert min(found) > -3


def test_a_proxy_that_is_called_only_where_the_lead_is_not_is_left_out_with_a_warning(tmp_path):
    rng = np.random.default_rng(0)
    dosages = np.column_stack([common_lead(rng, PEOPLE)[:, :2], rng.binomial(2, 0.3, PEOPLE)]) * 1.0
    y = 0.35 * dosages[:, 0] + rng.standard_normal(PEOPLE)
    dosages[:6000, 0] = dosages[6000:, 1] = np.nan
    write_panel(tmp_path / "g", dosages)
    study = read(
        dt.scans.Regions(bfile=tmp_path / "g", pheno=y, trait="y", sets={"G": ["rs1", "rs2"]}, condition="rs0")
    )
    assert "leaves out 1 variant nearby, called mainly in people who lack" in study.log
    assert loaded(study)["G"].facts().lead == 2


def test_a_shuffled_burden_that_the_lead_explains_keeps_its_power_though_no_variant_is_a_proxy(tmp_path):
    rng = np.random.default_rng(1)
    lead, which = rng.random((PEOPLE, 2)) < 0.03, rng.integers(43, size=(PEOPLE, 2))
    dosages = np.column_stack([lead.sum(axis=1), *((lead & (which == k)).sum(axis=1) for k in range(30))]) * 1.0
    assert np.corrcoef(dosages.T)[0, 1:].max() ** 2 < 0.05
    burden = dosages[:, 1:].sum(axis=1)
    y = 0.5 * dosages[:, 0] + 0.3 * burden + rng.standard_normal(PEOPLE)
    expected = np.log10(sm.OLS(y, np.column_stack([np.ones(PEOPLE), dosages[:, 0], burden])).fit().pvalues[-1])
    row = given_first(tmp_path, dosages, y, test="burden", weights="unit", null="permutation")["G"]
    assert expected < -3
    assert dt.estimate(row.hypothesis).log10_p == pytest.approx(expected, abs=np.log10(2))


def scanned(folder, report, leads=(0,), people=5000, draw=common_lead, **options):
    """The rows of many loci given their `leads`. `report` gives the columns of one locus's summary statistics."""
    rng = np.random.default_rng(0)
    sumstats = pd.concat(pd.DataFrame(report(rng, draw(rng, PEOPLE) * 1.0)) for _ in range(LOCI))
    size, panel = len(sumstats) // LOCI, np.hstack([draw(rng, people) for _ in range(LOCI)]) * 1.0
    ids = list(write_panel(folder / "p", panel, chromosome=np.repeat(np.arange(LOCI) + 100, size).astype(str))["id"])
    scan = dt.scans.Genes(
        sumstats=sumstats.assign(SNP=ids, A1="A", A2="G").reset_index(drop=True),
        dialect="generic",
        ld_ref=folder / "p",
        sets={f"L{i}": ids[size * i : size * (i + 1)] for i in range(LOCI)},
        condition=[name for lead in leads for name in ids[lead::size]],
        **{"test": "sumsq", "allow_truncated": True} | options,
    )
    return list(loaded(scan).values())


def assert_no_discoveries(rows, is_biased=False):
    """A bias is the same at every locus. The null that covers it gives middling p-values, and holds only below them."""
    p = 10 ** np.array([exact_log10_p(row) for row in rows if not row.unreliable])
    assert len(p) > 0.9 * LOCI
    assert is_biased or stats.kstest(p, "uniform", alternative="greater").pvalue > 0.001
    assert (p < 0.1).sum() <= stats.binom.isf(0.001, len(p), 0.1)
    assert 1e-4 < p.min() < (0.5 if is_biased else 0.2)


def trait(rng, dosages, *z):
    return stats.zscore(dosages[:, : len(z)]) @ z / np.sqrt(PEOPLE) + rng.standard_normal(PEOPLE)


def score_tests(dosages, y):
    """Each variant's z among the people in whom it is called."""
    called = ~np.isnan(dosages).T
    r = [np.corrcoef(x[own], y[own])[0, 1] for x, own in zip(dosages.T, called, strict=True)]
    return {"Z": r * np.sqrt(called.sum(axis=1)), "N": called.sum(axis=1)}


@pytest.mark.parametrize(("early", "late"), [([0], []), ([1, 3], []), ([0, 2], [1, 4])])
def test_variants_that_some_cohorts_lack_make_no_discoveries(tmp_path, early, late):
    def report(rng, dosages):
        y = trait(rng, dosages, 20)
        dosages[: PEOPLE // 4, early] = dosages[-PEOPLE // 4 :, late] = np.nan
        return score_tests(dosages, y)

    assert_no_discoveries(scanned(tmp_path, report))


def two_leads(rng, people):
    """Their r is about 0.4, and each has proxies."""
    first = rng.random((people, 2)) < 0.3
    second = np.where(rng.random(first.shape) < 0.6, rng.random(first.shape) < 0.3, first)
    proxies = (proxy for lead in (first, second) for proxy in proxies_of(rng, lead, 0.3, [0.15, 0.3]))
    return np.column_stack([first.sum(axis=1), second.sum(axis=1), *proxies])


def test_two_leads_of_which_one_has_fewer_people_make_no_discoveries(tmp_path):
    def report(rng, dosages):
        y = trait(rng, dosages, 18, -12)
        dosages[: PEOPLE // 4, 1] = np.nan
        return score_tests(dosages, y)

    assert_no_discoveries(scanned(tmp_path, report, leads=(0, 1), draw=two_leads))


def test_missing_calls_in_the_panel_make_no_discoveries(tmp_path):
    def draw(rng, people):
        dosages = common_lead(rng, people) * 1.0
        if people < PEOPLE:
            dosages[: people // 5, [0, 1]] = dosages[-people // 10 :, 2] = np.nan
        return dosages

    assert_no_discoveries(scanned(tmp_path, lambda rng, g: score_tests(g, trait(rng, g, 20)), draw=draw))


def test_an_imputed_lead_makes_no_discoveries_of_its_typed_proxies(tmp_path):
    def report(rng, dosages):
        y, variance = trait(rng, dosages, 22), dosages[:, 0].var()
        dosages[:, 0] += rng.normal(0, np.sqrt(variance / 4), PEOPLE)
        return score_tests(dosages, y) | {"INFO": [0.8, 1, 1, 1, 1, 1]}

    assert_no_discoveries(scanned(tmp_path, report), is_biased=True)


def likelihood_ratios(dosages, y):
    """Of logistic regression, by Newton's method on the tables of genotypes."""
    x, people = np.arange(3), np.array([(dosages == copies).sum(axis=0) for copies in range(3)]).T
    cases = np.array([y @ (dosages == copies) for copies in range(3)]).T
    design, fit = np.column_stack([np.ones(3), x]), np.tile([special.logit(y.mean()), 0], (len(people), 1))

    def log_likelihood():
        return (cases * (fit @ design.T) - people * np.logaddexp(0, fit @ design.T)).sum(axis=1)

    before = log_likelihood()
    for _ in range(20):
        p = special.expit(fit @ design.T)
        curvature = np.einsum("vg,gi,gj->vij", people * p * (1 - p), design, design)
        fit += np.linalg.solve(curvature, ((cases - people * p) @ design)[..., None])[..., 0].clip(-0.5, 0.5)
    return {"BETA": fit[:, 1], "P": stats.chi2.sf(2 * (log_likelihood() - before), 1), "N": PEOPLE}


def on_commoner_haplotypes(rng, people):
    lead = rng.random((people, 2)) < 0.08
    return np.column_stack([(lead | (rng.random(lead.shape) < more)).sum(axis=1) for more in (0, 0.04, 0.1, 0.2, 0.4)])


def test_the_likelihood_ratio_of_a_large_odds_ratio_makes_no_discoveries(tmp_path):
    def report(rng, dosages):
        return likelihood_ratios(dosages, 1 * (rng.random(PEOPLE) < special.expit(-4.2 + 1.8 * dosages[:, 0])))

    assert_no_discoveries(scanned(tmp_path, report, draw=on_commoner_haplotypes), is_biased=True)


def test_a_second_signal_apart_from_the_lead_keeps_its_z_and_a_widened_row_says_so(tmp_path):
    def draw(rng, people):
        return np.insert(common_lead(rng, people), 1, rng.binomial(2, 0.3, people), axis=1)

    def report(rng, dosages):
        y = trait(rng, dosages, 20, 8)
        dosages[: PEOPLE // 4, 0] = np.nan
        return score_tests(dosages, y) | {"INFO": [0.9] + [1] * 6}

    rows = scanned(tmp_path, report, draw=draw, test="aspu")
    assert np.median([abs(row.hypothesis.z[0]) for row in rows]) == pytest.approx(8, rel=0.1)
    assert all("much widened" in row.note for row in rows)
