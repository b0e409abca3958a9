"""A paragraph that says what was done, ready for a paper, and the works that it cites."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from deeptail.engine.user_code.labels import is_own
from deeptail.report.findings import Findings
from deeptail.report.text import join_words, shorten
from deeptail.scans.catalogue import TESTS, Test, chosen_tests
from deeptail_storage.messages import count_of

# In the sentences below, [key] cites one of these, and [[a reference]] any other.
_WORKS = {
    "aspu": "Pan W, Kim J, Zhang Y, Shen X, Wei P (2014). A powerful and adaptive association test for rare variants. "
    "Genetics 197(4):1081–1095.",
    "sumstats": "Kwak IY, Pan W (2015). Adaptive gene- and pathway-trait association testing with GWAS summary "
    "statistics. Bioinformatics 32(8):1178–1184.",
    "sumsq": "Pan W (2009). Asymptotic tests of association with multiple SNPs in linkage disequilibrium. "
    "Genetic Epidemiology 33(6):497–507.",
    "skat": "Wu MC, Lee S, Cai T, Li Y, Boehnke M, Lin X (2011). Rare-variant association testing for sequencing data "
    "with the sequence kernel association test. American Journal of Human Genetics 89(1):82–93.",
    "global": "Goeman JJ, van de Geer SA, de Kort F, van Houwelingen HC (2004). A global test for groups of genes: "
    "testing association with a clinical outcome. Bioinformatics 20(1):93–99.",
    "gsea": "Subramanian A, Tamayo P, Mootha VK, et al. (2005). Gene set enrichment analysis: a knowledge-based "
    "approach for interpreting genome-wide expression profiles. PNAS 102(43):15545–15550.",
    "fgsea": "Korotkevich G, Sukhov V, Budin N, Shpak B, Artyomov MN, Sergushichev A (2021). Fast gene set enrichment "
    "analysis. bioRxiv, doi:10.1101/060012.",
    "counts": "Phipson B, Smyth G (2010). Permutation p-values should never be zero: calculating exact p-values when "
    "permutations are randomly drawn. Statistical Applications in Genetics and Molecular Biology 9(1).",
    "ce": "Shi Y, Wang M, Shi W, Lee JH, Kang H, Jiang H (2019). Accurate and efficient estimation of small p-values "
    "with the cross-entropy method: applications in genomic data analysis. Bioinformatics 35(14):2441–2448.",
    "imp": "Deng Y, He Y, Xu G, Pan W. Speeding up Monte Carlo simulations for the adaptive sum of powered score test "
    "with importance sampling.",
    "splitting": "Sukhov VD, Korotkevich GV, Sergushichev AA (2024). Multilevel splitting for rare events estimation "
    "in permutation tests. Scientific and Technical Journal of Information Technologies, Mechanics and Optics "
    "24(4):654–660.",
    "optimal": "Hahn G. Optimal allocation of Monte Carlo simulations to multiple hypothesis tests.",
    "quickmmctest": "Gandy A, Hahn G (2017). QuickMMCTest: quick multiple Monte Carlo testing. "
    "Statistics and Computing 27(3):823–832.",
    "mmctest": "Gandy A, Hahn G (2014). MMCTest – a safe algorithm for implementing multiple Monte Carlo tests. "
    "Scandinavian Journal of Statistics 41(4):1083–1101.",
    "besag-clifford": "Besag J, Clifford P (1991). Sequential Monte Carlo p-values. Biometrika 78(2):301–304.",
    "guo-peddada": "Guo W, Peddada S (2008). Adaptive choice of the number of bootstrap samples in large scale "
    "multiple testing. Statistical Applications in Genetics and Molecular Biology 7(1).",
    "van-wieringen": "van Wieringen W, van de Wiel M, van der Vaart A (2008). A test for partial differential "
    "expression. Journal of the American Statistical Association 103(483):1039–1049.",
    "mcfdr": "Sandve G, Ferkingstad E, Nygård S (2011). Sequential Monte Carlo multiple testing. "
    "Bioinformatics 27(23):3235–3241.",
    "jiang-salzman": "Jiang H, Salzman J (2012). Statistical properties of an early stopping rule for "
    "resampling-based multiple testing. Biometrika 99(4):973–980.",
    "sidak": "Šidák Z (1967). Rectangular confidence regions for the means of multivariate normal distributions. "
    "Journal of the American Statistical Association 62(318):626–633.",
    "holm": "Holm S (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6(2):65–70.",
    "maxt": "Westfall PH, Young SS (1993). Resampling-Based Multiple Testing: Examples and Methods for p-Value "
    "Adjustment. Wiley, New York.",
    "hochberg": "Hochberg Y (1988). A sharper Bonferroni procedure for multiple tests of significance. "
    "Biometrika 75(4):800–802.",
    "simes": "Simes R (1986). An improved Bonferroni procedure for multiple tests of significance. "
    "Biometrika 73(3):751–754.",
    "bh": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful approach to "
    "multiple testing. Journal of the Royal Statistical Society B 57(1):289–300.",
    "by": "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate in multiple testing under "
    "dependency. Annals of Statistics 29(4):1165–1188.",
}

_COJO = (
    "[[Yang J, Ferreira T, Morris AP, et al. (2012). Conditional and joint multiple-SNP analysis of GWAS summary "
    "statistics identifies additional variants influencing complex traits. Nature Genetics 44:369–375.]]"
)
_REGENIE = (
    "[[Mbatchou J, Barnard L, Backman J, et al. (2021). Computationally efficient whole-genome regression for "
    "quantitative and binary traits. Nature Genetics 53:1097–1103.]]"
)

_FAMILY, _DISCOVERY = "family-wise error rate", "false discovery rate"
# The name in prose, and what the procedure controls.
PROCEDURES = {
    "bonferroni": ("Bonferroni", _FAMILY),
    "sidak": ("Šidák", _FAMILY),
    "holm": ("Holm", _FAMILY),
    "maxt": ("step-down max-T", _FAMILY),
    "hochberg": ("Hochberg", _FAMILY),
    "simes": ("Simes", _DISCOVERY),
    "bh": ("Benjamini–Hochberg", _DISCOVERY),
    "by": ("Benjamini–Yekutieli", _DISCOVERY),
}
ESTIMATORS = {
    "mc": "plain Monte Carlo simulation with a pseudo-count [counts]",
    "exact": "exact calculation",
    "tilt": "importance sampling from a proposal aimed at the tail",
    "ce": "importance sampling adapted from the cross-entropy method [ce]",
    "imp": "importance sampling adapted from Deng et al. [imp]",
    "splitting": "multilevel splitting adapted from Sukhov et al. [splitting]",
    "ce-mcmc": "the cross-entropy method with Markov chain sampling [ce]",
    "ce-multilevel": "the multilevel cross-entropy method [ce]",
    "imp-fixed": "importance sampling with fixed weights [imp]",
    "imp-adaptive": "importance sampling with adaptive weights [imp]",
    "splitting-median": "multilevel splitting at medians [splitting]",
}


def describe(found: Findings) -> tuple[str, list[str]]:
    """Write the methods paragraph, with citations as numbers in brackets, and list the cited works in that order."""
    cited: dict[str, int] = {}

    def number(match: re.Match[str]) -> str:
        work = match[1] or _WORKS.get(match[2])
        return f"[{cited.setdefault(work, len(cited) + 1)}]" if work else match[0]

    sentences = [*_test(found), *_simulation(found), *_correction(found)]
    return re.sub(r"\[\[(.+?)\]\]|\[([a-z-]+)\]", number, " ".join(sentences)), list(cited)


def _test(found: Findings) -> Iterator[str]:
    scan, settings = found.attributes["scan"], found.attributes["scan_settings"]
    if scan not in TESTS:
        return
    rows = chosen_tests(scan, settings)
    row, test = rows[0], _tests(rows, settings, from_file="weight_file" in found.attributes["sources"])
    sides = {"greater": "one-sided, greater", "less": "one-sided, less"}.get(
        settings.get("alternative", ""), "two-sided"
    )
    sizes = f"Sets of {settings.get('min_size')} to {settings.get('max_size')} genes"
    if scan == "genes":
        yield f"Genes were tested on summary statistics by {test}."
        if not row.null:
            yield "Under the null, z-scores were normal, with the correlations of the reference panel."
    elif scan == "regions":
        yield f"Groups of variants were tested for association with {_trait(settings, list(found.by_trait))} by {test}."
        yield from _rows_of_genes(found, settings)
        yield from _nulls(found, settings)
    elif scan == "sets":
        yield f"{sizes} were tested for association with {_trait(settings)} by {test}."
        yield from _nulls(found, settings)
    elif scan == "compare":
        null = row.null or "the permutation null, given the ties"
        if settings["case"] is None:
            what = f"tested for association with {_user_name(settings['trait'])}"
        else:
            what = "compared between " + " and ".join(_user_name(settings[group]) for group in ("case", "control"))
        yield f"Each row was {what} by {test} ({sides}), under {null}."
        for kind in filter(settings.get, ("strata", "pairs")):
            yield f"Samples were permuted only within the {kind} of {_user_name(settings[kind])}."
    elif scan == "gsea":
        yield f"{sizes} were tested by {test} ({sides})."
        yield "The null was that of random sets of equal size [fgsea], which ignores correlation between genes."
    if scan in ("genes", "regions"):
        if row.null:
            yield f"P-values were those under {row.null}."
        yield from _variant_selection(scan, settings, found.attributes["sources"])
        if settings.get("maf"):
            yield f"Variants needed a minor allele frequency of at least {settings['maf']:g}."
        if (largest := np.max(settings.get("max_maf", 0.5))) < 0.5:
            yield f"Variants with a minor allele frequency above {largest:g} were left out."
        if settings.get("mac"):
            yield f"Variants needed a minor allele count of at least {settings['mac']:g}."


def _variant_selection(scan: str, settings: Mapping[str, Any], sources: Mapping[str, Any]) -> Iterator[str]:
    if isinstance(window := settings.get("window"), list):
        yield f"Each gene was widened by {window[0]:g} kb upstream and {window[1]:g} kb downstream."
    elif window:
        yield f"Each gene was widened by {window:g} kb on both sides."
    if chromosomes := settings.get("chr"):
        listed = join_words(list(map(_user_name, chromosomes)))
        yield f"The scan covered chromosome{'s' * (len(chromosomes) > 1)} {listed}."
    if regions := settings.get("exclude_region"):
        yield f"Variants in {join_words(list(map(_user_name, regions)))} were left out."
    if sources.keys() & {"extract", "exclude"}:
        yield "Variants were filtered by a list of IDs."
    if given := settings.get("condition"):
        how = "as covariates" if scan == "regions" else f"through the panel's LD {_COJO}"
        yield f"The tests were conditioned on {join_words(list(map(_user_name, given)))}, {how}."
    if settings.get("pred"):
        yield f"Leave-one-chromosome-out predictions of the trait {_REGENIE} were an offset in its model."


def _tests(rows: list[Test], settings: Mapping[str, Any], *, from_file: bool) -> str:
    weights = "weights from a file" if from_file else f"{settings.get('weights')} weights"
    weights = weights.replace("beta", "Beta(1, 25)")
    powers = join_words([str(power).replace("inf", "∞") for power in settings.get("powers") or ()])
    weighted = [row.phrase for row in rows if "weights" in row.options]
    phrases = [f"{join_words(weighted)}{', each' * (len(weighted) > 1)} with {weights}"] * bool(weighted)
    phrases += [row.phrase + f" with powers {powers}" * bool(powers) for row in rows if "weights" not in row.options]
    return ", and by ".join(phrases)


def _rows_of_genes(found: Findings, settings: Mapping[str, Any]) -> Iterator[str]:
    masks = sorted(set(found.kinds("mask")[1]) - {""}) if "mask" in found else []
    if masks:
        named = f" ({join_words([_user_name(mask) for mask in masks])})" * (len(masks) <= 12)
        yield f"Variants were chosen by their annotations, in {count_of(len(masks), 'mask')}{named}."
    elif "masks" in found.attributes["sources"]:
        yield "Variants were chosen by their annotations."
    if len(limits := np.atleast_1d(settings.get("max_maf", 0.5))) > 1:
        yield f"The minor allele frequency was cut off at each of {join_words([f'{limit:g}' for limit in limits])}."
    if found.has_several_rows:
        genes = count_of(found.units_among(~found.status["skipped"]), "group")
        yield f"Each combination was a test of its own, and one correction covered those of all {genes}."
    if "effect_se" in found:
        fit = _by_type(settings, "logistic regression with Firth's penalty", "least squares")
        yield f"The effect of the burden was estimated by {fit}."


def _nulls(found: Findings, settings: Mapping[str, Any]) -> Iterator[str]:
    if "null" not in found:
        return
    normal, permuted = (int((found.estimated & (found["null"] == name)).sum()) for name in ("normal", "permutation"))
    log = found.attributes["log"]
    within = f" within the strata of {_user_name(settings['strata'])}" if settings.get("strata") else ""
    if any("of people with like covariates" in line for line in log):
        within = f" within clusters of like covariates{within.replace(' within', ' in')}"
    if any(line.startswith("Variance: ") for line in log):
        yield "People were weighted by the inverse of a variance that was fitted on the covariates."
    models = [line for line in log if line.startswith("Kinship") and "heritability" in line]
    yield from (f"{line.replace(' gives ', ' gave ').replace('leaves', 'left')}." for line in models[:1])
    shuffle = f"the trait was permuted{within}"
    if models or any(map(settings.get, ("covariates", "condition", "pred"))):
        drawn = f"cases were drawn with the chances of the logistic model, given their number{within}"
        shuffle = _by_type(settings, drawn, f"the residuals were permuted{within}")
    if settings.get("null") == "normal":
        yield "The scores were taken as normal under the null."
        return
    yield f"The null was that in which {shuffle}, and ties counted as extreme."
    if normal:
        yield (
            f"In {normal:,} of {count_of(normal + permuted, 'test')} it was approximated by the normal law, whose "
            "forecast error was within the precision and is part of the stated error."
        )


def _by_type(settings: Mapping[str, Any], binary: str, quantitative: str) -> str:
    both = f"{quantitative} or, for a binary trait, {binary}"
    return {"binary": binary, "mixed": both}.get(settings["trait_type"], quantitative)


def _trait(settings: Mapping[str, Any], several: Sequence[str] = ()) -> str:
    details = [
        settings["trait_type"].replace("mixed", "binary or quantitative"),
        *["rank-normalised"] * bool(settings.get("rint")),
    ]
    if covariates := [_user_name(name) for name in settings["covariates"]]:
        details.append(
            f"adjusted for {join_words(covariates) if len(covariates) <= 12 else f'{len(covariates)} covariates'}"
        )
    names = join_words([_user_name(name) for name in several or [settings["trait"]]])
    return f"{names if len(several) <= 12 else f'{len(several)} traits'} ({', '.join(details)})"


def _user_name(name: object) -> str:
    """Shorten a name that the user gave, and replace its square brackets so that it is not read as a citation."""
    return shorten(name, 60).replace("[", "(").replace("]", ")")


def _simulation(found: Findings) -> Iterator[str]:
    attributes = found.attributes
    codes, names = found.estimators
    counts = np.bincount(codes[found.estimated], minlength=len(names))
    used = [
        f"{counts[code]:,} by {ESTIMATORS.get(names[code].partition(':')[0], _user_name(names[code]))}"
        for code in np.argsort(-counts, kind="stable")
        if counts[code]
    ]
    tool = f"deeptail {attributes['versions']['deeptail']} (seed {attributes['seed']})"
    yield f"P-values were computed with {tool}{': ' if used else ''}{join_words(used)}."
    allocator = attributes["allocator"].partition(":")[0]
    if not found["draws"].any():
        return
    if allocator == "thompson":
        yield "Draws were allocated by Thompson sampling, extending QuickMMCTest [quickmmctest] [optimal]."
    elif allocator in _WORKS and not is_own(attributes["allocator"]):
        yield f"Draws were allocated by the rule {_user_name(attributes['allocator'])} [{allocator}]."
    else:
        yield f"Draws were allocated by the rule {_user_name(attributes['allocator'])}."


def _correction(found: Findings) -> Iterator[str]:
    attributes = found.attributes
    used = [
        f"the {PROCEDURES[name][0]} procedure{f' [{name}]' * (name in _WORKS)} ({PROCEDURES[name][1]})"
        for name in found.procedures
    ]
    tests, settings = count_of(attributes["number_of_tests"], "test"), attributes["scan_settings"]
    if settings.get("only"):
        yield "Only rows that were named beforehand were tested."
    if runs := settings.get("merged"):
        yield f"The scan was run in {runs:,} parts, whose draws were then joined."
    yield f"Multiplicity ({tests}) was corrected at level {attributes['alpha']:g} by {join_words(used)}."
    if count := attributes.get("maxt_permutations"):
        yield f"For max-T all rows shared {count:,} permutations, and each statistic was standardised under them."
