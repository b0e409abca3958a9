import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deeptail as dt
from deeptail_estimators.regression import scores as scores_module
from deeptail_storage.errors import InputError
from tests.orchestrator.scans.plain import assert_quadratic_form, score_test
from tests.study_files import NORMAL_NULL, content, linked_dosages, loaded, read, write_panel

PEOPLE = 1203
SETS = {"common": [f"rs{j}" for j in range(10)], "rare": [f"rs{j}" for j in range(10, 20)]}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    rare = np.resize([0.004, 0.996], 10)
    dosages = linked_dosages(rng, PEOPLE, 20, np.append(rng.uniform(0.1, 0.9, 10), rare))
    write_panel(folder / "called", called := dosages.copy())
    dosages[rng.random(dosages.shape) < 0.004] = np.nan
    write_panel(folder / "g", dosages)
    age, site = rng.normal(50, 10, PEOPLE), rng.choice(["north", "south", "west"], PEOPLE)
    liability = 0.05 * age + (site == "west") + rng.standard_normal(PEOPLE)
    pheno = pd.DataFrame(
        {
            "IID": [f"p{i}" for i in range(PEOPLE)],
            "y": liability,
            "ill": 1.0 * (liability > 3.3),
            "age": age,
            "site": site,
        }
    )
    for column in ("y", "ill", "age"):
        pheno.loc[rng.random(PEOPLE) < 0.03, column] = np.nan
    return SimpleNamespace(prefix=folder / "g", dosages=dosages, pheno=pheno, called=called)


def scan(cohort, **options):
    groups = {} if {"genes", "window_snps"} & options.keys() else {"sets": SETS}
    usual = {"bfile": cohort.prefix, "pheno": cohort.pheno, "trait": "y", "covariates": "age,site", **NORMAL_NULL}
    return dt.scans.Regions(**usual | groups | options)


def plain_scan(cohort, **options):
    """Of the genotypes without missing calls, which `plain` has."""
    return scan(cohort, bfile=cohort.prefix.with_name("called"), **options)


def plain(cohort, trait, name, transform=np.asarray):
    """Scores, their covariance and the dosages of the minor alleles, for the complete samples."""
    complete = cohort.pheno[[trait, "age"]].notna().all(axis=1).to_numpy()
    pheno, values = cohort.pheno[complete], cohort.called[complete][:, [int(v[2:]) for v in SETS[name]]]
    values = np.where(values.mean(axis=0) > 1, 2 - values, values)
    covariates = [pheno["age"], pheno["site"] == "north", pheno["site"] == "west"]
    return *score_test(values, transform(pheno[trait]), covariates), values


@pytest.mark.parametrize("trait", ["y", "ill"])
@pytest.mark.parametrize("weights", ["standardised", "unit", "beta"])
def test_skat_agrees_with_the_plain_implementation(cohort, trait, weights):
    for name, row in loaded(plain_scan(cohort, trait=trait, weights=weights)).items():
        scores, covariance, values = plain(cohort, trait, name)
        w = {
            "standardised": 1 / values.std(axis=0),
            "unit": np.ones(10),
            "beta": stats.beta(1, 25).pdf(values.mean(axis=0) / 2),
        }[weights]
        assert_quadratic_form(row.hypothesis, w * scores, covariance * np.outer(w, w))


@pytest.mark.parametrize("trait", ["y", "ill"])
@pytest.mark.parametrize("sparse_below", [0, 1])
def test_aspu_agrees_with_it_in_small_blocks_of_people_by_either_path(cohort, monkeypatch, trait, sparse_below):
    for name, value in {"SPARSE_BELOW": sparse_below, "_SPARSE_CELLS": 2800, "_DENSE_CELLS": 1}.items():
        monkeypatch.setattr(scores_module, name, value)
    for name, row in loaded(plain_scan(cohort, trait=trait, test="aspu")).items():
        scores, covariance, _ = plain(cohort, trait, name)
        sds = np.sqrt(covariance.diagonal())
        assert row.hypothesis.z == pytest.approx(scores / sds, abs=1e-7)
        assert row.hypothesis.ld == pytest.approx(covariance / np.outer(sds, sds), abs=1e-7)


def test_weights_change_nothing_in_aspu_but_for_a_warning(cohort):
    usual, weighted = read(scan(cohort, test="aspu")), read(scan(cohort, test="aspu", weights="beta"))
    assert weighted.provenance.settings == usual.provenance.settings
    assert "warning: --weights has no effect" in weighted.log


