"""One row for each test. The command line, the scans, the results and the report all read it from here.

``deeptail --help`` imports this module, so a row only names its code.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, NamedTuple


class Test(NamedTuple):
    code: str | None  # "module:name" in this package, shaped as its scan's other tests; None for a scan's only test
    title: str  # in the help and in messages
    phrase: str  # in the methods text. [key] cites a work that the report knows, and [[a reference]] any other
    null: str = ""  # the null in the methods text, where it is not the scan's usual one
    options: tuple[str, ...] = ()  # which it takes of the keywords that not all tests do: powers, weights
    signed: bool = False  # it always needs the signs of summary statistics
    effect: bool = False  # its rows show the effect of their burden

    def implementation(self) -> Any:
        return pkgutil.resolve_name(f"deeptail.scans.{self.code}")


_ASPU = "the adaptive sum of powered score (aSPU) test [aspu]"
_SKATO = (
    "[[Lee S, Wu MC, Lin X (2012). Optimal tests for rare variant effects in sequencing association studies. "
    "Biostatistics 13:762–775.]]"
)

# By scan and by name. A scan's first test is its default, but that of regions is skat.
TESTS = {
    "genes": {
        "aspu": Test("genes.tests:aspu", "aSPU", f"{_ASPU} [sumstats]", options=("powers",)),
        "sumsq": Test("genes.tests:sumsq", "sum of squared z-scores", "the sum of squared z-scores [sumsq]"),
    },
    "regions": {
        "burden": Test("regions.tests:burden", "the burden test", "the burden test", options=("weights",), effect=True),
        "skat": Test(
            "regions.tests:skat", "SKAT", "the sequence kernel association test (SKAT) [skat]", options=("weights",)
        ),
        "skato": Test("regions.tests:skato", "SKAT-O", f"SKAT-O {_SKATO}", options=("weights",)),
        "omnibus": Test(
            "regions.tests:skato",
            "the least p over all masks, cut-offs and ρ of SKAT-O",
            f"the least p-value over all masks, cut-offs and values of ρ in SKAT-O {_SKATO}",
            options=("weights",),
        ),
        "aspu": Test("regions.tests:aspu", "aSPU", _ASPU, options=("powers",)),
    },
    "sets": {"global": Test(None, "global test", "the global test [global]")},
    "compare": {
        "mannwhitney": Test("compare.tests:mannwhitney", "Mann-Whitney", "the Mann–Whitney statistic"),
        "ks": Test("compare.tests:ks", "Kolmogorov-Smirnov", "the Kolmogorov–Smirnov statistic"),
        "meandiff": Test("compare.tests:meandiff", "difference of means", "the difference of means"),
        "ratio": Test("compare.tests:ratio", "ratio of means", "the ratio of means"),
        "ratio-normal": Test(
            "compare.tests:ratio_normal", "ratio of means, normal null", "the ratio of means", "a normal null [ce]"
        ),
        "welch": Test("compare.tests:welch", "Welch's t", "Welch's t"),
        "signedrank": Test("compare.tests:signedrank", "Wilcoxon's signed ranks", "Wilcoxon's signed-rank statistic"),
        "kruskal": Test("compare.tests:kruskal", "Kruskal-Wallis", "the Kruskal–Wallis statistic"),
        "pearson": Test("compare.tests:pearson", "Pearson's correlation", "Pearson's correlation"),
        "spearman": Test("compare.tests:spearman", "Spearman's correlation", "Spearman's correlation"),
        "logrank": Test("compare.tests:logrank", "log-rank", "the log-rank statistic"),
    },
    "gsea": {"gsea": Test(None, "enrichment score", "the weighted running-sum enrichment score [gsea]")},
}
# What stands for a function that was given in Python as the test.
FUNCTION = "function"
_FUNCTION = Test(None, "a function", "a statistic given as a function")


def chosen_names(scan: str, settings: Mapping[str, Any]) -> list[str]:
    """The tests that a study with these settings runs. One empty name for hypotheses that were built in Python."""
    return (settings.get("test") or next(iter(TESTS.get(scan, ())), "")).split(",")


def chosen_tests(scan: str, settings: Mapping[str, Any]) -> list[Test]:
    return [_FUNCTION if name == FUNCTION else TESTS[scan][name] for name in chosen_names(scan, settings)]


def chosen_test(scan: str, settings: Mapping[str, Any]) -> Test:
    """For a scan that runs one test."""
    return chosen_tests(scan, settings)[0]
