"""The base class of estimators, and the defaults that all of them share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from deeptail_estimators.core.capabilities import Cost, find_capability
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.core.options import Choice
from deeptail_estimators.tallies import Tally

# The number of plain draws in a first round, and the number of hits below which a hypothesis escalates.
FIRST_DRAWS = 1000
ENOUGH_HITS = 10


def default_precision(log_p: np.ndarray) -> np.ndarray:
    """Return the standard error of ln p to aim for when the user sets no precision."""
    return np.maximum(0.1, 0.01 * np.abs(log_p))


@dataclass(frozen=True)
class Strategy(Choice):
    """What the ``estimator`` setting names: one estimator, or a rule that picks among them."""


@dataclass(frozen=True)
class Estimator(Strategy, ABC):
    """A pure function from a hypothesis, a number of samples and a random stream to a tally.

    Your own has a `name`, and `needs` a capability or a class of hypotheses. It may be a frozen dataclass, whose
    fields are its options. Raise its `revision` when its tallies can no longer be merged with its earlier ones.

    >>> import deeptail as dt
    >>> class Counted(dt.extend.Tally):
    ...     kind, SUMS = "counted", (*dt.extend.Tally.SUMS, "hits")
    ...     def summary(self):
    ...         return dt.extend.Summary.of_counts(self["hits"], self["samples"])
    >>> class Counting(dt.extend.Estimator):
    ...     name, needs = "counting", dt.extend.Drawable
    ...     def run(self, hypothesis, samples, rng, limit):
    ...         hits = self.needs.of(hypothesis).count_hits(samples, rng)
    ...         return Counted.of(draws=samples, samples=samples, hits=hits)
    >>> round(dt.estimate(dt.QuadraticForm([1, 1], 4.6), estimator=Counting()).log10_p)
    -1
    """

    needs: ClassVar[type]
    revision: ClassVar[int] = 1
    plain: ClassVar[bool] = False  # draws from the null itself, so `max_draws` applies

    def misfit(self, hypothesis: Hypothesis) -> str | None:
        """Return the reason why this estimator cannot take `hypothesis`, or None if it can."""
        if find_capability(hypothesis, self.needs) is None:
            return f"it takes {getattr(self.needs, 'described', self.needs.__name__)}"
        return None

    def cost(self, hypothesis: Hypothesis) -> Cost:
        """Return the modelled cost of a batch for `hypothesis`."""
        return Cost(setup=1e-4, per_sample=1e-6, smallest=1000, relative_variance=10)

    @abstractmethod
    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float) -> Tally:
        """Run one batch and return its one-row tally, which is of the same kind for every batch of a hypothesis.

        Args:
            hypothesis: The hypothesis whose p-value is estimated.
            samples: The number of independent repeats.
            rng: The source of all randomness.
            limit: The most draws to make. An estimator whose draws per sample are only a forecast stops there, and
                tallies the samples that it finished. For the others the caller keeps within the limit through
                `samples`.
        """
