"""What every hypothesis offers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from types import MemberDescriptorType
from typing import Any, ClassVar

import numpy as np

from deeptail.estimators.sides import Side
from deeptail.estimators.tallies import Tally
from deeptail.estimators.tallies.simple import Counts


class Hypothesis(ABC):
    """A null model and an observed value.

    Constructors check their arguments and do little else. What is derived from them is cached on first use and
    left out of pickles, so a hypothesis is cheap to send to a worker. A subclass's own attributes go with it.
    """

    # The attributes that define the hypothesis. Each is an array, a number, text, a tuple or a function.
    _DEFINITION: ClassVar[tuple[str, ...]]
    # The estimator that `auto` escalates to.
    _ESCALATION: ClassVar[str | None] = None
    # Whether a plain draw either hits or misses, which the published allocators need.
    _BINOMIAL: ClassVar[bool] = True

    @property
    @abstractmethod
    def statistic(self) -> float:
        """The observed value, as results report it; NaN if there is none."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of variants, samples or members."""

    @property
    def _note(self) -> str:
        """What a reader of this hypothesis's result should know."""
        return ""

    @property
    def _patience(self) -> int:
        """The plain draws that `auto` tries before too few hits make it escalate."""
        return 1000

    @property
    @abstractmethod
    def _draw_cost(self) -> float:
        """Modelled seconds for one plain draw."""

    @property
    def _rough_draw_cost(self) -> float:
        """The same from the sizes alone, for the driver, which must neither derive nor cache anything."""
        return self._draw_cost

    def _count_hits(self, draws: int, rng: np.random.Generator) -> int:
        """How many of `draws` null draws reach the observed value."""
        raise NotImplementedError

    def _simulate(self, draws: int, rng: np.random.Generator) -> Tally:
        return Counts.of(draws=draws, samples=draws, hits=self._count_hits(draws, rng))

    @property
    def _certain_log_p(self) -> float | None:
        """0 where every draw reaches the observed value, and -inf where none can."""
        return None

    @property
    def _exact_cost(self) -> float:
        """Modelled seconds for `_exact_log_p`; infinite where there is no reliable way to it."""
        return math.inf

    def _exact_log_p(self) -> float:
        raise NotImplementedError

    def _sides(self) -> list[Side]:
        """The parts of the tail, for a hypothesis that escalates to splitting."""
        raise NotImplementedError

    def _own_attributes(self) -> dict[str, Any]:
        """What a subclass or its user has set beside the definition, slots included. Cached properties are derived."""
        state: Any = object.__getstate__(self)
        held = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}
        return {
            name: value
            for name, value in held.items()
            if name not in self._DEFINITION and not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._DEFINITION} | self._own_attributes()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(getattr(type(self), name, None), MemberDescriptorType):
                object.__setattr__(self, name, value)
            else:
                self.__dict__[name] = value

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {self.size}>"
