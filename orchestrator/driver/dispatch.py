"""Running a round's batches on a cluster, whose workers may die, join late or be unfit."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import math
import pickle
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, KilledWorker

import deeptail
from deeptail.clusters.cluster import Cluster
from deeptail.driver.batches import Round
from deeptail.driver.packing import Packer
from deeptail.ledger import FAILED
from deeptail.storage.errors import InputError
from deeptail.worker.versions import other_versions

# Each worker has the next task waiting when it finishes one.
_TASKS_PER_SLOT = 2
_CANCELLED = (asyncio.CancelledError, concurrent.futures.CancelledError)

# A mapping's hypotheses travel with their tasks on purpose: scattered data would die with its worker.
warnings.filterwarnings("ignore", "Sending large graph", UserWarning, "distributed.client")


class SchedulerLostError(Exception):
    """The connection to the scheduler is gone, and with it the running tasks."""


class Returned(NamedTuple):
    """The seconds of some batches that have come back."""

    modelled: float
    measured: float


class _Answer(NamedTuple):
    address: str
    name: str
    versions: dict[str, str] | None  # None if the worker has no deeptail of this version
    reply: bytes


@dataclass(eq=False)
class _Flight:
    """A task on its way."""

    positions: np.ndarray
    isolated: bool
    allowed: set[str] | None  # the workers that may run it, while some may not
    handle: concurrent.futures.Future | None = None
    result: Any = None


def _entry_point() -> Callable[[str, bytes, bool], tuple]:
    """A function that is pickled whole and takes only bytes, so that it runs and names its worker even where deeptail
    is missing, and so that a scheduler needs none of the user's modules."""

    def enter(version: str, task: bytes, isolated: bool) -> tuple:
        import pickle

        from distributed import get_worker

        worker = get_worker()
        try:
            import deeptail

            if deeptail.__version__ != version:
                raise ImportError(f"it has version {deeptail.__version__}")
            from deeptail.worker.isolation import run_isolated
            from deeptail.worker.task import answer
            from deeptail.worker.versions import versions
        except ImportError as error:
            reason = f"cannot import deeptail {version} ({error}); install that version there"
            return worker.address, str(worker.name), None, pickle.dumps(reason)
        return worker.address, str(worker.name), versions(), (run_isolated if isolated else answer)(task)

    return enter


