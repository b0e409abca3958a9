"""What a hypothesis can do: be drawn from, counted, tilted or split. An estimator names the one that it needs."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.population import Walk
from deeptail_estimators.core.sides import Side, cost_of_sides, split_sides
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.simple import Counts, Known, Weights

# Weights that are held at once.
CHUNK = 1 << 15
# A user's function probably holds all its draws at once, so it is never asked for more than this.
LARGEST_CALL = 100_000


class Cost(NamedTuple):
    """The modelled cost of a batch: ``setup + samples * per_sample`` seconds on one core.

    It is a function of the hypothesis alone and never a measured time, so plans are reproducible. A factor of ten
    either way costs only time. `smallest` is the fewest samples from which an estimator can judge its error.

    >>> import deeptail as dt
    >>> dt.extend.Cost(setup=0.5, per_sample=0.001, smallest=1000).opening
    1.5
    """

    setup: float
    per_sample: float
    smallest: int
    draws_per_sample: float = 1.0  # a forecast; 0 for an exact value, which one batch of one sample gives
    relative_variance: float = 1.0  # a forecast of samples * se², unused for plain simulation

    @property
    def opening(self) -> float:
        """Seconds for the smallest batch."""
        return self.setup + self.smallest * self.per_sample


def offered(hypothesis: Any, needs: type) -> Any:
    """The hypothesis if it is a `needs`, or else the null that it has derived if that is one, or else None."""
    if isinstance(hypothesis, needs):
        return hypothesis
    null = hypothesis._null  # noqa: SLF001  (hidden, so that the built-in nulls are no promise to users)
    return null if isinstance(null, needs) else None


class Capability:
    # Who has it, to follow "it takes" in an error.
    described: ClassVar[str]

    @classmethod
    def of(cls, hypothesis: Any) -> Self:
        """This side of a hypothesis, whether that is your own or one of deeptail's."""
        if (found := offered(hypothesis, cls)) is None:
            raise ArgumentError(f"this {type(hypothesis).__name__} is not {cls.__name__}; give {cls.described}")
        return found


class Drawable(Capability, ABC):
    """A hypothesis whose null can be drawn from, which ``mc`` needs. `draw_cost` is the modelled seconds of a draw.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> dt.extend.Drawable.of(dt.QuadraticForm([2, 1], observed=0)).count_hits(50, np.random.default_rng(0))
    50
    """

    described = "hypotheses whose null can be drawn from"
    draw_cost: float = 2e-7

    @abstractmethod
    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        """How many of `draws` null draws are at least as extreme as the observed value."""

    # The rest is for deeptail's own nulls.

    # Whether a plain draw either hits or misses, which the published allocators need.
    binomial: ClassVar[bool] = True
    # What a reader of this hypothesis's result should know.
    remark = ""
    # The plain draws that ``auto`` tries before too few hits make it escalate.
    patience = 1000
    # Whether ``auto`` splits, although it could tilt.
    is_best_split = False
    # 0 where every draw reaches the observed value, and -inf where none can.
    certain_log_p: float | None = None

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        counts = (min(LARGEST_CALL, draws - done) for done in range(0, draws, LARGEST_CALL))
        hits = sum(checked_count(self.count_hits(count, rng), count, f"count_hits({count}, rng)") for count in counts)
        return Counts.of(draws=draws, samples=draws, hits=hits)


class Null(Drawable):
    """What a built-in hypothesis derives from its definition. It bounds its own memory."""

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        return Counts.of(draws=draws, samples=draws, hits=self.count_hits(draws, rng))


def checked_count(answer: Any, draws: int, call: str) -> int:
    count = np.asarray(answer)
    if count.ndim or count.dtype.kind not in "iuf" or not 0 <= count <= draws or count != int(count):
        shown = f"an array of shape {count.shape}" if count.ndim else repr(answer)
        raise ArgumentError(f"{call} gave {shown}; return one whole number from 0 to n")
    return int(count)


