"""The user's own statistic of a normal vector."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.capabilities import Null, SplitByTail
from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.factors import correlation_factor
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.core.numpy_splitting import Level, NumpyTail
from deeptail_estimators.core.tails import Tail
from deeptail_estimators.gaussian.tail_parts import directions_of_parts


class GaussianStatistic(Hypothesis):
    """The p-value P(statistic(y) ≥ observed) of your own statistic of a normal vector y ~ N(mean, cov).

    Args:
        statistic: A function from an (n, d) array, with one draw in each row, to n values. Multilevel splitting needs
            it to rise on the way to the tail, so return the score itself and not an indicator.
        mean: The d means of y under the null.
        cov: The d × d covariance of y under the null, which may be singular.
        observed: The observed value of the statistic.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> largest = dt.GaussianStatistic(lambda y: y.max(axis=1), mean=[0, 0], cov=np.eye(2), observed=6.1)
    >>> round(dt.estimate(largest).log10_p)
    -9
    """

    _DEFINITION = ("function", "mean", "cov", "observed")

    def __init__(
        self, statistic: Callable[[np.ndarray], ArrayLike], mean: ArrayLike, cov: ArrayLike, observed: float
    ) -> None:
        if not callable(statistic):
            raise ArgumentError(f"statistic is {statistic!r}; give a function from an (n, d) array to n values")
        self.function = statistic
        self.mean = checks.vector("mean", mean)
        self.cov = checks.symmetric_matrix("cov", cov, len(self.mean), "mean")
        self.observed = checks.number("observed", observed)
        variances = self.cov.diagonal()
        if variances.min() < 0 or (self.cov**2 > 1.002 * np.outer(variances, variances)).any():
            raise ArgumentError("cov is not a covariance matrix; give one that is positive semi-definite")
        _values(statistic, np.tile(self.mean, (len(self.mean) + 1, 1)))

    @property
    def statistic(self) -> float:
        return self.observed

    @property
    def size(self) -> int:
        return len(self.mean)

    @cached_property
    def _null(self) -> "_Normal":
        return _Normal(self.function, self.mean, self.cov, self.observed)


def _values(function: Callable[[np.ndarray], ArrayLike], draws: np.ndarray) -> np.ndarray:
    """Call the user's statistic on the draws, and check that it gives one number for each."""
    values = np.asarray(function(draws))
    if values.shape != (len(draws),) or values.dtype.kind not in "biuf":
        raise ArgumentError(
            f"statistic gave shape {values.shape} for draws of shape {draws.shape}; "
            "return one number for each row, for instance with axis=1"
        )
    return values.astype(float)


def _factor(cov: np.ndarray) -> np.ndarray:
    """A matrix L with LL' = cov, which has as many columns as cov has rank."""
    sds = np.sqrt(cov.diagonal())
    varies = sds > 0
    if not varies.any():
        return np.zeros((len(cov), 0))
    root = correlation_factor("cov", (cov / np.outer(sds + ~varies, sds + ~varies))[np.ix_(varies, varies)])
    factor = np.zeros((len(cov), root.shape[1]))
    factor[varies] = root * sds[varies, None]
    return factor


class _Normal(Null, SplitByTail):
    """The null of a `GaussianStatistic`, written as y = mean + Lx for a standard normal x."""

    patience = 16_000

    def __init__(
        self, function: Callable[[np.ndarray], ArrayLike], mean: np.ndarray, cov: np.ndarray, observed: float
    ) -> None:
        self.function, self.mean, self.factor = function, mean, _factor(cov)
        self.target = observed - 1e-13 * abs(observed)  # an equal value counts, also after rounding
        self.draw_cost = 3e-8 + 1e-8 * len(mean) + 5e-11 * len(mean) ** 2
        if not self.factor.shape[1]:
            self.certain_log_p = 0.0 if self.scores(np.zeros((1, 0)))[0] >= self.target else -math.inf

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The statistic at mean + Lx, for each row x."""
        values = _values(self.function, x @ self.factor.T + self.mean)
        if np.isnan(values).any():
            raise EstimatorError("the statistic gave NaN for a null draw; make it return a number for every draw")
        return values

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        rank, block = self.factor.shape[1], 256 + 2**16 // len(self.mean)
        blocks = (rng.standard_normal((min(block, draws - done), rank)) for done in range(0, draws, block))
        return sum(int(np.count_nonzero(self.scores(x) >= self.target)) for x in blocks)

    def tails(self) -> list[Tail]:
        return [_Tail(self)]


class _Tail(NumpyTail):
    """The moves of multilevel splitting for a statistic of a standard normal vector x.

    Most are Crank-Nicolson steps x ← √(1 - s²)·x + s·ε, which keep the null. The step size s is tuned from level to
    level. Such steps cannot cross between separate parts of a tail, so every fourth move is a reflection that exchanges
    two variables or changes the sign of one. Other reflections exchange two of the parts that `directions_of_parts` has
    found, since a part that is negligible at the early levels may be dominant at the last.
    """

    population_factor, moves, depth = 4, 24, 20.0
    initial_tuning, min_log_p = 0.7, -1000 * math.log(10)
    ACCEPTANCE = 0.35

    def __init__(self, null: _Normal) -> None:
        self.null, self.target = null, null.target
        self.move_cost = 2e-7 + null.draw_cost
        lengths = np.linalg.norm(null.factor, axis=1)
        self.variables = null.factor[lengths > 0] / lengths[lengths > 0, None]

    def start(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = rng.standard_normal((count, self.variables.shape[1]))
        return states, self.null.scores(states)

    def steps(self, tuning: float) -> float:
        return self.moves

    def move(
        self, states: np.ndarray, scores: np.ndarray, level: Level, steps: int, tuning: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        taken, drifts = 0, []
        for step in range(steps):
            if crosses := step % 8 == 3 and len(self._parts) > 1:
                first, second = self._parts[rng.integers(len(self._parts), size=(2, len(states)))]
                proposal = _reflect(states, first - second)
            elif step % 4 == 1:
                first, second = self.variables[rng.integers(len(self.variables), size=(2, len(states)))]
                proposal = _reflect(states, first + rng.choice([-1.0, 1.0], (len(states), 1)) * second)
            else:
                proposal = math.sqrt(1 - tuning**2) * states + tuning * rng.standard_normal(states.shape)
            new = self.null.scores(proposal)
            allowed = level.admits(new, scores, rng)
            states[allowed], scores[allowed] = proposal[allowed], new[allowed]
            count = int(np.count_nonzero(allowed))
            taken += count
            drifts += [] if crosses or step % 4 == 1 else [count / len(new)]
        return taken, min(tuning * math.exp(2 * (sum(drifts) / len(drifts) - self.ACCEPTANCE)), 1.0)

    @cached_property
    def _parts(self) -> np.ndarray:
        return directions_of_parts(self.null.scores, self.target, self.variables.shape[1])


def _reflect(states: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Reflect each state in the hyperplane with the given normal vector. A zero vector leaves it as it is."""
    squared = np.einsum("ij,ij->i", normals, normals)
    shares = np.divide(2 * np.einsum("ij,ij->i", normals, states), squared, out=squared * 0, where=squared > 1e-12)
    return states - shares[:, None] * normals