class Dispatcher:
    """All talk with Dask happens on the client's own thread, so the driver never waits long and can always stop."""

    def __init__(
        self, cluster: Cluster, folder: Path, pack: Callable[[np.ndarray, float], bytes], warn: Callable[[str], None]
    ) -> None:
        """`pack` makes the pickled task for some orders and a time limit."""
        self._cluster, self._folder, self._pack, self._warn = cluster, folder, pack, warn
        self._client: Client | None = None
        self._enter = _entry_point()
        self._keys = zip(itertools.repeat(f"deeptail-{uuid.uuid4().hex}"), itertools.count())
        self._flights: set[_Flight] = set()
        self._landed: queue.SimpleQueue[_Flight] = queue.SimpleQueue()
        self._pace = 1.0
        self._threads: dict[str, int] = {}  # by the address of each worker
        self._proven: set[str] = set()
        self._unfit: dict[str, str] = {}
        self._survey: concurrent.futures.Future | None = None
        self._surveyed = self._tended = -math.inf
        self._changed = time.monotonic()

    @property
    def workers(self) -> int:
        return len(self._threads.keys() - self._unfit.keys())

    def why_waiting(self) -> str | None:
        if self.workers:
            return None
        return "those that have joined cannot take part" if self._threads else self._cluster.why_waiting()

    def run(self, round_: Round, seconds: np.ndarray, locality: np.ndarray) -> Generator[Returned, None, None]:
        """Finish a round. Yields what has come back, at least ten times a second.

        Closing the iterator withdraws the tasks that are under way.
        """
        moot = round_.moot()
        packer = Packer(np.flatnonzero(~round_.finished & ~moot), seconds, locality, self._pace)
        suspects: deque[np.ndarray] = deque()
        try:
            while packer or suspects or self._flights:
                for flight in self._look_around(packer.backlog):
                    suspects.append(flight.positions) if flight.isolated else packer.put_back(flight.positions)
                slots = max(1, sum(count for worker, count in self._threads.items() if worker not in self._unfit))
                while self._can_send and (packer or suspects) and len(self._flights) < _TASKS_PER_SLOT * slots:
                    isolated = bool(suspects)
                    limit = math.inf if isolated else 3 * packer.task_seconds(slots)
                    positions = suspects.popleft() if isolated else packer.take(slots)
                    if len(positions := positions[~moot[positions]]):
                        self._send(positions, self._pack(round_.orders[positions], limit), isolated)
                modelled = measured = 0.0
                for flight in self._arrivals():
                    left = flight.positions
                    if reply := self._reply(flight):
                        done, left = np.split(left, [len(reply.outcome.batches)])
                        round_.add(done, reply.outcome)
                        modelled, measured = modelled + seconds[done].sum(), measured + reply.seconds
                        if (reply.outcome.batches["state"] == FAILED).any():
                            moot = round_.moot()
                        if not flight.isolated:
                            packer.learn(done, reply.seconds)
                    if len(left) and (flight.isolated or isinstance(flight.result, KilledWorker)):
                        suspects.append(left)
                    else:
                        packer.put_back(left)
                yield Returned(modelled, measured)
        finally:
            self._pace = packer.pace
            for flight in list(self._flights):
                self._withdraw(flight)

    @property
    def _can_send(self) -> bool:
        # Tasks go out even with no workers, since a cluster that scales itself starts none without them.
        return self._client is not None and bool(self.workers or not self._threads)

    def _send(self, positions: np.ndarray, task: bytes, isolated: bool) -> None:
        allowed = self._threads.keys() - self._unfit.keys() if self._threads.keys() & self._unfit.keys() else None
        flight = _Flight(positions, isolated, allowed)
        self._flights.add(flight)
        flight.handle = self._on_loop(self._fly(flight, task))

    async def _fly(self, flight: _Flight, task: bytes) -> None:
        assert self._client is not None
        future = None
        try:
            arguments = deeptail.__version__, task, flight.isolated
            future = self._client.submit(self._enter, *arguments, key=next(self._keys), workers=flight.allowed)
            flight.result = _Answer(*await future)
        except (Exception, *_CANCELLED) as error:
            flight.result = error
        finally:
            if future is not None:
                future.release()
        self._landed.put(flight)

    def _arrivals(self) -> Iterator[_Flight]:
        wait = 0.05
        with contextlib.suppress(queue.Empty):
            while True:
                flight, wait = self._landed.get(timeout=wait), 0
                if flight in self._flights:
                    self._flights.remove(flight)
                    yield flight

    def _reply(self, flight: _Flight) -> Any:
        """The task's `Reply`, or None if it must run again."""
        answer = flight.result
        if not isinstance(answer, _Answer):
            self._require_scheduler()
            if isinstance(answer, (KilledWorker, OSError, *_CANCELLED)):
                return None
            raise answer
        reply = pickle.loads(answer.reply)
        worker = (
            f"worker {answer.address}" if answer.name == answer.address else f"worker {answer.name} ({answer.address})"
        )
        if isinstance(reply, str):
            self._exclude(answer.address, f"{worker} {reply}")
            return None
        if answer.address not in self._proven and (others := other_versions(answer.versions or {})):
            self._warn(f"{worker} has {others}, so the last digits may not be reproducible")
        self._proven.add(answer.address)
        return reply

    def _exclude(self, address: str, fault: str) -> None:
        if address in self._unfit:
            return
        self._unfit[address] = fault
        with contextlib.suppress(OSError, concurrent.futures.TimeoutError):
            self._threads = self._on_loop(self._ask_for_workers()).result(2)
        # A fit worker that was lost may be replaced, so only then is there a reason to wait.
        if not self.workers and self._proven <= self._unfit.keys():
            raise InputError(fault)
        self._warn(f"{fault}. The run goes on without it")

    def _look_around(self, backlog: int) -> list[_Flight]:
        """Keep the list of workers fresh. Returns the tasks that were withdrawn as none of their workers is left."""
        now = time.monotonic()
        if self._client is None:
            self._client = self._cluster.connect(self._folder, self._warn)
            if self._client is None:
                time.sleep(0.2)
                return []
        self._require_scheduler()
        if self._survey is not None and self._survey.done():
            with contextlib.suppress(OSError, *_CANCELLED):
                if (threads := self._survey.result()) != self._threads:
                    self._threads, self._changed = threads, now
            self._survey = None
        # Workers come and go in bursts, so the driver looks often after a change.
        if self._survey is None and now - self._surveyed > min(1.0, 0.04 + (now - self._changed) / 20):
            self._survey, self._surveyed = self._on_loop(self._ask_for_workers()), now
        self._cluster.expect(backlog)
        if now - self._tended > 0.5:
            self._cluster.tend(len(self._threads))
            self._tended = now
        if not self._unfit:
            return []
        stranded = [f for f in self._flights if f.allowed is not None and f.allowed.isdisjoint(self._threads)]
        for flight in stranded:
            self._withdraw(flight)
        return stranded

    async def _ask_for_workers(self) -> dict[str, int]:
        if self._client is None or self._client.scheduler is None:
            raise ConnectionError
        return await self._client.scheduler.ncores()

    def _require_scheduler(self) -> None:
        if self._client is not None and self._client.status != "running":
            raise SchedulerLostError

    def _withdraw(self, flight: _Flight) -> None:
        self._flights.remove(flight)
        if flight.handle is not None:
            with contextlib.suppress(RuntimeError):  # the client's loop has closed
                flight.handle.cancel()

    def _on_loop(self, coroutine: Any) -> concurrent.futures.Future:
        assert self._client is not None
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)  # type: ignore[union-attr]
        except RuntimeError:
            coroutine.close()
            raise SchedulerLostError from None
