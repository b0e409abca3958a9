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
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, KilledWorker

import deeptail
from deeptail.engine.clusters.cluster import Cluster
from deeptail.engine.driver.batches import Round
from deeptail.engine.driver.packing import Backlog, Packer
from deeptail.engine.ledger import ALL_ROWS, FAILED
from deeptail.engine.worker import entry
from deeptail.engine.worker.versions import other_versions, versions
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import Place

# Each worker has the next task waiting when it finishes one.
_TASKS_PER_SLOT = 2
# A cluster that scales itself wants a worker for each 5 s of tasks that it sees. So many times as many let it double.
_BACKLOG, _MOST_BACKLOG = 12, 400
# A batch is overdue after so many times the forecast for its whole task, and no sooner than these seconds.
_OVERDUE_TIMES, _OVERDUE_SECONDS = 10, 10.0
_CANCELLED = (asyncio.CancelledError, concurrent.futures.CancelledError)

# A mapping's hypotheses travel with their tasks on purpose: scattered data would die with its worker.
warnings.filterwarnings("ignore", "Sending large graph", UserWarning, "distributed.client")


class SchedulerLostError(Exception):
    """The connection to the scheduler is gone, and with it the running tasks."""


class Returned(NamedTuple):
    """The seconds of some batches that have come back."""

    modelled: float
    measured: float


class Overdue(NamedTuple):
    """A batch that has taken far longer than forecast, and runs on."""

    round: Round
    position: int
    since: float  # by the monotonic clock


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
    patience: float  # the seconds after which a batch is overdue
    key: Hashable
    copies: list["_Flight"]  # itself, and any that were sent since a paused worker holds it; the first to land counts
    allowed: set[str] | None = None  # the workers that may run it, while some may not
    handle: concurrent.futures.Future | None = None
    result: Any = None


class _Survey(NamedTuple):
    threads: dict[str, int]  # by the address of each worker that takes tasks
    paused: int
    held: set[Hashable]  # the keys of the tasks that paused workers hold
    overdue: list[dict[str, Any]]  # what `watch.run_watched` has reported


