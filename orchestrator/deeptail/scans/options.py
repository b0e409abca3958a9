"""How a scan's options are declared, and the options that several scans share.

An option is one field of a dataclass, written ``name: Annotated[type, Option] = default``. Its keyword, its flag, its
check and its entry in the scan's docstring all follow from that. A scan inherits groups of such fields. A dataclass
lists the fields of its last base first, so the group of inputs is the last base.

``deeptail --help`` imports every ``options.py``, so none may load NumPy or another large library.
"""

import contextlib
import dataclasses
import math
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias, TypeVar, Union, get_args

from deeptail.scans.keywords import Respeller, flag
from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted

if TYPE_CHECKING:
    import anndata
    import numpy as np
    import pandas as pd
    from scipy import sparse

Path: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Union[Path, "pd.DataFrame"]
Name: TypeAlias = str | int
Names: TypeAlias = Name | Iterable[Name]  # as "A,B" or as a list
Numbers: TypeAlias = float | str | Iterable[float | str]  # likewise
IdList: TypeAlias = Table | Iterable[Name]
# One value for each sample or gene: in a table, by name, or in their order.
Values: TypeAlias = Union[Table, "pd.Series", "np.ndarray", Mapping[Any, object], Iterable[object]]
SetTable: TypeAlias = Table | Mapping[Any, Iterable[Name]]
Matrix: TypeAlias = Union[Table, "np.ndarray", "sparse.sparray", "sparse.spmatrix", "anndata.AnnData"]

# Takes the flag and the given value. Returns the value in its standard form, or raises `InputError`.
Check: TypeAlias = Callable[[str, Any], object]


class Kind(Enum):
    """What an option takes, which decides what it means to give its flag twice."""

    VALUE = auto()  # the last one counts
    INPUT = auto()  # a second file is refused
    COLUMN = auto()  # a second column is refused
    LIST = auto()  # values with commas between them, which accumulate
    REPEATED = auto()  # each use of the flag adds one value
    SWITCH = auto()  # the flag takes no value


@dataclass(frozen=True)
class Option:
    """All that is declared of an option besides its name, type and default."""

    metavar: str | None
    help: str
    kind: Kind = Kind.VALUE
    check: Check | None = None
    parse: type = str  # what the command line converts the text to
    choices: Collection[str] = ()
    python: str = ""  # what else the keyword takes, for the docstring


def file(help: str, python: str = "", metavar: str = "FILE") -> Option:
    return Option(metavar, help, Kind.INPUT, python=python)


def column(help: str) -> Option:
    return Option("COLUMN", help, Kind.COLUMN)


def names(help: str, check: Check | None = None, python: str = "") -> Option:
    return Option("A,B", help, Kind.LIST, check, python=python)


def switch(help: str) -> Option:
    return Option(None, help, Kind.SWITCH)


def number(help: str, low: float, high: float = math.inf, metavar: str = "X") -> Option:
    return Option(metavar, help, check=lambda name, value: check_number(name, value, low, high), parse=float)


def count(help: str) -> Option:
    return Option("N", help, check=check_count, parse=int)


def choice(help: str, literal: object) -> Option:
    """An option that takes one of the values of a `Literal` type."""
    choices = get_args(literal)
    return Option(None, help, check=lambda name, value: check_choice(name, value, choices), choices=choices)


def split_names(value: object) -> list[str]:
    """The names in ``"A,B"``, in a list, or in a single value."""
    given = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return [] if value is None else [name for name in (str(name).strip() for name in given) if name]


def check_names(name: str, value: object) -> list[str]:
    if not (found := split_names(value)):
        raise InputError(f"{name}: it names nothing; give one or more names, or leave it out")
    return found


def check_name_set(name: str, value: object) -> list[str]:
    return sorted(set(check_names(name, value)))


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}: {quoted(value)} is unknown; use one of {', '.join(choices)}")
    return value


def check_number(name: str, value: object, low: float, high: float = math.inf, *, whole: bool = False) -> float:
    given = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(given) and low <= given <= high) or (whole and given % 1):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name}: {value!r} cannot be used; give a {'whole ' * whole}number {span}")
    return given


def check_count(name: str, value: object, low: float = 1, high: float = math.inf) -> int:
    return int(check_number(name, value, low, high, whole=True))


