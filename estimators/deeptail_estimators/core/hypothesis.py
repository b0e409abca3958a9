"""The base class of hypotheses, and the attributes that identify one."""

import math
from functools import cached_property
from types import MemberDescriptorType
from typing import TYPE_CHECKING, Any, ClassVar


class Hypothesis:
    """A null model and an observed value. Results show its `statistic` and its `size`.

    Your own also derives from what it can do: `Drawable`, `Countable`, `Tiltable` or `Splittable`. Its attributes are
    sent to the workers and identify it when a run is resumed, so keep what is derived from them in a
    ``functools.cached_property``, which is left out of both.

    >>> import deeptail as dt
    >>> class Sixes(dt.extend.Hypothesis, dt.extend.Drawable):
    ...     def __init__(self, throws, sixes):
    ...         self.size, self.statistic = throws, sixes
    ...     def count_hits(self, draws, rng):
    ...         return (rng.binomial(self.size, 1 / 6, draws) >= self.statistic).sum()
    >>> round(10 ** dt.estimate(Sixes(1, 1), precision=0.001).log10_p, 2)
    0.17
    """

    # The attributes that define a built-in hypothesis. Each is an array, a number, text, a tuple or a function.
    _DEFINITION: ClassVar[tuple[str, ...]] = ()

    if TYPE_CHECKING:
        # With any other type, a subclass could not choose between a property and an attribute.
        statistic: Any
        size: Any

        @property
        def _null(self) -> Any: ...

    else:  # not properties, so that a subclass may simply set them
        statistic, size = math.nan, 1
        # The null model that a built-in hypothesis derives from its definition. It has the capabilities.
        _null = None

    def __getstate__(self) -> dict[str, Any]:
        return attributes_of(self) | definition_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(getattr(type(self), name, None), MemberDescriptorType):
                object.__setattr__(self, name, value)
            else:
                self.__dict__[name] = value

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {self.size}>"


def definition_of(hypothesis: Hypothesis) -> dict[str, Any]:
    names = hypothesis._DEFINITION  # noqa: SLF001  (hidden, so that it is no promise to users)
    return {name: getattr(hypothesis, name) for name in names}


def attributes_of(value: Any) -> dict[str, Any]:
    """Return the attributes that have been set on an object, including slots but not cached properties."""
    state: Any = object.__getstate__(value)
    held = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}
    return {name: held[name] for name in held if not isinstance(getattr(type(value), name, None), cached_property)}
