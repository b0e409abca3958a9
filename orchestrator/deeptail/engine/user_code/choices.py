"""The text by which a run knows its estimator, its allocator and a user's statistic."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from deeptail.engine.user_code.fingerprints import CodeFingerprinter
from deeptail.engine.user_code.imported import is_ours
from deeptail_estimators.core.hypothesis import attributes_of
from deeptail_storage.errors import InputError


def spec_of_function(function: object, version: str | None) -> str:
    """The text by which a run knows a user's function: ``name:code=DIGEST``."""
    name = re.sub(r"[^\w.-]", "", getattr(function, "__name__", type(function).__name__))
    try:
        return f"{name}:code={CodeFingerprinter(version).bytes_of(function)[:8].hex()}"
    except RecursionError:
        raise InputError(f"the function {name} is too deeply nested to fingerprint; give version=") from None


def spec_of(choice: Any, role: str, built_in: Mapping[str, type], version: str | None) -> str:
    """The text by which a run knows an estimator or an allocator.

    For a user's object it is ``name:option=value,code=DIGEST``, which changes with its code or any option.
    """
    if type(choice) in built_in.values():
        return choice.spec
    name, kind = getattr(choice, "name", ""), type(choice)
    if name in built_in and isinstance(choice, built_in[name]):
        name = kind.__name__  # its results must not pass for those of the class that it derives from
    if not isinstance(name, str) or not re.fullmatch(r"[\w.-]+", name) or name in built_in:
        fault = "the name of one of deeptail's" if name in built_in else "no name of letters, digits and hyphens"
        raise InputError(f"{role} {kind.__name__} has {fault}; give it its own, as in name = 'my-{role}'")
    options = attributes_of(choice)
    # A version stands for code, so what the classes hold beside that is named too.
    constants = {
        key: value
        for base in reversed(kind.__mro__)
        if not is_ours(base.__module__)
        for key, value in vars(base).items()
        if not key.startswith(("__", "_abc_")) and not callable(value) and not hasattr(value, "__get__")
    }
    try:
        digest = CodeFingerprinter(version).bytes_of([kind, constants, options])
    except RecursionError:
        raise InputError(f"{role} {name} is too deeply nested to fingerprint; give version=") from None
    shown = [
        f"{key}={value}"
        for key, value in options.items()
        if isinstance(value, Real | str) and re.fullmatch(r"[^\W_]\w*=[\w.+-]{1,24}", f"{key}={value}")
    ]
    return f"{name}:{','.join([*sorted(shown), f'code={digest[:8].hex()}'])}"
