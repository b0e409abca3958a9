"""The global test: whether the expression of a set of genes is associated with a trait."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from deeptail.estimators.hypotheses.quadratic_form import QuadraticForm
from deeptail.scans.base import Loaded, Study
from deeptail.scans.common import Reading, by_name, row_order, spectrum, spectrum_cost
from deeptail.scans.gene_sets import GeneSetScan
from deeptail.scans.null_model import TraitScan
from deeptail.storage.errors import InputError
from deeptail.storage.readers.expression import read_expression
from deeptail.storage.readers.wording import counted


@dataclass(kw_only=True, eq=False, repr=False)
class Sets(TraitScan, GeneSetScan):
    """The scan of ``deeptail sets``, with its flags as keywords.

    `expression` is a path, or a DataFrame or array of genes by samples. `pheno` and `covar` are paths, DataFrames with
    an ID column or index, or arrays in the order of the samples. `sets` is a path, a mapping from name to genes, or a
    DataFrame of sets and genes.

    >>> import numpy as np, deeptail as dt
    >>> expression = np.random.default_rng(0).standard_normal((10, 80))
    >>> sets = {"driving": [0, 1, 2, 3, 4], "idle": [5, 6, 7, 8, 9]}
    >>> scan = dt.scans.Sets(expression=expression, pheno=expression[:5].sum(axis=0), trait="y", sets=sets, min_size=5)
    >>> dt.run(scan, workers=1)["log10_p"].to_series().idxmin()
    'driving'
    """

    expression: Any

    def _read(self, log: Reading) -> Study:
        table = read_expression(self.expression, log.limits, log)
        order = np.argsort(table.samples.ids, kind="stable")
        model = self._fit(table.samples, np.ones(len(order), bool), order, log)
        values = table.values[:, order[model.chosen]]
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        if not varies.any():
            raise InputError(f"{table.source}: no row varies among the analysed samples; check the file")
        names, values = table.names[varies], values[varies]
        rows = row_order(names, values)
        names, values = names[rows], np.ascontiguousarray(values[rows])
        log.source("expression", self.expression, names, values)
        missing = np.isnan(values)
        log(
            f"Rows: {len(names):,} used, {int((~varies).sum()):,} dropped that do not vary; "
            f"{counted(int(missing.sum()), 'missing value')} set to the row's mean"
        )
        if repeats := len(names) - len(set(names)):
            log(f"  {counted(repeats, 'row')} repeat a name; a set that names it takes each of its rows")
        values -= np.nanmean(values, axis=1, keepdims=True)
        values[missing] = 0

        hypotheses, members = self._match_sets(names, table.source, log)
        used, members = np.unique(members, return_inverse=True)
        hypotheses["cost"] = spectrum_cost(hypotheses["member_stop"] - hypotheses["member_start"], values.shape[1])
        shared = {"members": members.astype(np.int32), "expression": values[used]}
        return SetsStudy(by_name(hypotheses) | shared | model.arrays(), log.attributes)


class SetsStudy(Study):
    kind = "sets"

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        arrays = self.arrays
        roots = np.sqrt(arrays["variances"])
        basis = np.divide(arrays["basis"], roots[:, None], out=np.zeros_like(arrays["basis"]), where=roots[:, None] > 0)
        for index in indices:
            if note := arrays["skip"][index]:
                yield Loaded(None, note)
                continue
            values = arrays["expression"][
                arrays["members"][arrays["member_start"][index] : arrays["member_stop"][index]]
            ]
            scores, weighted = values @ arrays["residual"], values * roots
            factor = weighted - (weighted @ basis) @ basis.T
            if np.sum(factor**2) <= 1e-18 * np.sum(weighted**2):
                yield Loaded(None, "the covariates explain every gene")
            else:
                yield Loaded(QuadraticForm(spectrum(factor), scores @ scores))
