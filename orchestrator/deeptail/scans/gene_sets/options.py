"""The options of ``deeptail sets`` and ``deeptail gsea``."""

from dataclasses import dataclass
from typing import Annotated

from deeptail.scans.options import (
    Alternative,
    CommonOptions,
    ExpressionInput,
    Options,
    SetsFormat,
    SetTable,
    Values,
    check_count,
    column,
    count,
    file,
)
from deeptail.scans.traits.options import NullModelOptions, TraitOptions


@dataclass(kw_only=True, eq=False, repr=False)
class GeneSetOptions(Options):
    """The sets of genes, and which of them are tested."""

    sets: Annotated[
        SetTable,
        file(
            "Sets of genes: GMT, GMX, or two columns of set and gene.",
            "They may also be a DataFrame of sets and genes, or a mapping from name to genes.",
        ),
    ]
    sets_format: SetsFormat = None
    min_size: Annotated[int, count("Skip sets with fewer matched genes.")] = 15
    max_size: Annotated[int, count("Skip sets with more matched genes.")] = 500

    def _check(self) -> None:
        super()._check()
        check_count("--max-size", self.max_size, low=self.min_size)


@dataclass(kw_only=True, eq=False, repr=False)
class _Expression(Options):
    expression: ExpressionInput


@dataclass(kw_only=True, eq=False, repr=False)
class SetsOptions(CommonOptions, NullModelOptions, GeneSetOptions, TraitOptions, _Expression):
    pass


@dataclass(kw_only=True, eq=False, repr=False)
class _Ranks(Options):
    ranks: Annotated[
        Values,
        file(
            "A .rnk file, or a table of genes and scores.",
            "It may also be a DataFrame, a Series or mapping by gene, or an array whose genes are 0, 1 and so on.",
        ),
    ]


@dataclass(kw_only=True, eq=False, repr=False)
class _Ranking(Options):
    alternative: Alternative = "two-sided"
    score: Annotated[str | None, column("The column of scores in a wider table.")] = None
    gene_column: Annotated[str | None, column("The column of genes in a wider table.")] = None


@dataclass(kw_only=True, eq=False, repr=False)
class GseaOptions(CommonOptions, _Ranking, GeneSetOptions, _Ranks):
    pass
