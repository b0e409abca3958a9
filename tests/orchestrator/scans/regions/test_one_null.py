"""The default null where people are not exchangeable, against exact values and models that know the truth."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special, stats

import deeptail as dt
from deeptail_estimators.regression.fitting import fit_null
from deeptail_estimators.regression.scores import Scorer, fills_of
from deeptail_storage.errors import InputError
from tests.orchestrator.engine.driver.support import stopping_after_one_batch, table
from tests.sibships import exact_p, polygenic, sibships
from tests.study_files import loaded, read, write_panel

# Half of a factor of two, so that a p-value which passes would fail if it were doubled or halved.
TOLERANCE = math.log10(2) / 2


def scan(folder, dosages, y, covariates=None, size=None, **options):
    """Each `size` variants make a row, which is a burden unless the options say otherwise."""
    write_panel(folder / "g", dosages)
    pheno = pd.DataFrame({"IID": [f"p{i}" for i in range(len(y))], "y": y, **(covariates or {})})
    usual = {"covariates": list(covariates or []) or None, "test": "burden", "weights": "unit"}
    files = {"bfile": folder / "g", "pheno": pheno, "trait": "y"}
    rows = np.arange(dosages.shape[1]).reshape(-1, size or dosages.shape[1])
    sets = {f"G{number:03}": [f"rs{j}" for j in row] for number, row in enumerate(rows)}
    return dt.scans.Regions(**files | usual | options, sets=sets)


def log10_p(found, **options):
    return np.array([dt.estimate(row.hypothesis, **options).log10_p for row in loaded(found).values()])


def assert_near(found, expected):
    (row,) = loaded(found).values()
    estimate = dt.estimate(row.hypothesis, precision=0.05)
    assert estimate.log10_p == pytest.approx(expected, abs=TOLERANCE)


def z_of(log10_p):
    return -special.ndtri(10**log10_p / 2)


def log10_p_of_t(y, *columns):
    return math.log10(sm.OLS(y, np.column_stack([np.ones(len(y)), *columns])).fit().pvalues[-1])


def log10_p_of_shuffles(x, y):
    """Of the cases' count of alleles, by convolving the laws of their homozygotes and their heterozygotes."""
    people, cases, (ones, twos) = len(y), int(y.sum()), ((x == copies).sum() for copies in (1, 2))
    two, one = np.ogrid[: min(twos, cases) + 1, : min(ones, cases) + 1]

    def ways(n, k):
        return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(np.maximum(n - k + 1, 0))

    rest = cases - one - two
    chances = ways(twos, two) + ways(ones, one) + ways(people - ones - twos, np.abs(rest)) - ways(people, cases)
    mean = x.sum() * cases / people
    return special.logsumexp(chances[(abs(2 * two + one - mean) >= abs(x @ y - mean) - 1e-9) & (rest >= 0)]) / np.log(
        10
    )


def ancestries(rng, people):
    """A fifth are of the second ancestry, which the first of three principal components shows."""
    minority = np.arange(people) < people // 5
    components = rng.standard_normal((3, people)) + np.outer([12, 0, 0], minority)
    return minority, {f"PC{number}": values for number, values in enumerate(components, 1)}


def test_a_variance_that_goes_with_ancestry_gives_the_test_that_knows_it(tmp_path):
    rng = np.random.default_rng(0)
    minority, components = ancestries(rng, 3000)
    x, spread = rng.binomial(2, np.where(minority, 0.4, 0.05)[:, None], (3000, 60)), np.where(minority, 3.0, 1.0)
    y = spread * rng.standard_normal(3000)
    design = np.column_stack([np.ones(3000), minority, *components.values()])
    known = np.abs([sm.WLS(y, np.column_stack([design, own]), spread**-2).fit().tvalues[-1] for own in x.T])
    found = z_of(log10_p(scan(tmp_path, x, y, components, 1)))
    assert np.sqrt(np.mean((found - known) ** 2)) < 0.2
    assert found @ found / (known @ known) == pytest.approx(1, abs=0.15)
    equal = z_of(log10_p(scan(tmp_path, x, y, components, 1, null="normal", variance="equal")))
    assert equal @ equal > stats.chi2(len(equal)).ppf(0.999)


