"""Null scans under ``--null normal``, in which every rejection is false."""

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from tests.study_files import exact_log10_p, loaded, write_panel

PEOPLE, REGIONS, SIZE = 5000, 100, 10
TRAITS = {
    "1% cases": lambda rng: 1.0 * (rng.random(PEOPLE) < 0.01),
    "log-normal": lambda rng: rng.lognormal(size=PEOPLE),
    "normal": lambda rng: rng.standard_normal(PEOPLE),
    "balanced": lambda rng: 1.0 * (rng.random(PEOPLE) < 0.5),
}


@pytest.fixture(scope="module")
def panels(tmp_path_factory):
    """In the rare panel each region has its own frequency, so that some lie on each side of the line."""
    folder, rng = tmp_path_factory.mktemp("panels"), np.random.default_rng(0)
    frequencies = {
        "rare": np.repeat(np.geomspace(0.0005, 0.04, REGIONS), SIZE),
        "common": rng.uniform(0.06, 0.5, REGIONS * SIZE),
    }
    for name, values in frequencies.items():
        write_panel(folder / name, rng.binomial(2, values, (PEOPLE, len(values))))
    return folder


def rows(panels, panel, trait, seed=0, **options):
    y = TRAITS[trait](np.random.default_rng(seed))
    scan = dt.scans.Regions(bfile=panels / panel, pheno=y, trait="y", window_snps=SIZE, null="normal", **options)
    return list(loaded(scan).values())


@pytest.mark.parametrize("trait", ["1% cases", "log-normal"])
@pytest.mark.slow
def test_bonferroni_holds_once_unreliable_rows_are_set_aside(panels, trait):
    scans, marked, others = 20, 0, 0
    for seed in range(scans):
        for row in rows(panels, "rare", trait, seed):
            rejected = exact_log10_p(row) <= np.log10(0.05 / REGIONS)
            marked, others = marked + (rejected and row.unreliable), others + (rejected and not row.unreliable)
    allowed = stats.poisson(0.05 * scans).ppf(0.99)
    assert others <= allowed < marked / 3


@pytest.mark.parametrize("test", ["skat", "aspu"])
@pytest.mark.parametrize("trait", ["1% cases", "log-normal"])
def test_rare_variants_with_a_rare_or_skewed_trait_are_unreliable_with_the_remedy(panels, test, trait):
    found = [row for row in rows(panels, "rare", trait, test=test, max_maf=0.005) if row.hypothesis]
    assert len(found) > 40
    assert all(row.unreliable and "--null auto" in row.note for row in found)


@pytest.mark.parametrize("test", ["skat", "aspu"])
@pytest.mark.parametrize(
    ("panel", "trait", "rint"),
    [
        ("common", "1% cases", False),
        ("common", "log-normal", False),
        ("rare", "normal", False),
        ("rare", "balanced", False),
        ("rare", "log-normal", True),
    ],
)
def test_common_variants_and_normal_traits_are_not_marked(panels, test, panel, trait, rint):
    assert not any(row.unreliable for row in rows(panels, panel, trait, test=test, rint=rint))


@pytest.mark.parametrize(
    ("singletons", "weights", "unreliable"),
    [(20, "standardised", True), (1, "standardised", False), (20, "unit", False)],
)
def test_an_outlier_marks_a_region_only_if_permutations_show_a_heavy_tail(tmp_path, singletons, weights, unreliable):
    rng = np.random.default_rng(0)
    dosages, y = rng.binomial(2, 0.3, (2000, 50)), np.append(12, rng.standard_normal(1999))
    dosages[:, :singletons] = np.eye(2000, singletons, -1)
    write_panel(tmp_path / "g", dosages)
    scan = dt.scans.Regions(bfile=tmp_path / "g", pheno=y, trait="y", window_snps=50, weights=weights, null="normal")
    (row,) = loaded(scan).values()
    assert row.unreliable == unreliable

    threshold = np.quantile(rng.chisquare(1, (100_000, 50)) @ row.hypothesis.eigenvalues, 0.999)
    values = (dosages - dosages.mean(axis=0)) / (dosages.std(axis=0) if weights == "standardised" else 1)
    residuals = np.tile((y - y.mean()) / y.std(ddof=1), (1000, 1))
    hits = sum((((rng.permuted(residuals, axis=1) @ values) ** 2).sum(axis=1) > threshold).sum() for _ in range(10))
    assert (hits > 30) == unreliable  # 10 under the normal null
