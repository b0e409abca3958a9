"""The loop of a run: plan, cut into batches, run, merge, checkpoint."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping

import numpy as np

from deeptail.allocation.base import Phase, Planner
from deeptail.driver.batches import Round, cut, modelled_seconds
from deeptail.driver.dispatch import Dispatcher, Returned, SchedulerLostError
from deeptail.driver.signals import Stop, Stopped
from deeptail.driver.state import State
from deeptail.ledger import ALL_ROWS, Ledger
from deeptail.progress import Listener, Progress
from deeptail.storage.errors import WriteError
from deeptail.storage.readers.wording import counted
from deeptail.storage.run_folder import RunFolder

# The time between checkpoints is at least this many times what one takes, unless that would risk _MOST_AT_RISK.
_WORK_PER_SAVE = 40
_MOST_AT_RISK = 45.0
# Seconds without workers before the run says so, and until it says so again.
_QUIET_WAIT, _REMINDER = 5.0, 600.0


class Saver:
    """Decides when to write a checkpoint. No result depends on that."""

    def __init__(self, save: Callable[[], None]) -> None:
        self._save = save
        self._began = self._saved = time.monotonic()
        self._cost = 0.0
        self.new_batches = self.new_round = False

    def save_if_due(self) -> None:
        now = time.monotonic()
        # Within a round, a young run saves every 2 s and an old one every 30 s.
        pause = 0.0 if self.new_round else min(30.0, max(2.0, (now - self._began) / 10))
        if now - self._saved >= max(pause, min(_MOST_AT_RISK, _WORK_PER_SAVE * self._cost)):
            self.save_if_new()

    def save_if_new(self) -> None:
        if self.new_batches or self.new_round:
            start = time.monotonic()
            self._save()
            self._saved = time.monotonic()
            self._cost = self._saved - start
            self.new_batches = self.new_round = False


class Rounds:
    def __init__(
        self,
        state: State,
        allocator: Planner,
        inputs: Mapping[str, np.ndarray],
        dispatcher: Dispatcher,
        folder: RunFolder,
        durable: bool,
        stop: Stop,
        listener: Listener,
    ) -> None:
        self._state, self._allocator, self._inputs, self._dispatcher = state, allocator, inputs, dispatcher
        self._folder, self._durable, self._stop, self._listener = folder, durable, stop, listener
        state.ledger.twin[:] = inputs.get("twin", -1)
        state.ledger.named[:] = inputs.get("named", False)
        self._saver = Saver(self._save)
        self._to_retry = state.failures  # those of earlier starts
        self._clocked = time.monotonic()
        self._shown = self._noted = -math.inf
        self._complain_at = self._clocked + 2 * _QUIET_WAIT

    def run(self) -> str | None:
        """Work until the run is finished, or give the reason for stopping early. Either way, all is saved."""
        try:
            reason = self._loop()
        except SchedulerLostError:
            # SLURM signals the scheduler along with the driver.
            reason = self._stop.reason or "lost the scheduler"
        except Stopped:
            reason = self._stop.reason
        except WriteError:
            raise
        except Exception:
            self._saver.save_if_new()
            raise
        self._saver.save_if_new()
        return reason

    def _loop(self) -> str | None:
        state = self._state
        while True:
            if state.round is None:
                with self._stop.at_once():
                    state.round = self._retry() or self._plan()
            if state.round is None:
                self._saver.new_round |= not state.finished
                state.finished = True
                return None
            state.finished = False
            if reason := self._stop.reason or self._work(state.round):
                return reason
            if state.round.phase == Phase.RETRYING:  # an earlier start began it
                self._to_retry = self._to_retry[:0]
            state.close_round()
            self._saver.new_round = True

    def _plan(self) -> Round | None:
        state = self._state
        plan = self._allocator.plan(state.ledger, state.settings)
        if plan is None:
            return None
        if plan.phase != Phase.JOINT:
            state.weight = np.zeros(len(state.ledger), np.float32)
            state.weight[plan.index] = plan.weight
        return Round.of(plan.phase, cut(plan, state.ledger))

    def _retry(self) -> Round | None:
        """Run the batches that had failed before this start, as far as the budget has room for them."""
        orders, self._to_retry = self._to_retry, self._to_retry[:0]
        if (budget := self._state.settings.budget) is not None:
            orders = orders.copy()
            orders["limit"] = np.where(np.isfinite(orders["limit"]), orders["limit"], orders["samples"])
            fits = np.cumsum(orders["limit"]) <= budget - self._state.ledger.spent
            if not fits.all():
                left_out = counted(int((~fits).sum()), "failed hypothesis", "failed hypotheses")
                self._listener.warn(f"the budget has no room to try {left_out} again; give a larger one")
            orders = orders[fits]
        return Round.of(Phase.RETRYING, orders) if len(orders) else None

    def _work(self, round_: Round) -> str | None:
        ledger = self._state.ledger
        seconds = modelled_seconds(round_.orders, ledger, self._inputs["cost"])
        locality = self._inputs["locality"][round_.orders["index"]]
        meter = _Meter(round_, ledger, seconds)
        # In the first round most of a family's work is reading its genotypes, which only one task should do.
        is_shared = round_.phase == Phase.FIRST and "family" in self._inputs
        families = self._inputs["family"][round_.orders["index"]] if is_shared else None
        with contextlib.closing(self._dispatcher.run(round_, seconds, locality, families)) as steps:
            for returned in steps:
                meter.add(returned, self._dispatcher.workers)
                self._saver.new_batches |= returned.modelled > 0
                if reason := self._stop.reason:
                    return reason
                # Here the workers have their tasks, so they do not wait for the disk.
                self._saver.save_if_due()
                self._report(meter)
        return None

    def _report(self, meter: "_Meter") -> None:
        now = time.monotonic()
        if now - self._shown < 0.1:
            return
        self._shown = now
        waiting = self._dispatcher.why_waiting()
        if not waiting:
            self._complain_at = now + _QUIET_WAIT
        elif now >= self._complain_at:
            self._listener.warn(f"waiting for workers: {waiting}")
            self._complain_at = now + _REMINDER
        progress = meter.progress(self._dispatcher.workers, waiting)
        self._listener.progress(progress)
        if self._durable and now - self._noted > 1:
            self._folder.write_progress(progress._asdict())
            self._noted = now

    def _save(self) -> None:
        now = time.monotonic()
        self._state.seconds += now - self._clocked
        self._clocked = now
        if self._durable:
            self._state.save(self._folder)


class _Meter:
    """A round's progress. The pace is that of the work on the workers, so no start or wait counts towards it."""

    def __init__(self, round_: Round, ledger: Ledger, seconds: np.ndarray) -> None:
        self._round, self._number, self._earlier_draws = round_, ledger.round + 1, ledger.spent
        self._hypotheses = int(np.count_nonzero(np.diff(round_.orders["index"], prepend=ALL_ROWS))) or ledger.tests
        self._total = float(seconds.sum())
        self._left = float(seconds[~round_.finished].sum())
        self._first_draws = round_.draws
        self._returned = self._elapsed = self._measured = self._recent = 0.0
        self._then = time.monotonic()

    def add(self, returned: Returned, workers: int) -> None:
        now = time.monotonic()
        self._returned += returned.modelled
        # A round's first batches are its longest, and unlike the rest, so each tenth of it halves what went before.
        fading = 0.5 ** (10 * returned.modelled / self._total)
        self._measured = fading * self._measured + returned.measured
        self._recent = fading * self._recent + returned.modelled
        self._elapsed += (now - self._then) * bool(workers)
        self._then = now

    def progress(self, workers: int, waiting: str | None) -> Progress:
        left = max(0.0, self._left - self._returned)
        has_pace = workers and self._measured > 1 and (self._returned > self._total / 20 or self._elapsed > 60)
        return Progress(
            round=self._number,
            phase=self._round.phase,
            hypotheses=self._hypotheses,
            done=1 - left / self._total,
            seconds_left=left / self._recent * self._measured / workers if has_pace else None,
            draws=self._earlier_draws + self._round.draws,
            draws_per_second=(self._round.draws - self._first_draws) / self._elapsed if self._elapsed else 0.0,
            workers=workers,
            waiting=waiting,
        )
