"""The variables that the results of any scan may have. A scan declares its own as `Study.columns`."""

from collections.abc import Mapping
from typing import NamedTuple

from deeptail.engine.study import Column

HYPOTHESIS = ("hypothesis",)
DECISION = ("hypothesis", "procedure")


class Variable(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


_ESTIMATE = {
    "size": "number of variants, samples or members",
    "statistic": "observed value of the test statistic",
    "p": "p-value, no smaller than 2.3e-308",
    "log10_p": "log10 of the p-value: the value of record",
    "log10_p_se": "standard error of log10_p, from simulation alone",
    "log10_p_low": "lower end of the 95% interval for log10_p",
    "log10_p_high": "upper end of the 95% interval for log10_p",
}
# Some kinds of tally give these among the details of their summaries.
TALLY_DETAILS = {
    "best_power": "the aSPU power with the smallest p-value",
    "best_rho": "the ρ of SKAT-O with the smallest p-value",
}
_SIMULATION = {
    "estimator": "the estimator that gave the p-value",
    "draws": "evaluations of the statistic, also those before escalation",
    "status": "ok, bound, skipped, unreliable or failed; pending in provisional results",
    "note": "the reason for the status, and anything else that a reader should know",
    "maxt_log10_se": "standard error of log10 of the adjusted p-value of max-T",
}
_DECISIONS = {
    "p_adjusted": "adjusted p-value, no smaller than 2.3e-308",
    "log10_p_adjusted": "log10 of the adjusted p-value",
    "rejected": "whether the procedure rejects the hypothesis",
    "rejection_probability": "chance that the exact p-values would reject it",
    "settled": "whether more draws are unlikely to change the decision",
}


def variables_in_order(of_scan: Mapping[str, Column]) -> dict[str, Variable]:
    """All variables as the table has them: what is tested, its p-value, details, the simulation, the decisions."""
    meanings = {
        "unit": "the gene, set or row that is tested",
        **{name: column.meaning for name, column in of_scan.items() if column.leads},
        "test": "the test, as --test names it",
        **_ESTIMATE,
        **{name: column.meaning for name, column in of_scan.items() if not column.leads},
        **TALLY_DETAILS,
        **_SIMULATION,
    }
    variables = {name: Variable(HYPOTHESIS, meaning) for name, meaning in meanings.items()}
    return variables | {name: Variable(DECISION, meaning) for name, meaning in _DECISIONS.items()}