def test_rint_tests_the_normal_scores_of_the_ranks(cohort):
    def blom(y):
        return stats.norm.ppf((stats.rankdata(y) - 0.375) / (len(y) + 0.25))

    pheno = cohort.pheno.assign(y=np.exp(cohort.pheno["y"]))
    row = loaded(plain_scan(cohort, pheno=pheno, weights="unit", rint=True))["rare"]
    assert_quadratic_form(row.hypothesis, *plain(cohort, "y", "rare", blom)[:2])


def same_tests(one, other):
    for row, twin in zip(loaded(one).values(), loaded(other).values(), strict=True):
        assert row.hypothesis.observed == pytest.approx(twin.hypothesis.observed, rel=1e-9)
        assert row.hypothesis.eigenvalues == pytest.approx(twin.hypothesis.eigenvalues, rel=1e-9, abs=1e-6)


def test_people_without_a_phenotype_or_left_out_by_a_list_change_nothing(cohort, tmp_path):
    ids, kept = cohort.pheno["IID"], np.arange(PEOPLE) % 3 > 0
    write_panel(tmp_path / "fewer", cohort.dosages[kept], iid=ids[kept].tolist())
    (tmp_path / "remove").write_text("".join(f"f{i} p{i}\n" for i in np.flatnonzero(~kept)))
    for options in ({"pheno": cohort.pheno[kept]}, {"keep": ids[kept]}, {"remove": tmp_path / "remove"}):
        same_tests(scan(cohort, **options), scan(cohort, bfile=tmp_path / "fewer"))


def test_the_order_of_rows_and_of_covariates_changes_no_bit(cohort):
    shuffled = scan(cohort, pheno=cohort.pheno.sample(frac=1, random_state=0), covariates=["site", "age"])
    assert content(read(shuffled)) == content(read(scan(cohort)))


def test_covariates_come_from_either_table_as_labels_or_numbers_and_redundant_ones_go(cohort):
    pheno = cohort.pheno
    coded = pheno[["IID", "age"]].assign(site=pheno["site"].map({"north": 7, "south": 1, "west": 3}))
    same_tests(scan(cohort, covar=coded, covariates=None, categorical="site"), scan(cohort))
    same_tests(scan(cohort, covar=coded[["IID", "age"]]), scan(cohort))
    same_tests(
        scan(cohort, pheno=pheno["y"].to_numpy(), covar=pheno[["age", "site"]].to_numpy(), covariates=None),
        scan(cohort),
    )
    more = read(
        scan(cohort, pheno=pheno.assign(months=12 * pheno["age"] + 0.1, one=0.1), covariates="age,site,months,one")
    )
    assert "dropped as redundant: months, one" in more.log
    same_tests(more, scan(cohort))


@pytest.mark.parametrize(
    ("control", "case", "missing", "options"),
    [(1, 2, -9, {}), (1, 2, 0, {"trait_type": "binary"}), ("healthy", "asthma", "NA", {})],
)
def test_binary_traits_in_any_coding_agree_and_their_counts_are_said(cohort, control, case, missing, options):
    ill = cohort.pheno["ill"]
    recoded = cohort.pheno.assign(ill=ill.fillna(-1).map({0: control, 1: case, -1: missing}))
    built = read(scan(cohort, pheno=recoded, trait="ill", **options))
    counts = ill[cohort.pheno["age"].notna()].value_counts()
    assert f"{counts[1]} cases ({case}) and {counts[0]} controls ({control})" in built.log
    same_tests(built, scan(cohort, trait="ill"))


def test_a_site_without_cases_drops_out_of_the_scores(cohort):
    pheno = cohort.pheno.assign(ill=cohort.pheno["ill"] * (cohort.pheno["site"] != "south"))
    options = {
        "trait": "ill",
        "weights": "unit",
        "sets": {"a": ["rs0"]},
        "keep": pheno["IID"][~np.isnan(cohort.dosages[:, 0])],
    }
    same_tests(scan(cohort, pheno=pheno, **options), scan(cohort, pheno=pheno[pheno["site"] != "south"], **options))


def test_filters_use_the_analysed_samples_and_windows_hold_what_is_left(cohort):
    values = cohort.dosages[cohort.pheno[["y", "age"]].notna().all(axis=1)]
    counts = np.minimum(np.nansum(values, axis=0), np.nansum(2 - values, axis=0))
    assert list(read(scan(cohort, mac=10)).arrays["column_size"]) == [10, (counts[10:] >= 10).sum()]
    assert list(read(scan(cohort, max_maf=0.05)).arrays["column_size"]) == [0, 10]
    windows = read(scan(cohort, window_snps=4, maf=0.05)).arrays
    assert dict(zip(windows["name"], windows["column_size"], strict=True)) == {
        "1:1000-4000": 4,
        "1:5000-8000": 4,
        "1:9000-10000": 2,
    }


