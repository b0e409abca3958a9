"""What is left given a lead variant: nothing where it is the only cause, and the second signal where there is one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import deeptail as dt
from deeptail_storage.errors import InputError
from tests import biobank
from tests.orchestrator.scans.genome.test_following_up import covariates_of
from tests.orchestrator.scans.genome.test_parts import genes, regions
from tests.orchestrator.scans.plain import assert_quadratic_form, score_test
from tests.study_files import NORMAL_NULL, exact_log10_p, loaded, read, write_panel


def proxies_of(rng, haplotypes, frequency, errors):
    """Each copies the lead's haplotypes but for this share of them."""
    redrawn = (rng.random((2, *haplotypes.shape)) < [[[error]], [[frequency]]] for error in errors)
    return [np.where(lost, fresh, haplotypes).sum(axis=1) for lost, fresh in redrawn]


def given_first(folder, dosages, y, sets=None, **options):
    write_panel(folder / "g", dosages)
    sets = sets or {"G": [f"rs{j}" for j in range(dosages.shape[1])]}
    return loaded(dt.scans.Regions(bfile=folder / "g", pheno=y, trait="y", sets=sets, condition="rs0", **options))


@pytest.mark.parametrize("trait", ["height", "disease"])
def test_conditioning_on_genotypes_is_the_score_test_with_them_as_covariates(cohort, fully_called, trait):
    options, values = {"trait": trait, "condition": "rs4,rs40", "weights": "unit", **NORMAL_NULL}, fully_called.dosages
    assert np.isnan(cohort.dosages[:, [4, 40]]).any()
    assert read(regions(cohort, **options)).arrays["chosen"].all()
    given = [*covariates_of(cohort), values[:, 4], values[:, 40]]
    expected = score_test(np.delete(values[:, :12], 4, axis=1), cohort.table[trait], given)
    assert_quadratic_form(loaded(regions(fully_called, **options))["G0"].hypothesis, *expected)


@pytest.mark.parametrize("missing", [0.02, 0.1])
def test_a_leads_missing_calls_leave_no_signal_to_its_proxies(tmp_path, missing):
    """The lead has z = 39. With its missing calls at the mean, the proxies would have a χ² of 30 or 150."""
    rng = np.random.default_rng(0)
    haplotypes = rng.random((30_000, 2)) < 0.3
    dosages = np.column_stack([haplotypes.sum(axis=1), *proxies_of(rng, haplotypes, 0.3, [0.06, 0.08, 0.1, 0.3])]) * 1.0
    y = 0.35 * dosages[:, 0] + rng.standard_normal(30_000)
    whole = given_first(tmp_path, dosages, y)["G"]
    dosages[rng.random(30_000) < missing, 0] = np.nan
    row = given_first(tmp_path, dosages, y)["G"]
    assert row.hypothesis.size == 4
    assert exact_log10_p(row) == pytest.approx(exact_log10_p(whole), abs=0.5)


@pytest.mark.parametrize("options", [{"test": "aspu"}, {"null": "normal"}, {}])
def test_one_case_who_differs_from_the_lead_is_no_discovery(tmp_path, options):
    rng = np.random.default_rng(0)
    dosages, y = rng.binomial(2, 0.3, (10_000, 3)) * 1.0, 1 * (np.arange(10_000) < 200)
    dosages[0, 0] = 0
    dosages[:, 1] = dosages[:, 0] + (np.arange(10_000) == 0)
    row = given_first(tmp_path, dosages, y, **options)["G"]
    assert (row.hypothesis.size, row.facts().lead) == (1, 2)


