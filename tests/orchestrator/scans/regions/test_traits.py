"""Several traits in one run are the rows of a run of each, and ranges name columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deeptail as dt
from deeptail.scans.regions import sharing
from deeptail.scans.regions import study as region_study
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import bed
from tests.study_files import loaded, read


@pytest.fixture(scope="module")
def gappy(cohort):
    """Each trait lacks other people, and one lacks most."""
    rng, table = np.random.default_rng(2), cohort.table.copy()
    table["few"] = table["height"] + rng.standard_normal(len(table))
    for trait, share in {"height": 0.05, "disease": 0.1, "skewed": 0.3, "few": 0.7}.items():
        table[trait] = table[trait].mask(rng.random(len(table)) < share)
    return {"bfile": cohort.bfile} | cohort.files | {"pheno": table}


TRAITS = ["disease", "few", "height", "skewed"]


@pytest.mark.parametrize(
    "options", [{"test": "burden,skat", "max_maf": "0.3,0.5"}, {"null": "normal", "test": "skato,aspu"}]
)
def test_each_trait_has_the_rows_of_a_run_of_its_own(gappy, options, monkeypatch):
    monkeypatch.setattr(sharing, "_BLOCK_CELLS", 1)
    together = loaded(dt.scans.Regions(**gappy, trait=TRAITS, **options))
    for trait in TRAITS:
        for name, row in loaded(dt.scans.Regions(**gappy, trait=trait, **options)).items():
            ours = together.pop(f"{name}/{trait}")
            assert (type(ours.hypothesis), ours.note, ours.unreliable) == (
                type(row.hypothesis),
                row.note,
                row.unreliable,
            )
            if row.hypothesis is not None:
                assert ours.facts() == pytest.approx(row.facts(), rel=1e-6, nan_ok=True)
                assert ours.hypothesis.statistic == pytest.approx(row.hypothesis.statistic, rel=1e-6)
                if isinstance(row.hypothesis, dt.QuadraticForm):
                    np.testing.assert_allclose(ours.hypothesis.eigenvalues, row.hypothesis.eigenvalues, atol=1e-6)
    assert not together


@pytest.fixture(scope="module")
def study(gappy):
    study = read(dt.scans.Regions(**gappy, trait=",".join(TRAITS), test="burden,skat"))
    study.in_order = np.argsort(study.arrays["locality"])
    study.whole = dict(zip(study.in_order, map(numbers_of, study.load(study.in_order)), strict=True))
    return study


def numbers_of(row):
    return row.hypothesis and repr(
        (row.hypothesis.statistic, row.facts(), getattr(row.hypothesis, "eigenvalues", np.zeros(0)).tolist())
    )


@given(seed=st.integers(0, 999))
def test_a_rows_bits_do_not_depend_on_what_is_loaded_with_it(study, seed):
    rng = np.random.default_rng(seed)
    rows = study.in_order[rng.integers(88) :][:12]
    rows = rng.permutation(rows)[:4] if seed % 2 else rows[rng.random(len(rows)) < 0.5]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(region_study, "_SHARED_BYTES", 1 if seed % 3 else 10**9)
        assert list(map(numbers_of, study.load(rows))) == [study.whole[row] for row in rows]


def test_a_gene_is_read_once_for_all_traits(gappy, monkeypatch):
    study, requests, fill = read(dt.scans.Regions(**gappy, trait=TRAITS, null="normal")), [], bed.Genotypes._fill
    monkeypatch.setattr(
        bed.Genotypes, "_fill", lambda self, out, rows, *rest: (requests.append(rows), fill(self, out, rows, *rest))
    )
    assert all(row.hypothesis for row in study.load(np.argsort(study.arrays["locality"])))
    # A gene that is rare enough to be listed for one trait, and not for another, is read in both ways.
    genes = np.concatenate([rows for rows in requests if len(rows) > 1])
    assert len(set(genes)) == 144 <= len(genes) <= 144 + 12
    # So is a variant whose missing calls go with a trait.
    assert sum(len(rows) == 1 for rows in requests) <= 144 / 10


def test_a_run_has_one_correction_and_its_report_a_line_for_each_of_50_traits(cohort, client, tmp_path):
    rng = np.random.default_rng(3)
    table = cohort.table.join(pd.DataFrame(rng.standard_normal((600, 48))).add_prefix("Y"))
    scan = dt.scans.Regions(
        bfile=cohort.bfile, **cohort.files | {"pheno": table}, trait="Y{0:47},height,disease", chr="1,2"
    )
    results = dt.run(scan, out=tmp_path, client=client)
    assert results.attrs["number_of_tests"] == 300
    assert results["trait"].to_series().value_counts().tolist() == [6] * 50
    assert results["rejected"].sel(hypothesis=["G0/height", "G2/disease"], procedure="bonferroni").all()
    page = (tmp_path / "report.html").read_text()
    section = page[page.index('id="traits"') : page.index('id="genes"')]
    assert section.count("<tr class") == 50
    assert "association with 50 traits (binary or quantitative" in page
    assert dt.run(scan, out=tmp_path, client=client).equals(results)


def covariates(cohort, table, given, trait="height"):
    scan = dt.scans.Regions(
        bfile=cohort.bfile, genes=cohort.files["genes"], pheno=table, trait=trait, covariates=given, chr=1
    )
    settings = read(scan).provenance.settings
    return settings["covariates"], settings["trait"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("PC1-PC3", "pc1 pc2 pc3"),
        ("pc{2:3},sex", "pc2 pc3 sex"),
        ("PC1-3", "pc1 pc2 pc3"),
        ("sex-PC2", "pc1 pc2 sex"),
        ("PC2-PC3", "pc2-pc3"),
        ("v{01:02}_z", "v01_z v02_z"),
        ("age-sq", "age_sq"),
    ],
)
def test_a_range_names_its_columns_unless_a_column_has_that_name(cohort, given, expected):
    more = np.random.default_rng(0).standard_normal((600, 5))
    table = cohort.table.join(pd.DataFrame(more, columns=["PC2-PC3", "PC13", "v01_z", "v02_z", "age_sq"]))
    assert covariates(cohort, table, given)[0] == expected.split()


def test_a_trait_with_a_comma_in_its_name_wins_and_mistakes_are_named(cohort):
    table = cohort.table.assign(**{"height,skewed": cohort.table["PC1"]})
    study = read(dt.scans.Regions(bfile=cohort.bfile, genes=cohort.files["genes"], pheno=table, trait="height,skewed"))
    assert set(study.arrays["column_trait"]) == {"height,skewed"}
    for names, trait, message in (
        ("PC1-PC10", "height", "no column 'PC4'; check --covariates PC1-PC10"),
        ("PC2-sex", "height", "runs backwards"),
        ("skewed", "height,skewed", "is the trait itself"),
        (None, "height,weight", "no column 'weight'"),
    ):
        with pytest.raises(InputError, match=message):
            covariates(cohort, cohort.table, names, trait)
