"""Recognising errors that mean a lack of memory. Few libraries raise `MemoryError` for it."""

import errno
from collections.abc import Iterator

MORE_MEMORY = "ask for more memory, or use fewer workers"

# What the loader, threads, C++ and zstd say when they are refused memory.
_SIGNS = (
    "failed to map segment",
    "cannot allocate memory",
    "can't start new thread",
    "failed to launch worker thread",
    "bad_alloc",
    "not enough memory",
)


def shortage(error: BaseException) -> str | None:
    """A one-line message with the remedy if lack of memory caused `error`, and otherwise None."""
    for cause in _causes(error):
        text = " ".join(str(cause).split())
        if isinstance(cause, MemoryError) and MORE_MEMORY in text:
            return text
        if (
            isinstance(cause, MemoryError)
            or (isinstance(cause, OSError) and cause.errno == errno.ENOMEM)
            or (not isinstance(cause, ValueError) and any(sign in text.lower() for sign in _SIGNS))
        ):
            return f"ran out of memory{f' ({text[:120]})' if text else ''}; {MORE_MEMORY}"
    return None


def is_exhaustion(error: BaseException) -> bool:
    """Whether the process has run out of something that a leak uses up: memory, threads or open files."""
    return shortage(error) is not None or any("too many open files" in str(cause).lower() for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is not None:
            yield error
            error = error.__cause__ or error.__context__
