"""What users' programs may rely on: the names of the API page, and the examples in their docstrings."""

import builtins
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest

import deeptail as dt
from deeptail.engine.clusters.cluster import ClientCluster

ROOT = Path(__file__).resolve().parents[1]


def public_objects(module=dt, prefix="dt"):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value):
            yield from public_objects(value, f"{prefix}.{name}")


def test_every_name_on_the_api_page_exists():
    page = re.sub(r"(?s)```.*?```", "", (ROOT / "docs/api.md").read_text())
    public = {name.rpartition(".")[2]: value for name, value in public_objects()}
    for path in re.findall(r"\bdt((?:\.\w+)+)", page):
        pkgutil.resolve_name(f"deeptail:{path[1:]}")
    classes = set(re.findall(r"`([A-Z]\w+)[`(]", page))
    assert len(classes) > 20
    assert classes - public.keys() - set(dir(builtins)) == set()
    for name, arguments in re.findall(r"`(?:dt\.(?:\w+\.)?)?(\w+)\((.*?)\)`", page):
        assert set(re.findall(r"(\w+)=", arguments)) <= inspect.signature(public[name]).parameters.keys(), name
    for module, names in re.findall(r"(?m)^\| `dt\.(\w+)` \| ((?:`\w+`(?:, )?)+)", page):
        assert set(re.findall(r"\w+", names)) <= set(getattr(dt, module).__all__), module
    for name, rows in re.findall(r"(?m)^\| Keyword of `(?:dt\.)?(\w+)`.*\n((?:\|.*\n)+)", page):
        keywords = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in rows.splitlines()))
        assert set(keywords) <= inspect.signature(public[name]).parameters.keys(), name


def test_every_public_name_is_in_the_manual_and_has_a_docstring():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name, _ in public_objects() if name.rpartition(".")[2] not in page] == []
    assert [name for name, value in public_objects() if not value.__doc__] == []


@pytest.mark.parametrize("name", [name for name, value in public_objects() if not inspect.ismodule(value)])
def test_every_public_class_and_function_has_an_example_that_runs(name, tmp_path, monkeypatch, client):
    """As if pasted into a fresh interpreter in an empty folder, though on the shared workers."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("deeptail.api.LocalCluster", lambda workers, **_: ClientCluster(client))
    matplotlib.use("agg")
    text = dict(public_objects())[name].__doc__
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    assert any(step.want for step in example.examples), "it needs an example that shows an outcome"
    complaints = []
    doctest.DocTestRunner(verbose=False).run(example, out=complaints.append)
    assert not complaints, "".join(complaints)
