"""Null scans of rare variants with a rare or a skewed trait, in which every rejection is false."""

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from tests.study_files import NORMAL_NULL, exact_log10_p, loaded

PEOPLE, REGIONS, SIZE, SCANS = 100_000, 500, 20, 20
TRAITS = {
    "1% cases": lambda rng: 1.0 * (rng.random(PEOPLE) < 0.01),
    "log-normal": lambda rng: rng.lognormal(size=PEOPLE),
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Frequencies rise from region to region, so that many lie near the line on each side."""
    prefix, rng = tmp_path_factory.mktemp("rare") / "g", np.random.default_rng(0)
    frequencies = np.repeat(np.geomspace(1e-4, 0.03, REGIONS), SIZE) * rng.uniform(0.5, 1.5, REGIONS * SIZE)
    with open(f"{prefix}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for frequency in frequencies:
            copies = np.bincount(rng.choice(2 * PEOPLE, rng.binomial(2 * PEOPLE, frequency), False) // 2, None, PEOPLE)
            bed.write((np.array([3, 2, 0])[copies].reshape(-1, 4) @ [1, 4, 16, 64]).astype(np.uint8).tobytes())
    prefix.with_suffix(".bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(len(frequencies))))
    prefix.with_suffix(".fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(PEOPLE)))
    return prefix


@pytest.mark.parametrize("trait", TRAITS)
def test_under_the_normal_null_bonferroni_holds_among_the_rows_that_are_not_marked(cohort, show, trait):
    rows = []
    for seed in range(SCANS):
        y = TRAITS[trait](np.random.default_rng(seed))
        rows += loaded(dt.scans.Regions(bfile=cohort, pheno=y, trait="y", window_snps=SIZE, **NORMAL_NULL)).values()
    rejected = np.array([exact_log10_p(row) for row in rows]) <= np.log10(0.05 / REGIONS)
    marked = np.array([row.unreliable for row in rows])
    show(
        f"{trait}: {marked.mean():.0%} of {len(rows):,} rows marked; past Bonferroni, {(rejected & marked).sum()} "
        f"marked and {(rejected & ~marked).sum()} others, where {0.05 * SCANS:g} is expected"
    )
    assert (rejected & ~marked).sum() <= stats.poisson(0.05 * SCANS).ppf(0.99) < (rejected & marked).sum()
    assert 0.2 < marked.mean() < 0.95


@pytest.mark.parametrize("trait", TRAITS)
def test_by_default_no_row_is_marked_and_bonferroni_holds(cohort, client, show, trait):
    y = TRAITS[trait](np.random.default_rng(0))
    found = dt.run(dt.scans.Regions(bfile=cohort, pheno=y, trait="y", window_snps=SIZE), client=client)
    false, low = int(found["rejected"].sel(procedure="bonferroni").sum()), int((found["p"] <= 0.05).sum())
    show(f"{trait}, by default: {false} of {REGIONS} rows past Bonferroni, and {low} under 0.05")
    assert (found["status"] == "ok").all()
    assert false <= stats.poisson(0.05).ppf(0.99)
    assert stats.binom(REGIONS, 0.05).ppf(0.001) <= low <= stats.binom(REGIONS, 0.05).ppf(0.999)
