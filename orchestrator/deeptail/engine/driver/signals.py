"""Requests to stop: signals and the time limit. This module loads nothing heavy, so handlers go in first."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Self

# EX_TEMPFAIL of sysexits.h: stopped early, and can be resumed.
RESUMABLE = 75
# Seconds from a request to stop until dispensable work is given up, which leaves time to exit within ten.
_GRACE = 5.0


class Stopped(BaseException):
    """A signal cut short work that had nothing to save."""


class Stop:
    """Records a request to stop. In its ``with`` block a signal only sets `reason`, so the driver can save first."""

    def __init__(self, max_time: float | None = None) -> None:
        self.signal: signal.Signals | None = None
        self._deadline = time.monotonic() + (math.inf if max_time is None else max_time)
        self._signalled = math.inf
        self._at_once = self._abandoning = False
        self._previous: dict[signal.Signals, Callable[[int, FrameType | None], object] | int | None] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
                # A caller's own handler stays, and so does the ignoring that nohup sets up.
                if number == signal.SIGINT or signal.getsignal(number) == signal.SIG_DFL:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def reason(self) -> str | None:
        if self.signal is not None:
            return "interrupted" if self.signal == signal.SIGINT else f"received {self.signal.name}"
        return "reached the time limit" if time.monotonic() >= self._deadline else None

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """Make a signal raise `Stopped` at once within this block, for work that has nothing to save."""
        try:
            self._at_once = True
            if self.signal is not None:
                raise Stopped
            yield
        except Exception as error:
            # An extension module that is being imported turns `Stopped` into an error of its own.
            if self._at_once and self.signal is not None:
                raise Stopped from error
            raise
        finally:
            self.defer()

    def defer(self) -> None:
        """End the effect of `at_once` early, so that a signal again only sets `reason`."""
        self._at_once = False

    @contextlib.contextmanager
    def dispensable(self) -> Iterator[None]:
        """Mark optional work: this block is ended by `Stopped` once a request to stop is a few seconds old."""
        done = threading.Event()

        def is_overdue() -> bool:
            return time.monotonic() > min(self._signalled, self._deadline) + _GRACE

        def watch(thread: int) -> None:
            while not done.wait(0.05):
                # Only a signal reaches a busy thread, and only the main one has a handler.
                if is_overdue() and self._previous:
                    self._abandoning = True
                    signal.pthread_kill(thread, signal.SIGINT)
                    return

        if is_overdue():
            raise Stopped
        watcher = threading.Thread(target=watch, args=[threading.get_ident()], daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _handle(self, number: int, frame: object) -> None:
        if self._abandoning:
            self._abandoning = False
            raise Stopped
        self._signalled = min(self._signalled, time.monotonic())
        first, self.signal = self.signal is None, self.signal or signal.Signals(number)
        if first and self._at_once:
            raise Stopped