@pytest.mark.parametrize("frequency", [0.004, 0.3])
def test_calls_that_are_missing_in_cases_make_no_signal(tmp_path, frequency):
    rng, y, genes = np.random.default_rng(0), 1.0 * (np.arange(3000) < 600), 60
    x = rng.binomial(2, frequency, (3000, 15 * genes)).astype(float)
    x[rng.random(x.shape) < np.where(y, 0.3, 0.01)[:, None]] = np.nan
    p = 10 ** log10_p(scan(tmp_path, x, y, size=15), estimator="mc", draws=300)
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert (p < 0.05).sum() <= stats.binom(genes, 0.05).ppf(0.999)


@pytest.mark.parametrize(("frequency", "odds"), [(0.01, 3.5), (0.3, 1.45)])
def test_a_variant_with_such_calls_has_the_p_value_of_those_who_are_called(tmp_path, frequency, odds):
    rng, y = np.random.default_rng(0), 1.0 * (np.arange(4000) < 800)
    x = rng.binomial(2, special.expit(special.logit(frequency) + math.log(odds) * y)).astype(float)
    called = rng.random(4000) > np.where(y, 0.1, 0.01)
    expected = log10_p_of_shuffles(x[called], y[called])
    assert expected < -3
    assert_near(scan(tmp_path, np.where(called, x, np.nan)[:, None], y), expected)


@pytest.mark.parametrize(
    ("cases", "called", "carriers", "ill"),
    [(2000, 1000, 20, 18), (2000, 200, 100, 27), (400, 200, 40, 15), (1000, 10, 100, 7)],
)
def test_a_variant_that_many_cases_lack_has_the_exact_p_among_the_called(tmp_path, cases, called, carriers, ill):
    y, x = 1.0 * (np.arange(4000) < cases), np.zeros(4000)
    x[called:cases], x[:ill], x[cases : cases + carriers - ill] = np.nan, 1, 1
    expected = log10_p_of_shuffles(x[~np.isnan(x)], y[~np.isnan(x)])
    assert log10_p(scan(tmp_path, x[:, None], y)) == pytest.approx([expected], abs=1e-6)


def test_a_common_variant_that_everybody_has_does_not_hide_one_that_cases_lack(tmp_path):
    y, x = 1.0 * (np.arange(2000) < 1000), np.zeros((2000, 2))
    x[:8, 0], x[100:1000, 0], x[::8, 1] = 1, np.nan, 1
    alone = math.log10(stats.hypergeom.sf(7, 1100, 100, 8))
    assert_near(scan(tmp_path, x, y, test="skat", weights="standardised"), alone)


def test_matched_sets_whose_case_is_uncalled_count_for_nothing(tmp_path):
    y, x = 1.0 * (np.arange(2000) % 10 == 0), np.zeros((200, 10))
    x[:10, 0], x[10:12, 1], x[12:32, 1], x[12:32, 0] = 1, 1, 1, np.nan
    found = scan(tmp_path, x.reshape(-1, 1), y, {"set": [f"s{i // 10}" for i in range(2000)]}, strata="set")
    assert log10_p(found) == pytest.approx([math.log10(stats.binom.sf(9, 12, 0.1))], abs=1e-6)


def test_uncalled_controls_make_no_signal_in_matched_sets(tmp_path):
    rng, y = np.random.default_rng(0), 1.0 * (np.arange(3000) % 20 < 2)
    x = rng.binomial(2, 0.2, (3000, 150)).astype(float)
    x[(y == 0) & (rng.random(3000) < 0.5)] = np.nan
    found = scan(tmp_path, x, y, {"site": [f"s{i // 20}" for i in range(3000)]}, 1, strata="site")
    z = z_of(log10_p(found, estimator="mc", draws=500))
    assert stats.chi2(len(z)).ppf(0.001) < z @ z < stats.chi2(len(z)).ppf(0.999)


