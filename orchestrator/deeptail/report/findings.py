"""What the report and the plots read from the results."""

import math
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from deeptail.engine.procedures import PROCEDURES
from deeptail.report.calibration import TieAdjustedRanks
from deeptail.report.text import p_value
from deeptail_storage.errors import InputError
from deeptail_storage.runs.attributes import typed_attributes

STATUSES = ("ok", "bound", "unreliable", "failed", "pending", "skipped")

_NEEDED = ("hypothesis", "procedure", "log10_p", "log10_p_high", "status", "estimator", "draws", "rejected", "settled")
_LN10 = math.log(10)


class Findings:
    """The results, or a selection of their hypotheses or procedures, as plain arrays."""

    def __init__(self, results: xr.Dataset) -> None:
        if not isinstance(results, xr.Dataset):
            raise InputError(
                f"results is a {type(results).__name__}; give the Dataset from deeptail.run or deeptail.open_results"
            )
        if missing := [name for name in _NEEDED if name not in results.variables]:
            raise InputError(f"results has no {missing[0]!r}; give all the variables that deeptail.run returned")
        self._results = results
        self.attributes = typed_attributes(results.attrs)
        self.procedures = [str(name) for name in self["procedure"]]
        self.log10_p = self["log10_p"].astype(float)
        self.count = len(self.log10_p)
        status = self["status"]
        self.status = {word: status == word for word in STATUSES}
        self.rejected = self.by_procedure("rejected").astype(bool)
        self.unsettled = ~self.by_procedure("settled").astype(bool) & ~self.status["skipped"][:, None]
        self.estimated = np.isfinite(self.log10_p)
        # These enter the procedures with their own p. The others count as 1, or not at all.
        self.trusted = self.estimated & ~self.status["unreliable"]

    def __contains__(self, name: str) -> bool:
        return name in self._results.variables

    def __getitem__(self, name: str) -> np.ndarray:
        return np.atleast_1d(self._results[name].values)

    def by_procedure(self, name: str) -> np.ndarray:
        values = self._results[name].transpose("hypothesis", ..., missing_dims="ignore").values
        return values.reshape(self.count, len(self.procedures))

    def kinds(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Factorise a text variable: the code of each row, and the distinct values that the codes index."""
        codes, values = pd.factorize(self[name].astype(object), use_na_sentinel=False)
        return codes, [str(value) for value in values]

    def names(self, rows: np.ndarray) -> list[str]:
        """The names of these rows for display, with the gene's symbol in place of its ID where there is one."""
        names = self["hypothesis"][rows]
        units = self["unit"][rows] if "unit" in self else names
        parts = zip(self.unit_names(rows), names, units, strict=True)
        return [shown + str(name)[len(str(unit)) :] for shown, name, unit in parts]

    def unit_names(self, rows: np.ndarray) -> list[str]:
        names = self["unit" if "unit" in self else "hypothesis"][rows]
        symbols = self["symbol"][rows] if "symbol" in self else names
        return [str(symbol or name) for symbol, name in zip(symbols, names, strict=True)]

    @cached_property
    def units(self) -> np.ndarray:
        """A number for each row's gene. Only ``regions`` has several rows for one."""
        return pd.factorize(self["unit"])[0] if "unit" in self and "max_maf" in self else np.arange(self.count)

    @cached_property
    def has_several_rows(self) -> bool:
        return int(self.units.max(initial=-1)) + 1 < self.count

    def units_among(self, rows: np.ndarray) -> int:
        return int(np.count_nonzero(np.bincount(self.units[rows])))

    def independent_among(self, rows: np.ndarray) -> int:
        """Count the independent tests among `rows`, taking all rows of one gene and trait as one."""
        return len(pd.unique((self.units * (self._traits[0].max(initial=0) + 1) + self._traits[0])[rows]))

    @cached_property
    def _traits(self) -> tuple[np.ndarray, list[str]]:
        return self.kinds("trait") if "trait" in self else (np.zeros(self.count, int), [])

    @cached_property
    def by_trait(self) -> dict[str, "Findings"]:
        """The findings of each trait, by its name. It is empty unless there are several traits."""
        codes, names = self._traits
        parts = (Findings(self._results.isel(hypothesis=codes == code)) for code in range(len(names)))
        return dict(zip(names, parts, strict=True)) if len(names) > 1 else {}

    @cached_property
    def best_of_gene(self) -> np.ndarray:
        """Marks each gene's best row: a discovery before any other, and a p that is trusted before one that is not."""
        if not self.has_several_rows:
            return np.ones(self.count, bool)
        order = np.lexsort((self.log10_p, ~self.trusted, ~self.rejected.any(axis=1), self.units))
        marked = np.zeros(self.count, bool)
        marked[order[np.diff(self.units[order], prepend=-1) > 0]] = True
        return marked

    def best(self, among: np.ndarray, most: int) -> np.ndarray:
        """The indices of up to `most` rows of the mask `among`, from the smallest p-value up."""
        return self.order[among[self.order]][:most]

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(self.log10_p, kind="stable")

    @cached_property
    def estimators(self) -> tuple[np.ndarray, list[str]]:
        return self.kinds("estimator")

    @cached_property
    def thresholds(self) -> dict[str, float]:
        """log10 of the p-value that each procedure asks for, where the results are enough to tell."""
        tests, alpha = self.attributes.get("number_of_tests"), self.attributes.get("alpha")
        if not tests or alpha is None:
            return {}
        # The threshold of a stepwise procedure depends on all p-values, so a selection does not show it.
        whole = self.count - self.status["skipped"].sum() == tests
        ordered = self.log10_p[self.best(self.trusted, self.count)] * _LN10
        return {
            name: float(PROCEDURES[name].threshold(ordered, tests, alpha)) / _LN10
            for name in self.procedures
            if name in PROCEDURES and (whole or PROCEDURES[name].steps == "single")
        }

    @cached_property
    def ranks_with_ties(self) -> TieAdjustedRanks:
        """The ranks of the trusted p-values, from the smallest up, with allowance for discrete ones."""
        rows = self.best(self.trusted, self.count)
        return TieAdjustedRanks(
            self.log10_p[rows], np.nan_to_num(self["tied"][rows]) if "tied" in self else np.zeros(len(rows))
        )

    @cached_property
    def inflation(self) -> float:
        """λ: the chi-squared value (one degree of freedom) of the median p, over that of p = ½."""
        if not self.trusted.any():
            return math.nan
        return _inflation(min(self.ranks_with_ties.log10_median(), 0) * _LN10)

    @property
    def inflation_by_chance(self) -> tuple[float, float]:
        """Where λ lies in 95% of scans of as many independent null hypotheses. The rows of a gene count as one."""
        half = (self.independent_among(self.trusted) + 1) / 2
        low, high = (_inflation(math.log(special.betaincinv(half, half, level))) for level in (0.975, 0.025))
        return low, high

    def statement(self, row: int) -> str:
        """One row's p-value as text: "p = …", or "p < …" if only an upper limit is known."""
        if self.status["bound"][row]:
            return f"p < {p_value(self['log10_p_high'][row])}"
        return f"p = {p_value(self.log10_p[row])}"


def _inflation(log_median: float) -> float:
    return float(special.ndtri_exp(log_median - math.log(2)) / special.ndtri(0.25)) ** 2
