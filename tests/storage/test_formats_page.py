"""The examples in docs/formats.md say what the page says they do."""

import re
from pathlib import Path

import numpy as np
import pytest

from deeptail_storage.expression.groups import read_groups
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.table import SampleTable
from deeptail_storage.sumstats.dialects import DIALECTS, ROLES
from deeptail_storage.sumstats.reader import read_sumstats
from tests.storage.test_formats import LIMITS, expression, genes, quiet, ranks, sets

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "formats.md").read_text()
SAMPLES = Samples("the samples", np.array(["s1", "s2", "s3"], object), np.array(["f1", "f2", "f3"], object))


def sumstats(path):
    log = []
    found = read_sumstats(path, LIMITS, log.append, dialect=None, columns={})
    assert f": {next(one.title for one in DIALECTS if one.name == path.name)} layout" in log[0]
    effect = "A" if path.name == "plink1-qassoc" else chr(found.effect[0])
    return effect, found.signs[0], round(10 ** found.log10_p[0], 4)


def trait(path):
    table = SampleTable(path, "pheno", SAMPLES, LIMITS, ["hdl"])
    return str(table.read([table.table.find("hdl")], "", quiet)[0].values.tolist())


SECTIONS = {
    "Summary statistics": (sumstats, ("A", 1, 0.0455)),
    "Gene locations": (genes, [("7157", "17", 1001, 2000)]),
    "Sets": (sets, {"A": ["rs1", "rs2"], "B": ["rs3"]}),
    "Phenotypes and covariates": (trait, "[1.5, nan, nan]"),
    "Expression": (expression, (["TP53"], ["s1", "s2", "s3"], [[1.5, 2.5, 99]])),
    "Groups": (
        lambda path: list(read_groups(path, SAMPLES, LIMITS, quiet, column=None).trait.values),
        ["tumour", "normal", "tumour"],
    ),
    "Ranks": (ranks, {"TP53": 2.5, "MYC": -1.5}),
}


@pytest.mark.parametrize("section", SECTIONS)
def test_the_examples_of_a_section_have_its_content(tmp_path, section):
    read, expected = SECTIONS[section]
    _, *parts = re.split(r"==> (\S+) <==\n", PAGE.split(f"\n## {section}\n")[1].split("```")[1])
    assert len(parts) >= 4
    for name, text in zip(parts[::2], parts[1::2], strict=True):
        (tmp_path / name).write_text(text)
        assert read(tmp_path / name) == expected, name


def test_the_page_has_every_dialect_and_role():
    assert [one.name for one in DIALECTS if f"==> {one.name} <==" not in PAGE] == []
    assert [role for role in ROLES if f"`{role}`" not in PAGE] == []