def test_missing_calls_cost_no_power_where_a_covariate_explains_the_variant(tmp_path):
    rng = np.random.default_rng(0)
    lead = rng.binomial(2, 0.3, 3000)
    x = np.where(rng.random(3000) < 0.1, rng.binomial(2, 0.3, 3000), lead).astype(float)
    y, called = 0.45 * x + rng.standard_normal(3000), rng.random(3000) > 0.1
    expected = log10_p_of_t(y[called], lead[called], x[called])
    assert expected < -6
    found = scan(tmp_path, np.where(called, x, np.nan)[:, None], y, {"lead": lead}, variance="equal")
    assert_near(found, expected)


def test_a_small_group_is_shuffled_on_its_own(tmp_path):
    rng, is_few = np.random.default_rng(0), np.arange(4000) < 60
    covariates = {"group": np.where(is_few, "a", "b"), **{f"PC{k}": rng.standard_normal(4000) for k in range(10)}}
    strata = read(
        scan(tmp_path, rng.binomial(2, 0.3, (4000, 1)), rng.standard_normal(4000), covariates)
    ).data.fit.strata
    assert ((strata == strata[0]) == is_few).all()


def test_relatives_are_looked_for_beside_many_strata(tmp_path):
    rng = np.random.default_rng(0)
    dosages, chromosomes, _ = sibships(rng, 240, 6, 3, 400)
    write_panel(tmp_path / "all", dosages.T, chromosome=(chromosomes + 1).astype(str))
    y, sites = polygenic(rng, dosages[chromosomes > 0], 0.8), {"site": [f"s{i // 12}" for i in range(1440)]}
    found = scan(tmp_path, dosages[:150].T, y, sites, 1, strata="site")
    found.bfile = tmp_path / "all"
    z = z_of(log10_p(found, estimator="mc", draws=500))
    assert z @ z < stats.chi2(len(z)).ppf(0.999)


@pytest.mark.parametrize("listed", [False, True], ids=["dense", "listed"])
def test_scores_are_those_of_least_squares_among_the_called(listed):
    rng = np.random.default_rng(0)
    covariates = np.column_stack([np.ones(2000), rng.standard_normal((2000, 2))])
    y = covariates @ [0, 1, -1] + rng.standard_normal(2000)
    x = rng.binomial(2, special.expit(np.array([[-4.5], [-4.5], [-1], [-1]]) + covariates[:, 1] / 2)).astype(float)
    x[rng.random(x.shape) < special.expit(2 * y - 4)] = np.nan
    fit = fit_null(y, np.linalg.qr(covariates)[0], np.zeros(2000, int), binary=False)
    scorer, fills = Scorer(np.ones(2000, bool), fit), fills_of(np.nanmean(x, axis=1))
    sums = scorer.of_carriers(sparse.csr_array(x), fills) if listed else scorer.of_blocks([x.copy()], fills)[0]
    scale = math.sqrt(sm.OLS(y, covariates).fit().scale)
    expected = [
        own[called] @ sm.OLS(y[called], covariates[called]).fit().resid / scale
        for own, called in zip(x, ~np.isnan(x), strict=True)
    ]
    assert scorer.singles(sums, fills, lambda row: np.flatnonzero(np.isnan(x[row]))).scores == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("trait", ["disease", "skewed"])
def test_carriers_of_one_ancestry_are_tested_as_with_strata(tmp_path, trait):
    rng = np.random.default_rng(0)
    minority, components = ancestries(rng, 4000)
    x = rng.binomial(1, 0.04 * minority[:, None], (4000, 48))
    risk = x.sum(axis=1) - 1.92 * minority
    traits = {
        "disease": 1.0 * (rng.random(4000) < special.expit(0.7 * risk - 1.5)),
        "skewed": 0.3 * risk + rng.gamma(3, size=4000) / 3**0.5,
    }
    told = scan(tmp_path, x, traits[trait], components | {"ancestry": 1 * minority}, 8, strata="ancestry")
    told.covariates = list(components)
    # The two designs have other clusters, which moves each gene by chance, so six genes are averaged.
    expected = log10_p(told).mean()
    assert expected < -4
    assert log10_p(scan(tmp_path, x, traits[trait], components, 8)).mean() == pytest.approx(expected, abs=TOLERANCE)


