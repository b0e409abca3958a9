"""Weighted samples of an association test's tail by importance sampling, if pilots show that the proposal covers it."""

import math

import numpy as np

from deeptail_estimators.association.kernels import carriers, tilt_mixtures
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.proposal import Peak, Proposal, with_peaks
from deeptail_estimators.association.splitting import CarrierSplitting
from deeptail_estimators.association.statistics import Sample, SampleEstimate, Statistics
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.random import seed_from

# The draws of each pilot.
_PILOTS = (512, 1024, 2048, 4096, 16_384)
_LEAST_EFFECTIVE = 25
# A replicate should have about this many effective draws. After each pilot, the proposal is accepted if that takes at
# most the corresponding number of draws.
_EFFECTIVE_PER_REPLICATE, _MOST_DRAWS = 10, (0, 512, 1024, 2048, 8192)
# The check moves this many states of the tail, of which this many start from the observed data. All but a few outliers
# must then have weights under this many times the draws that make one effective draw.
_CHAINS, _OBSERVED, _MOST_OUTLIERS, _OUTLIER_DRAWS = 128, 4, 2, 5
# A state is credited to the peaks alone if they give it a weight of at most e^this times p. Their densities are exact,
# whereas a blend's is overstated where people carry several variants.
_ENOUGH = 5.5
# The share of the draws that is spread evenly over the parts of the mixture, whatever the pilot found.
_DEFENSIVE = 0.3
# -ln p exceeds the relative entropy of the best tilt by about this.
_PREFACTOR = 2.5
# As scores shrink by some share, the ln of their weight rises by that share of about this times -ln p. What this share
# of the tail would weigh on the edge raises the draws of a replicate, up to this many.
_STEEPNESS, _EDGE_SHARE, _GAP_DRAWS = 1.5, 0.1, 1024
# The groups of draws from which the error is judged.
_GROUPS = 128


