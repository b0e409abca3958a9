"""Small studies written as other programs write them, and saved again as people save them."""

import codecs
import csv
import gzip
import io
import math
import re
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import special

import deeptail as dt
from deeptail_storage.fingerprint import array_fingerprint

# The options of `regions` for the plain score test, as other programs do it.
NORMAL_NULL = {"null": "normal", "kinship": "none", "variance": "equal"}


def write_panel(prefix, dosages, **properties):
    """Dosages are people by variants, and count the first allele. Gives the variants as a DataFrame."""
    people, count = dosages.shape
    defaults = {
        "fid": [f"f{i}" for i in range(people)],
        "iid": [f"p{i}" for i in range(people)],
        "sid": [f"rs{j}" for j in range(count)],
        "chromosome": ["1"] * count,
        "bp_position": 1000 * np.arange(1, count + 1),
        "allele_1": ["A"] * count,
        "allele_2": ["G"] * count,
    }
    found = defaults | properties
    to_bed(f"{prefix}.bed", np.ascontiguousarray(dosages, float), found, num_threads=1)
    names = {
        "id": "sid",
        "chromosome": "chromosome",
        "position": "bp_position",
        "effect": "allele_1",
        "other": "allele_2",
    }
    return pd.DataFrame({column: found[name] for column, name in names.items()})


def linked_dosages(rng, people, count, frequencies=None):
    """Neighbouring variants are in LD."""
    latent = rng.standard_normal((2, people, count))
    for j in range(1, count):
        latent[..., j] = 0.8 * latent[..., j - 1] + 0.6 * latent[..., j]
    frequencies = rng.uniform(0.1, 0.9, count) if frequencies is None else frequencies
    return (latent < special.ndtri(frequencies)).sum(axis=0).astype(float)


