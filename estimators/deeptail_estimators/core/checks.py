"""Checks of the arguments from which hypotheses are built."""

from collections.abc import Sequence
from typing import Literal, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core.errors import ArgumentError

Alternative = Literal["two-sided", "greater", "less"]
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)

Name = TypeVar("Name", bound=str)


def numbers(name: str, value: ArrayLike, dimensions: int) -> np.ndarray:
    """Return `value` as a finite float array, copied so that the caller may reuse theirs. Single precision is kept."""
    if np.ma.is_masked(value):
        raise ArgumentError(f"{name} has masked values; leave them out")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError
        array = np.array(array, dtype=np.float32 if array.dtype == np.float32 else np.float64, order="C")
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must hold real numbers only; check its type and shape") from None
    if array.ndim != dimensions:
        wanted = ("a single number", "a one-dimensional array", "a matrix")[dimensions]
        raise ArgumentError(f"{name} has shape {array.shape}; give {wanted}")
    if array.size == 0:
        raise ArgumentError(f"{name} is empty; give at least one value")
    if not np.isfinite(array).all():
        position = np.argwhere(~np.isfinite(array))[0].tolist()
        where = f"{name}{position}" if position else name
        raise ArgumentError(f"{where} is {array[tuple(position)]}; give finite numbers, and leave missing ones out")
    return array


def dimensions(value: ArrayLike) -> int:
    """Return the number of dimensions of an array, or -1 if `value` is ragged."""
    try:
        return np.ndim(value)
    except ValueError:
        return -1


def as_decimal_array(name: str, value: ArrayLike, dimensions: int) -> np.ndarray:
    """Like `numbers`, but in double precision, with single-precision values read as the decimals that they print as.

    So 0.1 stays 0.1 and does not become 0.10000000149, and sums that were equal stay equal.
    """
    array = numbers(name, value, dimensions)
    if array.dtype != np.float32:
        return array
    distinct, back = np.unique(array, return_inverse=True)
    return distinct.astype(str).astype(float)[back].reshape(array.shape)


def strata(value: ArrayLike, samples: int, whose: str) -> np.ndarray:
    """Return the labels of strata as integers from 0. `whose` names the data in an error, as in "y has"."""
    labels = np.asarray(value)
    if labels.ndim != 1:
        raise ArgumentError(f"strata has shape {labels.shape}; give one label for each sample")
    if len(labels) != samples:
        raise ArgumentError(
            f"strata has {len(labels):,} rows and {whose} {samples:,} values; give a row for each sample"
        )
    try:
        if (labels != labels).any():
            raise TypeError
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise ArgumentError("strata has missing labels, or labels of several types; give each sample one") from None


def vector(name: str, value: ArrayLike) -> np.ndarray:
    return numbers(name, value, 1).astype(np.float64, copy=False)


def number(name: str, value: ArrayLike) -> float:
    return float(numbers(name, value, 0))


def one_of(name: str, value: Name, choices: Sequence[str]) -> Name:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} is {value!r}; choose from {', '.join(choices)}")
    return value


def symmetric_matrix(name: str, value: ArrayLike, size: int, partner: str) -> np.ndarray:
    """Check that `value` is a symmetric matrix with a row for each entry of the vector called `partner`."""
    matrix = numbers(name, value, 2)
    if matrix.shape != (size, size):
        raise ArgumentError(
            f"{name} has shape {matrix.shape} and {partner} has {size} values; give a {size} by {size} matrix"
        )
    if (matrix - matrix.T).max() > 1e-4 * matrix.diagonal().max():
        raise ArgumentError(f"{name} is not symmetric; give the whole matrix, not one triangle")
    return matrix