def test_a_variant_that_is_a_covariate_is_left_out(cohort):
    pheno = cohort.pheno.assign(lead=cohort.dosages[:, 0])
    sets = {"lead": ["rs0"], "two": ["rs0", "rs1"]}
    rows = loaded(scan(cohort, pheno=pheno, covariates="lead", test="aspu", sets=sets))
    assert rows["lead"].hypothesis is None
    assert rows["two"].hypothesis.size == 1


def test_x_counts_males_as_0_or_2_and_needs_sex_while_unplaced_variants_count_only_in_sets(tmp_path):
    rng = np.random.default_rng(0)
    dosages, sex, y = rng.integers(0, 3, (200, 5)).astype(float), rng.integers(1, 3, 200), rng.standard_normal(200)
    chromosomes, positions = ["X", "XY", "Y", "1", "1"], [10, 20, 10, 10, -9]
    write_panel(tmp_path / "g", dosages, chromosome=chromosomes, bp_position=positions, sex=sex)
    sets = {"x": ["rs0", "rs1"], "y": ["rs2"], "one": ["rs3", "rs4"]}
    options = {"bfile": tmp_path / "g", "pheno": {"y": y, "c": sex, "IID": [f"p{i}" for i in range(200)]}, "trait": "y"}

    rows = loaded(dt.scans.Regions(**options, sets=sets))
    assert [rows[name].note for name in sets] == ["X needs sex as a covariate", "Y and MT are not tested", ""]
    assert rows["one"].hypothesis.size == 2
    assert list(read(dt.scans.Regions(**options, window_snps=9)).arrays["name"]) == ["1:10-10", "X:10-20"]

    def hypothesis_of(name, values, labels):
        write_panel(tmp_path / name, values, chromosome=labels, bp_position=positions, sex=sex)
        own = options | {"bfile": tmp_path / name, "sets": sets, "covariates": "c", "weights": "unit"}
        return loaded(dt.scans.Regions(**own, **NORMAL_NULL))["x"].hypothesis

    # A male's heterozygous call is a missing one.
    is_wrong = np.outer((sex == 1) & (dosages[:, 0] == 1), np.arange(5) == 0)
    found = hypothesis_of("wrong", dosages, chromosomes)
    missing = hypothesis_of("missing", np.where(is_wrong, np.nan, dosages), ["1", "1", *chromosomes[2:]])
    assert (found.observed, *found.eigenvalues) == pytest.approx((missing.observed, *missing.eigenvalues), rel=1e-7)
    dosages[is_wrong] = 2
    assert_quadratic_form(hypothesis_of("right", dosages, chromosomes), *score_test(dosages[:, :2], y, [sex]))


def test_memory_does_not_grow_with_people_times_variants(tmp_path):
    people, count, rng = 60_000, 400, np.random.default_rng(0)
    (tmp_path / "g.bed").write_bytes(b"\x6c\x1b\x01" + rng.bytes(people // 4 * count))
    (tmp_path / "g.bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(count)))
    (tmp_path / "g.fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(people)))
    study = read(
        dt.scans.Regions(bfile=tmp_path / "g", pheno=rng.standard_normal(people), trait="y", window_snps=count)
    )
    tracemalloc.start()
    (row,) = study.load(np.array([0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row.hypothesis.size == count
    assert peak < 8 * people * count / 6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"trait": "z"}, "no column 'z'; give --trait one of 'IID', 'y'"),
        ({}, {"covariates": "bmi"}, "no column 'bmi'; give --covariates"),
        ({}, {"covariates": "y"}, "the trait itself"),
        ({}, {"trait": "site", "covariates": None}, "site has the 3 values"),
        ({}, {"trait": "ill", "rint": True}, "--rint: ill is binary"),
        ({}, {"pheno": np.ones(7)}, "7 values for 1,203 samples"),
        ({}, {"mac": 9999}, "no variant .* is left, having dropped 20 .20 under --mac"),
        ({"y": 1.5}, {}, "y does not vary"),
        ({"y": np.arange(PEOPLE) % 3}, {}, "--trait-type quantitative or binary"),
        ({"y": lambda table: 2 * table["age"]}, {}, "predict y exactly"),
        ({"y": lambda table: table["site"] == "west"}, {}, "predict y exactly"),
        ({"site": lambda table: "x" + table["IID"]}, {}, "too many for a covariate"),
        ({"IID": lambda table: "x" + table["IID"]}, {}, "no sample is shared"),
    ],
)
def test_bad_input_is_refused_with_the_cause(cohort, change, options, message):
    with pytest.raises(InputError, match=message):
        read(scan(cohort, **{"pheno": cohort.pheno.assign(**change)} | options))
