"""The manual is true: its examples run, and what it points to exists.

The ``sh`` and ``python`` blocks of a page run in order, in a fresh folder that holds the example study. A block that
installs something or needs a real cluster follows a line ``<!-- tested in tests/FILE.py::TEST -->`` instead.
"""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.clusters.cluster import ClientCluster
from tests.example_study import write_example_study

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Before a release, set DEEPTAIL_EARLIER to a checkout of the last one, whose examples must still run.
_EARLIER = os.environ.get("DEEPTAIL_EARLIER")
EARLIER_PAGES = [Path(_EARLIER, "README.md"), *sorted(Path(_EARLIER).glob("docs/*.md"))] if _EARLIER else []
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

_FENCE = re.compile(r"^([ \t]*)```([^\n`]*)\n(.*?)^\1```[ \t]*$", re.MULTILINE | re.DOTALL)
_MARK = r"<!-- tested in (\S+) -->"
_NOT_CODE = {"text", "yaml", "toml", "json", "mermaid", "math"}
# These would reach beyond the page's folder.
_OUTSIDE = r"(?m)(^|[;&|(] *| -m )\s*(\S*/)?(pip|pipx|uv|git|make|sudo|sbatch|srun|kubectl|docker|ssh|curl|wget)\s"
_SHELL_STATE = r"(?m)<<|&\s*$|^\s*(cd|export|source|set|trap|\.)\s|^\s*\w+=|\$\?"


class Block(NamedTuple):
    line: int
    language: str
    code: str
    tested_in: str | None


def blocks(text):
    for match in _FENCE.finditer(text):
        before = text[: match.start()]
        mark = re.search(_MARK + r"\s*\Z", before)
        yield Block(before.count("\n") + 1, match[2].strip(), textwrap.dedent(match[3]), mark and mark[1])


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return [line.strip() for line in lines if line.strip() and not line.strip().startswith("#")]


def bash(code, *flags):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-eu", *flags, "-c", code]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 600}
    return subprocess.run(command, env=os.environ | {"PATH": path}, check=False, **options)


def run_shell(code):
    """A plain deeptail command runs in this process, which saves it seconds. All else is left to bash."""
    assert not re.search(_OUTSIDE, code), "this block needs a line <!-- tested in tests/FILE.py::TEST -->"
    steps = commands(code)
    if re.search(_SHELL_STATE, code) or any(bash(step, "-n").returncode for step in steps):
        steps = [code]
    for step in steps:
        if re.fullmatch(r"deeptail [^|&;<>$`*?()\n#]*(#.*)?", step):
            result = CliRunner().invoke(main, shlex.split(step, comments=True)[1:], catch_exceptions=False)
            status, output = result.exit_code, result.output
        else:
            finished = bash(step)
            status, output = finished.returncode, finished.stdout + finished.stderr
        assert status == 0 or (status == 75 and "--max-time" in step), f"{step}\nended with {status}:\n{output}"


def run_examples(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page.read_text()):
        try:
            if block.language == "python":
                code = compile("\n" * block.line + block.code, page, "exec")
                if not block.tested_in:
                    exec(code, namespace)
            elif block.language == "sh" and not block.tested_in:
                run_shell(block.code)
        except Exception as error:
            error.add_note(f"in the example at {page.name}:{block.line}")
            raise


def prose(page):
    return _FENCE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))


def is_test(reference):
    path, _, name = reference.partition("::")
    if not (ROOT / path).is_file():
        return False
    functions = [node.name for node in ast.parse((ROOT / path).read_text()).body if isinstance(node, ast.FunctionDef)]
    return name.startswith("test_") and name.partition("[")[0] in functions


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example-study")
    write_example_study(folder)
    return folder


