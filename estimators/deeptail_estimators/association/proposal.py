"""An importance-sampling proposal that covers every way in which the scores can be extreme.

The tail of Q = Σ S² has many parts: one variant with many cases, several small ones saturated in any combination, an
outlying value on any carrier, or a slight excess everywhere. No single exponential tilt reaches them all. But exp(θu² +
βu) is a mixture of tilts exp(λu), so a *blend* that draws a λ for each variant independently gives the null the factor
exp(θQ + βB), which is even over the whole edge of the tail of (1 − ρ)Q + ρB². Tilts are capped at what one variant
needs alone, lest the draws overshoot. Variants in LD are first turned into uncorrelated *features*, which keeps Q.
These are not independent, so *peaks* are added: the single tilts that make a statistic largest, found from several
starts.

Each part is set to the same relative entropy, the *depth*, which is a little under -ln p. So the statistics of SKAT-O
are all covered at about the same p-value without their critical values being known.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from deeptail_estimators.association.kernels import tilt_mixtures, tilted_tables
from deeptail_estimators.association.kernels.tilt_mixtures import Mixture, TiltGrids
from deeptail_estimators.association.kernels.tilted_tables import Classes, Groups
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.statistics import Statistics
from deeptail_estimators.association.trait import class_floors, number_combinations

# Entries are not tilted if they are under this share of the largest, and hold under that share of the sum of squares.
_SMALL_ENTRY, _SMALL_SHARE = 0.05, 1e-3
# Variants form a cluster above the first correlation, or above the second if both expect so many events as to be nearly
# normal.
_LINKED, _CORRELATED, _MANY_EVENTS = 0.4, 0.05, 10
_SHARED_CARRIERS = 0.1
_MOST_STARTS = 16
# A feature gets a peak of its own if it reaches this share of the highest square.
_PEAK_SHARE = 0.4
_MOST_LEVELS = 24


class Peak(NamedTuple):
    """A single exponential tilt of the scores of one block."""

    block: int
    tilt: np.ndarray
    cumulant: float
    shift: np.ndarray  # in the mean scores


class Proposal:
    def __init__(self, layout: Layout, forms: Statistics, fineness: int = 1) -> None:
        trait, self.forms, self.blocks = layout.trait, forms, layout.blocks
        tilted = _mark_tilted_entries(layout)
        logits, stratum = trait.logits[layout.people], layout.stratum
        values = layout.values * tilted
        if len(layout.resting) == 1:
            fineness = _fineness_of_sum(layout, forms)
            keys = np.searchsorted(class_floors(values, 3 * fineness), values, "right")
            values = (np.bincount(keys, values) / np.maximum(np.bincount(keys), 1))[keys]
        else:
            keys = layout.pattern_keys(tilted)
        group_of, leaders = number_combinations(stratum, keys, np.floor(logits))
        order = np.argsort(group_of, kind="stable")
        self.carriers, self.observed = layout.carriers(order), trait.places[layout.people[order]]
        whole = trait.classes(fineness)
        self.classes = Classes(whole.values, whole.supply[layout.strata], whole.first[layout.strata], whole.of_place)
        sizes = np.bincount(group_of).astype(float)
        if trait.has_odds:
            ill = [np.bincount(group_of, own) / sizes for own in (trait.chances[layout.people], special.expit(logits))]
            chances, independent = (np.column_stack([1 - own, own]) for own in ill)
        else:
            chances = independent = (self.classes.supply / trait.people[layout.strata, None])[stratum[leaders]]
        self.groups, self.sampling_groups = (Groups(stratum[leaders], sizes, own) for own in (chances, independent))
        shape = len(layout.people), len(layout.resting)
        self.patterns = sparse.csr_array((values, layout.columns, layout.starts), shape, copy=True)
        self.patterns = self.patterns[leaders]
        self.patterns.eliminate_zeros()
        means = (chances @ whole.values)[group_of]
        self.centres = layout.resting + np.bincount(layout.columns, layout.values * means[layout.rows], shape[1])
        self._variances = sizes * (chances @ whole.values**2 - (chances @ whole.values) ** 2)
        self._is_curved = shape[1] > 1
        self._grid_depth = 0.0
        # Whether variants share many carriers, which is known once there is a mixture.
        self.shares_carriers = False

    def _columns(self, block: int) -> slice:
        return slice(self.blocks[block], self.blocks[block + 1])

    @cached_property
    def _rows(self) -> list[sparse.csr_array]:
        """For each block, the rows of x by which the groups of carriers are tilted."""
        return [self.patterns[:, self._columns(block)] for block in range(len(self.blocks) - 1)]

    def observed_scores(self) -> np.ndarray:
        scores = np.empty(len(self.centres))
        tilt_mixtures.score_state(self.carriers, self.observed, scores)
        return scores

    def covariance(self, block: int, negligible: float = 0.0) -> tuple[sparse.csr_array, np.ndarray]:
        """Return roughly the covariance matrix of a block's scores, and their variances.

        A stratum's total is fixed, which takes away what its carriers have in common. That is left out between columns
        where it is a `negligible` share of the variance, which spares a large gene a dense matrix.
        """
        groups, people, rows = self.groups, self.classes.supply.sum(axis=1), self._rows[block]
        scaled = np.sqrt(self._variances * groups.sizes / people[groups.stratum])
        totals = sparse.csr_array((scaled, (groups.stratum, np.arange(len(scaled)))))
        products, common = sparse.csr_array(rows.T @ rows.multiply(self._variances[:, None])), totals @ rows
        variances = np.maximum(products.diagonal() - common.power(2).sum(axis=0), 1e-300)
        frequent = np.flatnonzero(common.power(2).sum(axis=0) > negligible * variances)
        shared = sparse.coo_array(common[:, frequent].T @ common[:, frequent])
        products -= sparse.csr_array((shared.data, (frequent[shared.row], frequent[shared.col])), products.shape)
        return products, variances

    @cached_property
    def _features(self) -> tuple[sparse.csr_array, np.ndarray, list[np.ndarray]]:
        """The features as rows of loadings, each block's first, and each block's columns that are in a cluster."""
        parts, clustered = [], []
        groups = self.groups
        for block, rows in enumerate(self._rows):
            products, variances = self.covariance(block, 0.002)
            i, j = (pairs := products.tocoo()).coords
            sds = np.sqrt(variances)
            correlations = np.abs(pairs.data) / sds[i] / sds[j]
            is_normal = (rows != 0).T @ (groups.sizes * (1 - groups.chances[:, 0])) >= _MANY_EVENTS
            linked = correlations > np.where(is_normal[i] & is_normal[j], _CORRELATED, _LINKED)
            self.shares_carriers |= bool((correlations[i != j] > _SHARED_CARRIERS).any())
            graph = sparse.csr_array((correlations[linked], (i[linked], j[linked])), products.shape)
            cluster = csgraph.connected_components(graph, directed=False)[1]
            sizes = np.bincount(cluster)
            loadings = sparse.diags_array(1.0 * (sizes[cluster] == 1)).tolil()
            for members in (np.flatnonzero(cluster == number) for number in np.flatnonzero(sizes > 1)):
                covariance = products[members][:, members].toarray()
                variances[members], vectors = np.linalg.eigh(covariance)
                loadings[np.ix_(members, members)] = vectors.T
            parts.append(loadings.tocsr()[variances > 1e-9 * variances.max() + 1e-250])
            clustered.append(np.flatnonzero(sizes[cluster] > 1))
        edges = np.append(0, np.cumsum([part.shape[0] for part in parts]))
        return sparse.csr_array(sparse.block_diag(parts)), edges, clustered

    def _build_grids(self, depth: float) -> TiltGrids:
        if depth > self._grid_depth:
            features, self._grid_depth = self._features[0], 1.2 * depth
            slopes = sparse.coo_array(features @ self.patterns.T)
            groups, merged, feature = self._merge_groups(slopes.row, slopes.col, slopes.data)
            edges = np.searchsorted(feature, np.arange(features.shape[0] + 1))
            nodes, edges = tilted_tables.build_grids(self.classes, groups, merged, edges, _caps(self._grid_depth)[0])
            tilts, means, cumulants = nodes.T.copy()
            feature = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
            below = np.maximum(np.arange(len(tilts)) - 1, edges[feature])
            above = np.minimum(np.arange(len(tilts)) + 1, edges[feature + 1] - 1)
            span = np.where(above > below, tilts[above] - tilts[below], 1.0)
            variances = np.maximum((means[above] - means[below]) / span, 1e-100)
            widths = span / np.maximum(above - below, 1)
            self._grids = TiltGrids(edges, tilts, means, cumulants, widths, variances, features.sum(axis=1))
        return self._grids

    def _merge_groups(
        self, owner: np.ndarray, group: np.ndarray, slopes: np.ndarray
    ) -> tuple[Groups, np.ndarray, np.ndarray]:
        """Merge similar groups among those that each feature tilts. Return them, their slopes and their features."""
        largest = np.zeros(owner.max(initial=0) + 1)
        np.maximum.at(largest, owner, np.abs(slopes))
        sizes, chances, stratum = self.groups.sizes[group], self.groups.chances[group], self.groups.stratum[group]
        odds = np.floor(special.logit(chances[:, 0])) if self.carriers.has_odds else np.zeros(len(group))
        level = np.round(_MOST_LEVELS * np.sign(slopes) * np.sqrt(np.abs(slopes) / (largest[owner] + 1e-300)))
        number, first = number_combinations(owner, stratum, level, odds)
        total = np.bincount(number, sizes)
        mixed = np.column_stack([np.bincount(number, sizes * column) for column in chances.T]) / total[:, None]
        return Groups(stratum[first], total, mixed), np.bincount(number, sizes * slopes) / total, owner[first]

    def _peak(self, block: int, direction: np.ndarray, depth: float, rise: float = math.inf) -> Peak:
        """Find the tilt in `direction` whose relative entropy is `depth`, or which moves the scores by `rise`."""
        rows = self._rows[block]
        slopes = rows @ direction
        used = np.flatnonzero(np.abs(slopes) > 1e-6 * np.abs(slopes).max())
        shifts = np.zeros(len(slopes))
        groups = Groups(*(part[used] for part in self.groups))
        scale, rate, shifts[used] = tilted_tables.find_tilt(self.classes, groups, slopes[used], depth, rise)
        shift = shifts @ rows
        return Peak(block, scale * direction, float(scale * direction @ shift - rate), shift)

    def _signs(self) -> tuple[float, ...]:
        return (float(self.forms.terms[0, 2]),) if self.forms.terms[0, 2] else (1.0, -1.0)

    def _burden_peaks(self, block: int, depth: float) -> list[Peak]:
        return [self._peak(block, np.full(self._rows[block].shape[1], sign), depth) for sign in self._signs()]

    def _blend(self, block: int, beta: float, cap: float, depth: float, out: np.ndarray) -> tuple[float, float]:
        edges = self._features[1]
        if edges[block] == edges[block + 1]:
            return 0.0, 0.0
        return tilt_mixtures.blend_at(self._build_grids(depth), *edges[block : block + 2], beta, cap, depth, out)

    def reach(self, depth: float) -> float:
        """Return how far tilts of this depth take the statistics, as the least ratio of one to its observed value."""
        sums = np.zeros((3, len(self.blocks) - 1, 2))
        for block in range(len(self.blocks) - 1):
            for row, peak in enumerate(self._burden_peaks(block, depth)):
                scores = self.centres[self._columns(block)] + peak.shift
                sums[row, block] = scores @ scores, scores.sum()
            if self._is_curved:
                sums[2, block] = self._blend(
                    block, 0.0, _caps(depth)[0], depth, np.empty(len(self._build_grids(depth).tilts))
                )
        forms = self.forms
        reached = forms.values(sums.reshape(3, -1)).max(axis=1)
        shares = np.divide(reached, forms.observed, out=np.full(len(forms), np.inf), where=forms.targets > 0)
        return float(shares.min()) ** (2 if forms.terms[0, 2] and shares.min() > 0 else 1)

    def _peaks(self, block: int, depth: float) -> Iterator[Peak]:
        """Yield the tilts that maximise the statistic of some ρ, found by ascent from variants that are in LD."""
        rows, clustered = self._rows[block], self._features[2][block]
        heights = abs(rows[:, clustered]).power(2).T @ np.minimum(self.groups.sizes, depth)
        starts = [np.eye(1, rows.shape[1], j)[0] for j in clustered[np.argsort(-heights)[:_MOST_STARTS]]]
        starts = [sign * start for start in starts for sign in (1, -1)]
        found: list[np.ndarray] = []
        for rho in (0.0, 0.2)[: 1 + (len(self.forms) > 1)]:
            for direction in starts:
                for left in range(7, -1, -1):
                    if not (length := np.linalg.norm(direction)):
                        break
                    if any(other @ direction > 0.995 * length for other in found):
                        break
                    peak = self._peak(block, direction / length, depth)
                    before, direction = direction / length, (1 - rho) * peak.shift + rho * peak.shift.sum()
                    if before @ direction > 0.999 * np.linalg.norm(direction) or not left:
                        found.append(before)
                        yield peak
                        break

    def _single_feature_peaks(self, depth: float) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the peaks in which one feature alone makes the statistic extreme.

        Blends contain these too, but may expect several features to take the same outlying value, and then seldom let
        one have it alone.
        """
        grids, (features, edges, _) = self._build_grids(depth), self._features
        owner = np.repeat(np.arange(features.shape[0]), np.diff(grids.edges))
        gaps = np.abs(grids.tilts * grids.means - grids.cumulants - depth - 1)
        order = np.lexsort((gaps, side := 2 * owner + (grids.tilts > 0)))
        nodes = order[np.flatnonzero(np.diff(side[order], prepend=-1))]
        block, heights = np.searchsorted(edges, owner[nodes], "right"), grids.means[nodes] ** 2
        highest = np.zeros(len(edges))
        np.maximum.at(highest, block, heights)
        nodes = nodes[heights >= _PEAK_SHARE * highest[block]]
        return sparse.csr_array(features[owner[nodes]] * grids.tilts[nodes, None]), grids.cumulants[nodes]

    def as_rows(self, peaks: list[Peak]) -> tuple[sparse.csr_array, np.ndarray]:
        tilts = np.zeros((len(peaks), len(self.centres)))
        for row, peak in zip(tilts, peaks, strict=True):
            row[self._columns(peak.block)] = peak.tilt
        return sparse.csr_array(tilts), np.array([peak.cumulant for peak in peaks])

    def mixture(self, depth: float) -> tuple[TiltGrids, Mixture]:
        """Build the mixture for a depth. It does not depend on the observed scores, so it favours no variant."""
        count, peaks = len(self.blocks) - 1, []
        steps = math.ceil(math.sqrt(2 * depth) / 1.6) if len(self.forms) > 1 else 1
        fractions = np.sin(np.arange(1 - steps, steps) * (0.45 * math.pi / steps))
        if self._is_curved:
            grids, (features, edges, _) = self._build_grids(depth), self._features
            chances = np.zeros((len(fractions) * len(_caps(depth)), len(grids.tilts)))
        else:
            grids = TiltGrids(np.zeros(1, np.int64), *np.zeros((6, 0)))
            features, edges, chances = sparse.csr_array((0, 1)), np.zeros(count + 1, np.int64), np.zeros((0, 0))
        for block in range(count):
            own = self._burden_peaks(block, depth)
            if self._is_curved:
                betas = fractions * np.abs(np.where(fractions > 0, own[0].tilt[0], own[1].tilt[0]))
                for row, (beta, cap) in enumerate((beta, cap) for beta in betas for cap in _caps(depth)):
                    self._blend(block, beta, cap, depth, chances[row])
            peaks += own + list(
                self._peaks(block, depth) if self._is_curved else self._burden_peaks(block, 0.7 * depth)
            )
        no_peaks = *_csr_arrays(sparse.csr_array((0, 1))), np.zeros(0)
        parts = chances.T.copy(), *no_peaks, np.zeros(count * len(chances)), math.inf
        mixture = Mixture._make((edges, *_csr_arrays(features), self.centres, *parts, *_csr_arrays(self.patterns)))
        mixture = with_peaks(mixture, *self.as_rows(peaks), 0.3)
        return grids, with_peaks(mixture, *self._single_feature_peaks(depth), 0.25) if features.shape[0] else mixture

    def peak_over(self, places: np.ndarray, levels: np.ndarray, depth: float) -> Peak | None:
        """The tilt that covers a state of the tail, and all beyond the tangent to the tail's edge there."""
        scores, forms = np.empty(len(self.centres)), self.forms
        tilt_mixtures.score_state(self.carriers, places, scores)
        sums = forms.sums_of(scores)[None]
        values, form = forms.values(sums)[:, 0], forms.furthest(sums, levels)[0]
        (a, b, c), columns = forms.terms[form], self._columns(forms.blocks[form])
        direction, own = a * scores[columns] + b * scores[columns].sum() + c, scores[columns]
        if not (self._rows[forms.blocks[form]] @ direction).any():
            return None
        edge = own * (math.sqrt(max(levels[form], 0) / values[form]) if not c else 1)
        return self._peak(forms.blocks[form], direction, 1.5 * depth + 10, direction @ (edge - self.centres[columns]))