def gene_study(folder, seed=0, people=120, count=60):
    """A panel on two chromosomes, null z-scores for its first alleles, and genes of ten variants."""
    rng = np.random.default_rng(seed)
    dosages = linked_dosages(rng, people, count)
    pairs = rng.choice(["A G", "G A", "C T", "T G", "A C", "A T", "G C", "AT A", "C CTTAGGTTAGGA"], count)
    variants = write_panel(
        folder / "panel",
        dosages,
        chromosome=np.repeat(["1", "2"], count // 2),
        allele_1=[pair.split()[0] for pair in pairs],
        allele_2=[pair.split()[1] for pair in pairs],
    )
    standardised = (dosages - dosages.mean(axis=0)) / dosages.std(axis=0)
    variants["z"] = rng.standard_normal(people) @ standardised / math.sqrt(people)
    groups = variants.groupby(variants.index // 10)
    genes = pd.DataFrame(
        {
            "gene": [f"G{i}" for i in range(count // 10)],
            "chromosome": groups["chromosome"].first(),
            "start": groups["position"].min(),
            "stop": groups["position"].max(),
        }
    ).reset_index(drop=True)
    return SimpleNamespace(panel=folder / "panel", dosages=dosages, variants=variants, genes=genes)


def swapped_and_shuffled(variants, rng):
    swap = rng.random(len(variants)) < 0.5
    changed = variants.assign(
        effect=np.where(swap, variants["other"], variants["effect"]),
        other=np.where(swap, variants["effect"], variants["other"]),
        z=np.where(swap, -variants["z"], variants["z"]),
    )
    return changed.iloc[rng.permutation(len(changed))].reset_index(drop=True)


# The dialect to expect, the separator, and each column with what it holds. The decoys hold wrong values on purpose.
LAYOUTS = {
    "assoc": ("PLINK 1.9", " ",
        "CHR=chromosome SNP=id BP=position A1=effect F_A=decoy F_U=decoy A2=other CHISQ=chi2 P=p OR=odds"),
    "assoc.linear": ("PLINK 1.9", " ",
        "CHR=chromosome SNP=id BP=position A1=effect TEST=test NMISS=n BETA=beta STAT=z P=p"),
    "assoc.logistic": ("PLINK 1.9", " ",
        "CHR=chromosome SNP=id BP=position A1=effect TEST=test NMISS=n OR=odds STAT=z P=p"),
    "glm.linear": ("PLINK 2", "\t",
        "#CHROM=chromosome POS=position ID=id REF=low ALT=high A1=effect TEST=test OBS_CT=n BETA=beta SE=se "
        "T_STAT=z P=p ERRCODE=dot"),
    "glm.logistic": ("PLINK 2", "\t",
        "#CHROM=chromosome POS=position ID=dot REF=low ALT=high A1=effect TEST=test OBS_CT=n OR=odds "
        "LOG(OR)_SE=se Z_STAT=z LOG10_P=minus_log"),
    "glm.newer": ("PLINK 2", "\t",
        "#CHROM=chromosome POS=position ID=id REF=high ALT=low PROVISIONAL_REF?=dot A1=effect OMITTED=other "
        "A1_FREQ=decoy TEST=test OBS_CT=n BETA=beta SE=se T_STAT=z NEG_LOG10_P=minus_log"),
    "regenie": ("REGENIE", " ",
        "CHROM=chromosome GENPOS=position ID=id ALLELE0=other ALLELE1=effect A1FREQ=decoy INFO=one N=n TEST=test "
        "BETA=beta SE=se CHISQ=chi2 LOG10P=minus_log EXTRA=na"),
    "saige": ("SAIGE", "\t",
        "CHR=chromosome POS=position MarkerID=id Allele1=other Allele2=effect AC_Allele2=n AF_Allele2=decoy "
        "BETA=beta SE=se Tstat=decoy var=decoy p.value=p p.value.NA=decoy N_case=n N_ctrl=n"),
    "saige.older": ("SAIGE", " ",
        "CHR=chromosome POS=position SNPID=id Allele1=other Allele2=effect AC_Allele2=n imputationInfo=one N=n "
        "BETA=beta SE=se Tstat=decoy p.value.NA=decoy p.value=p"),
    "bolt": ("BOLT-LMM", "\t",
        "SNP=id CHR=chromosome BP=position GENPOS=decoy ALLELE1=effect ALLELE0=other A1FREQ=decoy F_MISS=decoy "
        "BETA=beta SE=se P_BOLT_LMM_INF=decoy P_BOLT_LMM=p"),
    "bolt.inf": ("BOLT-LMM", "\t",
        "SNP=id CHR=chromosome BP=position GENPOS=decoy ALLELE1=effect ALLELE0=other P_LINREG=decoy BETA=beta "
        "SE=se P_BOLT_LMM_INF=p"),
    "metal": ("METAL", "\t",
        "MarkerName=id Allele1=lower_effect Allele2=lower_other Effect=rounded StdErr=se P-value=p Direction=dot"),
    "metal.z": ("METAL", "\t",
        "MarkerName=id Allele1=lower_effect Allele2=lower_other Weight=n Zscore=z log(P)=log Direction=dot"),
    "metal.places": ("METAL", "\t",
        "MarkerName=place Allele1=lower_effect Allele2=lower_other Effect=rounded StdErr=se P-value=p"),
    "ssf": ("GWAS-SSF", "\t",
        "chromosome=chromosome base_pair_location=position effect_allele=effect other_allele=other beta=beta "
        "standard_error=se effect_allele_frequency=hash_na p_value=p variant_id=place rsid=id"),
    "ssf.log": ("GWAS-SSF", "\t",
        "chromosome=chromosome base_pair_location=position effect_allele=effect other_allele=other "
        "odds_ratio=odds standard_error=hash_na neg_log_10_p_value=minus_log"),
    "ssf.hm": ("harmonised", "\t",
        "hm_variant_id=place hm_rsid=id hm_chrom=chromosome hm_pos=other_build hm_other_allele=other "
        "hm_effect_allele=effect hm_beta=beta hm_odds_ratio=na chromosome=chromosome base_pair_location=position "
        "effect_allele=low other_allele=high beta=decoy standard_error=se p_value=p"),
    "ldsc": ("ldsc", "\t", "SNP=id A1=effect A2=other Z=z N=n"),
    "gemma": ("GEMMA", "\t",
        "chr=chromosome rs=id ps=unplaced n_miss=one allele1=effect allele0=other af=decoy beta=beta se=se "
        "logl_H1=decoy l_remle=decoy p_wald=p"),
    "fastgwa": ("fastGWA", "\t",
        "CHR=chromosome SNP=id POS=position A1=effect A2=other N=n AF1=decoy BETA=beta SE=se P=p"),
    "finngen": ("FinnGen", "\t",
        "#chrom=chr pos=position ref=other alt=effect rsids=ids nearest_genes=dot pval=p mlogp=minus_log "
        "beta=beta sebeta=se"),
    "generic": ("no known program", "\t", "rsid=id EA=effect NEA=other b=beta pval=p"),
}  # fmt: skip


def in_layout(variants, layout):
    """Rows of text, the first of them the header."""
    z, count = variants["z"].to_numpy(), len(variants)
    minus_log = -(special.log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10)
    alleles = np.sort(variants[["effect", "other"]].to_numpy(), axis=1)
    constants = {
        "test": "ADD",
        "n": 5000,
        "se": 0.02,
        "decoy": 0.123,
        "one": 1,
        "dot": ".",
        "na": "NA",
        "hash_na": "#NA",
    }
    values = {name: [value] * count for name, value in constants.items()} | dict(variants.items())
    values |= {
        "p": 10**-minus_log,
        "minus_log": minus_log,
        "log": -minus_log,
        "chi2": z**2,
        "beta": 0.02 * z,
        "rounded": [f"{0.0002 * value:.4f}" for value in z],
        "odds": np.exp(0.02 * z),
        "low": alleles[:, 0],
        "high": alleles[:, 1],
        "lower_effect": variants["effect"].str.lower(),
        "lower_other": variants["other"].str.lower(),
        "chr": "chr" + variants["chromosome"],
        "place": variants["chromosome"] + ":" + variants["position"].astype(str),
        "other_build": variants["position"] + 1000,
        "unplaced": np.where(np.arange(count) % 3, variants["position"], -9),
        "ids": [(name, f"rs0x,{name}", "")[j % 3] for j, name in enumerate(variants["id"])],
    }
    columns = [pair.split("=") for pair in LAYOUTS[layout][2].split()]
    cells = [[f"{v:.12g}" if isinstance(v, float) else str(v) for v in list(values[held])] for _, held in columns]
    rows = [[name for name, _ in columns], *map(list, zip(*cells, strict=True))]
    if "TEST" in rows[0]:
        # A covariate's row follows each variant's, with the next variant's results.
        first = rows[0].index("TEST")
        extra = [[*row[:first], "age", *later[first + 1 :]] for row, later in pairwise(rows[1:])]
        rows += extra if layout != "regenie" else []
    if layout == "ldsc":
        rows += [["rs_alone"], ["rs_empty", "", "", "", ""]]
    return rows


def write_layout(path, variants, layout):
    rows, separator = in_layout(variants, layout), LAYOUTS[layout][1]
    if layout.startswith("assoc"):
        rows = [[*(cell.rjust(10) for cell in row), ""] for row in rows]
    path.write_text("##MASKS=<a b>\n" * (layout == "regenie") + joined(rows, separator))
    return path


def joined(rows, separator="\t", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in rows)


def _csv(rows, separator, **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return text.getvalue()


def _padded(rows):
    width = max(map(len, rows))
    return [[*row, *[""] * (width - len(row))] for row in rows]


def _is_number(cell):
    return re.fullmatch(r"-?[0-9.]*[0-9](e[+-]?[0-9]+)?", cell) is not None


def _as_r(rows, separator):
    return joined(
        [[cell if _is_number(cell) or cell == "NA" else f'"{cell}"' for cell in row] for row in rows], separator
    )


def _in_german(rows):
    return _csv([[cell.replace(".", ",") if _is_number(cell) else cell for cell in row] for row in _padded(rows)], ";")


def _bgzipped(data):
    return b"".join(gzip.compress(data[start : start + 97]) for start in range(0, len(data), 97)) + gzip.compress(b"")


# Each turns rows of text into the bytes of a file.
SAVED_AS = {
    "tabs": lambda rows: joined(rows).encode(),
    "gzip": lambda rows: gzip.compress(joined(rows).encode()),
    "bgzip": lambda rows: _bgzipped(joined(rows).encode()),
    "windows": lambda rows: codecs.BOM_UTF8 + joined(rows, end="\r\n").encode(),
    "old mac": lambda rows: joined(rows, end="\r").encode(),
    "powershell": lambda rows: joined(rows, end="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: gzip.compress(joined(rows).encode("utf-16-be")),
    "no last line end": lambda rows: joined(rows).encode()[:-1],
    "blank lines": lambda rows: b"\n" + joined(rows, end="\n \n\n").encode(),
    "excel csv": lambda rows: _csv(_padded([*rows, [""], [""]]), ",").encode("utf-8-sig"),
    "excel text": lambda rows: _csv(_padded([[*row, ""] for row in rows]), "\t").encode("utf-16"),
    "german excel": lambda rows: _in_german(rows).encode("cp1252"),
    "r quotes": lambda rows: _as_r(rows, "\t").encode(),
    "r blanks": lambda rows: _as_r(rows, " ").encode(),
    "r csv": lambda rows: _as_r(rows, ",").encode(),
    "title": lambda rows: ("Results\n\n" + joined(rows)).encode(),
}


def with_row_numbers(rows, header, separator):
    """As R's write.table and write.csv save a data frame by default."""
    names = rows[0] if header else [f"V{i + 1}" for i in range(len(rows[0]))]
    numbered = [[f"{i + 1}", *row] for i, row in enumerate(rows[header:])]
    return _as_r([[""] * (separator == ",") + names, *numbered], separator).encode()


def read(scan):
    """The scan's study, with its log as one text."""
    study = scan.read(lambda line: None)
    study.log = "\n".join(study.provenance.log)
    return study


def loaded(scan_or_study):
    study = read(scan_or_study) if hasattr(scan_or_study, "read") else scan_or_study
    names = study.arrays["name"]
    return dict(zip(names, study.load(np.arange(len(names))), strict=True))


def content(study):
    return {name: array_fingerprint(values) for name, values in study.arrays.items()}


def exact_log10_p(row):
    return dt.estimate(row.hypothesis, estimator="exact").log10_p
