"""The compiler options of every kernel."""

from collections.abc import Callable
from typing import Any

import numba

from deeptail_estimators.jit.cache import keep_on_disk, source_digest

# Reordering lets sums use vector instructions. Infinities must keep their meaning, so not all of fastmath is on.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code on disk."""
    source_digest(function)
    compiled = numba.njit(**_OPTIONS, **options)(function)
    keep_on_disk(compiled, source_digest(kernel))
    return compiled


def borrowing(function: Callable[..., Any]) -> Any:
    """A kernel that makes and returns no array, and so is spared the atomic counting of references to its arguments."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A step of a few instructions, which must be part of its caller's loop for that loop to be vectorised."""
    source_digest(function)
    return numba.njit(forceinline=True, **_OPTIONS)(function)
