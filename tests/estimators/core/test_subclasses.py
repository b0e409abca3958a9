import pickle
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

import deeptail as dt


class Scaled(dt.QuadraticForm):
    scale = 1.0

    def __init__(self, scale):
        super().__init__([1.0, 2.0], 3.0)
        self.scale = scale

    @cached_property
    def handle(self):
        return (item for item in ())  # cannot be pickled


class Slotted(dt.QuadraticForm):
    __slots__ = ("scale", "unset")

    def __init__(self, scale):
        super().__init__([1.0, 2.0], 3.0)
        self.scale = scale


@dataclass(frozen=True)
class Frozen(dt.QuadraticForm):
    scale: float
    eigenvalues: tuple = (1.0, 2.0)
    observed: float = 3.0


@pytest.mark.parametrize("kind", [Scaled, Slotted, Frozen])
def test_a_subclass_keeps_its_own_attributes_in_a_pickle(kind):
    copy = pickle.loads(pickle.dumps(kind(7.0)))
    assert (copy.scale, list(copy.eigenvalues), copy.observed) == (7.0, [1.0, 2.0], 3.0)


def test_what_is_derived_stays_out_of_a_pickle():
    hypothesis = Scaled(np.arange(3.0))
    before = pickle.dumps(hypothesis)
    assert None not in (hypothesis.handle, hypothesis._null)
    assert pickle.dumps(hypothesis) == before
