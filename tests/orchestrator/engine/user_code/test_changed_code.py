"""Installed statistics and subclasses, in fingerprints and on the workers."""

import importlib
import site
import sys

import pytest

import deeptail as dt
from deeptail.engine.user_code import fingerprints
from deeptail.engine.user_code.mapping import MappingStudy

CALL = "from mystat import f"
# The files in site-packages and the user's script, which defines f. The hole is a number on which f depends.
INSTALLED = {
    "function": ({"mystat": "def f(rng, n): return {}"}, CALL),
    "helper": ({"mystat": "def g(): return {}\ndef f(rng, n): return g()"}, CALL),
    "table": ({"mystat": "K = [{}]\ndef f(rng, n): return K[0]"}, CALL),
    "sibling": ({"mystat/__init__": "from .k import K\ndef f(rng, n): return K[0]", "mystat/k": "K = [{}]"}, CALL),
    "late import": ({"mystat/__init__": "def f(r, n):\n from . import k\n return k.K", "mystat/k": "K = {}"}, CALL),
    "other package": ({"mystat": "import myhelp\ndef f(rng, n): return myhelp.K", "myhelp": "K = {}"}, CALL),
    "namespace": ({"mystat/a/b": "def f(rng, n): return {}"}, "from mystat.a.b import f"),
    "numba": ({"mystat": "import numba\n@numba.njit\ndef f(rng, n): return {}"}, CALL),
    "object": ({"mystat": "class C:\n def __call__(s, rng, n): return {}\nf = C()"}, CALL),
    "through its module": ({"mystat": "K = {}"}, "import mystat\nf = lambda rng, n: mystat.K"),
    "submodule": ({"mystat/__init__": "", "mystat/k": "K = {}"}, "import mystat.k\nf = lambda rng, n: mystat.k.K"),
    "imported when called": ({"mystat": "K = {}"}, "def f(rng, n):\n import mystat\n return mystat.K"),
    "base class": ({"mystat": "class B:\n def __call__(s, r, n): return {}"}, "from mystat import B\nf = B().__call__"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(site, "getusersitepackages", lambda: str(folder))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith(("mystat", "myhelp"))]:
            del sys.modules[name]
        importlib.invalidate_caches()
        fingerprints._is_installed.cache_clear()

    def install(files, script, number, heading=""):
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / f"{name}.py").write_text(heading + text.format(number))
        forget()
        exec(script, names := {"__name__": "__main__"})
        return dt.Simulated(names["f"])

    yield install
    forget()


def digest(hypothesis, version=None):
    arrays = MappingStudy({"a": hypothesis}, version).arrays
    return [array.tolist() for name, array in arrays.items() if "fingerprint" in name]


@pytest.mark.parametrize("case", INSTALLED.values(), ids=INSTALLED)
def test_an_installed_statistic_is_known_by_its_code(install, case):
    first = digest(install(*case, 1))
    # From Python 3.13 on, a class's compiled code holds the number of its first line.
    if sys.version_info < (3, 13) or not any("class " in source for source in case[0].values()):
        assert digest(install(*case, 1, "# a comment\n\n")) == first
    assert digest(install(*case, 2)) != first
    assert digest(install(*case, 1), "v1") == digest(install(*case, 2), "v1")


def test_using_an_installed_statistic_does_not_change_it(install):
    hypothesis = install({"mystat": "seen = []\ndef f(rng, n): return seen.append(n) or {}"}, CALL, 1)
    before = digest(hypothesis)
    hypothesis.exceedances(None, 5)
    assert digest(hypothesis) == before


def test_resuming_with_a_changed_installed_statistic(install, client, tmp_path):
    def run(number):
        hypotheses = {"a": install(*INSTALLED["helper"], number)}
        return dt.run(hypotheses, out=tmp_path / "run", client=client, max_time=1e-6)

    run(1)
    assert not run(1).warnings
    with pytest.raises(ValueError, match="'a' changed in data or code"):
        run(2)


class Weighted(dt.Simulated):
    chance = 0.5

    def __init__(self, chance):
        super().__init__(self.count)
        self.chance = chance

    def count(self, rng, n):
        return rng.binomial(n, self.chance)


def test_a_subclass_has_its_attributes_on_the_workers_and_is_known_by_them(client, tmp_path):
    for _ in range(2):
        results = dt.run({"a": Weighted(0.001)}, out=tmp_path, client=client, precision=0.1, max_draws=1e6)
    assert results.p.item() == pytest.approx(0.001, rel=0.4)
    with pytest.raises(ValueError, match="'a' changed"):
        dt.run({"a": Weighted(0.002)}, out=tmp_path, client=client, precision=0.1, max_draws=1e6)
    assert digest(Weighted(0.1), "v1") != digest(Weighted(0.2), "v1")


def test_a_subclass_is_known_by_its_code():
    def made(number):
        source = f"class Mine(dt.QuadraticForm):\n def _exact_log_p(self): return -{number}"
        exec(source, names := {"__name__": "__main__", "dt": dt})
        return names["Mine"]([1], 2)

    assert digest(made(1)) == digest(made(1)) != digest(made(2))
    assert digest(made(1), "v1") == digest(made(2), "v1")
