"""The table of tests, with one row for each. The command line, the scans, the results and the report all read it.

``deeptail --help`` imports this module, so a row names its code and does not import it.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from deeptail.scans.options import Option, check_choice


class Test(NamedTuple):
    """One row of the table."""

    code: str | None  # "module:name" in this package, shaped as its scan's other tests; None for a scan's only test
    title: str  # in the help and in messages
    phrase: str  # in the methods text. [key] cites a work that the report knows, and [[a reference]] any other
    null: str = ""  # the null in the methods text, where it is not the scan's usual one
    options: tuple[str, ...] = ()  # which of the keywords "powers" and "weights" it uses
    signed: bool = False  # it always needs the signs of summary statistics
    effect: bool = False  # its rows show the effect of their burden

    def implementation(self) -> Any:
        return pkgutil.resolve_name(f"deeptail.scans.{self.code}")


_ASPU = "the adaptive sum of powered score (aSPU) test [aspu]"
_SKATO = (
    "[[Lee S, Wu MC, Lin X (2012). Optimal tests for rare variant effects in sequencing association studies. "
    "Biostatistics 13:762–775.]]"
)

# By scan and by name. Settings that name no test mean the scan's first.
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
# The same names for type checkers, which cannot read the table. A test checks that the two agree.
GenesTest = Literal["aspu", "sumsq"]
RegionsTest = Literal["burden", "skat", "skato", "omnibus", "aspu"]
CompareTest = Literal[
    "mannwhitney", "ks", "meandiff", "ratio", "ratio-normal", "welch", "signedrank", "kruskal", "pearson", "spearman",
    "logrank",
]  # fmt: skip
# The usual combinations as text. Any other runs too, but passes a type checker only as a list.
RegionsTestsText = Literal[
    "burden,skat", "skat,burden", "burden,skato", "skato,burden", "skat,skato", "skato,skat", "burden,skat,skato",
    "skat,burden,skato", "burden,omnibus", "skat,omnibus", "skato,omnibus", "burden,skat,omnibus",
    "burden,skato,omnibus", "burden,skat,skato,omnibus", "burden,aspu", "skat,aspu", "burden,skat,aspu",
]  # fmt: skip

# What stands for a function that was given in Python as the test.
FUNCTION = "function"
_FUNCTION = Test(None, "a function", "a statistic given as a function")


def option_of_tests(scan: str) -> Option:
    """The declaration of a scan's ``--test``."""
    tests = TESTS[scan]
    titles = "; ".join(f"{name}: {test.title}" for name, test in tests.items())
    return Option(None, f"{titles}.", check=lambda name, value: check_choice(name, value, tests), choices=tests)


def chosen_names(scan: str, settings: Mapping[str, Any]) -> list[str]:
    """The names of the tests that a study runs. Hypotheses that were built in Python have one empty name."""
    return (settings.get("test") or next(iter(TESTS.get(scan, ())), "")).split(",")


def chosen_tests(scan: str, settings: Mapping[str, Any]) -> list[Test]:
    return [_FUNCTION if name == FUNCTION else TESTS[scan][name] for name in chosen_names(scan, settings)]


def chosen_test(scan: str, settings: Mapping[str, Any]) -> Test:
    """The test of a scan that runs only one."""
    return chosen_tests(scan, settings)[0]
