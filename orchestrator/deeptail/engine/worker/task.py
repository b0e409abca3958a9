"""What a worker does: load some hypotheses and run a batch or more of each."""

import contextlib
import itertools
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import cloudpickle
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that its threads are limited too)
from threadpoolctl import ThreadpoolController

from deeptail.engine.clusters.memory import is_exhaustion, shortage
from deeptail.engine.ledger import (
    ACTIVE,
    ALL_ROWS,
    FACT_COUNT,
    FAILED,
    JOINT,
    SKIPPED,
    UNRELIABLE,
    Collector,
    Outcome,
    add_joint_counts,
)
from deeptail.engine.study import Loaded
from deeptail.engine.worker.loading import Supply, WorkerError, load, retry_if_files_change
from deeptail_estimators.core.capabilities import Cost, Drawable
from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.cache import clock as kernel_clock
from deeptail_estimators.methods.base import Estimator, Strategy
from deeptail_estimators.methods.routes import Route, after_pilot, remark_on, route_of
from deeptail_estimators.tallies import TALLIES, Tally
from deeptail_estimators.tallies.simple import Counts, Weights
from deeptail_storage.errors import InputError

_NO_COST = (0.0, 0.0, 0, 0.0, 0.0, False)
_LONGEST_NOTE = 300

# The position of a task that has been unpickled, and has yet to check its files and open its study.
OPENING = -1


class Withdrawn(BaseException):
    """Ends a task whose reply the driver no longer waits for."""


@dataclass(frozen=True)
class Method:
    """The settings of a run that a worker needs to simulate: the estimator and the seed."""

    strategy: Strategy
    seed: int
    counts_for: str | None = None  # the allocator, if it works on plain counts alone
    name: str = ""  # the strategy's name, if a user's subclass has another than the one that it inherits

    def route(self, hypothesis: Hypothesis) -> Route:
        if self.counts_for and not Drawable.of(hypothesis).binomial:
            raise ArgumentError(
                f"allocator {self.counts_for} works on plain counts, which {type(hypothesis).__name__} "
                "does not give; use thompson"
            )
        return route_of(hypothesis, self.strategy)


@dataclass
class Task:
    """The batches that the driver sends to a worker in one message."""

    method: Method
    supply: Supply
    orders: np.ndarray  # `batches.ORDER`; the batches of one hypothesis stand together
    seconds: float  # after this long the worker hands back the batches that it has not begun


@dataclass
class Reply:
    """What a worker sends back for a task."""

    outcome: Outcome  # of the first batches of the task: at least one
    seconds: float  # without those that a worker spends only once, on its kernels and on opening the study
    exhausted_at: int | None = None  # the first batch that failed for want of memory, threads or open files


def answer(task: bytes, announce: Callable[[int], None] = lambda position: None, *, is_fresh: bool = False) -> bytes:
    """Run a task. The answer is a pickled `Reply`, or the text of why this worker cannot take part in the run.

    Running out of memory, threads or open files raises `MemoryError`, as a leak may be the cause, unless the process
    `is_fresh`.
    """
    try:
        with _one_blas_thread():
            opened = unpickle_task(task)
            announce(OPENING)
            reply = retry_if_files_change(opened.supply, lambda: run_task(opened, announce))
            if reply.exhausted_at is not None and not is_fresh:
                raise MemoryError
            # A user's kind of tally comes back with the outcome, and may have no importable name.
            return cloudpickle.dumps(reply)
    except (WorkerError, MemoryError) as error:
        if is_exhaustion(error) and not is_fresh:
            raise MemoryError from None
        return pickle.dumps(shortage(error) or str(error))


def unpickle_task(task: bytes) -> Task:
    try:
        return pickle.loads(task)
    except Exception as error:
        raise WorkerError(f"cannot load the task ({describe(error)}); install the same packages there") from None


def run_task(task: Task, announce: Callable[[int], None]) -> Reply:
    """Run a task's batches until its time is up. `announce` is called with the position of each before it starts."""
    if not task.supply.carried:
        task.supply.open()
    start, collector = _clock(), Collector()
    for _ in (_joint_batches if task.orders["index"][0] == ALL_ROWS else _batches)(task, collector, announce):
        if _clock() - start > task.seconds:
            break
    return Reply(collector.outcome(), _clock() - start, collector.exhausted_at)


def _clock() -> float:
    return time.perf_counter() - kernel_clock.seconds


def _batches(task: Task, collector: Collector, announce: Callable[[int], None]) -> Iterator[None]:
    """Run the batches in turn, and yield after each so that the caller can stop."""
    groups = [list(group) for _, group in itertools.groupby(task.orders.tolist(), key=lambda order: order[0])]
    # A hypothesis whose first round is over and that shares a task with few others is likely to be back.
    keep = len(groups) <= 8 and groups[0][0][1] > 0
    rows = load(task.supply, [group[0][0] for group in groups], keep)

    def note_on(error: BaseException) -> str:
        if collector.exhausted_at is None and is_exhaustion(error):
            collector.exhausted_at = len(collector.rows)
        return describe(error)

    for group in groups:
        announce(len(collector.rows))
        name, loaded = next(rows)
        stop = len(collector.rows) + len(group)
        state, note = FAILED, ""
        if isinstance(loaded, BaseException):
            note = note_on(loaded)
        elif loaded.hypothesis is None:
            state, note = SKIPPED, loaded.note
        else:
            steps = _simulate(task.method, name, loaded, group, collector)
            try:
                for _ in steps:
                    yield
                    announce(len(collector.rows))
            except (Exception, SystemExit, KeyboardInterrupt) as error:
                note = note_on(error)
        if left := stop - len(collector.rows):
            for order in group[-left:]:
                collector.add_without_tally(order, state, note)
            yield


