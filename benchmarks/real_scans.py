"""Agreement, time and memory of whole scans on public data, with default settings and with simulation only.

    python -m benchmarks.real_scans [--data DIR] [--only NAME ...] [--estimator NAME ...] [--workers N]

DIR holds mouse/ (Valdar et al. 2006), golub/ (Golub et al. 1999) and th1/ (the example of fgsea), each with its table
of expected p-values. A row agrees if it is within 3 combined standard errors of that table, plus 0.003 in log10 for
rounding. A settled decision is wrong if the expected p-values give the other one. `regions` gets the null of its table.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import deeptail as dt
from benchmarks.commands import run_command

ESTIMATORS = ("auto", "auto:exact=false")


class Case(NamedTuple):
    scan: str
    folder: str
    files: dict[str, str]
    options: dict[str, Any]
    table: str
    column: str

    def keywords(self, data: Path) -> dict[str, Any]:
        return {keyword: data / self.folder / name for keyword, name in self.files.items()} | self.options

    def command(self, data: Path) -> list[str]:
        flags = (f"--{keyword.replace('_', '-')}={value}" for keyword, value in self.keywords(data).items())
        return [self.scan.lower(), *flags]


_REGIONS = {"bfile": "mice", "pheno": "phenotypes.tsv", "sets": "groups.setid"}
# The expected table is of the plain score test, which ignores that the mice are related.
_HDL = {"trait": "HDL", "covariates": "sex,weight", "null": "normal", "kinship": "none", "variance": "equal"}
_GENES = {"sumstats": "hdl.glm.linear.gz", "ld_ref": "mice", "genes": "windows.gene.loc"}
_GOLUB = {"expression": "expression.tsv", "groups": "groups.tsv"}
_TH1 = {"ranks": "naive.vs.th1.rnk", "sets": "mouse.reactome.gmt"}
CASES = {
    "regions": Case("Regions", "mouse", _REGIONS, _HDL, "expected-regions.tsv", "log10_p"),
    "genes-aspu": Case("Genes", "mouse", _GENES, {"maf": 0}, "expected-genes.tsv", "log10_p_aspu"),
    "genes-sumsq": Case("Genes", "mouse", _GENES, {"maf": 0, "test": "sumsq"}, "expected-genes.tsv", "log10_p_sumsq"),
    "compare-ks": Case("Compare", "golub", _GOLUB, {"case": "AML", "test": "ks"}, "expected.tsv", "log10_p_ks"),
    "compare-mannwhitney": Case("Compare", "golub", _GOLUB, {"case": "AML"}, "expected.tsv", "log10_p_mannwhitney"),
    "gsea": Case("GSEA", "th1", _TH1, {}, "expected.tsv", "log10_p"),
}


class Agreement(NamedTuple):
    rows: int
    share: float
    deep_rows: int  # those whose expected p is below 1e-4
    deep_share: float
    wrong: int  # settled decisions, of both procedures
    unsettled: int


def agreement(case: Case, data: Path, results: xr.Dataset) -> Agreement:
    table = pd.read_csv(data / case.folder / case.table, sep="\t", index_col=0)
    found, expected = results.sel(hypothesis=table.index.to_numpy(object)), table[case.column].to_numpy()
    errors = np.hypot(found["log10_p_se"].values, np.asarray(table.get(f"{case.column}_se", 0)))
    agrees, deep = np.abs(found["log10_p"].values - expected) <= 3 * errors + 0.003, expected < -4
    p = 10**expected
    decisions = {"bonferroni": p <= 0.05 / len(p), "bh": stats.false_discovery_control(p) <= 0.05}
    wrong = 0
    for procedure, rejected in decisions.items():
        ours = found.sel(procedure=procedure)
        wrong += int((ours["settled"].values & (ours["rejected"].values != rejected)).sum())
    unsettled = int((~found["settled"].values).sum())
    return Agreement(len(p), agrees.mean(), int(deep.sum()), agrees[deep].mean(), wrong, unsettled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--estimator", nargs="+", default=ESTIMATORS)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"{options.data} is no folder; give the public data with --data")
    print("| Scan | Estimator | Rows that agree | Below 1e-4 | Wrong | Unsettled | Wall s | CPU s | Peak MB |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in options.only:
        for estimator in options.estimator:
            with tempfile.TemporaryDirectory() as out:
                flags = "--estimator", estimator, "--workers", options.workers, "--out", out
                used = run_command(*CASES[name].command(options.data), *flags)
                found = agreement(CASES[name], options.data, dt.open_results(out))
            print(
                f"| {name} | `{estimator}` | {found.share:.1%} of {found.rows:,} | {found.deep_share:.1%} of "
                f"{found.deep_rows} | {found.wrong} | {found.unsettled} | {used.wall:.0f} | {used.cpu:.0f} | "
                f"{used.total_mb:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
