"""The options of ``deeptail genes``."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from deeptail.scans.catalogue import GenesTest, option_of_tests
from deeptail.scans.genome.options import DEFAULT_POWERS, GroupingOptions, MaxVariants, PartOptions, Powers, SampleFile
from deeptail.scans.options import CommonOptions, Kind, Option, Options, Path, Table, choice, file, number, switch
from deeptail_storage.errors import InputError

_Match = Literal["auto", "id", "position"]


def column_names(given: Any) -> dict[str, str]:
    """The column of each role, from a mapping or from texts such as ``p=P_LINREG``. It is empty if there is none."""
    if isinstance(given, Mapping):
        return {str(role): str(name or "") for role, name in given.items()}
    pairs = [str(text).partition("=") for text in ([given] if isinstance(given, str) else given or ())]
    if wrong := [role for role, equals, _ in pairs if not equals]:
        raise InputError(f"--column: {wrong[0]!r} names no role; write ROLE=NAME, as in p=P_LINREG")
    names: dict[str, str] = {}
    for text, _, name in pairs:
        role = text.strip().lower().replace("-", "_")
        if names.setdefault(role, name.strip()) != name.strip():
            raise InputError(f"--column: {role} is given as both {names[role]!r} and {name.strip()!r}; give it once")
    return names


@dataclass(kw_only=True, eq=False, repr=False)
class _Inputs(Options):
    sumstats: Annotated[
        Table, file("Summary statistics; {chr} stands for each chromosome.", "They may also be a DataFrame.")
    ]
    ld_ref: Annotated[
        Path, file("A reference panel, in any format that regions reads; {chr} likewise.", metavar="PREFIX")
    ]
    sample: SampleFile = None


@dataclass(kw_only=True, eq=False, repr=False)
class _Analysis(Options):
    test: Annotated[GenesTest, option_of_tests("genes")] = "aspu"
    powers: Powers = DEFAULT_POWERS
    maf: Annotated[float, number("The least minor allele frequency in the panel.", 0, 0.5)] = 0.01
    min_info: Annotated[float, number("The least imputation quality.", 0, 1)] = 0.0
    min_n_fraction: Annotated[
        float, number("The least sample size, as a share of the chromosome's 90th percentile.", 0, 1)
    ] = 0.67


@dataclass(kw_only=True, eq=False, repr=False)
class _Details(Options):
    dialect: Annotated[
        str | None, Option("NAME", "The program that wrote --sumstats, such as plink2, regenie or saige.")
    ] = None
    column: Annotated[
        Mapping[str, str | None] | Iterable[str],
        Option(
            "ROLE=NAME",
            "Name a column of --sumstats, as in p=P_LINREG.",
            Kind.REPEATED,
            lambda _, value: column_names(value),
            python='It may also be a mapping, as in {"p": "P_LINREG"}.',
        ),
    ] = ()
    match: Annotated[_Match, choice("How rows find their variant. Auto: by ID, and else by position.", _Match)] = "auto"
    same_alleles: Annotated[bool, switch("The file names no alleles, and its effects count the panel's A1.")] = False
    allow_truncated: Annotated[bool, switch("Go on although the file holds only small p-values.")] = False
    max_variants: MaxVariants = 30_000


@dataclass(kw_only=True, eq=False, repr=False)
class GenesOptions(CommonOptions, _Details, PartOptions, _Analysis, GroupingOptions, _Inputs):
    def _check(self) -> None:
        super()._check()
        self._require_one("the variants need one grouping", "genes", "sets")
