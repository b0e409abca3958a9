"""The versions on which the digits of a result depend."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata

import deeptail


@cache
def versions() -> dict[str, str]:
    found = {"deeptail": deeptail.__version__, "python": ".".join(platform.python_version_tuple()[:2])}
    for package in ("numpy", "scipy", "numba"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def other_versions(theirs: Mapping[str, str]) -> str:
    """List the versions that differ from this process's, as in "numpy 2.0.1, not 2.1.0". It is empty if none does."""
    return "; ".join(
        f"{name} {theirs.get(name)}, not {own}" for name, own in versions().items() if theirs.get(name) != own
    )
