"""The building blocks of the compiled kernels."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from deeptail_estimators.jit import bitsets, levels, random


def test_normals_are_standard_and_independent_into_the_tails():
    x = random.normals(np.random.default_rng(0), 2, 2_000_001).astype(float)
    edges = [-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf]
    assert stats.chisquare(np.histogram(x, edges)[0], x.size * np.diff(stats.norm.cdf(edges))).pvalue > 1e-4
    # The two rows hold the two halves of each Box-Muller pair.
    for a, b in ((x[0], x[1]), (x[0] ** 2, x[1] ** 2), (x[0, 1:], x[0, :-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(x.shape[1])


@pytest.mark.parametrize(("start", "stop", "count"), [(60, 67, 3), (58, 70, 10), (0, 11, 11), (120, 133, 9)])
def test_random_subsets_are_uniform(start, stop, count):
    words, members, seen = np.zeros(3, np.uint64), np.empty(count, np.uint32), Counter()
    subsets = list(itertools.combinations(range(start, stop), count))
    for state in np.random.default_rng(1).integers(2**63, size=40 * len(subsets), dtype=np.uint64):
        bitsets.add_random(words, start, stop, count, state)
        bitsets.take_members(words, members)
        seen[tuple(members.tolist())] += 1
    assert seen.keys() == set(subsets)
    assert len(subsets) == 1 or stats.chisquare(list(seen.values())).pvalue > 1e-4


@given(st.lists(st.integers(0, 5), min_size=2, max_size=60), st.data())
def test_selection_agrees_with_sorting(scores, data):
    scores, count = np.array(scores), data.draw(st.integers(1, len(scores)))
    heights, order = np.random.default_rng(count).random(len(scores)), np.arange(len(scores))
    expected = np.lexsort((heights, scores))
    assert levels.select_lowest(order, count, scores, heights) == expected[count - 1]
    assert sorted(order[:count]) == sorted(expected[:count])
