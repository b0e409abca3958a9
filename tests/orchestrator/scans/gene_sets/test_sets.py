import itertools

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail_storage.errors import InputError
from tests.design_answers import every_shuffle
from tests.orchestrator.scans.plain import assert_quadratic_form, score_test
from tests.study_files import content, loaded, read

RNG = np.random.default_rng(0)
SAMPLES, GENES = [f"s{i}" for i in range(40)], [f"g{j}" for j in range(90)]
EXPRESSION = pd.DataFrame(RNG.normal(8, 1, (90, 40)) * RNG.uniform(0.5, 2, (90, 1)), GENES, SAMPLES)
PHENO = pd.DataFrame({"y": RNG.standard_normal(40), "ill": np.arange(40) % 2, "age": RNG.normal(50, 9, 40)}, SAMPLES)
# One set has more genes than there are samples.
SETS = {"large": GENES[:70], "small": GENES[60:80], "tiny": GENES[:3], "unknown": ["x"]}


def scan(**options):
    return dt.scans.Sets(**{"expression": EXPRESSION, "pheno": PHENO, "trait": "y", "sets": SETS} | options)


@pytest.mark.parametrize("trait", ["y", "ill"])
def test_the_global_test_agrees_with_the_plain_implementation(trait):
    expression = EXPRESSION.copy()
    expression.iloc[65, 9] = np.nan
    rows = loaded(scan(expression=expression, pheno=PHENO[3:], trait=trait, covariates="age", null="normal"))
    for name in ("large", "small"):
        values = expression.loc[SETS[name], SAMPLES[3:]].T
        centred = (values - values.mean()).fillna(0).to_numpy()
        assert_quadratic_form(
            rows[name].hypothesis, *score_test(centred, PHENO[trait][3:].to_numpy(), [PHENO["age"][3:]])
        )
    assert rows["tiny"][:3] == (None, "fewer than 15 genes; lower --min-size", False)
    assert rows["unknown"].hypothesis is None


def test_the_order_of_rows_and_columns_changes_no_bit():
    twice = pd.concat([EXPRESSION, EXPRESSION[:2] + 1])
    one, other = read(scan(expression=twice)), read(scan(expression=twice.iloc[::-1, ::-1], pheno=PHENO[::-1]))
    assert content(one) == content(other)
    assert one.provenance.sources == other.provenance.sources
    assert list(one.arrays["column_size"]) == [72, 20, 5, 0]


def test_arrays_go_by_order_and_number():
    row = loaded(scan(expression=EXPRESSION.to_numpy(), pheno=PHENO["y"].to_numpy(), sets={"a": range(60, 80)}))["a"]
    assert row.hypothesis.statistic == pytest.approx(loaded(scan())["small"].hypothesis.statistic)


@pytest.mark.parametrize(
    ("members", "cause"),
    [(["G1", "G2"], "letter case"), (["g1.7", "g2.3"], "the version after the dot"), (["7157", "672"], "Entrez")],
)
def test_few_matching_members_are_explained_with_examples(members, cause):
    with pytest.raises(InputError, match=f"the sets have .*'{members[0]}'.* and it has 'g0'.*{cause}"):
        read(scan(sets={"a": members}))


def test_size_limits_that_leave_nothing_are_refused():
    with pytest.raises(InputError, match=r"they have 0 to 70 .* change --min-size \(80\)"):
        read(scan(min_size=80))