def common_variant(people, cases, z):
    """The cases have enough of its alleles for about this `z`."""
    y = 1.0 * (np.arange(people) < cases)
    shift = z * math.sqrt(0.42 / (cases * (1 - cases / people))) / 2
    ranks = np.where(y, np.arange(people) / cases, (np.arange(people) - cases) / (people - cases)) + 1e-9
    return stats.binom(2, 0.3 + shift * (y - y.mean())).ppf(ranks), y


@pytest.mark.parametrize("estimator", ["auto", "auto:exact=false"])
def test_the_far_tail_of_a_common_variant_is_that_of_the_exact_convolution(tmp_path, client, estimator):
    x, y = common_variant(4000, 200, 14)
    expected = log10_p_of_shuffles(x, y)
    row = dt.run(scan(tmp_path, x[:, None], y), client=client, estimator=estimator).isel(hypothesis=0)
    assert float(row["log10_p"]) == pytest.approx(expected, abs=3.5 * float(row["log10_p_se"]) + 1e-6)
    assert row["log10_p_se"] < 0.011 * -expected
    (normal,) = log10_p(scan(tmp_path, x[:, None], y, null="normal"))
    assert normal < expected - 2


def test_a_tighter_precision_shuffles_a_finished_row_that_took_the_normal_law(tmp_path, client):
    x, y = common_variant(5000, 2500, 2.5)
    found, expected = scan(tmp_path, x[:, None], y), log10_p_of_shuffles(x, y)
    first = dt.run(found, out=tmp_path / "out", client=client).isel(hypothesis=0)
    assert (first["null"], first["draws"]) == ("normal", 0)
    assert float(first["log10_p"]) == pytest.approx(expected, abs=2 * float(first["log10_p_se"]))
    assert first["log10_p_se"] > 0.04 / math.log(10)
    later = dt.run(found, out=tmp_path / "out", client=client, precision=0.04).isel(hypothesis=0)
    assert (later["null"], later["status"]) == ("permutation", "ok")
    assert later["log10_p_se"] <= 0.04 / math.log(10)
    assert float(later["log10_p"]) == pytest.approx(expected, abs=3.5 * float(later["log10_p_se"]) + 1e-6)


@pytest.mark.parametrize("null", ["auto", "permutation"])
def test_a_set_beside_a_numeric_covariate_has_the_p_value_of_normal_theory(null):
    """Its genes are multiples of one, so that the t-test is exact."""
    rng = np.random.default_rng(0)
    age, own, noise = rng.standard_normal((3, 400))
    gene, y = 2 * age + own, age + 0.4 * own + noise
    pheno, expected = pd.DataFrame({"y": y, "age": age}).rename(str), log10_p_of_t(y, age, gene)
    options = {"trait": "y", "covariates": "age", "sets": {"a": range(15)}, "null": null}
    assert expected < -10
    assert_near(dt.scans.Sets(expression=np.outer(np.arange(1, 16), gene), pheno=pheno, **options), expected)


@pytest.mark.parametrize("test", ["burden", "skat"])
def test_a_proxy_of_a_conditioned_variant_keeps_its_power_when_shuffled(tmp_path, test):
    rng = np.random.default_rng(0)
    haplotypes = rng.random((2, 2000)) < 0.3
    lead = haplotypes.sum(axis=0)
    proxy = np.where(rng.random((2, 2000)) < 0.2, rng.random((2, 2000)) < 0.3, haplotypes).sum(axis=0)
    y = 0.5 * lead + 0.33 * proxy + rng.standard_normal(2000)
    expected = log10_p_of_t(y, lead, proxy)
    assert expected < -5
    found = scan(tmp_path, np.column_stack([lead, proxy]), y, condition="rs0", null="permutation", test=test)
    assert_near(found, expected)


