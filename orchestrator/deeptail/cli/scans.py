"""The commands that start a scan. Each flag of a scan is the keyword of the same name in `deeptail.scans`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import deeptail
from deeptail.cli.runs import Decorator, run_options, run_scan
from deeptail.cli.terminal import Terminal
from deeptail.scans.catalogue import TESTS
from deeptail_storage.errors import InputError


def _option(flag: str, metavar: str, text: str, default: Any = None, **more: Any) -> Decorator:
    defaults = {} if default is None else {"default": default, "show_default": True}
    return click.option(flag, metavar=metavar, help=text, **defaults, **more)


def _choice(flag: str, choices: str, text: str, *, guessed: bool = False) -> Decorator:
    """The first choice is the default, unless the default is to guess."""
    default: dict[str, Any] = {} if guessed else {"default": choices.split()[0], "show_default": True}
    return click.option(flag, type=click.Choice(choices.split()), help=text, **default)


class _Choices(click.Choice):
    """One or more of the choices, with commas between them."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return ",".join([click.Choice.convert(self, name.strip(), param, ctx) for name in value.split(",")])


def _test(scan: str, *, several_from: str | None = None) -> Decorator:
    titles = "; ".join(f"{name}: {test.title}" for name, test in TESTS[scan].items())
    if several_from:
        return _option("--test", "A,B", f"{titles}.", several_from, type=_Choices(list(TESTS[scan])))
    return _choice("--test", " ".join(TESTS[scan]), f"{titles}.")


def _switch(flag: str, text: str) -> Decorator:
    return click.option(flag, is_flag=True, help=text)