def check_numbers(name: str, value: Any, low: float, high: float) -> list[float]:
    """The numbers in a number, a list, or text with commas."""
    is_list = isinstance(value, Iterable) and getattr(value, "shape", None) != ()
    found = []
    for item in (split_names(value) if isinstance(value, str) else list(value) if is_list else []) or [value]:
        with contextlib.suppress(ValueError):
            item = float(item) if isinstance(item, str) else item
        found.append(check_number(name, item, low, high))
    return found


@dataclass(kw_only=True, eq=False, repr=False)
class Options:
    """A group of options, which are checked when the scan is made."""

    def __post_init__(self) -> None:
        with respeller(type(self), given=vars(self).values()).respelling():
            self._check()

    @classmethod
    def from_flags(cls, values: Mapping[str, object]) -> Self:
        """Make the scan for the command line, which gives every option and whose errors name flags."""
        scan = cls.__new__(cls)
        vars(scan).update(values)
        cls._check(scan)
        return scan

    def _check(self) -> None:
        """Check each option by itself. A subclass adds the rules that involve several options."""
        for field, option in declarations(type(self)):
            value = getattr(self, field.name)
            if option.check and not (value is None and field.default is None):
                setattr(self, field.name, option.check(flag(field.name), value))

    def _require_one(self, problem: str, *keywords: str) -> str:
        """The only one of these keywords that is given."""
        if len(given := [keyword for keyword in keywords if getattr(self, keyword) is not None]) != 1:
            raise InputError(f"{problem}; give exactly one of {', '.join(map(flag, keywords))}")
        return given[0]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} scan>"


def declarations(options: type[Options]) -> list[tuple[dataclasses.Field[Any], Option]]:
    """Each field with its `Option`, in the order of the keywords."""
    return [(field, get_args(field.type)[1]) for field in dataclasses.fields(options)]


def respeller(*classes: type[Options], others: Iterable[str] = (), given: Iterable[object] = ()) -> Respeller:
    """A `Respeller` of the options of these classes and of some `others`, which spares the paths that were `given`."""
    choices: dict[str, set[str]] = {keyword: set() for keyword in others}
    for options in classes:
        for field, option in declarations(options):
            choices.setdefault(field.name, set()).update(option.choices)
    return Respeller(choices, given)


OptionsClass = TypeVar("OptionsClass", bound=type[Options])


def document_options(scan: OptionsClass) -> OptionsClass:
    """Insert a section that describes each keyword into a scan's docstring, before the example."""
    respell, entries = respeller(scan, others=["precision"]).respell, []
    for field, option in declarations(scan):
        choices = f"Choices: {', '.join(option.choices)}." if option.choices else ""
        text = " ".join(filter(None, [*respell(option.help).split(), choices, option.python]))
        entries += textwrap.wrap(f"{field.name}: {text}", 116, initial_indent=" " * 8, subsequent_indent=" " * 12)
    summary, prompt, example = (scan.__doc__ or "").partition(">>>")
    scan.__doc__ = "\n".join([summary.rstrip(), "", "    Args:", *entries, "", f"    {prompt}{example}"])
    # Written out in full, the declarations would make the signature in help() several pages long.
    scan.__init__.__annotations__ = {}
    return scan


@dataclass(kw_only=True, eq=False, repr=False)
class CommonOptions(Options):
    """The options of every scan."""

    only: Annotated[
        Names | None,
        names("Test only the rows, genes or sets of these names, each to the full --precision.", check_name_set),
    ] = None
    max_line_mb: Annotated[float, number("Refuse an input with a longer line.", 1e-6, 2000)] = 64.0
    max_input_gb: Annotated[
        float | None,
        number("Refuse an input that holds more text.  [default: 100 times its size on disk, and at least 1]", 1e-9),
    ] = None


_Alternative = Literal["two-sided", "greater", "less"]
_SetsFormat = Literal["gmt", "gmx", "setid", "plink", "annot", "regenie", "saige"]

# Single options that several scans have, each at a place of its own.
Alternative = Annotated[_Alternative, choice("Greater: higher in the cases, or atop the ranks.", _Alternative)]
SetsFormat = Annotated[_SetsFormat | None, choice("The layout of --sets.", _SetsFormat)]
ExpressionInput = Annotated[
    Matrix,
    file(
        "A table of genes by samples, GCT, .h5ad or a 10x folder.",
        "It may also be an AnnData object, a DataFrame, or an array, which may be sparse.",
    ),
]
