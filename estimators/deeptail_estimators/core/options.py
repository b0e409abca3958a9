"""Choices given by name with options, such as ``ce-mcmc:sampler=gibbs,chain=5000``.

A choice is a frozen dataclass whose fields are its options; each has a bool, int, float or str default.
"""

import dataclasses
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeVar

from deeptail_estimators.core.errors import ArgumentError

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclasses.dataclass(frozen=True)
class Choice:
    name: ClassVar[str]

    def __new__(cls, *positional: object, **options: object) -> Self:
        if positional:
            raise ArgumentError(f"{cls.__name__} takes its options by keyword")
        for field in dataclasses.fields(cls):
            value = options.get(field.name, field.default)
            if isinstance(field.default, bool | int | float | str) and not _has_type_of(value, field.default):
                example = f"{field.name}={field.default!r}"
                raise ArgumentError(f"{cls.__name__} cannot take {field.name}={value!r}; write it like {example}")
        return super().__new__(cls)

    @property
    def spec(self) -> str:
        """The text that `parse_choice` turns into an equal object. Options that have their default are left out."""
        options = ",".join(
            f"{field.name}={str(getattr(self, field.name)).lower()}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        )
        return f"{self.name}:{options}" if options else self.name


C = TypeVar("C", bound=Choice)


def parse_choice(spec: str, known: Mapping[str, type[C]], what: str) -> C:
    """Build the choice that `spec` names. `what` is the word for it in errors, such as "estimator"."""
    if not isinstance(spec, str):
        raise ArgumentError(f"{what} is {spec!r}; give one of these names: {', '.join(known)}")
    name, _, text = (part.strip() for part in spec.lower().partition(":"))
    if name not in known:
        raise ArgumentError(f"unknown {what} {name!r}; choose from {', '.join(known)}")
    defaults = {field.name: field.default for field in dataclasses.fields(known[name])}
    options = {}
    for item in filter(None, text.replace(":", ",").split(",")):
        key, _, value = (part.strip() for part in item.partition("="))
        key = key.replace("-", "_")
        if key not in defaults:
            remedy = f"its options are {', '.join(defaults)}" if defaults else "it takes none"
            raise ArgumentError(f"{what} {name} has no option {key!r}; {remedy}")
        try:
            options[key] = _convert(value, defaults[key])
        except (KeyError, ValueError, OverflowError):
            example = f"{name}:{key}={str(defaults[key]).lower()}"
            raise ArgumentError(f"{what} {name} cannot take {key}={value}; write it like {example}") from None
    return known[name](**options)


def _has_type_of(value: object, default: object) -> bool:
    kind = {int: Integral, float: Real}.get(type(default), type(default))
    return isinstance(value, kind) and isinstance(value, bool) == isinstance(default, bool)


def _convert(text: str, default: Any) -> Any:
    if isinstance(default, bool):
        return _BOOLEANS[text]
    if isinstance(default, int):
        if not float(text).is_integer():
            raise ValueError(text)
        return int(float(text))
    return type(default)(text)
