"""Running a round's batches on a cluster, whose workers may die, join late or have the wrong software."""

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
from collections.abc import Callable, Coroutine, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from distributed import Client, KilledWorker

import deeptail
from deeptail.engine.clusters.cluster import Cluster
from deeptail.engine.driver.batches import Round
from deeptail.engine.driver.packing import Backlog, Packer
from deeptail.engine.ledger import ALL_ROWS, FAILED
from deeptail.engine.worker import entry
from deeptail.engine.worker.task import Reply
from deeptail.engine.worker.versions import other_versions, versions
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import Place

_T = TypeVar("_T")

# Each worker has the next task waiting when it finishes one.
_TASKS_PER_SLOT = 2
# A cluster that scales itself starts a worker for each 5 s of queued tasks. It is sent _BACKLOG times the usual number,
# up to _MOST_BACKLOG, so that it can double.
_BACKLOG, _MOST_BACKLOG = 12, 400
# A batch is overdue after so many times the forecast for its whole task, and no sooner than these seconds.
_OVERDUE_TIMES, _OVERDUE_SECONDS = 10, 10.0
_CANCELLED = (asyncio.CancelledError, concurrent.futures.CancelledError)

# A mapping's hypotheses travel with their tasks on purpose: scattered data would die with its worker.
warnings.filterwarnings("ignore", "Sending large graph", UserWarning, "distributed.client")


class SchedulerLostError(Exception):
    """The connection to the scheduler is gone, and with it the running tasks."""


class Returned(NamedTuple):
    """The modelled and the measured seconds of the batches that have just finished."""

    modelled: float
    measured: float


class Overdue(NamedTuple):
    """A batch that has taken far longer than forecast, and is still running."""

    round: Round
    position: int
    since: float  # by the monotonic clock


class _Answer(NamedTuple):
    address: str
    name: str
    versions: dict[str, str] | None  # None if the worker has no deeptail of this version
    reply: bytes


@dataclass(eq=False)
class _SentTask:
    """A task that has been sent to the cluster."""

    positions: np.ndarray
    task: bytes
    isolated: bool
    overdue_after: float  # the seconds after which a batch is overdue
    key: Hashable
    # This task, and the copies sent because a paused worker holds it. The first reply counts.
    copies: list["_SentTask"]
    allowed: set[str] | None = None  # the workers that may run it, while some may not
    handle: concurrent.futures.Future | None = None
    result: _Answer | BaseException | None = None


class _Survey(NamedTuple):
    """What the scheduler reports about its workers."""

    threads: dict[str, int]  # by the address of each worker that takes tasks
    paused: int
    held: set[Hashable]  # the keys of the tasks that paused workers hold
    overdue: list[dict[str, Any]]  # what `watch.run_watched` has reported


