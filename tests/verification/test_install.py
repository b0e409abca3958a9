"""The package as users get it: installed into a clean environment, and run from another folder."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import deeptail

ROOT = Path(__file__).resolve().parents[2]
_FOLDERS = ("orchestrator", "estimators", "storage")


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_installs_and_runs(requirement, folder):
    run(sys.executable, "-m", "venv", "clean", cwd=folder)
    programs = folder / "clean" / "bin"
    # Most modules of the dependencies are never imported, so compiling them all would only take time.
    run(programs / "pip", "install", "--quiet", "--no-compile", requirement, cwd=folder)
    assert run(programs / "deeptail", "--version", cwd=folder) == f"deeptail {deeptail.__version__}\n"
    printed = run(programs / "deeptail", "demo", cwd=folder)
    assert "Found 8 of the 8 planted genes" in printed
    assert "warning" not in printed.lower()
    assert "Manhattan plot" in (folder / "deeptail-demo" / "report.html").read_text(encoding="utf-8")
    code = (
        "import deeptail as dt; from deeptail import *; dt.plots.qq(open_results('deeptail-demo')); print(dt.__file__)"
    )
    assert str(folder / "clean") in run(programs / "python", "-c", code, cwd=folder)
    code = (
        "import importlib.util as u; print(*(u.find_spec(name) is not None for name in ('pgenlib', 'bgen', 'cyvcf2')))"
    )
    assert set(run(programs / "python", "-c", code, cwd=folder).split()) == {str("[all]" in str(requirement))}
    shutil.rmtree(folder / "clean")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that nothing left in ``build/`` by an earlier build can stand in for a missing file."""
    folder = tmp_path_factory.mktemp("source")
    for name in (*_FOLDERS, "tests", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", "dist", ".", cwd=source)
    return source / "dist" / f"deeptail-{deeptail.__version__}-py3-none-any.whl"


def test_the_wheel_holds_every_file_of_the_package_and_nothing_else(source, wheel):
    expected = {
        str(path.relative_to(source / folder))
        for folder in _FOLDERS
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert {"deeptail/py.typed", f"deeptail-{deeptail.__version__}.dist-info/licenses/LICENSE"} <= names


def test_the_wheel_runs_the_demo_from_another_folder(wheel, tmp_path):
    assert_installs_and_runs(wheel, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git repository")
@pytest.mark.parametrize("extras", ["", "[all]"])
def test_pip_installs_from_git(tmp_path, extras):
    # An older pip takes a URL without a host for a path.
    address = ROOT.as_uri().replace("file://", "file://localhost", 1)
    assert_installs_and_runs(f"deeptail{extras} @ git+{address}", tmp_path)


def test_all_extras_install_from_the_built_package(wheel, tmp_path):
    assert_installs_and_runs(f"{wheel}[all]", tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git repository")
def test_make_demo_works_in_a_fresh_clone(tmp_path):
    run("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
    assert "Found 8 of the 8 planted genes" in run("make", "demo", cwd=tmp_path / "clone")
    assert deeptail.open_results(tmp_path / "clone" / "deeptail-demo")["log10_p"].min() < -50
    assert run("git", "status", "--porcelain", cwd=tmp_path / "clone") == ""
    shutil.rmtree(tmp_path / "clone")