def with_peaks(mixture: Mixture, tilts: sparse.csr_array, cumulants: np.ndarray, share: float) -> Mixture:
    """Return the mixture with further peaks, which together have this share of its draws."""
    starts, columns, values = _csr_arrays(tilts)
    old = special.log_softmax(mixture.log_shares) + math.log1p(-share) if len(mixture.log_shares) else []
    return mixture._replace(
        peak_starts=np.append(mixture.peak_starts, starts[1:] + mixture.peak_starts[-1]),
        peak_columns=np.append(mixture.peak_columns, columns),
        peak_tilts=np.append(mixture.peak_tilts, values),
        peak_cumulants=np.append(mixture.peak_cumulants, cumulants),
        log_shares=special.log_softmax(np.append(old, np.full(len(cumulants), math.log(share / len(cumulants))))),
    )


def _caps(depth: float) -> np.ndarray:
    """Return the caps on one feature's relative entropy. Lower caps serve where other variants contribute too."""
    return np.arange(depth + 2, 0.35 * depth, -1.5 * math.sqrt(2 * depth))


def _csr_arrays(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(float)


def fineness_for(square: float, people: int) -> int:
    """Return how fine the classes of values must be for a statistic whose square is `square` times its variance.

    A tilt cannot distinguish the values within a class.
    """
    return min(math.ceil(math.sqrt((square + 1) / max(1 - square / people, 0.01) / 24)), 8)


def _fineness_of_sum(layout: Layout, forms: Statistics) -> int:
    trait, stratum = layout.trait, layout.strata[layout.stratum]
    totals = np.bincount(layout.stratum, layout.values)
    variance = layout.values**2 @ trait.variances[stratum]
    variance -= totals**2 @ (trait.variances / trait.people)[layout.strata]
    # Few carriers take the highest values, whose classes are narrow already.
    square = min(forms.sums[0] / (variance + 1e-300), 2 * len(stratum))
    return fineness_for(square, trait.people[layout.strata].sum())


def _mark_tilted_entries(layout: Layout) -> np.ndarray:
    """Mark the entries that matter. The others, such as missing calls at a rare variant's mean, make many groups."""
    tilted, squares = np.ones(len(layout.values), bool), layout.values**2
    block_of = np.searchsorted(layout.blocks, layout.columns, "right")
    for block in np.unique(block_of):
        ordered = np.sort(squares[block_of == block])
        small = ordered[(np.cumsum(ordered) < _SMALL_SHARE * ordered.sum()).sum()]
        tilted[(block_of == block) & (squares < min(small, _SMALL_ENTRY**2 * ordered[-1]))] = False
    return tilted