class Dispatcher:
    """Sends batches to the workers as tasks, and collects their replies.

    All calls of Dask happen on the client's own thread, so the driver never waits long and can always stop.
    """

    def __init__(
        self, cluster: Cluster, folder: Place, pack: Callable[[np.ndarray, float], bytes], warn: Callable[[str], None]
    ) -> None:
        """`pack` makes the pickled task for some orders and a time limit."""
        self._cluster, self._folder, self._pack, self._warn = cluster, folder, pack, warn
        self._client: Client | None = None
        self._entry = inspect.getsource(entry)
        self._name = f"deeptail-{uuid.uuid4().hex}"
        self._keys = zip(itertools.repeat(self._name), itertools.count())
        self._in_progress: set[_SentTask] = set()
        self._overdue: dict[_SentTask, Overdue] = {}  # not in `_in_progress`; they outlast their round
        self._reports: list[dict[str, Any]] = []
        self._slowest = 0.0  # the seconds of the longest overdue batch that has returned
        self._on_time = 0  # batches that have returned in time
        self._finished: queue.SimpleQueue[_SentTask] = queue.SimpleQueue()
        self._time_ratio = 1.0
        self._threads: dict[str, int] = {}  # by the address of each worker that is not paused
        self._paused = 0
        self._working: set[str] = set()
        self._excluded: dict[str, str] = {}
        self._survey: concurrent.futures.Future | None = None
        self._surveyed = self._maintained = -math.inf
        self._changed = time.monotonic()

    @property
    def workers(self) -> int:
        return len(self._threads.keys() - self._excluded.keys())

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
        """Run all batches of a round, except those of hypotheses or families that have an `overdue` batch.

        Replies are recorded in `round_`. At least ten times a second, this yields the modelled and measured seconds of
        the batches just finished. Closing the iterator cancels running tasks, except overdue ones.
        """
        packer = Packer(
            np.flatnonzero(~round_.finished & ~round_.after_failure()), seconds, locality, self._time_ratio, families
        )
        work = Backlog(round_, packer, round_.orders["index"] if families is None else families)
        try:
            while work or self._in_progress:
                for sent in self._refresh_workers(packer.backlog):
                    work.put_back(sent.positions, sent.isolated)
                self._handle_overdue_reports(work)
                slots = max(1, sum(count for worker, count in self._threads.items() if worker not in self._excluded))
                while self._can_send and work and len(self._in_progress) < self._max_in_progress(slots):
                    limit = 3 * packer.task_seconds(slots)
                    positions, isolated = work.take(slots, self._positions_overdue(round_))
                    if len(positions):
                        forecast = packer.time_ratio * seconds[positions].sum()
                        overdue_after = self._overdue_seconds(forecast, slots)
                        # No time limit is above `overdue_after`, so a task ends with its overdue batch.
                        limit = (
                            overdue_after
                            if isolated
                            else min(overdue_after, max(limit, 3 * forecast * (families is not None)))
                        )
                        if round_.orders["index"][0] == ALL_ROWS:  # these permutations are no one hypothesis's
                            overdue_after = math.inf
                        task = self._pack(round_.orders[positions], limit)
                        self._send(positions, task, isolated, overdue_after)
                modelled = measured = 0.0
                for sent in self._take_finished():
                    if sent in self._overdue:
                        modelled += seconds[self._record_overdue(sent, round_)].sum()
                        work.release()
                        continue
                    sent.copies.remove(sent)
                    done, left, reply, is_suspect = self._record_reply(sent, round_)
                    if reply is not None:
                        for copy in list(sent.copies):
                            self._withdraw(copy)
                    if reply is not None and len(done):
                        modelled, measured = modelled + seconds[done].sum(), measured + reply.seconds
                        self._on_time += len(done)
                        if (reply.outcome.batches["state"] == FAILED).any():
                            work.after_failure = round_.after_failure()
                        if not sent.isolated:
                            packer.record_time(done, reply.seconds)
                    if not sent.copies:
                        work.put_back(left, is_suspect)
                for sent, (of_round, position, _) in list(self._overdue.items()):
                    if of_round is round_ and (work.after_failure[position] or round_.has_finished([position])[0]):
                        self._cancel(sent)
                        del self._overdue[sent]
                        work.release()
                yield Returned(modelled, measured)
        finally:
            self._time_ratio = packer.time_ratio
            for sent in list(self._in_progress):
                self._withdraw(sent)

    def await_overdue(self) -> Generator[Returned, None, None]:
        """Wait for the overdue batches, once no other work is left. Yields at least ten times a second."""
        while True:
            self._refresh_workers(0)
            for sent in self._take_finished():
                self._record_overdue(sent, None)
            yield Returned(0.0, 0.0)

    def run_as_overdue(self, round_: Round, position: int, since: float) -> None:
        """Run one batch again that is known to be overdue. It goes to a child process, which any worker can outlast."""
        task = self._pack(round_.orders[[position]], math.inf)
        # `_refresh_workers` launches it. It is overdue from the start, and so frees its worker's thread.
        self._overdue[_SentTask(np.array([position]), task, True, 0.0, next(self._keys), [])] = Overdue(
            round_, position, since
        )

    def withdraw_overdue(self, kept: Sequence[Round] = ()) -> None:
        """Give up the overdue batches of all rounds but these."""
        for sent, overdue in list(self._overdue.items()):
            if not any(overdue.round is round_ for round_ in kept):
                del self._overdue[sent]
                self._cancel(sent)

    def _positions_overdue(self, round_: Round) -> list[int]:
        return [overdue.position for overdue in self._overdue.values() if overdue.round is round_]

    def _overdue_seconds(self, forecast: float, slots: int) -> float:
        # Where little has returned in time, it is the forecast that is wrong, and ever more workers would not help.
        doublings = len(self._overdue) // (slots + min(self._on_time // 2, 8))
        return max(_OVERDUE_SECONDS * 2**doublings, _OVERDUE_TIMES * forecast, 2 * self._slowest)

    def _handle_overdue_reports(self, work: Backlog) -> None:
        """Set aside the tasks that have an overdue batch, and hand their other batches out again."""
        reports, self._reports = self._reports, []
        for report in reports:
            if (sent := next((each for each in self._in_progress if each.key == tuple(report["key"])), None)) is None:
                continue
            for copy in list(sent.copies):
                if copy is not sent:
                    self._withdraw(copy)
            groups = work.groups[sent.positions]
            if report["position"] is None and len(edges := np.flatnonzero(np.diff(groups)) + 1):
                # It hangs in being unpickled, so only halving it can show which hypothesis does.
                self._withdraw(sent)
                for half in np.split(sent.positions, [edges[len(edges) // 2]]):
                    work.put_back(half, is_suspect=True)
                continue
            position = int(sent.positions[max(report["position"] or 0, 0)])
            self._in_progress.remove(sent)
            self._overdue[sent] = Overdue(work.round, position, time.monotonic() - report["seconds"])
            work.put_back(sent.positions, is_suspect=False)
            # The hypothesis's other batches would each hold up a worker too.
            for other in [each for each in self._in_progress if work.groups[position] in work.groups[each.positions]]:
                self._withdraw(other)
                if not other.copies:
                    work.put_back(other.positions, other.isolated)

    def _record_reply(self, sent: _SentTask, round_: Round) -> tuple[np.ndarray, np.ndarray, Reply | None, bool]:
        """Add a task's batches to its round.

        Returns their positions, the positions that are left, the reply if there is one, and whether what is left should
        run in a child process.
        """
        reply = self._reply(sent)
        if reply is None:
            is_suspect = sent.isolated or isinstance(sent.result, KilledWorker | MemoryError)
            return sent.positions[:0], sent.positions, None, is_suspect
        count = len(reply.outcome.batches)
        positions = sent.positions[:count]
        if reply.exhausted_at is not None:
            # Only the first batch of a child process cannot have been the victim of a leak.
            count = max(reply.exhausted_at, 1)
        # An overdue task and those sent in its place share some batches.
        new = (np.arange(len(positions)) < count) & ~round_.has_finished(positions)
        if new.any():
            round_.add(positions[new], reply.outcome.only(new))
        return positions[new], sent.positions[count:], reply, sent.isolated

    def _record_overdue(self, sent: _SentTask, current: Round | None) -> np.ndarray:
        """Record the reply of an overdue task, and return the positions that it has finished in the `current` round."""
        overdue = self._overdue.pop(sent)
        done = self._record_reply(sent, overdue.round)[0]
        if overdue.round.has_finished([overdue.position])[0]:
            self._slowest = max(self._slowest, time.monotonic() - overdue.since)
        else:
            self.run_as_overdue(*overdue)
        return done if overdue.round is current else done[:0]

    def _max_in_progress(self, slots: int) -> int:
        # Dask holds back only tasks that any worker may run, and the others would share the blame for a crash.
        shows_backlog = self._cluster.may_adapt and not self._excluded
        return max(_TASKS_PER_SLOT * slots, min(_TASKS_PER_SLOT * _BACKLOG * slots, _MOST_BACKLOG) * shows_backlog)

    @property
    def _can_send(self) -> bool:
        # Tasks go out even with no workers, since a cluster that scales itself starts none without them.
        return self._client is not None and bool(self.workers or not self._threads)

    def _send(
        self,
        positions: np.ndarray,
        task: bytes,
        isolated: bool,
        overdue_after: float,
        copies: list[_SentTask] | None = None,
    ) -> None:
        sent = _SentTask(positions, task, isolated, overdue_after, next(self._keys), copies or [])
        sent.copies.append(sent)
        self._in_progress.add(sent)
        self._launch(sent)

    def _launch(self, sent: _SentTask) -> None:
        if self._threads.keys() & self._excluded.keys():
            sent.allowed = self._threads.keys() - self._excluded.keys()
        sent.handle = self._on_loop(self._submit_and_wait(sent))

    async def _submit_and_wait(self, sent: _SentTask) -> None:
        assert self._client is not None
        future = None
        try:
            given = (
                versions()["python"],
                deeptail.__version__,
                sent.task,
                sent.isolated,
                sent.overdue_after,
                self._name,
            )
            names = {"source": self._entry, "given": given}
            call = partial(eval, "exec(source, globals()) or enter(*given)", names)
            future = self._client.submit(call, key=sent.key, workers=sent.allowed)
            sent.result = _Answer(*await future)
        except (Exception, *_CANCELLED) as error:
            sent.result = error
        finally:
            if future is not None:
                future.release()
        self._finished.put(sent)

    def _take_finished(self) -> Iterator[_SentTask]:
        wait = 0.05
        with contextlib.suppress(queue.Empty):
            while True:
                sent, wait = self._finished.get(timeout=wait), 0
                if sent in self._in_progress:
                    self._in_progress.remove(sent)
                    yield sent
                elif sent in self._overdue:
                    yield sent

    def _reply(self, sent: _SentTask) -> Reply | None:
        """The task's `Reply`, or None if it must run again."""
        answer = sent.result
        assert answer is not None
        if not isinstance(answer, _Answer):
            self._require_scheduler()
            if isinstance(answer, MemoryError) and sent.isolated and (address := str(answer)) in self._threads:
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
        if answer.address not in self._working and (others := other_versions(answer.versions or {})):
            self._warn(f"{worker} has {others}, so the last digits may not be reproducible")
        self._working.add(answer.address)
        return reply

    def _exclude(self, address: str, fault: str) -> None:
        if address in self._excluded:
            return
        self._excluded[address] = fault
        with contextlib.suppress(OSError, concurrent.futures.TimeoutError):
            self._threads = self._on_loop(self._ask_for_workers()).result(2).threads
        # A fit worker that was lost may be replaced, so only then is there a reason to wait.
        if not self.workers and self._working <= self._excluded.keys():
            raise InputError(fault)
        self._warn(f"{fault}. The run goes on without it")

    def _refresh_workers(self, backlog: int) -> list[_SentTask]:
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
                    id(each.copies): each.copies for each in self._in_progress if each.key in held and self.workers
                }.values():
                    # The first stays, since the task itself may be what pauses any worker for a while.
                    if all(copy.key in held for copy in copies):
                        self._send(
                            copies[0].positions, copies[0].task, copies[0].isolated, copies[0].overdue_after, copies
                        )
            self._survey = None
        # Workers come and go in bursts, so the driver looks often after a change.
        if self._survey is None and now - self._surveyed > min(1.0, 0.04 + (now - self._changed) / 20):
            self._survey, self._surveyed = self._on_loop(self._ask_for_workers()), now
        for sent in self._overdue:
            if sent.handle is None and self._can_send:
                self._launch(sent)
        self._cluster.expect(backlog)
        if now - self._maintained > 0.5:
            self._cluster.maintain(len(self._threads))
            self._maintained = now
        if not self._excluded:
            return []
        stranded = [
            each for each in self._in_progress if each.allowed is not None and each.allowed.isdisjoint(self._threads)
        ]
        for sent in stranded:
            self._withdraw(sent)
        return list({id(sent.copies): sent for sent in stranded if not sent.copies}.values())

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

    def _withdraw(self, sent: _SentTask) -> None:
        self._in_progress.remove(sent)
        sent.copies.remove(sent)
        self._cancel(sent)

    def _cancel(self, sent: _SentTask) -> None:
        if sent.handle is not None:
            with contextlib.suppress(RuntimeError):  # the client's loop has closed
                sent.handle.cancel()

    def _on_loop(self, coroutine: Coroutine[None, None, _T]) -> concurrent.futures.Future[_T]:
        assert self._client is not None
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)  # type: ignore[union-attr]
        except RuntimeError:
            coroutine.close()
            raise SchedulerLostError from None
