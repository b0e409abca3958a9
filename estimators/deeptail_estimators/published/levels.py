"""The adaptive updating step of ``ce-multilevel``."""

from typing import NamedTuple

import numpy as np

from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.published.regions import Corner, Proposal, Region

# The levels have stalled when this many in a row fail to gain on the best by a thousandth of what is left.
PATIENCE = 10
MOST_LEVELS = 2000


class Ascent(NamedTuple):
    proposal: Proposal | None  # None if the limit came first
    levels: int
    effective: float  # the points that the last fit rests on, (Σw)² / Σw²


def ascend(region: Region, draws: int, rho: float, most: float, rng: np.random.Generator) -> Ascent:
    """Refit the proposal to the top share `rho` of `draws` weighted points, until those are all in the region.

    It gives up after `most` levels.
    """
    proposal, best, stalled = region.null, -np.inf, 0
    for levels in range(1, int(min(most, MOST_LEVELS)) + 1):
        z, log_weights, level = _elite(region, proposal, draws, round(rho * draws), rng)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        proposal = region.fit(region.features(z), weights)
        if isinstance(region, Corner) and not region.thin:
            # A free covariance shrinks faster than the mean advances, and the levels stop short of a distant wedge.
            proposal = proposal._replace(root=region.null.root)
        if level == 0:
            return Ascent(proposal, levels, 1 / float(weights @ weights))
        best, stalled = (level, 0) if level > 0.999 * best else (best, stalled + 1)
        if stalled == PATIENCE or levels == MOST_LEVELS:
            raise EstimatorError(
                f"the levels of ce-multilevel had not reached the observed value after {levels} steps; "
                "use ce-mcmc or ce"
            )
    return Ascent(None, int(most), 0)


def _elite(
    region: Region, proposal: Proposal, draws: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The points at or above the new level, their log weights, and that level as a margin."""
    margins, blocks, level = np.empty(0), [], -np.inf
    for size in region.blocks(draws):
        x, z = region.draw(proposal, size, rng)
        found = region.margins(z)
        margins = np.concatenate([margins[margins >= level], found])
        if len(margins) >= count:
            level = min(float(np.partition(margins, -count)[-count]), 0.0)
        # The level only rises from block to block, so a point under it is never needed.
        above = np.flatnonzero(found >= level)
        blocks.append((z[above], region.log_weights(proposal, x[above], z[above]), found[above]))
    z, log_weights, margins = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return z[margins >= level], log_weights[margins >= level], level