def _joint_batches(task: Task, collector: Collector, announce: Callable[[int], None]) -> Iterator[None]:
    for order in task.orders.tolist():
        announce(len(collector.rows))
        null, (_, number, _, permutations, _) = task.supply.open().joint, order
        counts = np.zeros(len(null.observed), JOINT)
        counts["statistic"], counts["permutations"] = null.observed, permutations
        counts["hits"] = null.hits(permutations, stream(task.method.seed, "maxt", "joint", number))
        collector.joint = add_joint_counts(collector.joint, counts)
        collector.add_without_tally(order, ACTIVE, "")
        yield


def _simulate(method: Method, name: str, loaded: Loaded, orders: list[tuple], collector: Collector) -> Iterator[None]:
    hypothesis = loaded.hypothesis
    assert hypothesis is not None
    first, escalated, patience = method.route(hypothesis)
    steps = [(each, each.cost(hypothesis)) for each in (first, escalated) if each]
    facts = loaded.facts() if loaded.facts and orders[0][1] == 0 else ()
    fact_values = (*facts, *[math.nan] * (FACT_COUNT - len(facts)))
    error = loaded.approximation.error if loaded.approximation else 0.0
    state = UNRELIABLE if loaded.unreliable else ACTIVE
    for order in orders:
        _, number, is_escalated, samples, limit = order
        # The release that began the run may have chosen another route, with a step more or with smaller batches.
        step = -1 if is_escalated else 0
        if (estimator := after_pilot(hypothesis, steps[step][0])) is not steps[step][0]:
            steps[step] = estimator, estimator.cost(hypothesis)
        cost, costs = steps[step][1], [*((*modelled, each.plain) for each, modelled in steps), _NO_COST]
        profile = float(hypothesis.statistic), int(hypothesis.size), patience, *costs[:2], fact_values, error
        if not estimator.plain:
            samples = cost.smallest if number == 0 else max(samples, cost.smallest)
        tally = _run_batch(estimator, cost, hypothesis, samples, stream(method.seed, name, number), limit)
        note = "; ".join(filter(None, (loaded.note, remark_on(hypothesis))))
        ran = method.name if method.name and estimator is method.strategy else estimator.name
        collector.add(order, state, note, profile, ran, tally)
        yield


def _run_batch(
    estimator: Estimator, cost: Cost, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float
) -> Tally:
    if estimator.plain and min(samples, limit) < 1:
        return Counts.empty()
    if samples > limit and cost.draws_per_sample == 1:
        if limit < cost.smallest:
            return Weights.empty()
        samples = int(limit)
    tally = estimator.run(hypothesis, samples, rng, limit)
    if type(tally) not in TALLIES.values() and (fault := _fault_of(tally, limit)):
        raise ArgumentError(f"estimator {estimator.name} gave {fault}")
    return tally


def _fault_of(tally: object, limit: float) -> str | None:
    """Describe what is wrong with a user's tally, if anything. In the driver the fault would end the whole run."""
    if not isinstance(tally, Tally) or len(tally) != 1:
        return f"a {type(tally).__name__}; return the tally of one batch, as YourTally.of(draws=..., samples=...)"
    if tally.SUMS[:2] != Tally.SUMS or type(tally).summary is Tally.summary:
        return "an incomplete tally; begin its SUMS with 'draws' and 'samples', and give it a summary"
    if not (tally.values < np.inf).all():
        return "a tally with NaN or inf; give numbers, and -inf for the logarithm of nothing"
    if tally["samples"][0] < 1 and limit == np.inf:
        return "a tally of no samples; count them, as in YourTally.of(draws=samples, samples=samples, ...)"
    return None


def describe(error: BaseException) -> str:
    """Word an error as one short line, for the note of a row."""
    if line := shortage(error):
        return line
    text = " ".join(str(error).split()).encode(errors="replace").decode()
    if not isinstance(error, ArgumentError | EstimatorError | InputError):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return text if len(text) <= _LONGEST_NOTE else text[: _LONGEST_NOTE - 3] + "..."


_blas_lock = threading.Lock()
_blas_limits = contextlib.ExitStack()
_running: set[int] = set()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. More would compete with the other workers and change the last digits.

    The limit holds for the whole process, so on a user's worker with several threads the first task to start sets it
    and the last to finish lifts it.
    """
    with _blas_lock:
        if not _running:
            _blas_limits.enter_context(_blas().limit(limits=1))
        _running.add(threading.get_ident())
    try:
        yield
    finally:
        with _blas_lock:
            _running.discard(threading.get_ident())
            if not _running:
                _blas_limits.close()
