"""A trait, prepared for shuffling. Every pass over all people is made here, so that the genes of a scan share it."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from deeptail_estimators.core.logits import LARGEST_LOGIT, shift_to_totals

if TYPE_CHECKING:
    from deeptail_estimators.association.kernels.tilted_tables import Classes

# People whose logits are this close count as alike where only their total matters. Small strata are kept exact.
_BIN_WIDTH, _UNBINNED = 0.04, 256
_FEW_VALUES = 32


class Trait:
    """Residuals, and how they are shuffled within strata.

    A stratum's *base* is a value that much of it has, such as that of the controls. Only the other values, its *pool*,
    need to be assigned to people. With `means`, a binary y is drawn with those probabilities instead, given each
    stratum's number of cases.
    """

    def __init__(
        self,
        y: np.ndarray,
        strata: np.ndarray | None = None,
        means: np.ndarray | None = None,
        logits: np.ndarray | None = None,
    ) -> None:
        """`strata` are numbered from 0, with none empty.

        `logits` give the odds of being a case where `means` are already conditional on each stratum's number of cases.
        """
        self.strata = np.zeros(len(y), np.int64) if strata is None else strata.astype(np.int64)
        self.people = np.bincount(self.strata)
        self.smallest = int(self.people.min())
        self.has_odds = means is not None and is_binary(y)
        if means is None:
            # Twice, so that a large mean leaves no rounding in the sums of the residuals.
            centred = y - (np.bincount(self.strata, y) / self.people)[self.strata]
            self.residuals = centred - (np.bincount(self.strata, centred) / self.people)[self.strata]
        else:
            self.residuals = y - means
        self._y = y if means is None or self.has_odds else self.residuals
        self.totals = np.bincount(self.strata, self.residuals) * (means is not None)  # which no shuffle changes
        shuffled = y if self.has_odds else self.residuals
        order = np.lexsort((shuffled, self.strata))
        ordered, stratum = shuffled[order], self.strata[order]
        base = np.zeros(len(self.people)) if self.has_odds else _bases(ordered, stratum, self.people)
        in_pool = ordered != base[stratum]
        self.pool = (ordered - base[stratum])[in_pool]
        self.pool_size = np.bincount(stratum[in_pool], minlength=len(self.people))
        self.pool_first = np.cumsum(self.pool_size) - self.pool_size
        # Each person's residual if they get the base, and their place in the pool as observed.
        self.resting = self.residuals - y if self.has_odds else base[self.strata]
        self.places = np.full(len(y), -1, np.int32)
        self.places[order[in_pool]] = np.arange(len(self.pool))
        ends = np.cumsum(self.people)
        self.varies = ordered[ends - self.people] < ordered[ends - 1]
        self.two_valued = bool((np.diff(self.pool)[np.diff(stratum[in_pool]) == 0] == 0).all()) and bool(
            (self.pool_size < self.people)[self.varies].all()
        )
        self.logits = np.zeros(len(y))
        if self.has_odds:
            self.logits = self._calibrate(special.logit(means) if logits is None else logits)
        self.variances = np.bincount(self.strata, self.residuals**2) / self.people
        self._classes: dict[int, Classes] = {}

    def _calibrate(self, logits: np.ndarray) -> np.ndarray:
        """Shift the logits so that their probabilities sum to each stratum's cases, which leaves the null as it is."""
        cases = np.clip(self.pool_size, 0.25, self.people - 0.25)
        return shift_to_totals(np.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT), self.strata, cases)

    def among(self, kept: np.ndarray) -> "Trait":
        """The same trait shuffled among the marked people alone."""
        strata = np.unique(self.strata[kept], return_inverse=True)[1]
        if not self.has_odds:
            return Trait(self._y[kept], strata)
        y, people = self._y[kept], np.bincount(strata)
        logits = shift_to_totals(self.logits[kept], strata, np.clip(np.bincount(strata, y), 0.25, people - 0.25))
        return Trait(y, strata, special.expit(logits), logits)

    @cached_property
    def extreme_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """By k − 1, the sums of the k least and of the k greatest residuals."""
        ordered = np.sort(self.residuals)
        return np.cumsum(ordered), np.cumsum(ordered[::-1])

    @cached_property
    def steps(self) -> np.ndarray:
        """The first value of each stratum's pool, or 0 if it has none."""
        return np.where(self.pool_size > 0, np.append(self.pool, 0)[self.pool_first], 0.0)

    @cached_property
    def chances(self) -> np.ndarray:
        """Roughly each person's probability of being a case, given their stratum's number of cases.

        In a small stratum, that condition spreads the logits.
        """
        return special.expit(self._calibrate(self.logits * (self.people / np.maximum(self.people - 1, 1))[self.strata]))

    @cached_property
    def bins(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each person's bin; each bin's people and expected cases; and each stratum's first bin, with the end."""
        key = np.where(self.people[self.strata] > _UNBINNED, np.floor(self.logits / _BIN_WIDTH), self.logits)
        bin_of, first = number_combinations(self.strata, key)
        edges = np.searchsorted(self.strata[first], np.arange(len(self.people) + 1))
        return bin_of, np.bincount(bin_of).astype(float), np.bincount(bin_of, special.expit(self.logits)), edges

    @cached_property
    def log_totals(self) -> np.ndarray:
        """ln of the chance that independent draws give each stratum its number of cases."""
        from deeptail_estimators.association.kernels.poisson_binomial import fill_log_chances

        (_, sizes, cases, edges), out = self.bins, np.empty(len(self.people))
        logits = special.logit(cases / sizes)
        for s, (a, b) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
            fill_log_chances(sizes[a:b], logits[a:b], self.pool_size[s], out[s : s + 1])
        return out

    def classes(self, fineness: int = 1) -> "Classes":
        """Return the trait's values in classes of similar ones, about 22 for each unit of `fineness`."""
        if fineness not in self._classes:
            self._classes[fineness] = self._classify(fineness)
        return self._classes[fineness]

    def _classify(self, fineness: int) -> "Classes":
        from deeptail_estimators.association.kernels.tilted_tables import Classes

        of_place = np.searchsorted(class_floors(self.pool, fineness), self.pool, "right")
        width = int(of_place.max(initial=1)) + 1
        cells = np.repeat(np.arange(len(self.people)), self.pool_size) * width + of_place
        supply = np.bincount(cells, minlength=len(self.people) * width).reshape(-1, width)
        first = np.cumsum(supply).reshape(supply.shape) - supply
        supply[:, 0] = self.people - self.pool_size
        values = np.bincount(of_place, self.pool, width) / np.maximum(np.bincount(of_place, minlength=width), 1)
        return Classes(values, supply.astype(float), first, of_place)


def is_binary(y: np.ndarray) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def number_combinations(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of the keys in their order. Returns each row's number, and a row of each."""
    order = np.lexsort(keys[::-1])
    is_new = np.zeros(len(order), bool)
    is_new[:1] = True
    for key in keys:
        is_new[1:] |= key[order[1:]] != key[order[:-1]]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def _bases(ordered: np.ndarray, stratum: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Each stratum's commonest value if a quarter have it, and otherwise 0."""
    starts = np.flatnonzero(np.append(True, (np.diff(ordered) != 0) | (np.diff(stratum) != 0)))
    lengths = np.diff(starts, append=len(ordered))
    ranked = np.lexsort((-lengths, stratum[starts]))
    longest = ranked[np.searchsorted(stratum[starts][ranked], np.arange(len(people)))]
    return np.where(4 * lengths[longest] >= people, ordered[starts[longest]], 0.0)


def class_floors(pool: np.ndarray, fineness: int) -> np.ndarray:
    """The least value of each class. Classes are narrow in rank towards both ends, and none spans a wide gap."""
    values = np.sort(pool)
    if len(distinct := np.unique(values)) <= _FEW_VALUES * fineness:
        return distinct
    steps = np.arange(2 * fineness * math.ceil(math.log(len(values)))) / fineness
    steps = np.cumsum(np.minimum(0.45 + 0.08 * steps, 1.1)) / fineness
    outer = np.round(len(values) * special.expit(-steps)).astype(int)
    ranks = np.concatenate([[0, 1, 2, len(values) // 2, -2, -1], outer, -outer])
    floors = np.unique(values[ranks])
    for _ in range(4 * fineness):
        tops = values[np.append(np.searchsorted(values, floors[1:]), len(values)) - 1]
        widest = (tops - floors).argmax()
        floors = np.union1d(floors, values[np.searchsorted(values, (floors[widest] + tops[widest]) / 2)])
    return floors
