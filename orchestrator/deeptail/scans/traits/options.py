"""The options of the scans that test against a trait: ``regions`` and ``sets``."""

from dataclasses import dataclass
from typing import Annotated, Literal

from deeptail.scans.options import Names, Options, Values, choice, column, file, names, switch

_TraitType = Literal["auto", "quantitative", "binary"]
_Null = Literal["auto", "normal", "permutation"]
_Variance = Literal["auto", "equal"]
_IN_MEMORY = "It may also be a DataFrame with an ID column or index, a Series, or an array in the order of the samples."


@dataclass(kw_only=True, eq=False, repr=False)
class TraitOptions(Options):
    """The trait and the covariates."""

    pheno: Annotated[Values, file("A table with an ID column and the trait.", _IN_MEMORY)]
    trait: Annotated[Names, column("The trait's column.")]
    covar: Annotated[
        Values | None,
        file("A table of covariates. All its columns are used, unless --covariates names some.", _IN_MEMORY),
    ] = None
    covariates: Annotated[
        Names | None, names("Columns of --covar or --pheno to adjust for. PC1-PC10 and PC{1:10} are ranges.")
    ] = None
    categorical: Annotated[Names | None, names("Covariates whose numbers are labels.")] = None


@dataclass(kw_only=True, eq=False, repr=False)
class NullModelOptions(Options):
    """How the trait is modelled under the null."""

    trait_type: Annotated[_TraitType, choice("Auto: binary if the trait has two values.", _TraitType)] = "auto"
    rint: Annotated[bool, switch("Replace the trait by the normal scores of its ranks.")] = False
    null: Annotated[_Null, choice("Auto: permutation, by the normal law where that is accurate.", _Null)] = "auto"
    variance: Annotated[
        _Variance, choice("Auto: the trait's variance and shape may go with the covariates.", _Variance)
    ] = "auto"
    strata: Annotated[
        str | None, column("A column of --covar or --pheno within whose labels the trait is shuffled.")
    ] = None