def test_a_loose_proxy_is_as_unreliable_as_the_few_people_on_whom_it_rests(tmp_path):
    rng = np.random.default_rng(0)
    haplotypes, y = rng.random((3000, 2)) < 0.08, 1 * (np.arange(3000) < 60)
    dosages = np.column_stack(
        [haplotypes.sum(axis=1), *proxies_of(rng, haplotypes, 0.08, [0.08]), rng.binomial(2, 0.08, 3000)]
    )
    rows = given_first(tmp_path, dosages * 1.0, y, {"proxy": ["rs1"], "other": ["rs2"]}, null="normal")
    assert (rows["proxy"].unreliable, rows["other"].unreliable) == (True, False)


def test_close_proxies_do_not_drown_a_second_signal_under_shuffling(tmp_path):
    rng = np.random.default_rng(4)
    haplotypes, second = rng.random((20_000, 2)) < 0.01, rng.binomial(2, 0.004, (20_000, 3))
    proxies = proxies_of(rng, haplotypes, 0, [0.03, 0.03, 0.03, 0.4])
    dosages = np.column_stack([haplotypes.sum(axis=1), second, *proxies]) * 1.0
    y = 1 * (rng.random(20_000) < special.expit(-3.6 + 2 * dosages[:, 0] + 1.8 * second.sum(axis=1)))
    ids = [f"rs{j}" for j in range(8)]
    rows = given_first(tmp_path, dosages, y, {"close": ids[:7], "none": ids[1:4]}, test="burden")
    assert dt.estimate(rows["close"].hypothesis).log10_p == dt.estimate(rows["none"].hypothesis).log10_p < -6


def test_windows_stay_where_they_are(cohort):
    plain, given = (read(regions(cohort, genes=None, window_snps=6, condition=name)) for name in (None, "rs4"))
    assert plain.arrays["name"].tolist() == given.arrays["name"].tolist()


def loci_with_one_cause(folder, draw, samples, z, *, own_panel=False):
    """The rows of 150 loci given their causes, from the p-values of linear regression and a panel of 503."""
    rng, panels, correlations = np.random.default_rng(0), [], []
    for _ in range(150):
        unit, r = stats.zscore(study := draw(rng, samples)), rng.choice([-z, z]) / np.sqrt(samples)
        y = r * unit[:, 0] + np.sqrt(1 - r * r) * rng.standard_normal(samples)
        correlations += list(stats.zscore(y) @ unit / samples)
        while not own_panel and (study := draw(rng, 503))[:, 0].sum() < 20:
            continue
        panels.append(study * 1.0)
    ids = write_panel(folder / "p", np.hstack(panels), chromosome=np.repeat(np.arange(100, 250), 6).astype(str))["id"]
    r = np.array(correlations)
    p = 2 * stats.t.sf(np.abs(r) * np.sqrt((samples - 2) / (1 - r * r)), samples - 2)
    sumstats = pd.DataFrame({"SNP": ids, "A1": "A", "A2": "G", "BETA": r, "P": p, "N": samples})
    sets = {f"L{i}": ids[6 * i : 6 * i + 6] for i in range(150)}
    options = {"sets": sets, "test": "sumsq", "condition": ids[::6], "allow_truncated": True}
    return list(loaded(dt.scans.Genes(sumstats=sumstats, ld_ref=folder / "p", **options)).values())


def common_lead(rng, people):
    haplotypes = rng.random((people, 2)) < 0.3
    return np.column_stack([haplotypes.sum(axis=1), *proxies_of(rng, haplotypes, 0.3, [0.1, 0.2, 0.3, 0.5, 0.7])])


def rare_lead(rng, people, frequency=0.022):
    """It lies on commoner haplotypes."""
    lead = rng.random((people, 2)) < frequency
    return np.column_stack(
        [(lead | (rng.random(lead.shape) < frequency * more)).sum(axis=1) for more in (0, 0.5, 1, 1, 2, 4)]
    )


