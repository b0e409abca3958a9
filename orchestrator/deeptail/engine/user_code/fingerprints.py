"""Fingerprints of what a user built in Python, functions included.

A function is known by its bytecode, its constants and the values that it captures, never by its pickle, which holds
file names, line numbers and addresses that change from one interpreter to the next.
"""

import dis
import functools
import hashlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from deeptail.engine.user_code.imported import Modules, imports, is_ours
from deeptail_estimators.core.hypothesis import Hypothesis, attributes_of, definition_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
# SciPy's distributions hold it, and it is seeded anew in every process.
_GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]
_SMALL_BYTES = 4096
_MOST_REMEMBERED = 100_000
# What Python itself, or pickling, puts in a class.
_CLASS_BOOKKEEPING = {
    "__dict__",
    "__weakref__",
    "__module__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
}


class Fingerprinter:
    """Hashes the definition of a hypothesis. With a `version`, that text stands for every function of the user's.

    Stored runs hold these digests, so they must stay as they are. What they miss goes into `CodeFingerprinter`.
    """

    def __init__(self, version: str | None) -> None:
        self._version = version
        # By id, with the object itself so that the id is not used again. Many hypotheses share large parts.
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._open: set[int] = set()

    def of(self, hypothesis: Hypothesis) -> bytes:
        """The fingerprint of a hypothesis, in eight bytes."""
        digest = hashlib.blake2b(type(hypothesis).__name__.encode(), digest_size=8)
        for value in definition_of(hypothesis).values():
            digest.update(self.bytes_of(self._version if self._version is not None and callable(value) else value))
        return digest.digest()

    def bytes_of(self, value: Any) -> bytes:
        """Bytes that are the same for equal values in any process: the value itself if it is small, or its digest."""
        kind = type(value)
        if kind in _PLAIN:
            return f"{value!r};".encode(errors="backslashreplace")
        if kind is np.ndarray and value.nbytes < _SMALL_BYTES and not value.dtype.hasobject:
            return f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
        if isinstance(value, np.generic) and type(value.item()) in _PLAIN:
            return self.bytes_of(value.item())
        if id(value) in self._known:
            return self._known[id(value)][1]
        if id(value) in self._open:
            return b"cycle;"
        self._open.add(id(value))
        digest = hashlib.blake2b(digest_size=16)
        try:
            if kind is np.ndarray and not value.dtype.hasobject:
                digest.update(f"{value.dtype.str}{value.shape}".encode())
                digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            else:
                for part in self._parts(value):
                    digest.update(self.bytes_of(part))
        finally:
            self._open.remove(id(value))
        if kind is not tuple or len(value) > 16:
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            self._known[id(value)] = value, digest.digest()
        return digest.digest()

    def _parts(self, value: Any) -> list[Any]:
        """The values that define this one."""
        if isinstance(value, tuple | list):
            return ["sequence", *value]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(map(self.bytes_of, value))]
        if isinstance(value, dict):
            return ["dict", *sorted(self.bytes_of(key) + self.bytes_of(item) for key, item in value.items())]
        if isinstance(value, np.ndarray):
            return [value.shape, *value.flat] if value.dtype.hasobject else [np.asarray(value), *_mask_of(value)]
        if isinstance(value, types.CodeType):
            arguments = value.co_argcount, value.co_kwonlyargcount
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, arguments]
        if isinstance(value, types.ModuleType):
            return ["module", value.__name__]
        if isinstance(value, functools.partial):
            return ["partial", value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, property):
            return ["property", value.fget]
        if isinstance(value, functools.cached_property):
            return ["property", value.func]
        if isinstance(value, type | types.FunctionType) and _is_installed(value.__module__):
            # An installed function is known here by name. One that was made on request, as decorators do, also by
            # what it captured.
            made = isinstance(value, types.FunctionType) and "<locals>" in value.__code__.co_qualname
            return [value.__module__, value.__qualname__, _closure_values(value) if made else None]
        if isinstance(value, types.FunctionType):
            return [
                value.__code__,
                value.__defaults__,
                value.__kwdefaults__,
                _closure_values(value),
                _globals_used(value),
            ]
        if isinstance(value, type):
            members = {name: item for name, item in vars(value).items() if name not in _CLASS_BOOKKEEPING}
            return ["class", value.__bases__, members]
        if isinstance(value, Hypothesis) and type(value).__getstate__ is Hypothesis.__getstate__:
            return [type(value), (type(value),), definition_of(value)]
        # Compiled by numba, cached, or a static method.
        if callable(inner := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)):
            return [inner]
        return [type(value)] if value is _GLOBAL_GENERATOR else [type(value), *_copied_state(value)]


