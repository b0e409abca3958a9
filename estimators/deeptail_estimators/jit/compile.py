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


def allocation_free(function: Callable[..., Any]) -> Any:
    """Compile a kernel that neither makes nor returns an array, without numba's slow atomic reference counting."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers, so that their loops can be vectorised."""
    source_digest(function)
    return numba.njit(forceinline=True, **_OPTIONS)(function)
