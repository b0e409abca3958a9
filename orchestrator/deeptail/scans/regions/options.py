"""The options of ``deeptail regions``."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from deeptail.scans.catalogue import TESTS, RegionsTest, RegionsTestsText, option_of_tests
from deeptail.scans.genome.options import DEFAULT_POWERS, GroupingOptions, MaxVariants, PartOptions, Powers, SampleFile
from deeptail.scans.keywords import flag
from deeptail.scans.options import (
    CommonOptions,
    IdList,
    Kind,
    Names,
    Numbers,
    Options,
    Path,
    Table,
    check_choice,
    check_numbers,
    choice,
    count,
    file,
    names,
    number,
    split_names,
)
from deeptail.scans.traits.options import NullModelOptions, TraitOptions
from deeptail_storage.errors import InputError

_Weights = Literal["standardised", "unit", "beta"]
_ID_LIST = "They may also be a list of IDs."


def _check_tests(name: str, value: object) -> str:
    """The tests with commas between them, in the order of the catalogue."""
    given = [check_choice(name, test, TESTS["regions"]) for test in split_names(value) or [""]]
    return ",".join(test for test in TESTS["regions"] if test in given)


@dataclass(kw_only=True, eq=False, repr=False)
class _Genotypes(Options):
    bfile: Annotated[
        Path | None,
        file("Genotypes as .bed, .bim and .fam. In any format {chr} stands for each chromosome.", metavar="PREFIX"),
    ] = None
    pfile: Annotated[Path | None, file("Genotypes as .pgen, .pvar and .psam.", metavar="PREFIX")] = None
    bgen: Annotated[Path | None, file("Genotypes as BGEN.")] = None
    sample: SampleFile = None
    vcf: Annotated[Path | None, file("Genotypes as VCF or BCF.")] = None
    vcz: Annotated[Path | None, file("Genotypes as VCF Zarr, in a folder or a zip file.", metavar="DIR")] = None


@dataclass(kw_only=True, eq=False, repr=False)
class _Analysis(Options):
    window_snps: Annotated[int | None, count("Test each run of this many variants.")] = None
    anno_file: Annotated[Table | None, file("REGENIE's annotations of variants.")] = None
    set_list: Annotated[Table | None, file("REGENIE's genes and their variants.")] = None
    mask_def: Annotated[Path | None, file("REGENIE's masks.")] = None
    masks: Annotated[
        str | Iterable[str] | Mapping[str, Iterable[str]] | None,
        names(
            "The masks to make of the annotations in a SAIGE group file, as in lof,lof+missense.",
            python="They may also be a mapping from name to labels.",
        ),
    ] = None
    test: Annotated[
        RegionsTest | RegionsTestsText | Iterable[RegionsTest],
        replace(
            option_of_tests("regions"),
            metavar="A,B",
            kind=Kind.LIST,
            check=_check_tests,
            python="Give one or several.",
        ),
    ] = "skat"
    weights: Annotated[
        _Weights, choice("1 / sd, 1, or the Beta(1, 25) density at the minor allele frequency. Not for aspu.", _Weights)
    ] = "standardised"
    weight_file: Annotated[
        Table | Mapping[str, float] | None,
        file(
            "Each variant's weight, in place of --weights.", "It may also be a DataFrame, or a mapping by variant ID."
        ),
    ] = None
    powers: Powers = DEFAULT_POWERS
    maf: Annotated[float, number("The least minor allele frequency.", 0, 0.5)] = 0.0
    max_maf: Annotated[Numbers, names("The greatest minor allele frequency. Each of several gets its own rows.")] = 0.5
    mac: Annotated[float, number("The least minor allele count.", 0, metavar="N")] = 0.0


@dataclass(kw_only=True, eq=False, repr=False)
class _People(Options):
    kinship: Annotated[
        Literal["auto", "none"] | Path,
        file(
            "How relatives are allowed for: auto estimates kinship from the genotypes, none ignores it, and a file is "
            "that of GEMMA, GCTA or KING.",
            metavar="auto|none|FILE",
        ),
    ] = "auto"
    kinship_genotypes: Annotated[
        Path | None, file("Genotypes to estimate kinship from, such as an exome study's array.", metavar="PREFIX")
    ] = None
    pred: Annotated[
        Path | None, file("REGENIE's list of leave-one-chromosome-out predictions, for related people.")
    ] = None
    keep: Annotated[IdList | None, file("Analyse only these samples.", _ID_LIST)] = None
    remove: Annotated[IdList | None, file("Leave out these samples.", _ID_LIST)] = None


@dataclass(kw_only=True, eq=False, repr=False)
class _Limit(Options):
    max_variants: MaxVariants = 10_000


@dataclass(kw_only=True, eq=False, repr=False)
class RegionsOptions(
    CommonOptions, _Limit, PartOptions, _People, NullModelOptions, _Analysis, GroupingOptions, TraitOptions, _Genotypes
):
    trait: Annotated[Names, names("The columns of one trait or several.")]

    @property
    def _has_masks(self) -> bool:
        return self.masks is not None or self.mask_def is not None

    def _check(self) -> None:
        super()._check()
        self._check_masks()
        ways = {"--kinship": self.kinship != "auto", "--kinship-genotypes": self.kinship_genotypes, "--pred": self.pred}
        if len(given := [name for name, value in ways.items() if value]) > 1 and (self.kinship, given[1]) != (
            "none",
            "--pred",
        ):
            raise InputError(f"{given[0]} and {given[1]} each say how relatives are allowed for; give one of them")
        self._require_one("the variants need one grouping", "genes", "sets", "window_snps", "set_list")
        limits = sorted(set(check_numbers("--max-maf", self.max_maf, self.maf, 0.5)))
        self.max_maf = limits if len(limits) > 1 else limits[0]

    def _check_masks(self) -> None:
        given = {keyword for keyword, value in vars(self).items() if value is not None}
        if {"masks", "mask_def"} <= given:
            raise InputError("--masks and --mask-def both define the masks; give one of them")
        if regenie := sorted(given & {"anno_file", "set_list"}):
            if others := sorted(given & {"genes", "sets", "window_snps", "sets_format"}):
                raise InputError(
                    f"{flag(regenie[0])} does not go with {flag(others[0])}; give --anno-file, --set-list and "
                    "--mask-def, or else SAIGE's group file as --sets with --masks"
                )
            if len(regenie) < 2 or not self._has_masks:
                raise InputError(
                    f"{flag(regenie[0])}: masks need --anno-file, --set-list, and --mask-def or --masks; give all "
                    "three, or to test all of each gene's variants give only the set list, as --sets"
                )
        elif self._has_masks and (self.sets is None or self.sets_format not in (None, "saige")):
            raise InputError(
                f"{'--masks' if 'masks' in given else '--mask-def'}: masks pick variants by their labels; give "
                "SAIGE's group file as --sets, or REGENIE's --anno-file and --set-list"
            )
        if self.weight_file is not None and self.weights == "beta":
            raise InputError("--weight-file takes the place of --weights beta; give one of them")