@pytest.mark.parametrize("trait", ["y", "ill"])
@pytest.mark.parametrize("name", ["large", "small", "tiny"])
def test_the_permutation_null_agrees_with_an_enumeration_within_strata(trait, name):
    pheno = PHENO[:12].assign(batch=np.arange(12) // 4)
    row = loaded(scan(pheno=pheno, trait=trait, strata="batch", min_size=1))[name]
    residuals = (pheno[trait] - pheno.groupby("batch")[trait].transform("mean")).to_numpy()
    scores = residuals[every_shuffle(pheno["batch"].to_numpy())] @ EXPRESSION.loc[SETS[name], pheno.index].T.to_numpy()
    null, found = (scores**2).sum(axis=1), dt.estimate(row.hypothesis, precision=0.01)
    assert row.facts().permuted
    assert found.log10_p == pytest.approx(np.log10(np.mean(null >= null[0] - 1e-9)), abs=4 * found.log10_p_se + 1e-9)


def test_both_nulls_show_the_same_statistic():
    for trait in ("y", "ill"):
        rows = [loaded(scan(trait=trait, covariates="age", null=null))["large"] for null in ("normal", "permutation")]
        assert rows[0].hypothesis.statistic == pytest.approx(rows[1].hypothesis.statistic)


def made_up(samples, y, skewed):
    rng = np.random.default_rng(3)
    values = rng.normal(size=(20, samples)) + rng.normal(size=samples)
    return {"expression": np.exp(1.5 * values) if skewed else values, "pheno": y, "sets": {"a": range(20)}}


@pytest.mark.parametrize(
    ("samples", "cases", "skewed", "permuted", "unreliable"),
    [(30, 3, True, 1, True), (2000, 20, True, 1, True), (12, 6, False, 1, False), (2000, 800, False, 0, False)],
)
def test_the_normal_null_is_taken_and_trusted_only_where_it_fits(samples, cases, skewed, permuted, unreliable):
    options = made_up(samples, np.arange(samples) < cases, skewed)
    auto, normal = (loaded(scan(**options, null=null))["a"] for null in ("auto", "normal"))
    assert (auto.facts().permuted, auto.unreliable, normal.unreliable) == (permuted, False, unreliable)
    assert bool(normal.note) == permuted


def test_a_covariate_of_subjects_becomes_the_strata_and_spoils_the_normal_null():
    options = {"pheno": PHENO.assign(subject=[f"p{i // 2}" for i in range(40)]), "trait": "ill"}
    assert content(read(scan(covariates="subject", **options))) == content(read(scan(strata="subject", **options)))
    assert loaded(scan(covariates="subject", null="normal", **options))["small"].unreliable


def test_six_against_six_samples_of_golub_have_the_p_of_all_924_labellings(shared):
    values, groups = (
        pd.read_csv(shared / "data/golub" / f, sep="\t", index_col=0) for f in ("expression.tsv", "groups.tsv")
    )
    groups = groups.groupby(groups.columns[0]).head(6)
    values = values.loc[~values.index.duplicated(), groups.index]
    sets = {f"set{k}": list(values.index[30 * k : 30 * k + 30]) for k in range(20)}
    rows = loaded(scan(expression=values, pheno=groups, trait=groups.columns[0], sets=sets))
    labellings = np.array([np.isin(range(12), cases) for cases in itertools.combinations(range(12), 6)]) - 0.5
    for name, genes in sets.items():
        null = ((labellings @ values.loc[genes].T.to_numpy()) ** 2).sum(axis=1)
        found = dt.estimate(rows[name].hypothesis)
        assert found.log10_p == pytest.approx(
            np.log10(np.mean(null >= null[0] - 1e-9)), abs=4 * found.log10_p_se + 1e-9
        )


@pytest.mark.parametrize("flag", ["strata", "covariates"])
def test_a_small_noisy_batch_rules_out_the_normal_null(flag):
    rng, is_noisy = np.random.default_rng(4), np.arange(600) < 29
    pheno = pd.DataFrame({"y": rng.normal(size=600) * (1 + is_noisy), "batch": 1 * is_noisy}).rename(str)
    options = made_up(600, pheno, skewed=False)
    assert not loaded(scan(**options | {"pheno": rng.normal(size=600)}))["a"].facts().permuted
    options["expression"] *= 1 + 3 * is_noisy
    assert loaded(scan(**options, **{flag: "batch"}))["a"].facts().permuted


def test_covariates_that_explain_much_of_a_set_do_not_hide_its_signal():
    rng, ill, batch = np.random.default_rng(5), np.arange(60) % 2, np.arange(60) // 30
    pheno = pd.DataFrame({"ill": ill, "batch": batch, "quality": rng.normal(size=60)}).rename(str)
    for name in ("batch", "quality"):
        values = rng.normal(size=(20, 60)) + 0.6 * ill + np.outer(np.linspace(-6, 6, 20), pheno[name])
        options = {"expression": values, "pheno": pheno, "trait": "ill", "covariates": name, "sets": {"a": range(20)}}
        for null in ("auto", "permutation"):
            assert dt.estimate(loaded(scan(**options, null=null))["a"].hypothesis).log10_p < -5
