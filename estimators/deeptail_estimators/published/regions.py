"""Tails of a standard normal vector under quadratic or linear constraints, and the normal proposals fitted to them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.gaussian.kernels import quadratic
from deeptail_estimators.gaussian.normal_tails import NormalTail
from deeptail_estimators.gaussian.wedges import Wedge
from deeptail_estimators.jit.random import normals
from deeptail_estimators.tallies.published import FittedWeights

# The numbers in a block of points, which fits in cache.
BLOCK = 1 << 16


class Proposal(NamedTuple):
    """A normal proposal, whose draws are z = mean + root·x for standard normal x."""

    mean: np.ndarray
    root: np.ndarray  # a lower triangle, or the diagonal alone


class Region(ABC):
    """A connected part of the tail, or several that are mirror images. Points have a row each.

    `walls`, `slack` and `centre` are as `chain_kernels` takes them.
    """

    walls: np.ndarray
    slack: np.ndarray
    centre: np.ndarray
    distance: float  # from the origin
    log_ceiling: float  # an upper limit of the probability that needs no simulation
    null: Proposal

    def blocks(self, points: int) -> Iterator[int]:
        block = max(BLOCK // len(self.centre), 16)
        return (min(block, points - done) for done in range(0, points, block))

    @abstractmethod
    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A point inside the region, from which a chain can start."""

    @abstractmethod
    def margins(self, z: np.ndarray) -> np.ndarray:
        """A statistic that is at least 0 inside, and rises towards that outside."""

    @abstractmethod
    def features(self, z: np.ndarray) -> np.ndarray:
        """The sufficient statistics of the points for `fit`, in columns of a moderate scale."""

    @abstractmethod
    def fit(self, features: np.ndarray, weights: np.ndarray) -> Proposal:
        """The normal proposal of maximum likelihood for these features, whose weights sum to 1."""

    @abstractmethod
    def draw(self, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Standard normal x, and the points z that they give."""

    @abstractmethod
    def standardise(self, proposal: Proposal, z: np.ndarray) -> np.ndarray:
        """The standard normal x from which the proposal gives the points z."""

    def log_weights(self, proposal: Proposal, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """ln of the null's density over the proposal's."""
        scales = proposal.root if proposal.root.ndim == 1 else proposal.root.diagonal()
        constant = np.log(scales).sum() - self.centre @ self.centre / 2
        return (x * x - z * z) @ np.full(len(scales), 0.5) - z @ self.centre + constant


class Shell(Region):
    """The tail Σ λ_i z_i² ≥ q of a quadratic form.

    Changing the sign of a coordinate maps it onto itself, so the fit is to the points and all their mirror images:
    mean zero, and no correlation. A fit to the points alone halves p when a chain stays in one of two opposite lobes.
    """

    def __init__(self, eigenvalues: np.ndarray, observed: float) -> None:
        self.eigenvalues, self.observed = eigenvalues, observed
        self.walls, self.slack, self.centre = eigenvalues[None], np.array([-observed]), np.zeros(len(eigenvalues))
        self.null = Proposal(self.centre, np.ones(len(eigenvalues)))
        self._tilted = quadratic.tilted_variances(eigenvalues, observed)
        tilt = 1 - 1 / self._tilted[0]
        # The pull of the null across the wall, which in many dimensions is much less than the radius.
        self.distance = tilt * math.sqrt(eigenvalues**2 @ self._tilted)
        self.log_ceiling = float(np.log(self._tilted).sum() - tilt * observed) / 2  # Chernoff's

    def start(self, rng: np.random.Generator) -> np.ndarray:
        z = np.sqrt(self._tilted) * rng.choice([-1.0, 1.0], len(self.centre))
        return z * math.sqrt((self.observed + 1) / min(self.eigenvalues @ z**2, self.observed + 1))

    def margins(self, z: np.ndarray) -> np.ndarray:
        return (z * z) @ self.eigenvalues - self.observed

    def features(self, z: np.ndarray) -> np.ndarray:
        return z * z

    def fit(self, features: np.ndarray, weights: np.ndarray) -> Proposal:
        return Proposal(self.centre, np.sqrt(np.maximum(weights @ features, 1e-100)))

    def draw(self, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = normals(rng, count, len(self.centre), np.float64)
        return x, x * proposal.root

    def standardise(self, proposal: Proposal, z: np.ndarray) -> np.ndarray:
        return z / proposal.root


class Corner(Region):
    """One wedge of a ratio. The fit has a free mean and covariance."""

    def __init__(self, wedge: Wedge) -> None:
        self.walls, self.slack, self.centre = wedge.walls, wedge.slack, wedge.centre
        self.null, self.thin = Proposal(-wedge.centre, np.eye(2)), wedge.thin
        self.distance = math.hypot(*wedge.centre)
        self.log_ceiling = float(special.log_ndtr(-self.distance)) if self.distance else 0.0

    def start(self, rng: np.random.Generator) -> np.ndarray:
        across, up = self.walls[1]
        reach = 1 / (1 + self.distance)
        if not up and across < 0:  # a strip
            return np.array([(min(self.slack[1], reach) - min(self.slack[0], reach)) / 2, 0])
        # Along the bisector, which leads away from both walls.
        half = math.atan2(up, -across) / 2
        return reach * np.array([math.sin(half), math.cos(half)])

    def margins(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(z[:, 0] + self.slack[0], z @ self.walls[1] + self.slack[1])

    def features(self, z: np.ndarray) -> np.ndarray:
        return z

    def fit(self, features: np.ndarray, weights: np.ndarray) -> Proposal:
        mean = weights @ features
        deviations = features - mean
        # The squares of a thin wedge's coordinates underflow.
        units = np.maximum(weights @ np.abs(deviations), 1e-305)
        deviations *= np.sqrt(weights)[:, None] / units
        covariance = deviations.T @ deviations
        covariance += np.diag(1e-14 * covariance.diagonal() + 1e-14)
        return Proposal(mean, units[:, None] * np.linalg.cholesky(covariance))

    def draw(self, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = normals(rng, 2, count, np.float64)
        return x.T, (proposal.root @ x + proposal.mean[:, None]).T

    def standardise(self, proposal: Proposal, z: np.ndarray) -> np.ndarray:
        x = (z - proposal.mean) / proposal.root.diagonal()
        x[:, 1] -= x[:, 0] * (proposal.root[1, 0] / proposal.root[1, 1])
        return x


def regions_of(tail: NormalTail) -> list[Region]:
    if tail.form:
        return [Shell(*tail.form)]
    # A wedge that cannot change the sum is left out, lest a chain that fails there spoil the estimate.
    whole = tail.exact_log_p()
    return [Corner(wedge) for wedge in tail.wedges if wedge.log_p >= whole - 15]


class Scores(NamedTuple):
    tally: FittedWeights
    shares: np.ndarray  # of each region in the estimate
    largest: np.ndarray  # each region's largest log weight


def importance_sample(
    regions: list[Region], proposals: list[Proposal], samples: int, rng: np.random.Generator
) -> Scores:
    """The estimating step of both algorithms. A sample takes a point for each region, and sums their weights."""
    tally = FittedWeights.of(log_ceiling=float(np.logaddexp.reduce([region.log_ceiling for region in regions])))
    spreads = [_Spread() for _ in regions]
    for count in regions[0].blocks(samples):
        total = np.full(count, -np.inf)
        for region, proposal, spread in zip(regions, proposals, spreads, strict=True):
            x, z = region.draw(proposal, count, rng)
            hits = np.flatnonzero(region.margins(z) >= 0)
            log_weights = region.log_weights(proposal, x[hits], z[hits])
            total[hits] = np.logaddexp(total[hits], log_weights) if len(regions) > 1 else log_weights
            spread.add(x[hits], log_weights)
        tally.merge(FittedWeights.of_log_weights(total[total > -np.inf], count))
    tally.merge(FittedWeights.of(scored=samples, spread=samples * max(spread.beyond_noise() for spread in spreads)))
    sums = np.array([spread.top + math.log(spread.total or 1) for spread in spreads])
    shares = special.softmax(sums) if np.isfinite(sums).all() else np.full(len(regions), 1 / len(regions))
    return Scores(tally, shares, np.array([spread.top for spread in spreads]))


class _Spread:
    """How much wider than the proposal the tail is, as a ratio of second moments in the worst direction.

    It is 1 for a true fit. A proposal that has collapsed can have even enough weights and yet miss nearly all the
    mass; its outermost draws then weigh most, and this is 3 or more.
    """

    def __init__(self) -> None:
        self.top, self.total, self.squares = -math.inf, 0.0, 0.0
        self.moments = np.zeros(1)

    def add(self, x: np.ndarray, log_weights: np.ndarray) -> None:
        if not len(x):
            return
        top = max(self.top, float(log_weights.max()))
        scale, weights, self.top = math.exp(self.top - top), np.exp(log_weights - top), top
        self.total = scale * self.total + float(weights.sum())
        self.squares = scale**2 * self.squares + float(weights @ weights)
        # Or one heavy draw from far out could pass for a collapse.
        x = np.clip(x, -3, 3)
        self.moments = scale * self.moments + ((x.T * weights) @ x if x.shape[1] == 2 else weights @ (x * x))

    def beyond_noise(self) -> float:
        """The ratio less three of its standard errors."""
        if not self.total:
            return 1.0
        widest = (np.linalg.eigvalsh(self.moments) if self.moments.ndim == 2 else self.moments).max()
        return float(widest - 3 * math.sqrt(2 * self.squares)) / self.total