class CodeFingerprinter(Fingerprinter):
    """Hashes the modules that a hypothesis's functions import, and a subclass's own code and attributes.

    An installed module is known by its compiled file, not by its live values, among which are caches and counters.
    """

    def __init__(self, version: str | None) -> None:
        super().__init__(version)
        self._modules = Modules()
        self._imported = functools.cache(self._digest_of_modules)

    def of(self, hypothesis: Hypothesis) -> bytes:
        """The fingerprint in eight bytes, which are all zero for a built-in hypothesis that holds only data."""
        own = _own_attributes(hypothesis)
        values = own | {name: value for name, value in definition_of(hypothesis).items() if callable(value)}
        if not is_ours(type(hypothesis).__module__):
            values["__class__"] = type(hypothesis)
        if self._version is not None:
            values = {name: value for name, value in values.items() if not callable(value)}
        if not values:
            return bytes(8)
        parts = (self.bytes_of(name) + self.bytes_of(values[name]) for name in sorted(values))
        return hashlib.blake2b(b"".join(parts), digest_size=8).digest()

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Hypothesis):
            return [*super()._parts(value), _own_attributes(value)]
        if self._version is not None:
            return [self._version] if callable(value) or isinstance(value, types.ModuleType) else super()._parts(value)
        if isinstance(value, type | types.FunctionType) and is_ours(value.__module__):
            return [value.__qualname__]  # a later release may move it
        return [*super()._parts(value), self._imported(frozenset(self._modules_used(value)))]

    def _modules_used(self, value: Any) -> Iterable[str]:
        """The modules whose code the value runs, and which `Fingerprinter` knows by name at most."""
        if isinstance(value, types.ModuleType):
            return [value.__name__] * _is_installed(value.__name__)
        if callable(value) and isinstance(module := getattr(value, "__module__", None), str) and _is_installed(module):
            return [module]
        if not isinstance(value, types.FunctionType):
            return []
        held = [*_globals_used(value).values(), *_closure_values(value)]
        imported = [*imports(value.__code__, value.__globals__.get("__package__"))]
        packages = [*imported, *(item.__name__ for item in held if isinstance(item, types.ModuleType))]
        attributes = _names_in(value.__code__)[1]
        return [*imported, *(name for package in packages for name in self._modules.below(package, attributes))]

    def _digest_of_modules(self, names: frozenset[str]) -> bytes:
        found = self._modules.reached_from(names)
        return Fingerprinter(None).bytes_of(found) if found else b""


def _own_attributes(hypothesis: Hypothesis) -> dict[str, Any]:
    """What a subclass or its user has set beside the definition."""
    defining = definition_of(hypothesis)
    return {name: value for name, value in attributes_of(hypothesis).items() if name not in defining}


def _mask_of(array: np.ndarray) -> list[Any]:
    return [np.ma.getmaskarray(array)] if isinstance(array, np.ma.MaskedArray) else []


def _copied_state(value: Any) -> list[Any]:
    """What copying an object would carry over. A handle, such as an open file, has nothing to compare."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return []
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[1:3], *(list(items) for items in reduced[3:5] if items is not None)]


def _closure_values(function: Any) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            values.append("unbound")
    return values


def _globals_used(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a function reads, and what it takes from the user's own modules among them."""
    loaded, attributes = _names_in(function.__code__)
    used = {name: function.__globals__[name] for name in loaded if name in function.__globals__}
    for module in [*used.values(), *_closure_values(function)]:
        if isinstance(module, types.ModuleType) and not _is_installed(module.__name__):
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in attributes if name in vars(module)}
    return used


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code and the functions inside it load, and all the names that they use."""
    loaded = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            loaded |= _names_in(constant)[0]
            names |= _names_in(constant)[1]
    return frozenset(loaded), frozenset(names)


@functools.lru_cache(maxsize=1024)
def _is_installed(module: str | None) -> bool:
    """Whether a module is Python's, deeptail's or an installed package's, rather than the user's own."""
    if module is None or module == "__main__":
        return False
    if is_ours(module) or module.partition(".")[0] in sys.builtin_module_names:
        return True
    folders = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return str(getattr(sys.modules.get(module), "__file__", "")).startswith(folders)
