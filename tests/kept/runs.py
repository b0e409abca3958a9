"""The runs in the kept archives. Changing one makes it another run than was kept, so only add to them."""

import math
from pathlib import Path

import numpy as np

import deeptail as dt
from tests import answers
from tests.orchestrator.engine.driver.support import Coin

ARCHIVES = Path(__file__).parent

# Commands that are run in the folder that holds the inputs.
SCANS = {
    "genes": "genes --sumstats gwas.tsv --ld-ref cohort --genes genes.loc",
    "regions": "regions --bfile cohort --pheno pheno.tsv --trait trait --covariates age --genes genes.loc",
    "sets": "sets --expression expression.tsv --pheno pheno.tsv --trait trait --sets sets.gmt --min-size 3",
    "compare": "compare --expression expression.tsv --groups groups.tsv --case high --test ks",
    "gsea": "gsea --ranks ranks.rnk --sets sets.gmt --min-size 3",
}
# Their nulls have been corrected since the runs in the archives, and the refusal says why.
OUTDATED = {"regions": "its null did not allow for relatives", "sets": "it took the normal null"}
RESUMABLE = [scan for scan in SCANS if scan not in OUTDATED]
# What each was extended to.
PRECISIONS = {"genes": 0.02, "regions": 0.005, "sets": 0.005, "compare": 0.02, "gsea": 0.02}

# Runs of mappings, by the estimator that each has: the names of its hypotheses, and the precision.
MAPPINGS = {
    "auto:exact=false": (
        ["coin", "rare coin", "certain", "mild form", "form", "mild spu", "spu", "ks", "ratio", "set", "gaussian"],
        0.03,
    ),
    "ce-mcmc": (["form"], 0.01),
    "imp-fixed": (["spu"], 0.03),
    "splitting-median": (["sum"], 0.03),
    "auto": (["form", "coin"], None),  # left finished
}

_FACTOR = np.array([[1, 0], [0.6, 0.8], [0, 1]])
_LD = [[1, 0.6, 0], [0.6, 1, 0.8], [0, 0.8, 1]]
_POWERS = (1, 2, 4, 8, math.inf)


def _total(draws):
    return draws.sum(axis=1)


def _spu(z):
    return dt.AdaptiveSPU(z, _LD, _POWERS), answers.aspu_of_rank_two(np.array(z), _FACTOR, _POWERS)


def cases():
    """Each kind of hypothesis, with its log10 p. The numbers are written out, so that no machine rounds them."""
    x, y = list(range(13, 43, 2)), list(range(-12, 20, 2))
    squares = [3 * i * i + i for i in range(30)]
    high, low = squares[8:10] + squares[17:], squares[:8] + squares[10:17]
    half = math.log10(2)
    return {
        "coin": (dt.Simulated(Coin(0.3)), math.log10(0.3)),
        "rare coin": (dt.Simulated(Coin(0.004)), math.log10(0.004)),
        "certain": (dt.QuadraticForm([1, 2], 0), 0.0),
        "mild form": (dt.QuadraticForm([3, 3, 1, 1], 12), answers.paired_quadratic_tail([1, 3], 12)),
        "form": (dt.QuadraticForm([3, 3, 1, 1], 120), answers.paired_quadratic_tail([1, 3], 120)),
        "mild spu": _spu([1, 1.4, 1]),
        "spu": _spu([4, 4.8, 3]),
        "ks": (dt.TwoSample(x, y), answers.ks_tail(x, y)),
        "sum": (
            dt.TwoSample(high, low, "meandiff", "greater"),
            answers.SubsetSums(squares, 15).tail(sum(high), "greater"),
        ),
        # The denominator is ten standard deviations above zero, so the event is y1 - 0.8 y2 ≥ 0.
        "ratio": (dt.NormalRatio([1, 10], [1, 1], 0.8), answers.normal_tail(7 / math.sqrt(1.64)) - half),
        # No other set of three scores as high as the top three.
        "set": (dt.Enrichment(list(range(60, 0, -1)), [0, 1, 2], "greater"), -math.log10(math.comb(60, 3))),
        "gaussian": (dt.GaussianStatistic(_total, [0, 0], [[1, 1], [1, 1]], 9), answers.normal_tail(4.5) - half),
    }


def folder_of(estimator):
    return "mapping-" + estimator.replace(":exact=false", "-simulated")


def run_mapping(estimator, out, client, **options):
    known = cases()
    hypotheses = {name: known[name][0] for name in MAPPINGS[estimator][0]}
    return dt.run(hypotheses, out=out, estimator=estimator, version="1", client=client, **options)