def _all(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _max_variants(default: int) -> Decorator:
    return _option("--max-variants", "N", "Skip a hypothesis with more variants than this.", default)


_expression = _option("--expression", "FILE", "A table of genes by samples, GCT, .h5ad or a 10x folder.", required=True)
_powers = _option("--powers", "A,B", "The powers of aSPU, from 1 to 8 and inf.", "1,2,4,8,inf")
_alternative = _choice("--alternative", "two-sided greater less", "Greater: higher in the cases, or atop the ranks.")
_chr_set = _option("--chr-set", "N", "The species' autosomes, after which X, Y, XY and MT are numbered.", type=int)
_sets_format = _choice(
    "--sets-format", "gmt gmx setid plink annot regenie saige", "The layout of --sets.", guessed=True
)
_variant_groups = _all(
    _option("--genes", "FILE", "Gene locations: MAGMA gene.loc, PLINK glist, BED, GTF or GFF3."),
    _choice("--genes-format", "magma glist bed gtf", "The layout of --genes.", guessed=True),
    _option("--window", "KB", "Widen each gene by this much on both sides, or by UP,DOWN along its strand.", "0"),
    _option("--sets", "FILE", "Sets of variant IDs: SetID, GMT, or a file of PLINK, MAGMA, REGENIE or SAIGE."),
    _sets_format,
)
_part = _all(
    _option("--chr", "A,B", "Test only what lies on these chromosomes, as in 1-5,X."),
    _option("--exclude-region", "CHR:BP-BP", "Leave out the variants there. May be repeated.", multiple=True),
    _option("--extract", "FILE", "Use only the variants that it names."),
    _option("--exclude", "FILE", "Leave out the variants that it names."),
    _option("--filters", "A,B", "Use only the records with these verdicts in FILTER, or all.", "PASS,."),
    _option("--condition", "A,B", "Test what is left given these variants."),
)
_sample = _option("--sample", "FILE", "The people of a BGEN file.  [default: the .sample file beside it, or its own]")
_gene_sets = _all(
    _option("--sets", "FILE", "Sets of genes: GMT, GMX, or two columns of set and gene.", required=True),
    _sets_format,
    _option("--min-size", "N", "Skip sets with fewer matched genes.", 15),
    _option("--max-size", "N", "Skip sets with more matched genes.", 500),
)
_pheno = _option("--pheno", "FILE", "A table with an ID column and the trait.", required=True)
_null_model = _all(
    _choice("--trait-type", "auto quantitative binary", "Auto: binary if the trait has two values."),
    _switch("--rint", "Replace the trait by the normal scores of its ranks."),
    _option("--covar", "FILE", "A table of covariates. All its columns are used, unless --covariates names some."),
    _option("--covariates", "A,B", "Columns of --covar or --pheno to adjust for. PC1-PC10 and PC{1:10} are ranges."),
    _option("--categorical", "A,B", "Covariates whose numbers are labels."),
    _choice("--null", "auto normal permutation", "Auto: normal for the rows where its tail can be believed."),
    _option("--strata", "COLUMN", "A column of --covar or --pheno within whose labels the trait is shuffled."),
)
_any_scan = _all(
    _option("--only", "A,B", "Test only the rows, genes or sets of these names, each to the full --precision."),
    _option("--max-line-mb", "X", "Refuse an input with a longer line.", 64.0),
    _option(
        "--max-input-gb",
        "X",
        "Refuse an input that holds more text.  [default: 100 times its size on disk, and at least 1]",
        type=float,
    ),
)


def _run(name: str, flags: dict[str, Any]) -> None:
    scan = getattr(deeptail.scans, name)
    keywords = {field.name: flags.pop(field.name) for field in dataclasses.fields(scan)}
    run_scan(scan(**keywords), **flags)


@click.command()
@_option("--genes", "N", "The number of genes.  [default: 1000; with --exome 200]", type=click.IntRange(20, 1_000_000))
@_switch("--exome", "Scan rare variants for a rare disease, with masks, in place of summary statistics.")
@run_options(default_out="deeptail-demo")
def demo(genes: int | None, exome: bool, **flags: Any) -> None:
    """Scan a small synthetic study with planted genes.

    The study is written to DIR/study as the files that `deeptail genes` reads, or with --exome `deeptail regions`,
    and scanned by the same code.

    \b
    Example:
      deeptail demo --out demo
    """
    from deeptail.scans.demo import study as demo

    if not isinstance(flags["out"], Path):
        raise InputError(
            f"{flags['out']}: the demo writes genotypes beside its run, and those must be on a file system; "
            "run it with a folder, and give this --out to the command that it prints"
        )
    say = Terminal(flags["quiet"]).say
    genes = genes or (200 if exome else 1000)
    study = demo.write_study(flags["out"], genes, exome)
    say(f"Wrote a synthetic study of {genes:,} genes, {len(study.planted)} of them planted. This scan is the same as")
    say(f"  {study.command}")
    for line in demo.verdict(study, run_scan(study.scan, **flags)):
        say(line)


@click.command()
@_option("--sumstats", "FILE", "Summary statistics; {chr} stands for each chromosome.", required=True)
@_option("--ld-ref", "PREFIX", "A reference panel, in any format that regions reads; {chr} likewise.", required=True)
@_sample
@_variant_groups
@_part
@_test("genes")
@_powers
@_option("--maf", "X", "The least minor allele frequency in the panel.", 0.01)
@_option("--min-info", "X", "The least imputation quality.", 0.0)
@_option("--min-n-fraction", "X", "The least sample size, as a share of the chromosome's 90th percentile.", 0.67)
@_option("--dialect", "NAME", "The program that wrote --sumstats, such as plink2, regenie or saige.")
@_option("--column", "ROLE=NAME", "Name a column of --sumstats, as in p=P_LINREG. May be repeated.", multiple=True)
@_choice("--match", "auto id position", "How rows find their variant. Auto: by ID, and else by position.")
@_switch("--same-alleles", "The file names no alleles, and its effects count the panel's A1.")
@_switch("--allow-truncated", "Go on although the file holds only small p-values.")
@_chr_set
@_max_variants(30_000)
@_any_scan
@run_options()
def genes(**flags: Any) -> None:
    """Test genes on GWAS summary statistics.

    \b
    Example:
      deeptail genes --sumstats height.glm.linear.gz --ld-ref g1000_eur --genes NCBI37.3.gene.loc --out height
    """
    _run("Genes", flags)


@click.command()
@_option("--bfile", "PREFIX", "Genotypes as .bed, .bim and .fam. In any format {chr} stands for each chromosome.")
@_option("--pfile", "PREFIX", "Genotypes as .pgen, .pvar and .psam.")
@_option("--bgen", "FILE", "Genotypes as BGEN.")
@_sample
@_option("--vcf", "FILE", "Genotypes as VCF or BCF.")
@_option("--vcz", "DIR", "Genotypes as VCF Zarr, in a folder or a zip file.")
@_pheno
@_option("--trait", "A,B", "The columns of one trait or several.", required=True)
@_null_model
@_option("--pred", "FILE", "REGENIE's list of leave-one-chromosome-out predictions, for related people.")
@_option("--keep", "FILE", "Analyse only these samples.")
@_option("--remove", "FILE", "Leave out these samples.")
@_variant_groups
@_option("--window-snps", "N", "Test each run of this many variants.", type=int)
@_option("--anno-file", "FILE", "REGENIE's annotations of variants.")
@_option("--set-list", "FILE", "REGENIE's genes and their variants.")
@_option("--mask-def", "FILE", "REGENIE's masks.")
@_option("--masks", "A,B", "The masks to make of the annotations in a SAIGE group file, as in lof,lof+missense.")
@_part
@_test("regions", several_from="skat")
@_choice("--weights", "standardised unit beta", "1 / sd, 1, or the Beta(1, 25) density at the MAF. Not for aspu.")
@_option("--weight-file", "FILE", "Each variant's weight, in place of --weights.")
@_powers
@_option("--maf", "X", "The least minor allele frequency.", 0.0)
@_option("--max-maf", "A,B", "The greatest minor allele frequency. Each of several gets its own rows.", "0.5")
@_option("--mac", "N", "The least minor allele count.", 0.0)
@_chr_set
@_max_variants(10_000)
@_any_scan
@run_options()
def regions(**flags: Any) -> None:
    """Test groups of variants on individual genotypes.

    \b
    Example:
      deeptail regions --bfile cohort --pheno traits.tsv --trait HDL --covariates sex,age --genes genes.gtf --out hdl
    """
    _run("Regions", flags)


@click.command()
@_expression
@_pheno
@_option("--trait", "COLUMN", "The trait's column.", required=True)
@_null_model
@_gene_sets
@_any_scan
@run_options()
def sets(**flags: Any) -> None:
    """Test the expression of gene sets against a trait (the global test).

    \b
    Example:
      deeptail sets --expression expression.tsv --pheno samples.tsv --trait relapse --sets hallmark.gmt --out relapse
    """
    _run("Sets", flags)


@click.command()
@_expression
@_option("--groups", "FILE", "A table of samples and their groups, or a .cls file.  [default: obs of an .h5ad]")
@_option("--group-column", "COLUMN", "The column of groups in a wider table; or of numbers, or times.")
@_option("--case", "LABEL", "The group of cases, in a test of two groups.")
@_option("--control", "LABEL", "The group of controls, if there are more than two.")
@_option("--strata", "COLUMN", "A column of batches or the like, within whose labels samples are shuffled.")
@_option("--pairs", "COLUMN", "A column whose labels each join two samples.")
@_option("--event", "COLUMN", "For logrank: 1 for an event and 0 if censored, or the reverse in a column so named.")
@_option("--layer", "NAME", "The layer of an .h5ad file, or raw.  [default: X]")
@_test("compare")
@_alternative
@_any_scan
@run_options()
def compare(**flags: Any) -> None:
    """Compare each gene's expression between groups, or against a trait.

    \b
    Example:
      deeptail compare --expression expression.tsv --groups groups.tsv --case AML --out aml
    """
    _run("Compare", flags)


@click.command()
@_option("--ranks", "FILE", "A .rnk file, or a table of genes and scores.", required=True)
@_option("--score", "COLUMN", "The column of scores in a wider table.")
@_option("--gene-column", "COLUMN", "The column of genes in a wider table.")
@_gene_sets
@_alternative
@_any_scan
@run_options()
def gsea(**flags: Any) -> None:
    """Test gene sets for enrichment in a ranked list.

    \b
    Example:
      deeptail gsea --ranks aml/ranks.rnk --sets hallmark.gmt --out aml-pathways
    """
    _run("GSEA", flags)


COMMANDS = [demo, genes, regions, sets, compare, gsea]
