"""The exact null of an association test, by listing every outcome of the carriers where they are few or alike."""

import math

import numpy as np
from scipy import special

from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.statistics import Sample, Statistics
from deeptail_estimators.association.trait import number_combinations
from deeptail_estimators.permutation.pools import log_ways, pairwise_sums

_MOST_CELLS = 2e7
_MOST_COLUMNS = 2000


class Enumeration:
    """Lists all outcomes with their probabilities.

    If the trait has two values in each stratum, an outcome is the number of events in each group of carriers with the
    same row of x. Otherwise it is each carrier's value.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, trait = layout, layout.trait
        self.log_outcomes = math.inf
        if trait.two_valued and len(layout.resting) <= _MOST_COLUMNS:
            self.group_of, self.leaders = number_combinations(layout.stratum, layout.pattern_keys())
            stratum, counts = layout.stratum[self.leaders], np.diff(layout.first)
            events, people = trait.pool_size[layout.strata], trait.people[layout.strata]
            by_groups = np.bincount(stratum, np.log1p(np.minimum(np.bincount(self.group_of), events[stratum])))
            # The people who carry nothing are one more group.
            groups = np.bincount(stratum) + (counts < people)
            by_events = log_ways(np.minimum(people, events + groups - 1), events)
            self.log_outcomes = float(np.minimum(by_groups, by_events).sum())
        elif len(layout.people) <= 24:
            counts = np.diff(layout.first)
            distinct = [len(self._values(s)[0]) for s in layout.strata]
            people = trait.people[layout.strata]
            orders = special.gammaln(people + 1) - special.gammaln(people - counts + 1)
            self.log_outcomes = float(np.minimum(counts * np.log(distinct), orders + np.log(distinct)).sum())

    def cost(self, forms: int) -> float:
        """Return the modelled seconds to list the outcomes for this number of statistics."""
        width = len(self.layout.resting) + 8 * forms
        if self.log_outcomes > math.log(_MOST_CELLS / width):
            return math.inf
        return 3e-4 + 1e-8 * width * math.exp(self.log_outcomes) + 2e-7 * len(self.layout.people)

    def sample(self, forms: Statistics) -> Sample:
        layout = self.layout
        scores, log_chances = layout.resting[None], np.zeros(1)
        c = layout.carriers()
        for s in range(len(layout.strata)):
            if layout.trait.two_valued:
                log_states = c.log_states[c.table_first[s] : c.table_first[s + 1]]
                added, logs = self._list_event_counts(s, log_states, c.logits)
            else:
                added, logs = self._list_values(s)
            scores, log_chances = pairwise_sums(scores, added), pairwise_sums(log_chances, logs)
        log_chances -= special.logsumexp(log_chances)
        return Sample.concatenate([(forms.sums_of(scores), log_chances)])

    def _row(self, carrier: int) -> np.ndarray:
        layout = self.layout
        entries = slice(layout.starts[carrier], layout.starts[carrier + 1])
        return np.bincount(layout.columns[entries], layout.values[entries], len(layout.resting))

    def _values(self, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        """A stratum's distinct values less its base, and the people with each."""
        trait = self.layout.trait
        values, counts = np.unique(
            trait.pool[trait.pool_first[stratum] :][: trait.pool_size[stratum]], return_counts=True
        )
        at_base = trait.people[stratum] - trait.pool_size[stratum]
        return (np.append(values, 0.0), np.append(counts, at_base)) if at_base else (values, counts)

    def _list_event_counts(self, s: int, log_states: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from deeptail_estimators.association.kernels.poisson_binomial import fill_log_chances

        layout, trait = self.layout, self.layout.trait
        cases, value = trait.pool_size[layout.strata[s]], trait.pool[trait.pool_first[layout.strata[s]]]
        added, logs, events = np.zeros((1, len(layout.resting))), np.zeros(1), np.zeros(1, int)
        left = trait.people[layout.strata[s]]
        for group in np.unique(self.group_of[layout.first[s] : layout.first[s + 1]]):
            own, sizes = np.unique(logits[self.group_of == group], return_counts=True)
            ways = np.empty(min(sizes.sum(), cases) + 1)  # in proportion to the sums of the products of the odds
            fill_log_chances(sizes.astype(float), own, 0, ways)
            counts = np.arange(len(ways))
            added = pairwise_sums(added, np.outer(counts * value, self._row(self.leaders[group])))
            logs, events, left = pairwise_sums(logs, ways), pairwise_sums(events, counts), left - sizes.sum()
            possible = (events <= cases) & (events + left >= cases)
            added, logs, events = added[possible], logs[possible], events[possible]
        logs += log_states[events] - special.gammaln(cases - events + 1)
        return added[logs > -np.inf], logs[logs > -np.inf]

    def _list_values(self, s: int) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout
        values, counts = self._values(layout.strata[s])
        carriers = range(layout.first[s], layout.first[s + 1])
        picks, logs = np.zeros((1, 0), np.int32), np.zeros(1)
        for _ in carriers:
            left = np.tile(counts, (len(picks), 1))
            for column in picks.T:
                left[np.arange(len(picks)), column] -= 1
            old, new = np.nonzero(left)
            picks, logs = np.column_stack([picks[old], new.astype(np.int32)]), logs[old] + np.log(left[old, new])
        return values[picks] @ np.array([self._row(carrier) for carrier in carriers]), logs
