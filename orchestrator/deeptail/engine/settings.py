"""The settings of a run that shape its result, and the checks on what users give for them."""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from deeptail_storage.errors import InputError

if TYPE_CHECKING:  # ``deeptail --help`` imports this module, and must not load NumPy
    from deeptail_storage.records import Json

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_NUMBER = r"\d+\.?\d*|\.\d+"

# The one procedure that needs more than the p-values.
MAX_T = "maxt"


@dataclass(frozen=True)
class Settings:
    """The settings of a run, once checked. The estimator and the allocator are given by their canonical text.

    A stored run that lacks a setting has its default, so the default of a new one is what runs did without it.
    """

    procedures: tuple[str, ...] = ("bonferroni", "bh")
    alpha: float = 0.05
    estimator: str = "auto"
    allocator: str = "thompson"
    precision: float | None = None  # None: the larger of 0.1 and 1% of |ln p|
    risk: float = 0.01
    budget: int | None = None  # all draws of the run
    max_draws: int | None = None  # plain draws of one hypothesis; None: 100·m/alpha
    seed: int = 0

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        if unknown := sorted(stored.keys() - {field.name for field in dataclasses.fields(cls)}):
            raise InputError(f"the run has the setting {unknown[0]}, which this deeptail lacks; upgrade deeptail")
        return cls(**{**stored, "procedures": tuple(stored["procedures"])})

    def to_json(self) -> "dict[str, Json]":
        return {**dataclasses.asdict(self), "procedures": list(self.procedures)}

    def with_changes(self, **given: object) -> Self:
        """These settings with some replaced by a user's values, each of which is checked."""
        return dataclasses.replace(self, **{name: _check_setting(name, value) for name, value in given.items()})

    def conflicts(self, new: "Settings") -> list[str]:
        """The differences that keep `new` from continuing a run with these settings. More work is no conflict."""
        extends = {
            "budget": (new.budget or math.inf) >= (self.budget or math.inf),
            "risk": new.risk <= self.risk,
            # The default is 0.1 at its tightest, and has no upper limit.
            "precision": new.precision is not None and new.precision <= (self.precision or 0.1),
        }
        return [
            f"{name} was {format_setting(getattr(self, name))} and is now {format_setting(getattr(new, name))}"
            for name in (field.name for field in dataclasses.fields(self))
            if getattr(self, name) != getattr(new, name) and not extends.get(name)
        ]


def format_setting(value: object) -> str:
    """Write a setting's value as error messages show it."""
    if isinstance(value, tuple | list):
        return ",".join(map(str, value)) or "empty"
    return "unset" if value is None else str(value)


def whole_number(name: str, value: object, least: int) -> int:
    """Check that a user's value is a whole number of at least `least`. It may be written 1e6, also as text."""
    # A float would round a large seed.
    number = int(str(value)) if re.fullmatch(r" *[0-9]{1,30} *", str(value)) else _to_number(value)
    if not least <= number < 2**63 or number != int(number):
        raise InputError(f"{name} is {value}; give a whole number from {least} to 9e18")
    return int(number)


def duration(name: str, value: object) -> float:
    """Read a time in seconds from a number, a timedelta, ``11h30m``, or ``[days-]hours:minutes:seconds``."""
    seconds = value.total_seconds() if isinstance(value, datetime.timedelta) else _to_number(value)
    text = value.lower().replace(" ", "") if isinstance(value, str) else ""
    if re.fullmatch(rf"(({_NUMBER})[dhms])+", text):
        seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(rf"({_NUMBER})([dhms])", text))
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        seconds = sum(int(count or 0) * unit for count, unit in zip(clock.groups(), _SECONDS.values(), strict=True))
    if not 0 < seconds < math.inf:
        raise InputError(f"{name} is {value}; give a time above zero, such as 11h30m, 45m or 90s")
    return seconds


def _check_setting(name: str, value: Any) -> Any:
    if value is None and name in ("precision", "budget", "max_draws"):
        return value
    if name == "procedures":
        return _check_procedures(value)
    if name in ("budget", "max_draws", "seed"):
        return whole_number(name, value, least=0 if name == "seed" else 1)
    if name not in ("alpha", "risk", "precision"):
        return value
    highest, example = {"alpha": (1.0, 0.05), "risk": (0.5, 0.01), "precision": (math.inf, 0.05)}[name]
    if not 0 < _to_number(value) < highest:
        limits = "above 0" if highest == math.inf else f"between 0 and {highest:g}"
        raise InputError(f"{name} is {value}; give a number {limits}, such as {example}")
    return float(value)


def _check_procedures(value: object) -> tuple[str, ...]:
    from deeptail.engine.procedures import PROCEDURES  # late, as it loads NumPy

    given = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    names = [name for name in (str(item).strip().lower() for item in given) if name]
    if isinstance(value, set | frozenset):
        names.sort()
    for name in names or [""]:
        if name not in (known := [*PROCEDURES, MAX_T]):
            raise InputError(f"unknown procedure {name!r}; choose from {', '.join(known)}")
    return tuple(dict.fromkeys(names))


def _to_number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
