"""Machine code on disk, safe for many workers on a shared file system.

numba's own cache falls short in three ways. It numbers its files through an index, so two processes that compile at
once can file one signature's or one processor's code under the other's name. It does not notice a change in a kernel
that is called from another file. And it raises an error when no folder of its choice is writable. Here a file is
named by a hash of all that its code depends on, is written atomically, and carries a checksum.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

_CHECKSUM_BYTES = 32
_HERE = Path(__file__).parent
# The seconds that a process waits for another to compile a kernel, before it does so itself.
_LONGEST_WAIT = 60


class _Clock(threading.local):
    seconds = 0.0  # that this thread has spent on getting kernels ready


clock = _Clock()


def keep_on_disk(compiled: Any, options: str) -> None:
    """numba has no public place for another cache. If its private one is not as expected, kernels are just compiled."""
    with contextlib.suppress(Exception):
        from numba.core.caching import NullCache

        if isinstance(vars(compiled)["_cache"], NullCache):
            vars(compiled)["_cache"] = type("Cache", (_KernelCache, NullCache), {})(compiled.py_func, options)
            compiled.compile = partial(_in_turn, compiled.compile, compiled.py_func)


def _in_turn(compile_: Callable[[Any], Any], function: Any, signature: Any) -> Any:
    """Of a machine's processes one compiles a kernel, and the others then find it on disk."""
    began, before = time.perf_counter(), clock.seconds
    with contextlib.ExitStack() as exits:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            if folder := _private_temporary_folder():
                lock = exits.enter_context(open(folder / f"{function.__module__}.{function.__name__}.lock", "w"))
                while time.perf_counter() < began + _LONGEST_WAIT:
                    with contextlib.suppress(BlockingIOError, PermissionError):
                        fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.005)
        try:
            return compile_(signature)
        finally:
            clock.seconds = before + time.perf_counter() - began


class _KernelCache:
    """Whatever goes wrong, with a file or with numba's internals, the kernel is compiled instead."""

    def __init__(self, function: Any, options: str) -> None:
        self._function, self._options = function, options

    def load_overload(self, *arguments: Any, **unknown: Any) -> Any:
        for folder in _folders():
            with contextlib.suppress(Exception):
                from numba.core.compiler import CompileResult

                signature, context = arguments
                context.refresh()
                stored = (folder / self._name(signature, context.codegen())).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(payload).digest():
                    return CompileResult._rebuild(context, *pickle.loads(payload))  # noqa: SLF001  (no public way)
        return None

    def save_overload(self, *arguments: Any, **unknown: Any) -> None:
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.partial"
            try:
                from numba.core.serialize import dumps

                signature, compiled = arguments
                if not compiled.library.has_dynamic_globals:
                    payload = dumps(compiled._reduce())  # noqa: SLF001  (no public way)
                    folder.mkdir(parents=True, exist_ok=True)
                    draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                    draft.replace(folder / self._name(signature, compiled.codegen))
                return
            except Exception:
                with contextlib.suppress(OSError):
                    draft.unlink()

    def _name(self, signature: Any, codegen: Any) -> str:
        import numba  # late, since the driver imports this module and needs none of numba

        function = self._function
        sources = sorted({source_digest(called) for called in _called(function, set())})
        versions = numba.__version__, np.__version__, sys.version_info[:2]
        key = function.__module__, str(signature), codegen.magic_tuple(), versions, self._options, sources
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def _called(function: Any, seen: set[Any]) -> set[Any]:
    """A function, and the kernels that it names directly or through others."""
    seen.add(function)
    for name in function.__code__.co_names:
        called = getattr(function.__globals__.get(name), "py_func", None)
        if called is not None and called not in seen:
            _called(called, seen)
    return seen


@cache
def source_digest(function: Any) -> str:
    """Of the function's file as it was at the first call, which comes on import: an upgrade may follow."""
    try:
        return hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
    except OSError:
        return uuid.uuid4().hex


def _folders() -> Iterator[Path]:
    """Each is read, and the first that is writable is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "deeptail")
    yield _HERE / "__pycache__"
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / "deeptail"
    if private := _private_temporary_folder():
        yield private


def _private_temporary_folder() -> Path | None:
    """Cached code is run, so a folder among other users' must be one that only its owner can write to."""
    try:
        folder = Path(tempfile.gettempdir(), f"deeptail-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return None
    is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if is_private else None
