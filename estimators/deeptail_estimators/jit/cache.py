"""A cache of compiled kernels on disk that is safe for many workers on a shared file system.

numba's own cache falls short in three ways. It numbers its files through an index, so two processes that compile at
once can store one signature's or one processor's code under the other's name. It does not notice a change in a kernel
that is called from another file. And it raises an error when no folder of its choice is writable. Here a file is named
by a hash of all that its code depends on, is written atomically, and carries a checksum.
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
    seconds = 0.0  # that this thread has spent compiling or loading kernels


clock = _Clock()


def keep_on_disk(compiled: Any, options: str) -> None:
    """Attach this cache to a numba function.

    numba has no public way to do that. If its internals are not as expected, the function is compiled in each process.
    """
    with contextlib.suppress(Exception):
        from numba.core.caching import NullCache

        if isinstance(vars(compiled)["_cache"], NullCache):
            vars(compiled)["_cache"] = type("Cache", (_KernelCache, NullCache), {})(compiled.py_func, options)
            compiled.compile = partial(_compile_under_lock, compiled.compile, compiled.py_func)


def _compile_under_lock(compile_: Callable[[Any], Any], function: Any, signature: Any) -> Any:
    """Compile under a lock, so that one process of a machine compiles a kernel and the others then load it."""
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
    """Loads and saves one kernel. If anything goes wrong with a file or with numba's internals, it is compiled."""

    def __init__(self, function: Any, options: str) -> None:
        self._function, self._options = function, options

    def load_overload(self, *arguments: Any, **unknown: Any) -> Any:
        for folder in _folders():
            with contextlib.suppress(Exception):
                from numba.core.compiler import CompileResult

                signature, context = arguments
                context.refresh()
                stored = (folder / self._file_name(signature, context.codegen())).read_bytes()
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
                    draft.replace(folder / self._file_name(signature, compiled.codegen))
                return
            except Exception:
                with contextlib.suppress(OSError):
                    draft.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        import numba  # late, since the driver imports this module and needs none of numba

        function = self._function
        sources = sorted({source_digest(called) for called in _find_callees(function, set())})
        versions = numba.__version__, np.__version__, sys.version_info[:2]
        key = function.__module__, str(signature), codegen.magic_tuple(), versions, self._options, sources
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def _find_callees(function: Any, seen: set[Any]) -> set[Any]:
    """Return a function together with all the kernels that it calls, directly or through others."""
    seen.add(function)
    for name in function.__code__.co_names:
        called = getattr(function.__globals__.get(name), "py_func", None)
        if called is not None and called not in seen:
            _find_callees(called, seen)
    return seen


@cache
def source_digest(function: Any) -> str:
    """Return a hash of the function's source file. It is taken on import, since an upgrade may follow."""
    try:
        return hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
    except OSError:
        return uuid.uuid4().hex


def _folders() -> Iterator[Path]:
    """Yield the cache folders. All are searched for a kernel, and a new one is saved in the first that is writable."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "deeptail")
    yield _HERE / "__pycache__"
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / "deeptail"
    if private := _private_temporary_folder():
        yield private


def _private_temporary_folder() -> Path | None:
    """Return a temporary folder that only this user can write to, or None. Cached code is run, so no other will do."""
    try:
        folder = Path(tempfile.gettempdir(), f"deeptail-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return None
    is_private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if is_private else None
