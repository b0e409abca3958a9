"""The capabilities of a hypothesis: plain draws, exact values, tilting and splitting. An estimator needs one."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.numpy_splitting import SplittableTail
from deeptail_estimators.core.tails import Tail, cost_of_splitting, split_tails
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.simple import Counts, Known, Weights

# The number of importance weights that are held in memory at once.
CHUNK = 1 << 15
# A user's function probably holds all its draws at once, so it is never asked for more than this.
LARGEST_CALL = 100_000


class Cost(NamedTuple):
    """The modelled cost of a batch: ``setup + samples * per_sample`` seconds on one core.

    It is a function of the hypothesis alone and never a measured time, so plans are reproducible. Being wrong by a
    factor of ten either way costs only time.

    Args:
        setup: Seconds that every batch takes, whatever its size.
        per_sample: Seconds for each sample.
        smallest: The fewest samples from which the estimator can judge its error.
        draws_per_sample: A forecast of the draws in one sample. It is 0 for an exact value, which one batch of one
            sample gives.
        relative_variance: A forecast of samples × se², where se is the standard error of ln p. Plain simulation does
            not use it.

    >>> import deeptail as dt
    >>> dt.extend.Cost(setup=0.5, per_sample=0.001, smallest=1000).opening
    1.5
    """

    setup: float
    per_sample: float
    smallest: int
    draws_per_sample: float = 1.0
    relative_variance: float = 1.0

    @property
    def opening(self) -> float:
        """The modelled seconds for the smallest batch."""
        return self.setup + self.smallest * self.per_sample


def find_capability(hypothesis: object, needs: type) -> Any:
    """Return the hypothesis, or else its null model, if it has the capability `needs`. Return None if neither has."""
    if isinstance(hypothesis, needs):
        return hypothesis
    null = getattr(hypothesis, "_null", None)  # private, so that the built-in nulls are no promise to users
    return null if isinstance(null, needs) else None


class Capability:
    # Which hypotheses have this capability, in words that follow "it takes" in an error message.
    described: ClassVar[str]

    @classmethod
    def of(cls, hypothesis: object) -> Self:
        """Return the object that gives `hypothesis` this capability, whether it is your own or one of deeptail's."""
        if (found := find_capability(hypothesis, cls)) is None:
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
    # The number of plain draws that ``auto`` tries before it escalates a hypothesis with too few hits.
    patience = 1000
    # Whether ``auto`` should choose splitting even though tilting is possible.
    prefers_splitting = False
    # ln p if it is known without simulation: 0 where every draw reaches the observed value, and -inf where none can.
    certain_log_p: float | None = None

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        counts = (min(LARGEST_CALL, draws - done) for done in range(0, draws, LARGEST_CALL))
        hits = sum(check_count(self.count_hits(count, rng), count, f"count_hits({count}, rng)") for count in counts)
        return Counts.of(draws=draws, samples=draws, hits=hits)


class Null(Drawable):
    """The null model that a built-in hypothesis derives from its definition.

    It limits its own use of memory, so it is asked for all the draws of a batch in one call.
    """

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        return Counts.of(draws=draws, samples=draws, hits=self.count_hits(draws, rng))


def check_count(answer: object, draws: int, call: str) -> int:
    """Return the number of hits that a user's function gave, or raise an error that names the `call`."""
    count = np.asarray(answer)
    if count.ndim or count.dtype.kind not in "iuf" or not 0 <= count <= draws or count != int(count):
        shown = f"an array of shape {count.shape}" if count.ndim else repr(answer)
        raise ArgumentError(f"{call} gave {shown}; return one whole number from 0 to n")
    return int(count)


class Countable(Capability, ABC):
    """A hypothesis whose p-value needs no simulation, which ``exact`` needs.

    `exact_cost` is the modelled seconds for the exact value, and is infinite for a hypothesis that turns out to be too
    large. ``auto`` takes the exact value where that is cheaper than simulation.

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


class Pilot(NamedTuple):
    """What trial draws from a proposal have shown. Their stream is fixed, and they enter no estimate."""

    passed: bool = True  # the proposal covers the tail
    log_floor: float = -math.inf  # ln p is hardly under this, even if the proposal is poor


class Tiltable(Capability, ABC):
    """A hypothesis with an importance-sampling proposal for its tail, which ``tilt`` needs.

    `tilt_cost` is the `Cost` of drawing from the proposal.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> logs = dt.extend.Tiltable.of(dt.QuadraticForm([1, 1], observed=200)).log_weights(1000, np.random.default_rng(0))
    >>> round(float(np.log(np.exp(logs).mean())))
    -100
    """

    described = "hypotheses with a tilted proposal"
    tilt_cost: Cost = Cost(setup=1e-4, per_sample=5e-7, smallest=2000, relative_variance=10)
    # For deeptail's own nulls, which run the pilot when this is first read. One whose pilot can fail can also be split.
    tilt_pilot: Pilot = Pilot()

    @abstractmethod
    def log_weights(self, draws: int, rng: np.random.Generator) -> ArrayLike:
        """Make `draws` draws from the proposal with the generator `rng`, and return their log importance weights.

        A weight is the null's probability of the draw over the proposal's, and its logarithm is -inf for a draw outside
        the tail. The proposal must reach every part of the tail: no error bar shows a part that it misses.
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


class SupportsSplitting(Drawable):
    """A null that supports multilevel splitting."""

    described = "permutation nulls, GaussianStatistic and Splittable hypotheses"

    @abstractmethod
    def split_cost(self, particles: int, effort: float) -> Cost: ...

    @abstractmethod
    def split_tally(
        self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float
    ) -> Tally: ...


class SplitByTail(SupportsSplitting):
    """A null whose p-value is the sum of one or two tails, each of which is estimated by splitting on its own."""

    @abstractmethod
    def tails(self) -> list[Tail]: ...

    def split_cost(self, particles: int, effort: float) -> Cost:
        return Cost(*cost_of_splitting(self.tails(), particles, effort, self.draw_cost))

    def split_tally(self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float) -> Tally:
        return split_tails(self.tails(), samples, particles, effort, rng, limit)


class Splittable(SplitByTail):
    """A hypothesis whose null can be explored by small moves, which ``splitting`` needs.

    Its p-value is the null probability of a score of at least `statistic`. States are the rows of an array, and plain
    draws follow from them. The moves must connect all parts of the tail. If they do not connect the two sides of a
    two-sided test, test each side.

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
        """Return `count` independent draws from the null, one in each row, made with the generator `rng`."""

    @abstractmethod
    def scores(self, states: np.ndarray) -> ArrayLike:
        """Return the statistic of each row of `states`."""

    @abstractmethod
    def moved(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return `states` with each row changed a little, by a random move that is reversible under the null."""

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        return SplittableTail(self).count_hits(draws, rng)

    def tails(self) -> list[Tail]:
        return [SplittableTail(self)]