class Dispatcher:
    """All talk with Dask happens on the client's own thread, so the driver never waits long and can always stop."""

    def __init__(
        self, cluster: Cluster, folder: Place, pack: Callable[[np.ndarray, float], bytes], warn: Callable[[str], None]
    ) -> None:
        """`pack` makes the pickled task for some orders and a time limit."""
        self._cluster, self._folder, self._pack, self._warn = cluster, folder, pack, warn
        self._client: Client | None = None
        self._entry = inspect.getsource(entry)
        self._name = f"deeptail-{uuid.uuid4().hex}"
        self._keys = zip(itertools.repeat(self._name), itertools.count())
        self._flights: set[_Flight] = set()
        self._overdue: dict[_Flight, Overdue] = {}  # these are not among the flights, and outlast their round
        self._reports: list[dict[str, Any]] = []
        self._slowest = 0.0  # the seconds of the longest overdue batch that has returned
        self._punctual = 0  # batches that have returned in time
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

    @property
    def overdue(self) -> list[Overdue]:
        return list(self._overdue.values())

    def run(
        self, round_: Round, seconds: np.ndarray, locality: np.ndarray, families: np.ndarray | None = None
    ) -> Generator[Returned, None, None]:
        """Finish a round, but for the hypotheses or families with an `overdue` batch.

        Yields what has come back, at least ten times a second. Closing the iterator withdraws the tasks that are under
        way, but not the overdue ones.
        """
        packer = Packer(np.flatnonzero(~round_.finished & ~round_.moot()), seconds, locality, self._pace, families)
        work = Backlog(round_, packer, round_.orders["index"] if families is None else families)
        try:
            while work or self._flights:
                for flight in self._look_around(packer.backlog):
                    work.put_back(flight.positions, flight.isolated)
                self._heed_reports(work)
                slots = max(1, sum(count for worker, count in self._threads.items() if worker not in self._unfit))
                while self._can_send and work and len(self._flights) < self._room(slots):
                    limit = 3 * packer.task_seconds(slots)
                    positions, isolated = work.take(slots, self._positions_overdue(round_))
                    if len(positions):
                        forecast = packer.pace * seconds[positions].sum()
                        patience = self._patience(forecast, slots)
                        # No limit is above the patience, so a task ends with its overdue batch.
                        limit = (
                            patience if isolated else min(patience, max(limit, 3 * forecast * (families is not None)))
                        )
                        if round_.orders["index"][0] == ALL_ROWS:  # these permutations are no one hypothesis's
                            patience = math.inf
                        task = self._pack(round_.orders[positions], limit)
                        self._send(positions, task, isolated, patience)
                modelled = measured = 0.0
                for flight in self._arrivals():
                    if flight in self._overdue:
                        modelled += seconds[self._land_overdue(flight, round_)].sum()
                        work.release()
                        continue
                    flight.copies.remove(flight)
                    done, left, reply, is_suspect = self._land(flight, round_)
                    if reply is not None:
                        for copy in list(flight.copies):
                            self._withdraw(copy)
                    if len(done):
                        modelled, measured = modelled + seconds[done].sum(), measured + reply.seconds
                        self._punctual += len(done)
                        if (reply.outcome.batches["state"] == FAILED).any():
                            work.moot = round_.moot()
                        if not flight.isolated:
                            packer.learn(done, reply.seconds)
                    if not flight.copies:
                        work.put_back(left, is_suspect)
                for flight, (of_round, position, _) in list(self._overdue.items()):
                    if of_round is round_ and (work.moot[position] or round_.has_finished([position])[0]):
                        self._cancel(flight)
                        del self._overdue[flight]
                        work.release()
                yield Returned(modelled, measured)
        finally:
            self._pace = packer.pace
            for flight in list(self._flights):
                self._withdraw(flight)

    def await_overdue(self) -> Generator[Returned, None, None]:
        """With no other work left. Yields at least ten times a second, and an overdue batch that returns is added."""
        while True:
            self._look_around(0)
            for flight in self._arrivals():
                self._land_overdue(flight, None)
            yield Returned(0.0, 0.0)

    def run_as_overdue(self, round_: Round, position: int, since: float) -> None:
        """Run one batch again that is known to be overdue. It goes to a child process, which any worker can outlast."""
        task = self._pack(round_.orders[[position]], math.inf)
        # `_look_around` launches it. With no patience, it gives up its worker's thread at once.
        self._overdue[_Flight(np.array([position]), task, True, 0.0, next(self._keys), [])] = Overdue(
            round_, position, since
        )

    def withdraw_overdue(self, kept: Sequence[Round] = ()) -> None:
        """Give up the overdue batches of all rounds but these."""
        for flight, overdue in list(self._overdue.items()):
            if not any(overdue.round is round_ for round_ in kept):
                del self._overdue[flight]
                self._cancel(flight)

    def _positions_overdue(self, round_: Round) -> list[int]:
        return [overdue.position for overdue in self._overdue.values() if overdue.round is round_]

    def _patience(self, forecast: float, slots: int) -> float:
        # Where little has returned in time, it is the forecast that is wrong, and ever more workers would not help.
        doublings = len(self._overdue) // (slots + min(self._punctual // 2, 8))
        return max(_OVERDUE_SECONDS * 2**doublings, _OVERDUE_TIMES * forecast, 2 * self._slowest)

    def _heed_reports(self, work: Backlog) -> None:
        """Set aside the tasks that have an overdue batch, and hand their other batches out again."""
        reports, self._reports = self._reports, []
        for report in reports:
            if (flight := next((f for f in self._flights if f.key == tuple(report["key"])), None)) is None:
                continue
            for copy in list(flight.copies):
                if copy is not flight:
                    self._withdraw(copy)
            groups = work.groups[flight.positions]
            if report["position"] is None and len(edges := np.flatnonzero(np.diff(groups)) + 1):
                # It hangs in being unpickled, so only halving it can show which hypothesis does.
                self._withdraw(flight)
                for half in np.split(flight.positions, [edges[len(edges) // 2]]):
                    work.put_back(half, is_suspect=True)
                continue
            position = int(flight.positions[max(report["position"] or 0, 0)])
            self._flights.remove(flight)
            self._overdue[flight] = Overdue(work.round, position, time.monotonic() - report["seconds"])
            work.put_back(flight.positions, is_suspect=False)
            # The hypothesis's other batches would each hold up a worker too.
            for other in [f for f in self._flights if work.groups[position] in work.groups[f.positions]]:
                self._withdraw(other)
                if not other.copies:
                    work.put_back(other.positions, other.isolated)

    def _land(self, flight: _Flight, round_: Round) -> tuple[np.ndarray, np.ndarray, Any, bool]:
        """Add a task's batches to its round.

        Returns their positions, the positions that are left, the reply if there is one, and whether what is left should
        run in a child process.
        """
        reply = self._reply(flight)
        if reply is None:
            is_suspect = flight.isolated or isinstance(flight.result, KilledWorker | MemoryError)
            return flight.positions[:0], flight.positions, None, is_suspect
        count = len(reply.outcome.batches)
        positions = flight.positions[:count]
        if reply.exhausted_at is not None:
            # Only the first batch of a child process cannot have been the victim of a leak.
            count = max(reply.exhausted_at, 1)
        # An overdue task and its stand-ins share some batches.
        new = (np.arange(len(positions)) < count) & ~round_.has_finished(positions)
        if new.any():
            round_.add(positions[new], reply.outcome.only(new))
        return positions[new], flight.positions[count:], reply, flight.isolated

    def _land_overdue(self, flight: _Flight, current: Round | None) -> np.ndarray:
        """Returns the positions that this has finished in the `current` round."""
        overdue = self._overdue.pop(flight)
        done = self._land(flight, overdue.round)[0]
        if overdue.round.has_finished([overdue.position])[0]:
            self._slowest = max(self._slowest, time.monotonic() - overdue.since)
        else:
            self.run_as_overdue(*overdue)
        return done if overdue.round is current else done[:0]

    def _room(self, slots: int) -> int:
        # Dask holds back only tasks that any worker may run, and the others would share the blame for a crash.
        shows_backlog = self._cluster.may_adapt and not self._unfit
        return max(_TASKS_PER_SLOT * slots, min(_TASKS_PER_SLOT * _BACKLOG * slots, _MOST_BACKLOG) * shows_backlog)

    @property
    def _can_send(self) -> bool:
        # Tasks go out even with no workers, since a cluster that scales itself starts none without them.
        return self._client is not None and bool(self.workers or not self._threads)

    def _send(
        self, positions: np.ndarray, task: bytes, isolated: bool, patience: float, copies: list[_Flight] | None = None
    ) -> None:
        flight = _Flight(positions, task, isolated, patience, next(self._keys), copies or [])
        flight.copies.append(flight)
        self._flights.add(flight)
        self._launch(flight)

    def _launch(self, flight: _Flight) -> None:
        if self._threads.keys() & self._unfit.keys():
            flight.allowed = self._threads.keys() - self._unfit.keys()
        flight.handle = self._on_loop(self._fly(flight))

    async def _fly(self, flight: _Flight) -> None:
        assert self._client is not None
        future = None
        try:
            given = (
                versions()["python"],
                deeptail.__version__,
                flight.task,
                flight.isolated,
                flight.patience,
                self._name,
            )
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
                elif flight in self._overdue:
                    yield flight

    def _reply(self, flight: _Flight) -> Any:
        """The task's `Reply`, or None if it must run again."""
        answer = flight.result
        if not isinstance(answer, _Answer):
            self._require_scheduler()
            if isinstance(answer, MemoryError) and flight.isolated and (address := str(answer)) in self._threads:
                self._exclude(address, f"worker {address} has run out of memory, threads or open files; restart it")
            if isinstance(answer, (KilledWorker, MemoryError, OSError, *_CANCELLED)):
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
                threads, self._paused, held, self._reports = self._survey.result()
                held -= {tuple(report["key"]) for report in self._reports}
                if threads != self._threads:
                    self._threads, self._changed = threads, now
                for copies in {
                    id(f.copies): f.copies for f in self._flights if f.key in held and self.workers
                }.values():
                    # The first stays, since the task itself may be what pauses any worker for a while.
                    if all(copy.key in held for copy in copies):
                        self._send(copies[0].positions, copies[0].task, copies[0].isolated, copies[0].patience, copies)
            self._survey = None
        # Workers come and go in bursts, so the driver looks often after a change.
        if self._survey is None and now - self._surveyed > min(1.0, 0.04 + (now - self._changed) / 20):
            self._survey, self._surveyed = self._on_loop(self._ask_for_workers()), now
        for flight in self._overdue:
            if flight.handle is None and self._can_send:
                self._launch(flight)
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
        events = await scheduler.events(topic=self._name)
        keys = {key for worker in paused for key in held.get(worker, ())}
        return _Survey(threads, len(paused), keys, [report for _, report in events])

    def _require_scheduler(self) -> None:
        if self._client is not None and self._client.status != "running":
            raise SchedulerLostError

    def _withdraw(self, flight: _Flight) -> None:
        self._flights.remove(flight)
        flight.copies.remove(flight)
        self._cancel(flight)

    def _cancel(self, flight: _Flight) -> None:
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
