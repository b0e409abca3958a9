"""What every tally has in common: a few numbers per hypothesis that merge across batches."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy import special

# Stored floats stop here; the logarithm is the value of record.
SMALLEST_P = 2.3e-308


@dataclass
class Summary:
    """What the tallies of some hypotheses say about their p-values. Logarithms are natural.

    Where `hits` is a number, the posterior of p is Beta(1 + hits, 1 + trials - hits). Both may be fractional:
    aSPU under plain simulation gives the counts that carry the same information. Where `hits` is NaN,
    ln p is ``log_p + se * t``, for a Student t with `df` degrees of freedom; `se` is 0 for an exact value and
    infinite when nothing is known yet. Make one with `of_counts` or `of_logs`.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> dt.extend.Summary.of_logs(log_p=np.array([-50.0]), se=np.array([0.1])).high.round(1).tolist()
    [-49.8]
    """

    log_p: np.ndarray
    se: np.ndarray
    low: np.ndarray  # of the 95% interval for ln p; -inf where `bound`
    high: np.ndarray
    hits: np.ndarray
    trials: np.ndarray
    df: np.ndarray
    bound: np.ndarray  # only an upper limit is known
    note: np.ndarray  # objects: "" or the estimator's warning about its estimate
    details: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_counts(cls, hits: np.ndarray, trials: np.ndarray) -> Self:
        """Summarise plain draws as p = (hits + 1) / (trials + 1), with the Clopper-Pearson interval."""
        misses = trials - hits
        with np.errstate(divide="ignore"):
            low = np.log(np.where(hits > 0, special.betaincinv(hits, misses + 1, 0.025), 0))
        high = np.log(np.where(misses > 0, special.betaincinv(hits + 1, misses, 0.975), 1))
        log_p = np.log((hits + 1) / (trials + 1))
        # The standard deviation of ln p under the posterior.
        se = np.sqrt(special.zeta(2, hits + 1) - special.zeta(2, trials + 2))
        note = np.full(len(hits), "", dtype=object)
        note[hits == 0] = "no draw reached the observed value, so only an upper limit is known"
        return cls(log_p, se, low, high, hits, trials, np.full(len(hits), np.inf), hits == 0, note)

    @classmethod
    def of_logs(cls, log_p: np.ndarray, se: np.ndarray, df: np.ndarray | float = math.inf) -> Self:
        """Summarise estimates `log_p` of ln p, with standard errors `se` that have `df` degrees of freedom.

        An estimate of -inf counts as no estimate.
        """
        df = np.broadcast_to(df, log_p.shape).astype(float)
        blank = ~np.isfinite(log_p) | ~np.isfinite(se) | (df < 1)
        se = np.where(blank, np.inf, se)
        log_p = np.where(blank, 0.0, np.minimum(log_p, 0.0))
        reach = special.stdtrit(np.clip(df, 1, 1e9), 0.975) * se
        note = np.full(len(log_p), "", dtype=object)
        note[blank] = "too few draws reached the observed value to give an estimate"
        nan = np.full(len(log_p), np.nan)
        return cls(log_p, se, log_p - reach, np.minimum(log_p + reach, 0.0), nan, nan.copy(), df, blank, note)


class Tally:
    """A table with one row per hypothesis, and named columns that each merge in one of three ways.

    Every tally counts `draws` (evaluations of the statistic, the unit of a budget) and `samples` (independent
    repeats, the unit of a batch). They are equal in plain simulation; a sample of splitting is a whole replicate.
    The columns of a kind are part of the checkpoint format.

    Your own has a `kind` and a `summary`. Columns in `SUMS` are added, those in `LOG_SUMS` hold logarithms of what is
    added, and of those in `MAXIMA` the largest is kept.

    >>> import deeptail as dt
    >>> class Largest(dt.extend.Tally):
    ...     kind, MAXIMA = "largest", ("score",)
    >>> tally = Largest.of(draws=10, samples=10, score=3)
    >>> tally.merge(Largest.of(draws=5, samples=5, score=2))
    >>> tally["draws"].tolist(), tally["score"].tolist()
    ([15.0], [3.0])
    """

    kind: ClassVar[str]
    SUMS: ClassVar[tuple[str, ...]] = ("draws", "samples")
    LOG_SUMS: ClassVar[tuple[str, ...]] = ()
    MAXIMA: ClassVar[tuple[str, ...]] = ()

    columns: ClassVar[dict[str, int]]
    _blank: ClassVar[np.ndarray]

    def __init_subclass__(cls) -> None:
        cls.columns = {name: i for i, name in enumerate(cls.SUMS + cls.LOG_SUMS + cls.MAXIMA)}
        cls._blank = np.where(np.arange(len(cls.columns)) < len(cls.SUMS), 0.0, -np.inf)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def empty(cls, rows: int = 1) -> Self:
        """A tally of `rows` hypotheses that have had no draws."""
        return cls(np.tile(cls._blank, (rows, 1)))

    @classmethod
    def of(cls, **columns: float) -> Self:
        """The one-row tally of a batch, from the values of its columns. A column that is left out adds nothing."""
        row = cls._blank.copy()
        for name, value in columns.items():
            row[cls.columns[name]] = value
        return cls(row[None])

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[:, self.columns[column]]

    def __len__(self) -> int:
        return len(self.values)

    def merge(self, batches: "Tally", rows: np.ndarray | None = None) -> None:
        """Merge row i of `batches` into row ``rows[i]`` (by default row i), in the order given."""
        first_log_sum, first_maximum = len(self.SUMS), len(self.SUMS) + len(self.LOG_SUMS)
        for merge, columns in (
            (np.add, slice(first_log_sum)),
            (np.logaddexp, slice(first_log_sum, first_maximum)),
            (np.maximum, slice(first_maximum, None)),
        ):
            mine, theirs = self.values[:, columns], batches.values[:, columns]
            if rows is None:
                merge(mine, theirs, out=mine)
            elif mine.size:
                merge.at(mine, rows, theirs)

    def summary(self) -> Summary:
        """Each row's ln p with its standard error and interval."""
        raise NotImplementedError
