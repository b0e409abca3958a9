"""The commands that start a scan. Each flag of a scan is the keyword of the same name in `deeptail.scans`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import deeptail
from deeptail.cli.repeats import ScanFlag
from deeptail.cli.runs import run_options, run_scan
from deeptail.cli.terminal import Terminal
from deeptail.scans.compare.options import CompareOptions
from deeptail.scans.gene_sets.options import GseaOptions, SetsOptions
from deeptail.scans.genes.options import GenesOptions
from deeptail.scans.keywords import flag
from deeptail.scans.options import Kind, Options, declarations, split_names
from deeptail.scans.regions.options import RegionsOptions
from deeptail_storage.errors import InputError


class _Choices(click.Choice):
    """One or more of the choices, with commas between them."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return ",".join([click.Choice.convert(self, name.strip(), param, ctx) for name in value.split(",")])


def _flags(options: type[Options]) -> list[click.Parameter]:
    """The flags that follow from the declarations of a scan's options."""
    flags: list[click.Parameter] = []
    for field, option in declarations(options):
        settings: dict[str, Any] = {"metavar": option.metavar, "help": option.help, "type": option.parse}
        if option.choices:
            settings["type"] = (_Choices if option.kind is Kind.LIST else click.Choice)(list(option.choices))
        if field.default is dataclasses.MISSING:
            settings["required"] = True
        elif option.kind is Kind.SWITCH:
            settings |= {"is_flag": True, "type": bool}
        elif option.kind is Kind.REPEATED:
            settings |= {"multiple": True, "help": f"{option.help} May be repeated."}
        elif field.default is not None:
            settings |= {"default": option.parse(",".join(split_names(field.default))), "show_default": True}
        flags.append(ScanFlag(flag(field.name), option.kind, **settings))
    return flags


def _run(name: str, flags: dict[str, Any]) -> None:
    scan = getattr(deeptail.scans, name)
    keywords = {field.name: flags.pop(field.name) for field in dataclasses.fields(scan)}
    run_scan(scan.from_flags(keywords), **flags)


@click.command()
@click.option(
    "--genes",
    metavar="N",
    type=click.IntRange(20, 1_000_000),
    help="The number of genes.  [default: 1000; with --exome 200]",
)
@click.option(
    "--exome", is_flag=True, help="Scan rare variants for a rare disease, with masks, in place of summary statistics."
)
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


@click.command(params=_flags(GenesOptions))
@run_options()
def genes(**flags: Any) -> None:
    """Test genes on GWAS summary statistics.

    \b
    Example:
      deeptail genes --sumstats height.glm.linear.gz --ld-ref g1000_eur --genes NCBI37.3.gene.loc --out height
    """
    _run("Genes", flags)


@click.command(params=_flags(RegionsOptions))
@run_options()
def regions(**flags: Any) -> None:
    """Test groups of variants on individual genotypes.

    \b
    Example:
      deeptail regions --bfile cohort --pheno traits.tsv --trait HDL --covariates sex,age --genes genes.gtf --out hdl
    """
    _run("Regions", flags)


@click.command(params=_flags(SetsOptions))
@run_options()
def sets(**flags: Any) -> None:
    """Test the expression of gene sets against a trait (the global test).

    \b
    Example:
      deeptail sets --expression expression.tsv --pheno samples.tsv --trait relapse --sets hallmark.gmt --out relapse
    """
    _run("Sets", flags)


@click.command(params=_flags(CompareOptions))
@run_options()
def compare(**flags: Any) -> None:
    """Compare each gene's expression between groups, or against a trait.

    \b
    Example:
      deeptail compare --expression expression.tsv --groups groups.tsv --case AML --out aml
    """
    _run("Compare", flags)


@click.command(params=_flags(GseaOptions))
@run_options()
def gsea(**flags: Any) -> None:
    """Test gene sets for enrichment in a ranked list.

    \b
    Example:
      deeptail gsea --ranks aml/ranks.rnk --sets hallmark.gmt --out aml-pathways
    """
    _run("GSEA", flags)


COMMANDS = [demo, genes, regions, sets, compare, gsea]
