"""What follows from the declarations of options, and how Python's messages name them."""

import inspect
import logging
from typing import get_args

import numpy as np
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.api import ProcedureName
from deeptail.cli import main
from deeptail.engine.procedures import PROCEDURES
from deeptail.engine.settings import MAX_T
from deeptail.scans import catalogue
from deeptail.scans.options import declarations, respeller
from deeptail_storage.annotations.genes import GENE_FORMATS
from deeptail_storage.annotations.sets import SET_FORMATS

REGIONS = {"bfile": "g", "pheno": "p.tsv", "trait": "y", "genes": "genes.gtf"}


def test_the_literal_types_agree_with_the_tables():
    literals = {"genes": catalogue.GenesTest, "regions": catalogue.RegionsTest, "compare": catalogue.CompareTest}
    for scan, literal in literals.items():
        assert get_args(literal) == tuple(catalogue.TESTS[scan])
    for text in get_args(catalogue.RegionsTestsText):
        assert set(dt.scans.Regions(**REGIONS, test=text).test.split(",")) == set(text.split(","))
    assert set(get_args(ProcedureName)) == {*PROCEDURES, MAX_T}
    options = {field.name: option for field, option in declarations(dt.scans.Regions)}
    assert set(options["genes_format"].choices) == set(GENE_FORMATS)
    assert set(options["sets_format"].choices) == set(SET_FORMATS)


@pytest.mark.parametrize(
    ("name", "first"),
    [("Genes", "sumstats"), ("Regions", "bfile"), ("Sets", "expression"), ("Compare", "expression"), ("GSEA", "ranks")],
)
def test_help_describes_each_keyword_with_inputs_first_and_limits_last(name, first):
    scan = getattr(dt.scans, name)
    keywords = list(inspect.signature(scan).parameters)
    assert (keywords[0], keywords[-2:]) == (first, ["max_line_mb", "max_input_gb"])
    places = [scan.__doc__.index(f"\n        {keyword}: ") for keyword in keywords]
    assert places == sorted(places)
    assert "--" not in scan.__doc__


def test_python_names_the_keyword_and_the_command_line_names_the_flag(tmp_path):
    with pytest.raises(ValueError, match=r"^max_maf: 0\.7 cannot be used"):
        dt.scans.Regions(**REGIONS, max_maf=0.7)
    flags = [f"--{keyword}={value}" for keyword, value in REGIONS.items()]
    assert (
        "--max-maf: 0.7 cannot be used"
        in CliRunner().invoke(main, ["regions", *flags, "--max-maf=0.7", "--dry-run"]).output
    )


def test_a_run_raises_and_logs_keywords_but_stores_flags(client, caplog):
    study = {"ranks": np.arange(1.0, 41), "sets": {"A": range(20)}}
    with pytest.raises(ValueError, match=r"change `min_size` \(30\) or `max_size` \(500\)"):
        dt.run(dt.scans.GSEA(**study, min_size=30), client=client)
    results = dt.run(dt.scans.GSEA(**study), client=client, precision=0.5)
    assert 'use alternative="greater"' in caplog.text
    assert "--alternative" not in caplog.text
    assert "use --alternative greater" in results.attrs["warnings"]
    assert logging.getLogger("deeptail").filters == []


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("--chr: raise --max-maf, or use --chr-set.", "chr: raise `max_maf`, or use `chr_set`."),
        ("give --chr-set 19 (see --chr-set)", "give chr_set=19 (see `chr_set`)"),
        ("use --test skato --null auto, or --rint alone", 'use test="skato" null="auto", or `rint` alone'),
        ("as in --column p=NAME or --column 'p=P value'", 'as in column="p=NAME" or column="p=P value"'),
        ("REGENIE's --anno-file and SAIGE's --sets", "REGENIE's `anno_file` and SAIGE's `sets`"),
        ("If REGENIE had --nauto, give it to --chr-set", "If REGENIE had --nauto, give it to `chr_set`"),
        ("PLINK ran with --keep-allele-order", None),
        ("write it again with plink2 --maf 0.01 --keep people.txt", None),
        ("run `deeptail regions --chr 1 --maf 0.1`", None),
        ("no column ' --maf'", None),
        ("/data/--maf/a--chr: see --sets.txt or --keep/x", None),
        ("/runs/with --maf 0.01 too: is missing", None),
    ],
)
def test_only_the_flags_of_real_options_are_respelt(message, expected):
    respell = respeller(dt.scans.Regions, dt.scans.Genes, given=["/runs/with --maf 0.01 too"]).respell
    assert respell(message) == (expected or message)