@pytest.fixture
def in_study(study, tmp_path, monkeypatch, client):
    """A fresh copy of the study as the working folder, with the shared workers in place of a new local cluster."""
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "study"))
    for module in ("deeptail.api", "deeptail.cli.runs"):
        monkeypatch.setattr(f"{module}.LocalCluster", lambda workers, **_: ClientCluster(client))
    matplotlib.use("agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


_MARKS = {
    "exomes.md": pytest.mark.slow,
    "follow-up.md": pytest.mark.skipif(not shutil.which("bgzip"), reason="bgzip is not installed"),
}


@pytest.mark.parametrize("page", [pytest.param(page, id=page.name, marks=_MARKS.get(page.name, ())) for page in PAGES])
@pytest.mark.usefixtures("in_study")
def test_the_examples_run(page):
    run_examples(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", EARLIER_PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("in_study")
def test_the_examples_of_an_earlier_manual_run(page):
    run_examples(page)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.usefixtures("in_study")
def test_the_r_example_selects_the_discoveries():
    observed = {"007": 90, "it's #1": 80, 'a "b"': 70, "deep": 9000, "null": 1, "T": 0.1}
    dt.run({name: dt.QuadraticForm([1], value) for name, value in observed.items()}, out="run")
    (code,) = (block.code for block in blocks((ROOT / "docs/results.md").read_text()) if block.language == "r")
    code += "stopifnot(sum(results$rejected_bh == TRUE) == 4, discoveries$settled_bh, discoveries$log10_p[1] < -1900)\n"
    code += "writeLines(discoveries$hypothesis)\n"
    Path("example.R").write_text(code)
    done = subprocess.run(["Rscript", "example.R"], capture_output=True, text=True, check=False)
    assert (done.stderr, done.stdout.splitlines()) == ("", ["deep", "007", "it's #1", 'a "b"'])


@each_page
def test_no_example_escapes_the_tests(page):
    text = page.read_text()
    found = list(blocks(text))
    known = {"sh", "python", *_NOT_CODE}
    assert [block[:2] for block in found if block.language not in known and not block.tested_in] == []
    assert "```" not in prose(page), "a fence is not closed"
    assert [mark for mark in re.findall(_MARK, text) if not is_test(mark)] == []
    assert text.count("<!-- tested in") == sum(bool(block.tested_in) for block in found), "a mark precedes no block"


@each_page
def test_links_lead_somewhere(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in linked] == []


@each_page
def test_the_commands_flags_targets_and_files_that_a_page_names_exist(page):
    shell = [line for block in blocks(page.read_text()) if block.language == "sh" for line in commands(block.code)]
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
    unknown = []
    for code in [*shell, *re.findall(r"`([^`]+)`", prose(page))]:
        if call := re.search(r"(?<!-n)(?<!import)(?:^|\s)deeptail ([a-z][^|;&#]*)", code):
            command, words = main, call[1].split()
            while words and words[0] in getattr(command, "commands", ()):
                command = command.commands[words.pop(0)]
            flags = {"--help", *(flag for option in command.params for flag in option.opts)}
            unknown += [call[0]] * (command is main)
            unknown += [flag for flag in re.findall(r"(?<![\w-])--[a-z][\w-]*", call[1]) if flag not in flags]
        unknown += [name for name in re.findall(r"^make ([\w-]+)", code) if name not in targets]
        paths = re.findall(r"(?<![\w/.])(?:tests|benchmarks|deploy)/[\w/.-]*\w(?![\w/.-]*[*{<])", code)
        unknown += [path for path in paths if not (ROOT / path).exists()]
        unknown += [test for test in re.findall(r"tests/\S+\.py::\w+", code) if not is_test(test)]
    assert unknown == []


@pytest.mark.usefixtures("in_study")
@pytest.mark.parametrize(
    ("language", "code", "complaint"),
    [
        ("sh", "deeptail status \\\n  nowhere  # a comment", "ended with 2"),
        ("sh", "head gwas.tsv\nhead absent.tsv\nhead gwas.tsv", "ended with 1"),
        ("sh", "for name in gwas absent ranks; do\n  ls $name.*\ndone", "ended with 2"),
        ("sh", "make test", "needs a line"),
        ("python", "assert 1 > 2, 'not so'", "not so"),
    ],
)
def test_a_wrong_example_is_caught_with_its_line(tmp_path, language, code, complaint):
    page = tmp_path / "page.md"
    page.write_text(f"<!-- tested in elsewhere -->\n```sh\nfalse\n```\n\n```{language}\n{code}\n```\n")
    with pytest.raises(AssertionError, match=complaint) as caught:
        run_examples(page)
    assert caught.value.__notes__ == ["in the example at page.md:6"]
