"""The options of the scans that read genotypes: ``genes`` and ``regions``."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

from deeptail.scans.options import (
    IdList,
    Kind,
    Names,
    Numbers,
    Option,
    Options,
    Path,
    SetsFormat,
    SetTable,
    Table,
    check_count,
    check_name_set,
    check_names,
    check_numbers,
    choice,
    count,
    file,
    names,
    split_names,
)
from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted

_GenesFormat = Literal["magma", "glist", "bed", "gtf"]

_RANGE = re.compile(r"(?:chr)?([0-9]{1,3}) *- *(?:chr)?([0-9]{1,3})", re.IGNORECASE)
_POSITION = r"([0-9]{1,3}(?:,[0-9]{3})+(?![0-9]*:)|[0-9_]+(?:\.[0-9]+)?(?:e[0-9]+)?) *([km]b?)?"
_REGION = re.compile(rf" *([^\s:,]+):{_POSITION} *[-–] *{_POSITION} *(?:,|$)", re.IGNORECASE)
_UNITS = {"": 1, "k": 1e3, "m": 1e6}
_ID_LIST = "It may also be a list of IDs."

DEFAULT_POWERS = (1, 2, 4, 8, math.inf)

# Single options that both scans have, each at a place of its own.
Powers = Annotated[Numbers, names("The powers of aSPU, from 1 to 8 and inf.")]
MaxVariants = Annotated[int, count("Skip a hypothesis with more variants than this.")]
SampleFile = Annotated[
    Path | None, file("The people of a BGEN file.  [default: the .sample file beside it, or its own]")
]


def power_names(value: Numbers) -> list[str]:
    """The checked powers of aSPU as text, since JSON has no infinity."""
    from deeptail_estimators.aspu.hypothesis import check_powers  # late, as it loads NumPy

    try:
        return [str(power) for power in check_powers([float(name) for name in split_names(value)])]
    except (TypeError, ValueError):
        raise InputError(
            f"--powers: {quoted(value)} cannot be used; give some of 1 to 8 and inf, as in 1,2,inf"
        ) from None


def parse_regions(given: object) -> list[tuple[str, int, int]]:
    """The chromosome, start and stop of each region of ``--exclude-region``."""
    found = []
    for text in map(str, given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        done = 0
        while text is not None and (done < len(str(text)) or not done):
            if not (match := _REGION.match(str(text), done)):
                raise InputError(f"--exclude-region: {quoted(text)} cannot be used; write it as in 6:25000000-34000000")
            # In 6:25-34Mb the unit is that of both.
            units = (match[3] or match[5] or "")[:1].lower(), (match[5] or "")[:1].lower()
            start, stop = (
                float(re.sub("[,_]", "", match[at])) * _UNITS[unit] for at, unit in zip((2, 4), units, strict=True)
            )
            if not start <= stop < 2**35 or not stop:
                raise InputError(f"--exclude-region: {quoted(text)} is no stretch of a chromosome; check its two ends")
            found.append((match[1], round(start), round(stop)))
            done = match.end()
    return found


def _check_regions(_: str, value: object) -> list[str]:
    return [f"{chromosome}:{start}-{stop}" for chromosome, start, stop in parse_regions(value)]


def _check_window(name: str, value: object) -> float | list[float]:
    if len(sides := check_numbers(name, value, 0, 1e6)) > 2:
        raise InputError(f"{name}: give one number of kb, or two for upstream and downstream, as in 35,10")
    return sides[0] if sides[0] == sides[-1] else sides


def _check_chromosomes(name: str, value: object) -> list[str]:
    """The names of the chromosomes, with ranges such as 1-5 written out."""
    found: list[str] = []
    for given in check_names(name, value):
        if match := _RANGE.fullmatch(given):
            if int(match[1]) > int(match[2]):
                raise InputError(f"{name}: {quoted(given)} runs backwards; write it as in 1-5")
            found += map(str, range(int(match[1]), int(match[2]) + 1))
        elif re.fullmatch(r"(chr)?[0-9XY]* *- *(chr)?[0-9XYMT]*", given, re.IGNORECASE):
            raise InputError(f"{name}: {quoted(given)} is no range of numbers; write it as in 1-22,X")
        else:
            found.append(given)
    return found


def _check_filters(name: str, value: object) -> str:
    from deeptail_storage.genotypes.filters import PASSED, canonical  # late, as it loads NumPy

    return PASSED if value is None else canonical(check_names(name, value))


def _check_autosomes(name: str, value: object) -> int:
    from deeptail_storage.genotypes.genome import MAX_NUMBER  # likewise

    return check_count(name, value, high=MAX_NUMBER)


@dataclass(kw_only=True, eq=False, repr=False)
class GroupingOptions(Options):
    """Which variants are tested together."""

    genes: Annotated[
        Table | None,
        file("Gene locations: MAGMA gene.loc, PLINK glist, BED, GTF or GFF3.", "It may also be a DataFrame."),
    ] = None
    genes_format: Annotated[_GenesFormat | None, choice("The layout of --genes.", _GenesFormat)] = None
    window: Annotated[
        Numbers,
        Option(
            "KB", "Widen each gene by this many kb on both sides, or by UP,DOWN along its strand.", check=_check_window
        ),
    ] = 0
    sets: Annotated[
        SetTable | None,
        file(
            "Sets of variant IDs: SetID, GMT, or a file of PLINK, MAGMA, REGENIE or SAIGE.",
            "It may also be a DataFrame, or a mapping from name to variant IDs.",
        ),
    ] = None
    sets_format: SetsFormat = None

    def _check(self) -> None:
        super()._check()
        if self.window and self.genes is None:
            raise InputError("--window: it widens the genes of --genes, and applies to nothing else; leave it out")


@dataclass(kw_only=True, eq=False, repr=False)
class PartOptions(Options):
    """Which part of the genome is tested, and given which variants."""

    chr: Annotated[
        Names | None, names("Test only what lies on these chromosomes, as in 1-5,X.", _check_chromosomes)
    ] = None
    exclude_region: Annotated[
        str | Iterable[str] | None,
        Option("CHR:BP-BP", "Leave out the variants in a region, as in 6:25-34Mb.", Kind.REPEATED, _check_regions),
    ] = None
    extract: Annotated[IdList | None, file("Use only the variants that this file names.", _ID_LIST)] = None
    exclude: Annotated[IdList | None, file("Leave out the variants that this file names.", _ID_LIST)] = None
    filters: Annotated[
        str | Iterable[str], names("Use only the records with these values in FILTER, or all.", _check_filters)
    ] = "PASS,."
    condition: Annotated[Names | None, names("Test what is left given these variants.", check_name_set)] = None
    chr_set: Annotated[
        int | None,
        Option(
            "N", "The species' autosomes, after which X, Y, XY and MT are numbered.", check=_check_autosomes, parse=int
        ),
    ] = None
