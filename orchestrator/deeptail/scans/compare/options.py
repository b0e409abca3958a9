"""The options of ``deeptail compare``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

from deeptail.scans.catalogue import TESTS, CompareTest, option_of_tests
from deeptail.scans.options import (
    Alternative,
    CommonOptions,
    ExpressionInput,
    Option,
    Options,
    Values,
    check_choice,
    column,
    file,
)


@dataclass(kw_only=True, eq=False, repr=False)
class _Comparison(Options):
    expression: ExpressionInput
    groups: Annotated[
        Values | None,
        file(
            "A table of samples and their groups, or a .cls file.  [default: obs of an .h5ad]",
            "It may also be a DataFrame, a Series or mapping by sample, or labels in the order of the samples.",
        ),
    ] = None
    group_column: Annotated[str | None, column("The column of groups in a wider table; or of numbers or times.")] = None
    case: Annotated[str | float | None, Option("LABEL", "The group of cases, in a test of two groups.")] = None
    control: Annotated[str | float | None, Option("LABEL", "The group of controls, if there are more than two.")] = None
    test: Annotated[
        CompareTest | Callable[..., object],
        replace(
            option_of_tests("compare"),
            check=lambda name, value: value if callable(value) else check_choice(name, value, TESTS["compare"]),
            python="It may also be a function of the cases' and the controls' values, as `TwoSample` takes one.",
        ),
    ] = "mannwhitney"
    alternative: Alternative = "two-sided"
    strata: Annotated[
        str | None, column("A column of batches or the like, within whose labels samples are shuffled.")
    ] = None
    pairs: Annotated[str | None, column("A column whose labels each join two samples.")] = None
    event: Annotated[
        str | None, column("For logrank: 1 for an event and 0 if censored, or the reverse in a column so named.")
    ] = None
    layer: Annotated[str | None, Option("NAME", "The layer of an .h5ad file, or raw.  [default: X]")] = None


@dataclass(kw_only=True, eq=False, repr=False)
class CompareOptions(CommonOptions, _Comparison):
    pass
