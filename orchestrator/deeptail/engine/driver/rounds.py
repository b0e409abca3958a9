"""The loop of a run: plan, cut into batches, run, merge, checkpoint."""

import contextlib
import math
import time
from collections.abc import Callable, Generator

import numpy as np

from deeptail.engine.allocation.base import Phase, Planner
from deeptail.engine.driver import overdue
from deeptail.engine.driver.batches import Round, cut, modelled_seconds
from deeptail.engine.driver.dispatch import Dispatcher, Returned, SchedulerLostError
from deeptail.engine.driver.signals import Stop, Stopped
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import ALL_ROWS, Ledger
from deeptail.engine.progress import Listener, Progress, clock, overdue_text
from deeptail.engine.study import Rows
from deeptail_storage.errors import WriteError
from deeptail_storage.messages import count_of
from deeptail_storage.runs.run_folder import RunFolder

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
    """Runs round after round until the allocator has no more to plan, or the run is asked to stop."""

    def __init__(
        self,
        state: State,
        allocator: Planner,
        inputs: Rows,
        dispatcher: Dispatcher,
        folder: RunFolder,
        durable: bool,
        stop: Stop,
        listener: Listener,
    ) -> None:
        self._state, self._allocator, self._inputs, self._dispatcher = state, allocator, inputs, dispatcher
        self._folder, self._durable, self._stop, self._listener = folder, durable, stop, listener
        state.ledger.twin[:] = inputs.twin
        state.ledger.named[:] = inputs.named
        self._saver = Saver(self._save)
        self._to_retry = state.failures  # those of earlier starts
        self._holds: list[overdue.Hold] = []  # the rounds that the run has gone ahead of, from the first
        self._named: set[str] = set()
        self._clocked = time.monotonic()
        self._shown = self._noted = -math.inf
        self._warn_at = self._clocked + 2 * _QUIET_WAIT

    def run(self) -> str | None:
        """Run to the end and return None, or return the reason for stopping early. Either way, all work is saved."""
        try:
            reason = self._work_and_save()
            if late := self._overdue():
                self._listener.warn(f"the run stops without the overdue {overdue_text(late)}; resuming tries again")
        finally:
            self._dispatcher.withdraw_overdue()
        if self._holds:
            self._state.close_round()
            overdue.show_as_unfinished(self._state.ledger)
        return reason

    def _work_and_save(self) -> str | None:
        try:
            self._resume_work_ahead()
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
            if state.round is None and not self._holds:
                self._saver.new_round |= not state.finished
                state.finished = True
                return None
            state.finished = False
            if reason := self._stop.reason or (self._work(state.round) if state.round else self._wait()):
                return reason
            if self._go_back():
                continue
            assert state.round is not None
            if positions := [late.position for late in self._dispatcher.overdue if late.round is state.round]:
                self._holds.append(overdue.Hold.of(state, positions, self._to_retry))
                self._holds[-1].go_ahead(state)
            if state.round.phase == Phase.RETRYING:  # an earlier start began it
                self._to_retry = self._to_retry[:0]
            state.close_round()
            self._saver.new_round = True

    def _go_back(self) -> bool:
        """Return to the first round that was held for a batch which has now come back, if there is one."""
        for depth, hold in enumerate(self._holds):
            if hold.has_returned:
                hold.go_back(self._state)
                self._to_retry, self._saver.new_batches = hold.to_retry, True
                self._dispatcher.withdraw_overdue([each.round for each in self._holds[: depth + 1]])
                del self._holds[depth:]
                return True
        return False

    def _resume_work_ahead(self) -> None:
        """Restore the work that an earlier start did ahead of a round with overdue batches, if there is any."""
        state = self._state
        saved = overdue.Saved.load(self._folder, state)
        if (ahead := saved.ahead) is None or (ahead.settings, ahead.revisions) != (state.settings, state.revisions):
            return
        state.round = state.round or saved.blank_round
        assert state.round is not None
        if (hold := overdue.Hold.of(state, list(saved.overdue), self._to_retry)).has_returned:
            return
        self._holds = [hold]
        for position in saved.overdue:
            self._dispatcher.run_as_overdue(state.round, position, time.monotonic())
        held_up = state.round.orders["index"][~state.round.finished]
        self._to_retry = ahead.failures[~np.isin(ahead.failures["index"], held_up)]
        state.ledger, state.weight, state.failures, state.round = (
            ahead.ledger,
            ahead.weight,
            ahead.failures,
            ahead.round,
        )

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
                left_out = count_of(int((~fits).sum()), "failed hypothesis", "failed hypotheses")
                self._listener.warn(f"the budget has no room to try {left_out} again; give a larger one")
            orders = orders[fits]
        return Round.of(Phase.RETRYING, orders) if len(orders) else None

    def _work(self, round_: Round) -> str | None:
        ledger = self._state.ledger
        seconds = modelled_seconds(round_.orders, ledger, self._inputs.cost)
        locality = self._inputs.locality[round_.orders["index"]]
        meter = _Meter(round_, ledger, seconds)
        # In the first round most of a family's work is reading its genotypes, which only one task should do.
        family = self._inputs.family if round_.phase == Phase.FIRST else None
        families = None if family is None else family[round_.orders["index"]]
        return self._follow(self._dispatcher.run(round_, seconds, locality, families), meter)

    def _wait(self) -> str | None:
        """Wait for the overdue batches, which are all that is left. Returns any reason for stopping early."""
        self._saver.save_if_new()
        self._listener.warn(
            f"all else is done, and the run waits for {overdue_text(self._overdue())}. To have the others' results "
            "now, stop it with Ctrl-C or SIGTERM"
        )
        hold = self._holds[0]
        meter = _Meter(hold.round, hold.ledger, modelled_seconds(hold.round.orders, hold.ledger, self._inputs.cost))
        return self._follow(self._dispatcher.await_overdue(), meter)

    def _follow(self, steps: Generator[Returned, None, None], meter: "_Meter") -> str | None:
        with contextlib.closing(steps):
            for returned in steps:
                meter.add(returned, self._dispatcher.workers)
                self._saver.new_batches |= returned.modelled > 0
                if any(hold.has_returned for hold in self._holds):
                    break
                if reason := self._stop.reason:
                    return reason
                # Here the workers have their tasks, so they do not wait for the disk.
                self._saver.save_if_due()
                self._report(meter)
        return None

    def _overdue(self) -> dict[str, float]:
        now, names = time.monotonic(), self._inputs.name
        return {
            str(names[late.round.orders["index"][late.position]]): round(now - late.since, 1)
            for late in self._dispatcher.overdue
        }

    def _report(self, meter: "_Meter") -> None:
        now = time.monotonic()
        if now - self._shown < 0.1:
            return
        self._shown = now
        waiting = self._dispatcher.why_waiting()
        if not waiting:
            self._warn_at = now + _QUIET_WAIT
        elif now >= self._warn_at:
            self._listener.warn(f"waiting for workers: {waiting}")
            self._warn_at = now + _REMINDER
        late = self._overdue()
        for name in late:
            if name not in self._named:
                self._named.add(name)
                self._saver.new_batches = True
                self._listener.warn(
                    f"hypothesis {name!r} takes far longer than forecast, and may hang ({clock(late[name])} on one "
                    "batch so far); it runs on, and the others go ahead"
                )
        progress = meter.progress(self._dispatcher.workers, waiting)._replace(overdue=late)
        self._listener.progress(progress)
        if self._durable and now - self._noted > 1:
            self._folder.write_progress(progress._asdict())
            self._noted = now

    def _save(self) -> None:
        now = time.monotonic()
        self._state.seconds += now - self._clocked
        self._clocked = now
        if self._durable:
            if self._holds or self._dispatcher.overdue:
                overdue.save(self._folder, self._state, self._holds, self._overdue())
            else:
                self._state.save(self._folder)


class _Meter:
    """Measures a round's progress. The time left is forecast from the workers' own times, without start-up or waits."""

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
        decay = 0.5 ** (10 * returned.modelled / self._total)
        self._measured = decay * self._measured + returned.measured
        self._recent = decay * self._recent + returned.modelled
        self._elapsed += (now - self._then) * bool(workers)
        self._then = now

    def progress(self, workers: int, waiting: str | None) -> Progress:
        left = max(0.0, self._left - self._returned)
        can_forecast = workers and self._measured > 1 and (self._returned > self._total / 20 or self._elapsed > 60)
        return Progress(
            round=self._number,
            phase=self._round.phase,
            hypotheses=self._hypotheses,
            done=1 - left / self._total,
            seconds_left=left / self._recent * self._measured / workers if can_forecast else None,
            draws=self._earlier_draws + self._round.draws,
            draws_per_second=(self._round.draws - self._first_draws) / self._elapsed if self._elapsed else 0.0,
            workers=workers,
            waiting=waiting,
            overdue={},
        )
