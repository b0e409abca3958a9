"""The parameter updating step of ``ce-mcmc``: a Markov chain in the tail, and the proposal fitted to it."""

from typing import NamedTuple

import numpy as np

from deeptail_estimators.jit.random import seed_from
from deeptail_estimators.published import chain_kernels
from deeptail_estimators.published.regions import Proposal, Region, Shell

# The chain is cut into this many segments. The first is its burn-in, and the others are compared.
SEGMENTS = 9
KEPT_STATES = 2000


class Chain:
    """A Markov chain that samples the null inside a region, with one of the samplers of `chain_kernels`."""

    def __init__(self, region: Region, sampler: str, rng: np.random.Generator) -> None:
        self.region, self.rng = region, rng
        self.kernel = getattr(chain_kernels, sampler.replace("-", "_"))
        self.z = region.start(rng)
        self.accepted = 0
        # The time between bounces, shortened in many dimensions, where errors in the energy add up.
        self.time_scale = 1 / (region.distance + len(self.z) ** 0.25)

    def advance(self, states: int) -> np.ndarray:
        region, out = self.region, np.empty((states, len(self.z)))
        seed = seed_from(self.rng)
        self.accepted += self.kernel(region.walls, region.slack, region.centre, self.time_scale, self.z, out, seed)
        return out


class Fit(NamedTuple):
    proposal: Proposal
    log_weights: np.ndarray  # that the proposal gives to a sample of the chain's states
    drift: float  # near 0 for a chain that has mixed, and near 1 for one that is still wandering or never moved
    accepted: int


def fit_to_chain(region: Region, sampler: str, length: int, rng: np.random.Generator) -> Fit:
    """Run a chain of `length` states in the region, and fit a normal proposal to those after the burn-in."""
    chain, stride = Chain(region, sampler, rng), max(length // KEPT_STATES, 1)
    each = length // SEGMENTS
    for count in region.blocks(length - each * (SEGMENTS - 1)):
        chain.advance(count)
    rows, weights, kept = [], [], []
    for _ in range(SEGMENTS - 1):
        for count in region.blocks(each):
            z = chain.advance(count)
            kept.append(z[::stride].copy())
            # A shell's fit is linear in its features, so a block's mean stands for the block.
            rows.append(region.features(z).mean(axis=0)[None] if isinstance(region, Shell) else z)
            weights.append(np.full(len(rows[-1]), count / len(rows[-1])))
    shares, states = np.concatenate(weights), np.vstack(kept)
    proposal = region.fit(np.vstack(rows), shares / shares.sum())
    x = region.standardise(proposal, states)
    return Fit(proposal, region.log_weights(proposal, x, states), _drift(region.features(x)), chain.accepted)


def _drift(features: np.ndarray) -> float:
    """The share of a feature's variance that lies between the segments, for the feature where it is largest."""
    features = features - features.mean(axis=0)
    between = (features.reshape(SEGMENTS - 1, -1, features.shape[1]).mean(axis=1) ** 2).mean(axis=0)
    total = (features**2).mean(axis=0)
    return float(np.divide(between, total, out=np.ones(len(total)), where=total > 1e-6).max())
