"""Every variable of the results, declared once, in the order of the table's columns."""

from typing import NamedTuple

HYPOTHESIS = ("hypothesis",)
DECISION = ("hypothesis", "procedure")


class Variable(NamedTuple):
    dims: tuple[str, ...]
    meaning: str


VARIABLES = {
    "symbol": Variable(HYPOTHESIS, "gene symbol"),
    "chromosome": Variable(HYPOTHESIS, "chromosome"),
    "start": Variable(HYPOTHESIS, "first position, in base pairs"),
    "stop": Variable(HYPOTHESIS, "last position, in base pairs"),
    "size": Variable(HYPOTHESIS, "number of variants, samples or members"),
    "statistic": Variable(HYPOTHESIS, "observed value of the test statistic"),
    "effect": Variable(HYPOTHESIS, "case mean minus control mean, or the slope on a trait, within any strata"),
    "nes": Variable(HYPOTHESIS, "normalised enrichment score"),
    "best_power": Variable(HYPOTHESIS, "the aSPU power with the smallest p-value"),
    "p": Variable(HYPOTHESIS, "p-value, no smaller than 2.3e-308"),
    "log10_p": Variable(HYPOTHESIS, "log10 of the p-value: the value of record"),
    "log10_p_se": Variable(HYPOTHESIS, "standard error of log10_p, from simulation alone"),
    "log10_p_low": Variable(HYPOTHESIS, "lower end of the 95% interval for log10_p"),
    "log10_p_high": Variable(HYPOTHESIS, "upper end of the 95% interval for log10_p"),
    "estimator": Variable(HYPOTHESIS, "the estimator that gave the p-value"),
    "draws": Variable(HYPOTHESIS, "evaluations of the statistic, also those before escalation"),
    "status": Variable(HYPOTHESIS, "ok, bound, skipped, unreliable or failed; pending in provisional results"),
    "note": Variable(HYPOTHESIS, "the reason for the status, and anything else that a reader should know"),
    "leading_edge": Variable(HYPOTHESIS, "the members that make the enrichment score"),
    "p_adjusted": Variable(DECISION, "adjusted p-value, no smaller than 2.3e-308"),
    "log10_p_adjusted": Variable(DECISION, "log10 of the adjusted p-value"),
    "rejected": Variable(DECISION, "whether the procedure rejects the hypothesis"),
    "rejection_probability": Variable(DECISION, "chance that the exact p-values would reject it"),
    "settled": Variable(DECISION, "whether more draws are unlikely to change the decision"),
    # Later ones go here, so that the columns above keep their places in the table.
    "unit": Variable(HYPOTHESIS, "the gene, set or row that is tested"),
    "test": Variable(HYPOTHESIS, "the test, as --test names it"),
    "best_rho": Variable(HYPOTHESIS, "the ρ of SKAT-O with the smallest p-value"),
    "mask": Variable(HYPOTHESIS, "the mask that picks the variants"),
    "max_maf": Variable(HYPOTHESIS, "the greatest minor allele frequency of the variants"),
    "null": Variable(HYPOTHESIS, "normal or permutation: the null that the p-value is under"),
    "carriers": Variable(HYPOTHESIS, "people with a minor allele of any of the variants"),
    "case_carriers": Variable(HYPOTHESIS, "cases among the carriers"),
    "mac": Variable(HYPOTHESIS, "minor alleles, summed over the variants"),
    "tied": Variable(HYPOTHESIS, "roughly the share of p that is ties with the observed value"),
    "maxt_log10_se": Variable(HYPOTHESIS, "standard error of log10 of the adjusted p-value of max-T"),
    "trait": Variable(HYPOTHESIS, "the trait"),
    "lead_variant": Variable(HYPOTHESIS, "the variant with the smallest p-value of its own"),
    "lead_log10_p": Variable(HYPOTHESIS, "log10 of that p-value, which is approximate and not corrected"),
}

# Those of regions. They stand last, whereas the effect of compare has its place above.
BURDEN_EFFECT = {
    "effect": Variable(HYPOTHESIS, "change in the trait, or in the log odds of a case, for a unit of weighted burden"),
    "effect_se": Variable(HYPOTHESIS, "standard error of the effect"),
}
