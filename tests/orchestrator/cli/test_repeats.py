"""No flag that is given twice loses a value without a word."""

import click
import pytest

from deeptail.cli import main

REGIONS = ["--bfile", "g", "--pheno", "p.tsv", "--trait", "y", "--out", "run"]


def parsed(command, *arguments):
    return main.commands[command].make_context(command, list(arguments)).params


def test_lists_accumulate_and_replace_their_default():
    flags = parsed("regions", *REGIONS, "--covariates", "age", "--covariates", "sex,age", "--powers=1", "--powers=inf")
    assert (flags["covariates"], flags["powers"], flags["categorical"]) == ("age,sex", "1,inf", None)
    assert parsed("regions", *REGIONS)["powers"] == "1,2,4,8,inf"


@pytest.mark.parametrize(
    ("command", "flag"),
    [("genes", flag) for flag in ("--sumstats", "--ld-ref", "--genes", "--sets")]
    + [("regions", flag) for flag in ("--bfile", "--pheno", "--covar", "--keep", "--remove")]
    + [("sets", "--expression"), ("compare", "--groups"), ("gsea", "--ranks"), ("gsea", "--sets")]
    + [("sets", "--trait"), ("compare", "--group-column"), ("gsea", "--score"), ("regions", "--strata")],
)
def test_a_second_input_is_refused(command, flag):
    with pytest.raises(click.UsageError, match=f"{flag} is given as a and as b"):
        parsed(command, flag, "a", flag, "b")


def test_the_same_input_may_be_repeated_and_other_flags_overridden_with_a_warning(capsys):
    assert parsed("regions", *REGIONS, "--pheno", "./p.tsv", "--trait", "y")["pheno"] == "./p.tsv"
    assert capsys.readouterr().err == ""
    flags = parsed("regions", *REGIONS, "--maf", "0.1", "--maf", "0.2", "--out", "other")
    assert (flags["maf"], str(flags["out"])) == (0.2, "other")
    assert "--maf is given as 0.1 and as 0.2, and only the last counts" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "values"),
    [("trait", "y,z"), ("test", "skat,burden"), ("max-maf", "0.1,0.01"), ("chr", "1,X"), ("filters", "PASS,q10")],
)
def test_regions_adds_what_a_repeated_flag_gives(flag, values):
    given = [f"--{flag}={value}" for value in values.split(",")]
    assert parsed("regions", *REGIONS, *given)[flag.replace("-", "_")] == values
