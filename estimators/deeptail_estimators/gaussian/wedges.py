"""The events of a ratio of two normals: wedges {b > 0, a ≥ q·b} in the plane of two standard normals.

A wedge can be 1e-100 wide, or have its apex 1e8 standard deviations away. Neither survives rounding in the original
coordinates, so each wedge is described about its point nearest to the origin, which is found in exact arithmetic.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# No mass that counts lies further than this from the nearest point.
_REACH = 16.0
_LARGEST = Fraction(10**300)

Normal = tuple[float, float]  # a mean and a standard deviation


@dataclass(frozen=True)
class Wedge:
    """The points ``centre + z`` with ``walls @ z + slack ≥ 0``. The first axis belongs to b, the second to a."""

    centre: np.ndarray
    walls: np.ndarray  # two unit normals, which point inwards; the first is (1, 0)
    slack: np.ndarray

    @property
    def thin(self) -> bool:
        """Whether the wedge is much narrower than a standard deviation where most of its probability lies."""
        return bool(self.walls[1, 0] < -0.995 and self.slack.sum() < 0.3)

    def contains(self, z: np.ndarray) -> np.ndarray:
        """Whether each column of `z`, a point relative to `centre`, is inside the wedge."""
        return (self.walls @ z >= -self.slack[:, None]).all(axis=0)

    def log_marginal(self, t: np.ndarray) -> np.ndarray:
        """ln of the null density of the first coordinate at t, times the chance of being inside given that."""
        (across, up), (b, a) = self.walls[1], self.centre
        with np.errstate(all="ignore"):
            inside = special.log_ndtr(np.nan_to_num((self.slack[1] + across * t) / up, nan=np.inf) - a)
        return np.where(t >= -self.slack[0], inside - (b + t) ** 2 / 2 - math.log(2 * math.pi) / 2, -np.inf)

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes for the first coordinate, and the logarithms of their shares of the wedge's probability.

        The marginal is log-concave and changes fast in two places only: at the nearest point, and where the second
        wall crosses the mean of a. Panels double in length away from both, with a Gauss-Legendre rule on each.
        """
        across, up = np.abs(self.walls[1])
        finest = max(min(up / across if across and up else 1, 1) / (4 + np.abs(self.centre).sum()), 1e-306)
        offsets = np.ldexp(_REACH, -np.arange(math.ceil(math.log2(_REACH / finest)) + 1))
        offsets = np.concatenate([-offsets, [0], offsets])
        crossing = (up * self.centre[1] - self.slack[1]) / self.walls[1, 0] if across > 1e-3 else 0
        edges = np.unique(np.clip(np.concatenate([offsets, crossing + offsets]), -min(self.slack[0], _REACH), _REACH))
        halves = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        with np.errstate(divide="ignore"):
            return nodes, np.log(halves * _WEIGHTS).ravel() + self.log_marginal(nodes)

    @property
    def log_p(self) -> float:
        terms = self.quadrature[1]
        return float(terms.max() + np.log(np.exp(terms - terms.max()).sum()))


def wedge(a: Normal, b: Normal, q: Fraction) -> Wedge | None:
    """The event {b > 0, a ≥ q·b}, or None if its probability is zero. At least one of a and b must vary."""
    (a_mean, a_sd), (b_mean, b_sd) = (map(Fraction, normal) for normal in (a, b))
    # The second wall is across·x + up·y + lift ≥ 0, and the first is x ≥ edge.
    across, up, lift = -q * b_sd, a_sd, a_mean - q * b_mean
    if (not b_sd and b_mean <= 0) or (not up and across <= 0 and a_mean <= 0 and (across or a_mean)):
        return None
    edge = -b_mean / b_sd if b_sd else -_LARGEST
    if not (across or up):
        up, lift = Fraction(1), _LARGEST
    unit = max(abs(across), up)
    across, up, lift = across / unit, up / unit, lift / unit

    x, y = max(edge, Fraction(0)), Fraction(0)
    if across * x + lift < 0:
        foot = -lift / (across**2 + up**2)
        x, y = across * foot, up * foot
        if x < edge:
            x, y = edge, -(lift + across * edge) / up
    length = math.hypot(across, up)
    return Wedge(
        np.array([_clip_to_float(x, 10**150), _clip_to_float(y, 10**150)]),
        np.array([[1, 0], [float(across) / length, float(up) / length]]),
        np.array([_clip_to_float(x - edge, _LARGEST), _clip_to_float(across * x + up * y + lift, _LARGEST) / length]),
    )


def _clip_to_float(value: Fraction, largest: Fraction | int) -> float:
    return float(max(min(value, largest), -largest))
