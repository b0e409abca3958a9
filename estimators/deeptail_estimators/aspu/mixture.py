"""Mixtures of normal proposals for x ~ N(0, I), symmetric about zero as the events of aSPU are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.aspu.kernels import spu
from deeptail_estimators.jit.random import normals


@dataclass
class Shifts:
    """Components with the means ±mean_j, and unit variance except along a few axes across each mean."""

    means: np.ndarray  # one row each
    shares: np.ndarray  # they sum to 1
    axes: np.ndarray | None = None  # (the first components, axes, rank), orthonormal
    variances: np.ndarray | None = None  # (those components, axes); an axis with 1 is ignored


@dataclass
class Stretch:
    """A normal component with independent axes of these variances. Its first axis may instead be shifted by ±lead."""

    variances: np.ndarray
    lead: float = 0.0


Part = Shifts | Stretch


class Mixture:
    """A mixture proposal. Its components are those of the shifts, in the order given, and then the stretches."""

    def __init__(self, parts: Sequence[tuple[float, Part]], dtype: type) -> None:
        """`parts` come with their shares, and must include a stretch."""
        shifts = [(share, part) for share, part in parts if isinstance(part, Shifts)]
        stretches = [(share, part) for share, part in parts if isinstance(part, Stretch)]
        variances = np.array([part.variances for _, part in stretches])
        leads = np.zeros_like(variances)
        leads[:, 0] = [part.lead for _, part in stretches]
        shares = np.concatenate([share * part.shares for share, part in shifts] + [[share] for share, _ in stretches])
        shares /= shares.sum()

        self.dtype = dtype
        self.scales = np.sqrt(variances).astype(dtype)
        self.cumulative = np.cumsum(shares)[:-1]
        self.curvatures = (0.5 - 0.5 / self.scales.astype(float) ** 2).astype(dtype)

        self.owners, axes, widths = _wide_axes([part for _, part in shifts], variances.shape[1], dtype)
        self.first_axis = self.owners.searchsorted(np.arange(len(shares) + 1))
        # In a gene of thousands of variants these take hundreds of megabytes, so they are shared and scaled in place.
        self.projector: np.ndarray = np.vstack([*(part.means for _, part in shifts), leads, axes], dtype=dtype)
        self.means = self.projector[: len(shares)]
        self.projector[len(self.means) :] *= np.sqrt(0.5 - 0.5 / widths)[:, None]
        axes *= np.sqrt(np.sqrt(widths) - 1)[:, None]
        self.widening = axes

        offsets = np.log(shares) - 0.5 * np.einsum("ij,ij->i", self.means, self.means, dtype=float)
        offsets -= 0.5 * np.bincount(self.owners, np.log(widths), len(shares))
        offsets[-len(variances) :] -= 0.5 * np.log(variances).sum(axis=1)
        self.offsets = offsets.astype(dtype)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """One row for each draw. The events are symmetric, so the signs of the means need not be drawn."""
        x = normals(rng, count, self.means.shape[1], self.dtype)
        components = self.cumulative.searchsorted(rng.random(count))
        spu.place(x, components, self.means, self.scales, self.widening, self.first_axis)
        return x

    def log_weights(self, x: np.ndarray) -> np.ndarray:
        """ln(null density / mixture density)."""
        return -spu.log_cosh_sum(*self._terms(x))

    def responsibilities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each component and draw: about the posterior chance that the component made the draw, and |mean'x|."""
        along, exponents = self._terms(x)
        along = np.abs(along)
        exponents += np.maximum(along - 0.7, 0)
        terms = np.exp(np.maximum(exponents - exponents.max(axis=0), -60))
        return terms / terms.sum(axis=0), along

    def _terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arrays a and b such that a component's share times its density, over the null's, is cosh(a) · exp(b)."""
        projections = self.projector @ x.T
        exponents = spu.exponents(projections[len(self.means) :], self.owners, self.offsets)
        exponents[-len(self.scales) :] += self.curvatures @ (x * x).T
        return projections[: len(self.means)], exponents


def _wide_axes(shifts: list[Shifts], rank: int, dtype: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axes of all shifts whose variance is above 1: the component of each, its direction and its variance."""
    owners, axes, variances, first = [np.empty(0, dtype=np.intp)], [np.empty((0, rank))], [np.empty(0)], 0
    for part in shifts:
        if part.axes is not None and part.variances is not None:
            wide = part.variances > 1
            owners.append(first + np.nonzero(wide)[0])
            axes.append(part.axes[wide])
            variances.append(part.variances[wide])
        first += len(part.means)
    return np.concatenate(owners), np.vstack(axes, dtype=dtype), np.concatenate(variances)