@pytest.mark.parametrize(("draw", "z"), [(common_lead, 30), (rare_lead, 12)])
def test_the_error_of_another_panels_ld_makes_no_discoveries_beside_a_strong_lead(tmp_path, draw, z):
    rows = loci_with_one_cause(tmp_path, draw, 20_000, z)
    p = 10 ** np.array([exact_log10_p(row) for row in rows])
    assert not any(row.unreliable for row in rows)
    assert stats.kstest(p, "uniform", alternative="greater").pvalue > 0.001
    assert 1e-4 < p.min() < 0.2


def test_a_lead_of_which_the_panel_has_too_few_copies_is_refused(tmp_path):
    variants = write_panel(tmp_path / "p", rare_lead(np.random.default_rng(0), 503, 0.01) * 1.0)
    sumstats = pd.DataFrame({"SNP": variants["id"], "A1": "A", "A2": "G", "Z": [9, 7, 6, 6, 5, 4], "N": 20_000})
    options = {"sets": {"G": variants["id"]}, "test": "sumsq", "condition": "rs0", "allow_truncated": True}
    with pytest.raises(InputError, match="under 20 copies of the rarer allele of 'rs0'"):
        read(dt.scans.Genes(sumstats=sumstats, ld_ref=tmp_path / "p", **options))


@pytest.mark.parametrize(("z", "unreliable"), [(6, False), (16, True)])
def test_a_lead_that_explains_much_of_a_small_study_makes_its_rows_unreliable(tmp_path, z, unreliable):
    rows = loci_with_one_cause(tmp_path, common_lead, 500, z, own_panel=True)
    assert {row.unreliable for row in rows} == {unreliable}
    assert min((exact_log10_p(row) for row in rows if not row.unreliable), default=0) > -4


@pytest.mark.parametrize("people", [600, 10])
def test_conditioning_through_a_panel_is_the_formula_and_agrees_with_the_genotypes(cohort, tmp_path, people):
    values = biobank.filled(cohort.dosages[:people, :24]).round()
    write_panel(tmp_path / "few", values, bp_position=cohort.variants["position"][:24])
    sumstats = biobank.sumstats_of(cohort)[:24].assign(N=people)
    options = {"sumstats": sumstats, "ld_ref": tmp_path / "few", "test": "sumsq", "maf": 0, "condition": ["rs4"]}
    row = loaded(genes(cohort, **options))["G0"]
    varies = np.flatnonzero(values[:, :12].std(axis=0) > 0)
    ld, z, lead = np.corrcoef(values[:, varies].T), sumstats["Z"].to_numpy()[varies], list(varies).index(4)
    left, z = ld - np.outer(ld[lead], ld[lead]), z - ld[lead] * z[lead]
    kept = left.diagonal() >= 0.1
    scales = left.diagonal()[kept] ** -0.5
    assert_quadratic_form(row.hypothesis, z[kept] * scales, left[np.ix_(kept, kept)] * np.outer(scales, scales))
    assert row.facts().used == kept.sum()
    if people == 600:
        theirs = loaded(regions(cohort, trait="height", covariates=None, condition="rs4"))["G0"]
        assert exact_log10_p(row) == pytest.approx(exact_log10_p(theirs), abs=0.1)
        assert exact_log10_p(loaded(genes(cohort, **options | {"condition": None}))["G0"]) < -4 < exact_log10_p(row)


def test_a_distant_variant_conditions_nothing_and_a_bad_one_is_refused(cohort):
    plain, given = (loaded(genes(cohort, test="sumsq", condition=name)) for name in (None, "rs4"))
    assert given["G3"].hypothesis.statistic == plain["G3"].hypothesis.statistic
    sumstats = biobank.sumstats_of(cohort)
    with pytest.raises(InputError, match="no usable row for 'rs4'"):
        read(genes(cohort, sumstats=sumstats.drop(4), condition="rs4"))
    unsigned = sumstats[["SNP"]].assign(P=2 * special.ndtr(-sumstats["Z"].abs()))
    with pytest.raises(InputError, match="--condition, which needs the signs"):
        read(genes(cohort, sumstats=unsigned, test="sumsq", condition="rs4"))