class MixtureSampler:
    """Tunes the mixture of tilts in pilots, checks that it covers the tail, and draws from it.

    Pilots set the depth and the shares of the mixture. Their stream is fixed, so that all batches agree, and their
    draws enter no estimate.

    Importance sampling is blind to a part of the tail that it never visits. So states from the pilot's tail, and the
    observed one, are moved by Metropolis steps within the tail, which know nothing of the proposal. Where they end, a
    draw must not have a weight that a batch would hardly ever see. Peaks are added over the states that do. As these
    favour the parts that happened to be found, splitting must then find no more than the proposal does.
    `replicate_draws` is None if all that fails.
    """

    mixture: tilt_mixtures.Mixture
    _even: np.ndarray  # the shares before any pilot

    def __init__(self, layout: Layout, forms: Statistics) -> None:
        self.proposal, self.forms = Proposal(layout, forms), forms
        self._is_two_valued = layout.trait.two_valued
        self.rng, self.spent = stream(0, "tilts"), 0
        self.replicate_draws: int | None = None
        self.log_floor = -math.inf  # ln p is hardly under this, even if the proposal is poor
        self._set_depth(self._first_depth())
        redesigns, attempt, is_patched = 0, 0, False
        while attempt < len(_PILOTS):
            sample, parts, states = self._pilot(draws := _PILOTS[attempt])
            found = forms.find(sample)
            self.log_floor = max(self.log_floor, found.log_p - 4 if found.effective > 5 else -math.inf)
            wanted = max(-found.log_own.min() - _PREFACTOR, 1.0) if found.effective else 1.4 * self.depth
            if redesigns < 6 and not is_patched and abs(wanted - self.depth) > 1.5 + 0.08 * self.depth:
                self._set_depth((wanted + self.depth) / 2 if 0 < found.effective < 3 else wanted)
                redesigns += 1
                continue
            # The first pilot only sets the shares, since the check must be of the final proposal.
            peaks: list[Peak] = []
            if attempt and found.effective:
                high_weight, edge_weight, peaks = self._check(sample, found, states)
                needed = _EFFECTIVE_PER_REPLICATE * max(draws / found.effective, high_weight / _OUTLIER_DRAWS)
                if found.effective >= _LEAST_EFFECTIVE and needed <= _MOST_DRAWS[attempt]:
                    if not is_patched or not CarrierSplitting(layout, forms).exceeds(found.log_p, 1 / found.effective):
                        needed = max(needed, min(_EFFECTIVE_PER_REPLICATE * edge_weight / _OUTLIER_DRAWS, _GAP_DRAWS))
                        self.replicate_draws = 8 * math.ceil(needed / 8)
                    return
            if found.effective:
                shares = np.bincount(parts, _shares(sample, found), len(self.mixture.log_shares))
                self.mixture = self.mixture._replace(
                    log_shares=np.log(_DEFENSIVE * self._even + (1 - _DEFENSIVE) * shares)
                )
            if peaks:
                self.mixture = with_peaks(self.mixture, *self.proposal.as_rows(peaks), 0.4)
                self._even = np.append(0.7 * self._even, np.full(len(peaks), 0.3 / len(peaks)))
                is_patched = True
                self.mixture = self.mixture._replace(log_enough=min(self.mixture.log_enough, -found.log_p - _ENOUGH))
            attempt += 1

    def _first_depth(self) -> float:
        depth, before = 8.0, 0.0
        for _ in range(16):
            reach = self.proposal.reach(depth)
            if 0.95 < reach < 1.15 or (before * 1.001 > reach >= before and depth > 100) or (reach > 1 and depth <= 1):
                break
            # Statistics grow with the depth at least as fast as its root, and at most about as its square.
            depth, before = max(depth * min(max(reach, 0.1), 10) ** -0.65, 1.0), reach
        return depth

    def _set_depth(self, depth: float) -> None:
        self.depth = depth
        self.grids, mixture = self.proposal.mixture(depth)
        self.mixture = mixture._replace(
            log_enough=depth + _PREFACTOR - _ENOUGH if self.proposal.shares_carriers else math.inf
        )
        self._even = np.exp(mixture.log_shares)

    def _weigh(
        self, states: np.ndarray, is_given: bool, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p = self.proposal
        tables = p.carriers, p.classes, p.sampling_groups, self.grids, self.mixture
        return tilt_mixtures.weigh(*tables, states, is_given, draws, seed_from(rng))

    def _pilot(self, draws: int) -> tuple[Sample, np.ndarray, np.ndarray]:
        size = len(self.proposal.observed)
        states = np.empty((min(draws, max(256, 2**23 // size)), size), np.int32)
        sums, log_weights, parts = self._weigh(states, False, draws, self.rng)
        self.spent += draws
        return Sample.concatenate([(sums, log_weights - math.log(draws))]), parts, states

    def _check(self, sample: Sample, found: SampleEstimate, states: np.ndarray) -> tuple[float, float, list[Peak]]:
        """Move states within the tail, and weigh them as if they had been drawn.

        Return the weight, in units of p, that only a few of them exceed, the same for a state on the edge of the
        tail, and new peaks that cover the heavy ones.
        """
        forms, c, rng = self.forms, self.proposal.carriers, self.rng
        chains = np.tile(self.proposal.observed, (_CHAINS, 1))
        if (shares := _shares(sample, found)[: len(states)]).any():
            chains[_OBSERVED:] = states[rng.choice(len(states), _CHAINS - _OBSERVED, p=shares / shares.sum())]
        best = found.log_own.argmin()
        levels = np.maximum(forms.levels(sample, found.log_own[best]), forms.targets)
        levels[best] = forms.targets[best]
        goal, workspace = forms.goal(levels), carriers.make_workspace(c)
        sums, is_inside = np.empty((_CHAINS, sample.sums.shape[1])), np.empty(_CHAINS, bool)
        for chain, places in enumerate(chains):
            steps = 400 + 3 * int((places >= 0).sum())
            score = carriers.walk(c, workspace, goal, places, sums[chain], -0.5, 0.0, steps, seed_from(rng))[0]
            is_inside[chain] = score >= 0
        # With corrected scores the unshuffled data may be outside the tail, where no weight says anything.
        if (forms.unshuffled < forms.targets).any() and is_inside.any():
            others = rng.choice(np.flatnonzero(is_inside), (~is_inside).sum())
            chains[~is_inside], sums[~is_inside] = chains[others], sums[others]
        self.spent += _CHAINS
        weights = np.exp(np.minimum(self._weigh(chains, True, _CHAINS, rng)[1] - found.log_p, 100))
        order = np.argsort(-weights)
        high_weight = float(weights[order[_MOST_OUTLIERS]])
        edge_weight = self._edge_weight(weights, sums, levels)
        if (
            high_weight < _OUTLIER_DRAWS * _MOST_DRAWS[1] / _EFFECTIVE_PER_REPLICATE
            and found.effective >= _LEAST_EFFECTIVE / 3
        ):
            return high_weight, edge_weight, []
        peaks = (self.proposal.peak_over(chains[i], levels, self.depth) for i in order[: _CHAINS // 2 : 3])
        return high_weight, edge_weight, [peak for peak in peaks if peak is not None]

    def _edge_weight(self, weights: np.ndarray, sums: np.ndarray, levels: np.ndarray) -> float:
        """Return roughly the weight that these states would have if their scores shrank to the edge of the tail.

        The edge may lie between the sums of k and of k + 1 outlying values. Then k of them and many ordinary values
        reach it too. No tilt draws that often and no Metropolis step leads there, so only more draws find it.
        """
        if self._is_two_valued:
            return 0.0
        values = self.forms.values(sums).T
        shares = np.divide(levels, values, out=np.ones_like(values), where=(values > levels) & (levels > 0)).min(axis=1)
        gaps = 1 - (shares if self.forms.terms[0, 2] else np.sqrt(shares))
        rises = np.minimum(_STEEPNESS * (self.depth + _PREFACTOR) * gaps, 100)
        return float(np.quantile(weights * np.exp(rises), 1 - _EDGE_SHARE))

    def sample(self, replicates: int, rng: np.random.Generator) -> Sample:
        assert self.replicate_draws is not None
        nothing = np.empty((0, len(self.proposal.observed)), np.int32)
        draws = replicates * self.replicate_draws
        sums, log_weights, _ = self._weigh(nothing, False, draws, rng)
        return Sample(sums, log_weights + math.log(_GROUPS / draws), np.arange(draws) % _GROUPS, _GROUPS)


def _shares(sample: Sample, found: SampleEstimate) -> np.ndarray:
    """Return each draw's share of the estimate."""
    return np.exp(np.where(found.inside, sample.log_weights - found.log_p, -np.inf))
