"""The layouts of summary statistics, one dialect for each program. The first that fits a header is taken.

A dialect is recognised by its `marks`: the header must hold one name of each group. `columns` gives, for each role, the
names to look for in order. Letter case and punctuation in names do not count.
"""

from collections.abc import Set
from typing import NamedTuple

from deeptail_storage.tables.table import plain_name

ROLES = {
    "id": "the variant's ID",
    "id2": "another ID, tried next",
    "chromosome": "the chromosome",
    "position": "the position in base pairs",
    "effect_allele": "the allele that the effect counts",
    "other_allele": "the other allele",
    "ref": "with alt, the pair of alleles of which the effect allele is one",
    "alt": "with ref, the pair of alleles of which the effect allele is one",
    "alleles": "an ID such as 1:1000:G:A, which ends in the other allele and the effect allele",
    "p": "the p-value",
    "neg_log10_p": "minus log10 of the p-value",
    "log10_p": "log10 of the p-value",
    "beta": "the effect",
    "odds_ratio": "the odds or hazard ratio",
    "se": "the standard error of the effect, or of the log odds ratio",
    "z": "the z-score or t statistic",
    "chi2": "the chi-squared statistic on one degree of freedom",
    "n": "the sample size",
    "n_cases": "the number of cases",
    "n_controls": "the number of controls",
    "info": "the imputation quality",
    "test": "the model's term, of which only ADD is kept",
    "filter": "the verdict of a VCF's filters, of which only PASS is kept",
    "trait": "no column, but the trait to read where the file holds several",
}
# The roles that tell how strong an association is; so does `beta` or `odds_ratio` with `se`.
STRENGTHS = ("p", "neg_log10_p", "log10_p", "z", "chi2")
# The roles that tell its direction.
DIRECTIONS = ("beta", "odds_ratio", "z")


class Dialect(NamedTuple):
    name: str
    title: str
    marks: list[list[str]]
    columns: dict[str, str]

    def fits(self, names: Set[str]) -> bool:
        """Whether a header with these plain names is in this dialect."""
        return all(any(name in names for name in group) for group in self.marks)


def _dialect(name: str, title: str, marks: str, **columns: str) -> Dialect:
    return Dialect(name, title, [list(map(plain_name, group.split())) for group in marks.split(", ")], columns)