def test_aspu_of_rare_variants_is_that_of_plain_shuffles(tmp_path, client):
    rng, y = np.random.default_rng(0), 1.0 * (np.arange(1000) < 50)
    x = rng.binomial(1, 0.008 + 0.015 * np.outer(y, np.arange(5) < 2))
    scores = (np.vstack([y, rng.permuted(np.tile(y, (20_000, 1)), axis=1)]) - y.mean()) @ x / x.std(axis=0)
    powered = [abs((scores**power).sum(axis=1)) for power in (1, 2)] + [abs(scores).max(axis=1)]
    least = stats.rankdata(-np.round(powered, 9), "max", axis=1).min(axis=0)
    hits = np.sum(least <= least[0])
    assert hits > 50
    found = scan(tmp_path, x, y, test="aspu", powers="1,2,inf", weights="standardised")
    row = dt.run(found, client=client, precision=0.05).isel(hypothesis=0)
    assert (row["status"], row["null"]) == ("ok", "permutation")
    error = math.hypot(float(row["log10_p_se"]), hits**-0.5 / math.log(10))
    assert float(row["log10_p"]) == pytest.approx(math.log10(hits / len(least)), abs=3.5 * error)


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    """The trait comes from the first three chromosomes. The fourth, which is also a file of its own, is tested."""
    folder, rng, people = tmp_path_factory.mktemp("families"), np.random.default_rng(0), 400
    dosages, numbers, _ = sibships(rng, 40, 10, 4, 300, rng.uniform(0.2, 0.4, 1200))
    y, labels = polygenic(rng, dosages[:900], 0.7), (numbers + 1).astype(str)
    variants = write_panel(folder / "all", dosages.T, chromosome=labels)[900:]
    write_panel(folder / "exome", dosages[900:].T, chromosome=labels[900:], sid=variants["id"].tolist())
    standard = stats.zscore(dosages[:900].astype(float), axis=1)
    np.savetxt(folder / "k.cXX.txt", kinship := standard.T @ standard / 900)
    projection, tested = exact_p(0.7 * kinship + 0.3 * np.eye(people), np.ones((people, 1))), dosages[900::5]
    z = abs(tested @ projection @ y) / np.sqrt(((tested @ projection) * tested).sum(axis=1))
    sets = {f"G{j:04}": [f"rs{j}"] for j in range(900, 1200, 5)}
    options = {"bfile": folder / "all", "pheno": y, "trait": "y", "sets": sets, "test": "burden"}
    return SimpleNamespace(folder=folder, z=z, scan=lambda **changes: dt.scans.Regions(**options | changes))


@pytest.mark.parametrize("source", ["auto", "file", "genotypes"])
def test_each_source_of_kinship_gives_the_mixed_model_that_knows_the_truth(families, source):
    exome, folder = {"bfile": families.folder / "exome"}, families.folder
    options = {
        "file": exome | {"kinship": folder / "k.cXX.txt"},
        "genotypes": exome | {"kinship_genotypes": folder / "all"},
    }
    study = read(families.scan(**options.get(source, {})))
    found, known = z_of(log10_p(study, precision=0.05)), families.z
    assert "heritability of 0." in study.log
    assert np.sqrt(np.mean((found - known) ** 2)) < 0.25
    assert found @ found / (known @ known) == pytest.approx(1, abs=0.2)


def test_strong_loci_in_unrelated_people_lose_no_power_to_the_mixed_model(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, (1500, 1230))
    y = 1.0 * (rng.random(1500) < special.expit(0.5 * (x[:, :30] - 0.6).sum(axis=1)))
    write_panel(tmp_path / "all", x, chromosome=np.repeat(["1", "2", "3"], [30, 600, 600]))
    studies = [read(scan(tmp_path, x[:, :30], y, size=1, bfile=tmp_path / "all", kinship=k)) for k in ("auto", "none")]
    assert "heritability" in studies[0].log
    assert log10_p(studies[0]).mean() == pytest.approx(log10_p(studies[1]).mean(), rel=0.03)


def test_those_families_need_it(families):
    found = z_of(log10_p(families.scan(kinship="none", null="normal")))
    assert found @ found > 1.5 * families.z @ families.z


