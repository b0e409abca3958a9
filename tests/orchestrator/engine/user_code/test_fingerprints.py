import functools

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deeptail as dt
from deeptail.engine.user_code.fingerprints import Fingerprinter

# Each defines f, and has a hole that is filled with a number on which f depends.
SOURCES = {
    "constant": "f = lambda rng, n: {}",
    "global": "k = {}\ndef f(rng, n): return k",
    "global in a comprehension": "k = {}\ndef f(rng, n): return sum([k for _ in range(n)])",
    "helper": "def g(): return {}\ndef f(rng, n): return g()",
    "default": "def f(rng, n, k={}): return k",
    "keyword default": "def f(rng, n, *, k={}): return k",
    "captured array": "f = (lambda a: lambda rng, n: a[0])(np.arange(9000.0)[::2] + {})",
    "masked array": "a = np.ma.masked_equal([1, 2, 3], {})\nf = lambda rng, n: a.sum()",
    "data frame": "d = pd.DataFrame(dict(a=[1.5, {}], b=['x', 'y']))\nf = lambda rng, n: len(d)",
    "distribution": "d = stats.norm({})\nf = lambda rng, n: d.rvs(random_state=rng)",
    "partial": "f = functools.partial(lambda k, rng, n: k, {})",
    "numba": "f = numba.njit(lambda rng, n: {})",
    "numba ufunc": "g = numba.vectorize(lambda n: {})\nf = lambda rng, n: g(n)",
    "numpy vectorize": "f = np.vectorize(lambda rng, n: {})",
    "cached": "f = functools.cache(lambda rng, n: {})",
    "recursive": "def f(rng, n): return f(rng, n - 1) if n else {}",
    "object state": "class C:\n def __call__(s, rng, n): return s.k\nf = C()\nf.k = {}",
    "object slots": "class C:\n __slots__ = ('k',)\n def __call__(s, rng, n): return s.k\nf = C()\nf.k = {}",
    "other method": "class C:\n @property\n def k(s): return {}\n def __call__(s, rng, n): return s.k\nf = C()",
    "dataclass": "from dataclasses import *\n@dataclass\nclass C:\n k: int\n def g(s, r, n): return s.k\nf = C({}).g",
    "own module": "import types\nm = types.ModuleType('mine')\nm.k = {}\nf = lambda rng, n: m.k",
}


def fingerprint(source, version=None):
    names = {"__name__": "__main__", "np": np, "pd": pd, "stats": stats, "numba": numba, "functools": functools}
    exec(source, names)
    return Fingerprinter(version).of(dt.Simulated(names["f"]))


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_function_is_known_by_what_it_does_and_not_by_where_it_stands(source):
    first = fingerprint(source.format(1))
    np.random.seed()  # noqa: NPY002
    assert fingerprint("unused = 1\n\n# moved\n" + source.format(1)) == first
    assert fingerprint(source.format(2)) != first
    assert (
        fingerprint(source.format(1), "v1")
        == fingerprint(source.format(2), "v1")
        != fingerprint(source.format(1), "v2")
    )


def test_a_version_does_not_hide_changed_data():
    def of(x, y, **options):
        return Fingerprinter("v1").of(dt.TwoSample(x, y, **options))

    variants = [
        of([1, 2], [3, 4, 5]),
        of([1, 2, 3], [4, 5]),
        of([1, 2], [3, 4, 6]),
        of([1, 2], [3, 4, 5], alternative="less"),
    ]
    assert len(set(variants)) == 4
    assert of([1, 2], [3, 4, 5]) == of(np.array([1.0, 2.0]), (3, 4, 5))