class Countable(Capability, ABC):
    """A hypothesis whose p-value needs no simulation, which ``exact`` needs.

    ``auto`` goes this way where `exact_cost`, in modelled seconds, is less than that of simulating. It is infinite for
    a hypothesis that turns out to be too large.

    >>> import deeptail as dt
    >>> round(dt.extend.Countable.of(dt.QuadraticForm([1, 1], observed=10)).exact_log_p(), 6)
    -5.0
    """

    described = "hypotheses with an exact method"
    exact_cost: float = 1e-4

    @abstractmethod
    def exact_log_p(self) -> float:
        """The natural logarithm of p."""

    def exact_tally(self) -> Tally:
        if not (log_p := float(self.exact_log_p())) <= 1e-6:
            raise ArgumentError(f"exact_log_p() gave {log_p}; return the natural logarithm of p")
        return Known.of(samples=1, log_p=log_p)


class Tiltable(Capability, ABC):
    """A hypothesis with a proposal that is aimed at its tail, which ``tilt`` needs. `tilt_cost` is its `Cost`.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> logs = dt.extend.Tiltable.of(dt.QuadraticForm([1, 1], observed=200)).log_weights(1000, np.random.default_rng(0))
    >>> round(float(np.log(np.exp(logs).mean())))
    -100
    """

    described = "hypotheses with a tilted proposal"
    tilt_cost: Cost = Cost(setup=1e-4, per_sample=5e-7, smallest=2000, relative_variance=10)

    @abstractmethod
    def log_weights(self, draws: int, rng: np.random.Generator) -> ArrayLike:
        """For each of `draws` draws from the proposal, ln of the null's chance of it over the proposal's, and -inf if
        it is outside the tail. The proposal must reach every part of the tail: no error bar shows one that it misses.
        """

    def tilted_tally(self, draws: int, rng: np.random.Generator, limit: float) -> Tally:
        tally = Weights.empty()
        for done in range(0, draws, CHUNK):
            count = min(CHUNK, draws - done)
            logs = np.asarray(self.log_weights(count, rng), dtype=float)
            if logs.shape != (count,) or not (logs < math.inf).all():
                raise ArgumentError(
                    f"log_weights({count}, rng) gave {'NaN or inf' if logs.shape == (count,) else logs.shape}; "
                    "return one logarithm for each draw, and -inf for a draw outside the tail"
                )
            tally.merge(Weights.of_log_weights(logs, count))
        return tally


class Climbable(Drawable):
    """A null up whose tail particles can climb."""

    described = "permutation nulls, GaussianStatistic and Splittable hypotheses"

    @abstractmethod
    def split_cost(self, particles: int, effort: float) -> Cost: ...

    @abstractmethod
    def split_tally(
        self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float
    ) -> Tally: ...


class Sided(Climbable):
    """One whose tail is a side or two."""

    @abstractmethod
    def sides(self) -> list[Side]: ...

    def split_cost(self, particles: int, effort: float) -> Cost:
        return Cost(*cost_of_sides(self.sides(), particles, effort, self.draw_cost))

    def split_tally(self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float) -> Tally:
        return split_sides(self.sides(), samples, particles, effort, rng, limit)


class Splittable(Sided):
    """A hypothesis whose null can be explored by small moves, which ``splitting`` needs.

    Its p-value is the null chance of a score of at least `statistic`. States are the rows of an array, and plain draws
    follow from them. The moves must join all parts of the tail; for two sides that they do not join, test each.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> class Heads(dt.extend.Hypothesis, dt.extend.Splittable):
    ...     statistic = 30
    ...     def states(self, count, rng):
    ...         return rng.random((count, 30)) < 0.5
    ...     def scores(self, states):
    ...         return states.sum(axis=1)
    ...     def moved(self, states, rng):
    ...         return np.where(rng.random(states.shape) < 0.1, self.states(len(states), rng), states)
    >>> round(dt.estimate(Heads()).log10_p)
    -9
    """

    statistic: float
    patience = 16_000

    @abstractmethod
    def states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` independent draws from the null."""

    @abstractmethod
    def scores(self, states: np.ndarray) -> ArrayLike:
        """The statistic of each state."""

    @abstractmethod
    def moved(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each state changed a little, by a move that is reversible under the null."""

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        return Walk(self).count_hits(draws, rng)

    def sides(self) -> list[Side]:
        return [Walk(self)]
