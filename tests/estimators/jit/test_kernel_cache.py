"""The cache of machine code, tried on two small kernels in processes of their own."""

import os
import subprocess
import sys

import pytest

INNER = """
from deeptail_estimators.jit.compile import inlined

@inlined
def step(x):
    return x + {}
"""
OUTER = """
import pathlib, sys
import numba.core.caching, numba.core.compiler, numba.core.serialize
exec(pathlib.Path("change.py").read_text())
from deeptail_estimators.jit import cache
from deeptail_estimators.jit.compile import kernel
from inner import step

# An installation in which nobody, not even root, can make the folder __pycache__.
cache._HERE = pathlib.Path("installation")

@kernel
def twice(x):
    return step(step(x))

print(twice(eval(sys.argv[1])), "cached" if twice.stats.cache_hits else "compiled")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "inner.py").write_text(INNER.format(1))
    (tmp_path / "change.py").touch()
    (tmp_path / "outer.py").write_text(OUTER)
    for folder in ("installation", "temporary"):
        (tmp_path / folder).mkdir()
    (tmp_path / "installation" / "__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def start(argument, home="home"):
        places = {"XDG_CACHE_HOME": str(tmp_path / home), "TMPDIR": str(tmp_path / "temporary")}
        command = [sys.executable, "-B", "outer.py", argument]
        return subprocess.Popen(command, cwd=tmp_path, env=environment | places, stdout=subprocess.PIPE, text=True)

    return start


def said(process):
    return process.communicate(timeout=300)[0].strip()


@pytest.mark.slow
def test_processes_that_start_at_once_compile_each_signature_once(start, tmp_path):
    together = [start(argument) for argument in ("1", "1.5", "1", "1.5")]
    assert sorted(map(said, together)) == ["3 cached", "3 compiled", "3.5 cached", "3.5 compiled"]
    assert [said(start(argument)) for argument in ("1", "1.5")] == ["3 cached", "3.5 cached"]
    assert len(list((tmp_path / "home" / "deeptail").iterdir())) == 2


@pytest.mark.slow
def test_a_damaged_file_or_a_change_in_a_called_kernel_compiles_again(start, tmp_path):
    said(start("1"))
    (file,) = (tmp_path / "home" / "deeptail").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert said(start("1")) == "3 compiled"
    (tmp_path / "inner.py").write_text(INNER.format(10))
    assert said(start("1")) == "21 compiled"


@pytest.mark.slow
def test_without_a_home_only_a_private_temporary_folder_is_used(start, tmp_path):
    assert [said(start("1", home="inner.py")) for _ in range(2)] == ["3 compiled", "3 cached"]
    (folder,) = (tmp_path / "temporary").iterdir()
    folder.chmod(0o777)
    assert said(start("1", home="inner.py")) == "3 compiled"


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce",
        "numba.core.caching.NullCache = type('Renamed', (), {})",
    ],
)
def test_kernels_are_compiled_when_numba_changes_its_internals(start, tmp_path, change):
    said(start("1"))
    (tmp_path / "change.py").write_text(change)
    assert [said(start(argument)) for argument in ("1", "1.5")] == ["3 compiled", "3.5 compiled"]