def test_one_line_says_where_relatives_cannot_be_looked_for(families):
    lines = read(families.scan(bfile=families.folder / "exome")).provenance.log
    (line,) = (line for line in lines if "--kinship" in line)
    assert line.startswith("Relatives were not looked for")
    assert "--kinship-genotypes" in line
    assert "--kinship" not in read(families.scan(bfile=families.folder / "exome", kinship="none")).log


FEW = {"sets": {f"G{j:04}": [f"rs{j}", f"rs{j + 1}"] for j in (0, 30, 900, 930)}, "test": "burden,skat"}


@pytest.fixture(scope="module")
def whole(families, client):
    dt.run(families.scan(**FEW, null="permutation"), out=families.folder / "whole", client=client)
    return families.folder / "whole"


@pytest.mark.parametrize("part", [{"chr": 4}, {"only": "G0900,G0930"}])
def test_a_part_has_the_model_of_the_whole_scan(families, part):
    every, own = (loaded(families.scan(**FEW, **options)) for options in ({}, part))
    assert len(own) == 4
    for name, row in own.items():
        assert dt.estimate(row.hypothesis).log10_p == dt.estimate(every[name].hypothesis).log10_p


def test_parts_merge_only_if_their_models_agree(families, client, tmp_path):
    for name, options in {
        "1": {"chr": 1},
        "4": {"chr": 4},
        "alone": {"chr": 4, "bfile": families.folder / "exome"},
    }.items():
        dt.run(families.scan(**FEW, **options), out=tmp_path / name, client=client)
    assert dt.merge([tmp_path / "1", tmp_path / "4"], out=tmp_path / "both", client=client).sizes["hypothesis"] == 8
    with pytest.raises(InputError, match="differ in the mixed model of y"):
        dt.merge([tmp_path / "1", tmp_path / "alone"], out=tmp_path / "neither", client=client)


def test_a_stopped_scan_with_kinship_resumes_to_the_same_bytes(families, whole, client, tmp_path):
    same = families.scan(**FEW, null="permutation")
    for _ in range(2):
        with stopping_after_one_batch():
            assert dt.run(same, out=tmp_path, client=client).provisional
    dt.run(same, out=tmp_path, client=client)
    assert table(tmp_path) == table(whole)


@pytest.mark.parametrize(
    ("matrix", "message"), [(np.eye(399), "399 values for 400 people"), (1 - np.eye(400), "no covariance")]
)
def test_a_bad_file_of_kinship_is_refused_before_any_simulation(families, client, tmp_path, matrix, message):
    np.savetxt(tmp_path / "k.txt", matrix, "%g")
    with pytest.raises(InputError, match=message):
        dt.run(families.scan(kinship=tmp_path / "k.txt"), out=tmp_path / "out", client=client)
    assert not list(tmp_path.glob("out/checkpoints/*"))


def test_genotypes_of_other_people_and_two_sources_of_kinship_are_refused(families, tmp_path):
    write_panel(tmp_path / "other", np.eye(5), iid=list("abcde"))
    with pytest.raises(InputError, match="no sample is shared"):
        read(families.scan(kinship_genotypes=tmp_path / "other"))
    with pytest.raises(InputError, match="give one of them"):
        read(families.scan(kinship_genotypes=families.folder / "all", kinship=families.folder / "k.cXX.txt"))


def test_the_methods_name_what_was_fitted(whole, client, tmp_path):
    def methods(run):
        return " ".join((run / "report.html").read_text().split())

    assert "Kinship from 1,200 common variants gave a heritability of 0." in methods(whole)
    rng = np.random.default_rng(0)
    minority, components = ancestries(rng, 1500)
    y = np.where(minority, 3, 1) * rng.standard_normal(1500)
    dt.run(scan(tmp_path, rng.binomial(2, 0.3, (1500, 2)), y, components), out=tmp_path / "out", client=client)
    for words in ("within clusters of like covariates", "weighted by the inverse of a variance"):
        assert words in methods(tmp_path / "out")
        assert words not in methods(whole)
    assert "heritability" not in methods(tmp_path / "out")
