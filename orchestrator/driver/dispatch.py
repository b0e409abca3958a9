"""Running a round's batches on a cluster, whose workers may die, join late or be unfit."""

import asyncio
import concurrent.futures
import contextlib
import inspect
import itertools
import math
import pickle
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, KilledWorker

import deeptail
from deeptail.clusters.cluster import Cluster
from deeptail.driver.batches import Round
from deeptail.driver.packing import Packer
from deeptail.ledger import FAILED
from deeptail.storage.errors import InputError
from deeptail.storage.paths import Place
from deeptail.worker import entry
from deeptail.worker.versions import other_versions, versions

# Each worker has the next task waiting when it finishes one.
_TASKS_PER_SLOT = 2
# A cluster that scales itself wants a worker for each 5 s of tasks that it sees. So many times as many let it double.
_BACKLOG, _MOST_BACKLOG = 12, 400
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
    task: bytes
    isolated: bool
    key: Hashable
    allowed: set[str] | None  # the workers that may run it, while some may not
    copies: list["_Flight"]  # itself, and any that were sent since a paused worker holds it; the first to land counts
    handle: concurrent.futures.Future | None = None
    result: Any = None


class _Survey(NamedTuple):
    threads: dict[str, int]  # by the address of each worker that takes tasks
    paused: int
    held: set[Hashable]  # the keys of the tasks that paused workers hold


class Dispatcher:
    """All talk with Dask happens on the client's own thread, so the driver never waits long and can always stop."""

    def __init__(
        self, cluster: Cluster, folder: Place, pack: Callable[[np.ndarray, float], bytes], warn: Callable[[str], None]
    ) -> None:
        """`pack` makes the pickled task for some orders and a time limit."""
        self._cluster, self._folder, self._pack, self._warn = cluster, folder, pack, warn
        self._client: Client | None = None
        self._entry = inspect.getsource(entry)
        self._keys = zip(itertools.repeat(f"deeptail-{uuid.uuid4().hex}"), itertools.count())
        self._flights: set[_Flight] = set()
        self._landed: queue.SimpleQueue[_Flight] = queue.SimpleQueue()
        self._pace = 1.0
        self._threads: dict[str, int] = {}  # by the address of each worker that is not paused
        self._paused = 0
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
        if self._paused:
            return "those that have joined are paused, as Dask does when their memory runs short; give them more"
        return "those that have joined cannot take part" if self._threads else self._cluster.why_waiting()

    def run(
        self, round_: Round, seconds: np.ndarray, locality: np.ndarray, families: np.ndarray | None = None
    ) -> Generator[Returned, None, None]:
        """Finish a round. Yields what has come back, at least ten times a second.

        Closing the iterator withdraws the tasks that are under way.
        """
        moot = round_.moot()
        packer = Packer(np.flatnonzero(~round_.finished & ~moot), seconds, locality, self._pace, families)
        suspects: deque[np.ndarray] = deque()
        try:
            while packer or suspects or self._flights:
                for flight in self._look_around(packer.backlog):
                    suspects.append(flight.positions) if flight.isolated else packer.put_back(flight.positions)
                slots = max(1, sum(count for worker, count in self._threads.items() if worker not in self._unfit))
                while self._can_send and (packer or suspects) and len(self._flights) < self._room(slots):
                    isolated = bool(suspects)
                    limit = math.inf if isolated else 3 * packer.task_seconds(slots)
                    positions = suspects.popleft() if isolated else packer.take(slots)
                    if families is not None:
                        limit = max(limit, 3 * packer.pace * seconds[positions].sum())
                    if len(positions := positions[~moot[positions]]):
                        self._send(positions, self._pack(round_.orders[positions], limit), isolated)
                modelled = measured = 0.0
                for flight in self._arrivals():
                    left = flight.positions
                    flight.copies.remove(flight)
                    if reply := self._reply(flight):
                        for copy in list(flight.copies):
                            self._withdraw(copy)
                        done, left = np.split(left, [len(reply.outcome.batches)])
                        round_.add(done, reply.outcome)
                        modelled, measured = modelled + seconds[done].sum(), measured + reply.seconds
                        if (reply.outcome.batches["state"] == FAILED).any():
                            moot = round_.moot()
                        if not flight.isolated:
                            packer.learn(done, reply.seconds)
                    if flight.copies:
                        continue
                    if len(left) and (flight.isolated or isinstance(flight.result, KilledWorker)):
                        suspects.append(left)
                    else:
                        packer.put_back(left)
                yield Returned(modelled, measured)
        finally:
            self._pace = packer.pace
            for flight in list(self._flights):
                self._withdraw(flight)

    def _room(self, slots: int) -> int:
        # Dask holds back only tasks that any worker may run, and the others would share the blame for a crash.
        shows_backlog = self._cluster.may_adapt and not self._unfit
        return max(_TASKS_PER_SLOT * slots, min(_TASKS_PER_SLOT * _BACKLOG * slots, _MOST_BACKLOG) * shows_backlog)

    @property
    def _can_send(self) -> bool:
        # Tasks go out even with no workers, since a cluster that scales itself starts none without them.
        return self._client is not None and bool(self.workers or not self._threads)

    def _send(self, positions: np.ndarray, task: bytes, isolated: bool, copies: list[_Flight] | None = None) -> None:
        allowed = self._threads.keys() - self._unfit.keys() if self._threads.keys() & self._unfit.keys() else None
        flight = _Flight(positions, task, isolated, next(self._keys), allowed, copies or [])
        flight.copies.append(flight)
        self._flights.add(flight)
        flight.handle = self._on_loop(self._fly(flight))

    async def _fly(self, flight: _Flight) -> None:
        assert self._client is not None
        future = None
        try:
            given = versions()["python"], deeptail.__version__, flight.task, flight.isolated
            names = {"source": self._entry, "given": given}
            call = partial(eval, "exec(source, globals()) or enter(*given)", names)
            future = self._client.submit(call, key=flight.key, workers=flight.allowed)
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
            self._threads = self._on_loop(self._ask_for_workers()).result(2).threads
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
                threads, self._paused, held = self._survey.result()
                if threads != self._threads:
                    self._threads, self._changed = threads, now
                for copies in {
                    id(f.copies): f.copies for f in self._flights if f.key in held and self.workers
                }.values():
                    # The first stays, since the task itself may be what pauses any worker for a while.
                    if all(copy.key in held for copy in copies):
                        self._send(copies[0].positions, copies[0].task, copies[0].isolated, copies)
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
        return list({id(flight.copies): flight for flight in stranded if not flight.copies}.values())

    async def _ask_for_workers(self) -> _Survey:
        if self._client is None or self._client.scheduler is None:
            raise ConnectionError
        scheduler = self._client.scheduler
        threads = await scheduler.ncores_running()
        paused = [*(await scheduler.ncores()).keys() - threads.keys()]
        # One that has only just joined is no longer missing from a second look.
        paused = [*paused - (await scheduler.ncores_running()).keys()] if paused else []
        held = await scheduler.processing(workers=None) if paused else {}
        return _Survey(threads, len(paused), {key for worker in paused for key in held.get(worker, ())})

    def _require_scheduler(self) -> None:
        if self._client is not None and self._client.status != "running":
            raise SchedulerLostError

    def _withdraw(self, flight: _Flight) -> None:
        self._flights.remove(flight)
        flight.copies.remove(flight)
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