# fmt: off
DIALECTS = (
    _dialect("plink2", "PLINK 2", "ID, A1, OBS_CT TEST OMITTED REF, P LOG10_P NEG_LOG10_P, CHROM OBS_CT",
             id="ID", chromosome="#CHROM", position="POS", effect_allele="A1", other_allele="OMITTED AX", ref="REF",
             alt="ALT ALT1", p="P", neg_log10_p="NEG_LOG10_P LOG10_P", beta="BETA", odds_ratio="OR",
             se="SE LOG(OR)_SE", z="T_STAT Z_STAT T_OR_F_STAT Z_OR_F_STAT", n="OBS_CT", info="MACH_R2", test="TEST"),
    _dialect("regenie", "REGENIE", "GENPOS, ALLELE0, ALLELE1, LOG10P",
             id="ID", chromosome="CHROM", position="GENPOS", effect_allele="ALLELE1", other_allele="ALLELE0",
             neg_log10_p="LOG10P", beta="BETA", se="SE", chi2="CHISQ", n="N", info="INFO", test="TEST"),
    _dialect("bolt", "BOLT-LMM", "ALLELE1, ALLELE0, P_BOLT_LMM P_BOLT_LMM_INF P_LINREG",
             id="SNP", chromosome="CHR", position="BP", effect_allele="ALLELE1", other_allele="ALLELE0",
             p="P_BOLT_LMM P_BOLT_LMM_INF P_LINREG", beta="BETA", se="SE", info="INFO"),
    _dialect("saige", "SAIGE", "MarkerID SNPID AF_Allele2 AC_Allele2, Allele1, Allele2, p.value, BETA",
             id="rsid MarkerID SNPID", id2="MarkerID SNPID", chromosome="CHR", position="POS", effect_allele="Allele2",
             other_allele="Allele1", p="p.value", beta="BETA", se="SE", n="N", n_cases="N_case", n_controls="N_ctrl",
             info="imputationInfo"),
    _dialect("metal", "METAL", "MarkerName, Allele1, Allele2, Effect Zscore, P-value log(P)",
             id="MarkerName", chromosome="Chromosome", position="Position", effect_allele="Allele1",
             other_allele="Allele2", p="P-value", log10_p="log(P)", beta="Effect", se="StdErr", z="Zscore",
             n="N TotalSampleSize Weight"),
    _dialect("gwas-ssf-hm", "GWAS Catalog, harmonised columns", "hm_effect_allele, hm_other_allele",
             id="hm_rsid", id2="hm_variant_id", chromosome="hm_chrom", position="hm_pos",
             effect_allele="hm_effect_allele", other_allele="hm_other_allele", p="p_value",
             neg_log10_p="neg_log_10_p_value", beta="hm_beta", odds_ratio="hm_odds_ratio", se="standard_error", n="n",
             info="info"),
    _dialect("gwas-ssf", "GWAS-SSF", "base_pair_location, effect_allele, p_value neg_log_10_p_value",
             id="rsid rs_id variant_id", id2="variant_id", chromosome="chromosome", position="base_pair_location",
             effect_allele="effect_allele", other_allele="other_allele", p="p_value", neg_log10_p="neg_log_10_p_value",
             beta="beta", odds_ratio="odds_ratio hazard_ratio", se="standard_error", z="z z_score", n="n", info="info"),
    _dialect("gemma", "GEMMA", "rs, allele1, allele0, p_wald p_lrt p_score",
             id="rs", chromosome="chr", position="ps", effect_allele="allele1", other_allele="allele0",
             p="p_wald p_lrt p_score", beta="beta", se="se", n="n_obs"),
    _dialect("finngen", "FinnGen", "chrom, pos, ref, alt, pval mlogp, rsids mlogp",
             id="rsids", chromosome="#chrom", position="pos", effect_allele="alt", other_allele="ref", p="pval",
             neg_log10_p="mlogp", beta="beta", se="sebeta"),
    _dialect("fastgwa", "fastGWA", "CHR, SNP, POS, A1, A2, BETA, SE, P",
             id="SNP", chromosome="CHR", position="POS", effect_allele="A1", other_allele="A2", p="P", beta="BETA",
             se="SE", n="N", info="INFO"),
    _dialect("plink1", "PLINK 1.9", "CHR, SNP, BP, A1, OR BETA, P, NMISS F_A",
             id="SNP", chromosome="CHR", position="BP", effect_allele="A1", other_allele="A2", p="P", beta="BETA",
             odds_ratio="OR", se="SE", z="STAT", chi2="CHISQ", n="NMISS", info="INFO", test="TEST"),
    _dialect("plink1-qassoc", "PLINK 1.9 .qassoc", "SNP, NMISS, BETA, R2, T, P",
             id="SNP", chromosome="CHR", position="BP", effect_allele="A1", other_allele="A2", p="P", beta="BETA",
             se="SE", z="T", n="NMISS"),
    _dialect("ldsc", "ldsc", "SNP, A1, A2, Z, N",
             id="SNP", chromosome="CHR", position="BP POS", effect_allele="A1", other_allele="A2", z="Z", n="N",
             info="INFO"),
    _dialect("neale", "Neale lab", "variant, ytx n_complete_samples nCompleteSamples, beta tstat",
             id="rsid variant", id2="variant", alleles="variant", p="pval", beta="beta", se="se", z="tstat",
             n="n_complete_samples nCompleteSamples", info="info"),
    # Its columns are those of `GwasVcf`, which unpacks the file's.
    _dialect("gwas-vcf", "GWAS-VCF", "CHROM, POS, REF, ALT, FILTER, INFO FORMAT",
             id="ID", id2="RSID", chromosome="CHROM", position="POS", effect_allele="ALT", other_allele="REF",
             neg_log10_p="LP", beta="ES", se="SE", z="EZ", n="SS", info="SI", filter="FILTER"),
    # Only names that mean the same wherever they are used.
    _dialect("generic", "no known program",
             "SNP rsid rs ID MarkerName MarkerID SNPID variant_id variant BP POS position base_pair_location, "
             "P pval p_value neg_log10_p mlogp LOG10P Z Zscore SE StdErr standard_error",
             id="rsid SNP rs ID MarkerName MarkerID SNPID variant_id variant", id2="variant_id SNPID",
             chromosome="CHR CHROM chromosome", position="BP POS position base_pair_location",
             effect_allele="effect_allele EA tested_allele A1 Allele1 ALT",
             other_allele="other_allele non_effect_allele NEA OA A2 Allele2 Allele0 A0", ref="REF", alt="ALT",
             p="P pval p_value", neg_log10_p="neg_log10_p mlogp LOG10P", beta="BETA effect B log_odds",
             odds_ratio="OR odds_ratio", se="SE StdErr standard_error sebeta", z="Z Zscore", n="N sample_size",
             n_cases="N_cases Nca", n_controls="N_controls Nco", info="INFO", test="TEST"),
)
# fmt: on
