"""A biobank's cohort, and a gene of 5,000 variants."""

import math

import numpy as np
from scipy import special

from benchmarks.large_inputs import REGIONS, measure, write_cohort
from benchmarks.large_sets import scan, write_set

GENE_SIZE = 5000


def test_400000_people_fit_in_a_workers_gigabyte(tmp_path, show):
    used, rows = measure(write_cohort(tmp_path, 400_000), tmp_path / "run")
    show(f"400,000 people: {used.worker_mb:.0f} MB in the worker, {used.driver_mb:.0f} MB in the driver")
    assert 0 < used.worker_mb < 1000
    assert rows["size"].to_dict() == REGIONS
    assert rows.loc["common", "status"] == "ok"
    assert (rows["log10_p"] > -4).all()


def test_a_gene_of_5000_variants_with_one_strong_signal_has_the_p_of_that_signal(tmp_path):
    z = write_set(tmp_path, GENE_SIZE, 500)
    _, rows = scan(tmp_path, "genes")
    (row,) = rows.itertuples()
    assert (row.size, row.status, row.best_power) == (GENE_SIZE, "ok", math.inf)
    # So far out, variants seldom exceed together, so each of them counts; and each of the five powers adds at most one.
    union = (math.log(2 * GENE_SIZE) + special.log_ndtr(-np.abs(z).max())) / math.log(10)
    assert union - 0.1 - 4 * row.log10_p_se < row.log10_p < union + math.log10(5) + 4 * row.log10_p_se
