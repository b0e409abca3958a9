import numpy as np
import pytest

from deeptail_estimators.core import factors


@pytest.mark.parametrize("people", [40, 400])
@pytest.mark.parametrize("order", "CF")
def test_a_large_matrix_has_the_axes_that_numpy_finds(monkeypatch, people, order):
    monkeypatch.setattr(factors, "LARGE", 100)
    rng = np.random.default_rng(people)
    x = rng.standard_normal((300, people)) * rng.lognormal(size=(300, 1))
    covariance = np.array(x @ x.T, order=order)
    before, expected = covariance.copy(), np.linalg.eigvalsh(covariance)
    assert (factors.thin_factor(covariance) is None) == (people == 400)
    assert (covariance == before).all()
    assert factors.eigenvalues_of(covariance) == pytest.approx(expected, abs=1e-11 * expected[-1])
    values, vectors = factors.axes_of(before.copy())
    assert vectors * values @ vectors.T == pytest.approx(before, abs=1e-11 * expected[-1])
