"""What users' programs may rely on. `public_api.txt` has a line for each promise, and lines are only ever added.

    python -m tests.test_public_api

prints the lines of the present code.
"""

import dataclasses
import doctest
import inspect
from pathlib import Path

import click
import matplotlib
import pytest

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.clusters.cluster import ClientCluster

ROOT = Path(__file__).resolve().parents[1]


def public_objects(module=dt, prefix="dt"):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value):
            yield from public_objects(value, f"{prefix}.{name}")


def python_promises():
    for name, value in public_objects():
        yield name
        if inspect.ismodule(value):
            continue
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            position = "" if parameter.kind is parameter.KEYWORD_ONLY else f"#{place} "
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({position}{parameter.name}{default})"
        if inspect.isclass(value) and name.count(".") == 1 and not dataclasses.is_dataclass(value):
            yield from (f"{name}.{member}" for member in dir(value) if not member.startswith("_"))


def command_promises(command=main, prefix="deeptail"):
    yield prefix
    for parameter in command.params:
        for flag in parameter.opts:
            yield f"{prefix} {flag}" + " (required)" * parameter.required
        if isinstance(parameter.type, click.Choice):
            yield from (f"{prefix} {parameter.opts[0]} {choice}" for choice in parameter.type.choices)
    for name, each in getattr(command, "commands", {}).items():
        yield from command_promises(each, f"{prefix} {name}")


def promises():
    return [*python_promises(), *command_promises()]


def test_the_public_surface_is_the_listed_one():
    listed, present = set((ROOT / "tests/public_api.txt").read_text().splitlines()), set(promises())
    # What was required may become optional.
    loosened = {f"{line} (required)" for line in present} | {line.replace("=None)", ")") for line in present}
    assert sorted(listed - present - loosened) == [], "programs that use these would break"
    assert sorted(present - listed) == [], "if these are meant to be kept for good, list them"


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


if __name__ == "__main__":
    print(*promises(), sep="\n")
