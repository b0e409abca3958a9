"""What mypy says of a user's script."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_docs import PAGES, ROOT, blocks

HEADER = "# mypy: allow-untyped-defs, allow-incomplete-defs, check-untyped-defs\nimport deeptail as dt\n"
REGIONS = 'dt.scans.Regions(bfile="g", pheno="p.tsv", trait="y", genes="genes.gtf", {})'
RIGHT = [
    'dt.scans.Compare(expression="e.tsv", groups=["a", "b"], case="a", test="ks")',
    'dt.scans.Genes(sumstats="s.tsv", ld_ref="g", sets={"A": ["rs1"]}, column={"p": "P"}, powers=[1, 2], chr=22)',
    'dt.scans.GSEA(ranks={"a": 1.5}, sets={"A": ["a"]}, alternative="less")',
    REGIONS.format('test="burden,skat", max_maf=[0.01, 0.001], window=(35, 10), masks={"M1": ["lof"]}'),
    REGIONS.format('test=["skat", "aspu"], covariates=["age"], keep=["p1"], chr=range(1, 23)'),
    'dt.run({}, procedures=["holm", "by"], estimator="splitting:particles=256")',
]
WRONG = [
    'dt.scans.Compare(expression="e.tsv", test="wilcoxon")',
    'dt.scans.Compare(groups="g.tsv")',
    REGIONS.format('test="wilcoxon"'),
    REGIONS.format('test=["skat", "wilcoxon"]'),
    REGIONS.format("maxmaf=0.01"),
    REGIONS.format('maf="low"'),
    REGIONS.format('null="exact"'),
    'dt.run({}, procedures="fdr")',
    "dt.typo",
    "dt.scans.Typo",
]


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """The lines that mypy prints, from one call on all scripts."""
    pytest.importorskip("mypy")
    folder = tmp_path_factory.mktemp("scripts")
    pages = [page.read_text() for page in PAGES] + (ROOT / "tests/kept/manual-0.2.0.md").read_text().split("\n## ")
    scripts = {"right": RIGHT, "wrong": WRONG}
    for number, page in enumerate(pages):
        scripts[f"manual_{number}"] = [block.code for block in blocks(page) if block.language == "python"]
    for name, parts in scripts.items():
        (folder / f"{name}.py").write_text(HEADER + "\n".join(parts))
    done = subprocess.run([sys.executable, "-m", "mypy", folder], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1, done.stdout + done.stderr
    found = re.findall(r"(?m)^(\S+):(\d+): error: (.*)", done.stdout)
    return [(Path(path).stem, int(line), text) for path, line, text in found if folder.name in path]


def test_mypy_accepts_right_calls(errors):
    assert [error for error in errors if error[0] == "right"] == []


def test_mypy_accepts_the_examples_of_the_manual(errors):
    assert [error for error in errors if error[0].startswith("manual")] == []


def test_mypy_rejects_each_mistake(errors):
    lines = {line for script, line, _ in errors if script == "wrong"}
    assert [call for line, call in enumerate(WRONG, HEADER.count("\n") + 1) if line not in lines] == []
