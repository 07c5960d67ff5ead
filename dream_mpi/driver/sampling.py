"""Runs the engine in short slices, and between them reports, saves and checks for a stop."""

from __future__ import annotations

import math
from typing import cast

from dream_mpi.arrays import group, ungroup
from dream_mpi.driver.log import Log
from dream_mpi.driver.progress import ProgressDisplay, add_words, progress_line
from dream_mpi.driver.resume import changes_since, model_edits
from dream_mpi.driver.saving import Saver
from dream_mpi.driver.status import StatusWriter
from dream_mpi.driver.stopwatch import Stopwatch
from dream_mpi.engine.derived_tracker import DerivedTracker
from dream_mpi.engine.executor import Executor
from dream_mpi.engine.feed import AsTheyArrive, Feed, InOrder
from dream_mpi.engine.lookahead import LookAhead, Speculative
from dream_mpi.engine.loop import SLICE_SECONDS, Engine
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.output_tracker import OutputTracker
from dream_mpi.engine.sampler import NOTHING, NumberedSampler, first_ticket
from dream_mpi.engine.stop import Stop
from dream_mpi.engine.tally import Tally
from dream_mpi.errors import DreamError, InputError
from dream_mpi.methods.base import Plan, RunContext
from dream_mpi.methods.cost import compare_times, leaves_most_idle
from dream_mpi.storage.checkpoint import Checkpoint, CheckpointWriter
from dream_mpi.storage.files import WriteError
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.identity import recorded
from dream_mpi.storage.records import Progress, Record
from dream_mpi.text import plural


class Sampling:
    """Joins a method's sampler to the engine and to the checkpoints."""

    record: Record  # of the newest checkpoint, once `is_saved`

    def __init__(
        self, plan: Plan, resumed: Checkpoint | None, executor: Executor, stop: Stop, log: Log
    ) -> None:
        self._plan, self._stop, self._log = plan, stop, log
        folder = OutputFolder(plan.settings.output)
        method, layout = plan.method, plan.problem.layout
        self._sampler = sampler = method.make_sampler(plan)
        first = first_ticket(sampler)
        self._tally = tally = Tally(
            plan.problem, plan.model.key, first, method.expects_nans, log.note, folder.failures
        )
        if isinstance(sampler, NumberedSampler):
            block = (method.stand_in or plan.model).block or 1
            self._feed: Feed = InOrder(sampler, executor, tally, block, plan.problem.returned)
        else:
            self._feed = AsTheyArrive(sampler, tally)
        self._derived = DerivedTracker(sampler, self._feed, plan.derived.taken, plan.model.key)
        self.monitor = method.monitor(plan.settings.sampler.model_dump(), plan.prior.circles)
        writer = CheckpointWriter(folder.checkpoint, resumed, lambda: stop.reason)
        self.history, self.identity = writer.history, plan.identity
        if resumed is not None:
            self._restore(resumed)

        tracker, lost = None, NOTHING
        if plan.problem.stored_shape is not None:
            tracker = OutputTracker(sampler, self._feed, plan.problem.stored_shape)
            if (lost := tracker.recover(self.history)).size:
                log.say(f"Running {plural(lost.size, 'point')} again, for their stored output.")
        self._lookahead, pool = None, executor if isinstance(executor, WorkerPool) else None
        if pool and pool.workers >= plan.useful_ranks and method.looks_ahead(plan):
            self._lookahead = LookAhead(cast(Speculative, sampler), pool, plan.useful_ranks - 1)
            if resumed is not None and tracker is None:
                self._lookahead.restore(ungroup("lookahead", resumed.state))
        self._engine = Engine(
            self._feed, executor, tally, tracker, self._lookahead, lost, self._derived
        )
        self._saver = Saver(plan, writer, tracker, pool, sampler.shared_stream)
        self._status = StatusWriter(folder.status, executor, layout)
        self._stopwatch = Stopwatch(executor, resumed.record if resumed else None)
        self._fixed = {
            "settings": recorded(plan.settings),
            "identity": self.identity,
            "layout": layout.as_record(),
            "model_edits": model_edits(plan, resumed.record) if resumed else [],
            "discrete": [layout.labels[column] for column in plan.prior.space.discrete],
            "periodic": plan.prior.circles.ends(layout.labels),
            "floor": plan.problem.likelihood.floor,
            "observations": plan.problem.observations.count,
            "warnings": method.warnings(plan),
            **method.record_fields(),
        }
        self._saved_results = self._engine.results
        self._warned = self.is_saved = False
        # Until the model has been timed, the opening lines could give no time in seconds.
        self._idle_pool = pool if pool and leaves_most_idle(plan, pool.workers + 1) else None
        self.saved_last = False  # whether an error was followed by a checkpoint

    def _restore(self, checkpoint: Checkpoint) -> None:
        self._sampler.restore(ungroup("sampler", checkpoint.state), self.history.read)
        self._tally.restore(ungroup("tally", checkpoint.state))
        self._derived.restore(ungroup("derived", checkpoint.state), self.history)
        self._plan.method.restore(checkpoint.state)
        self.monitor.restore(ungroup("monitor", checkpoint.state), self.history)
        if not changes_since(checkpoint.record, self._plan):
            # Keep the saved form, by which the model runs of an unfinished stage are found again.
            self.identity = checkpoint.record["identity"] | self.identity

    def run(self, context: RunContext) -> bool:
        """Samples, and says whether that is complete. If it is stopped, it is saved as well."""
        method = self._plan.method
        self._tally.evaluations += method.prepare(context)
        display = ProgressDisplay(method, self._log, self._plan.settings.progress)
        try:
            with self._status.publishing(self._progress()):
                return all(self._work_and_save(display) for _ in method.phases(context))
        finally:
            display.close()
            self._log.flush()

    def _work_and_save(self, display: ProgressDisplay) -> bool:
        while True:
            is_done = self._work(display)
            self.save(hurry=not is_done, idle=is_done)
            if not (is_done and self._engine.is_waiting):  # for outputs that a stuck worker had
                return is_done

    def _work(self, display: ProgressDisplay) -> bool:
        """Advances the engine until the sampler is done or must stop, and says if it is done."""
        seconds = min(SLICE_SECONDS, self._plan.settings.checkpoint.every)
        while not self._stop.reason:
            try:
                if self._engine.advance(seconds):
                    return True
            except DreamError as error:
                # Bad input is found among the first evaluations; once it is corrected, a checkpoint
                # would only be in the way.
                if not isinstance(error, InputError | WriteError):
                    self.save(hurry=True)
                    self.saved_last = True
                raise
            self._gather()
            self._compare_times()
            self._status.progress = progress = self._progress()
            display.show(progress)
            has_begun = progress["started"] != 0 or "support" in progress
            has_news = self._engine.results > self._saved_results and has_begun
            if not self._stop.reason and has_news and self._saver.is_due:
                self.save()
        return False

    def _gather(self) -> None:
        """Takes the new rows of all streams, for the monitor and the next checkpoint."""
        streams = self._sampler.drain() | self._tally.streams.drain()
        streams |= self._derived.streams_for(streams)
        self.monitor.add(streams)
        self._saver.add(streams, self._engine.results)
        while self._sampler.notes:
            self._log.say(self._sampler.notes.pop(0))
        while self._tally.to_log:
            if isinstance(remark := self._tally.to_log.pop(0), str):
                self._log.warn(remark)
            else:
                (self._log.say if remark.by else self._log.note)(remark.describe())
        if self._tally.failed and not self._warned and self._sampler.progress()["generation"]:
            self._warned = True
            self._log.warn("the model fails at some points, which are rejected. See run.log.")
        self._log.flush()

    def _compare_times(self) -> None:
        """Says once what better settings would save, if most ranks are idle."""
        if (pool := self._idle_pool) and math.isfinite(pool.seconds_per_point):
            self._idle_pool = None
            if comparison := compare_times(self._plan, pool.workers + 1, pool.seconds_per_point):
                self._log.say(comparison)

    def _progress(self) -> Progress:
        own, tally = self._sampler.progress(), self._tally
        unused = (self._lookahead or self._feed).unused
        seconds, spent = self._stopwatch.read(tally.model_seconds, unused)
        counts = {"evaluations": tally.evaluations, "failures": dict(tally.failures)}
        costs = {
            "constant": tally.constant,
            "retries": tally.retries,
            "seconds": seconds,
            "time": spent,
        }
        progress = cast(
            Progress, {**self.monitor.figures(own["generation"]), **own, **counts, **costs}
        )
        progress["line"] = progress_line(self._plan.method, progress)
        return progress

    def save(self, hurry: bool = False, idle: bool = False) -> None:
        """Writes a checkpoint. `Saver.save` explains the arguments."""
        plan = self._plan
        with self._stopwatch.writing():
            self._gather()
            self.record, self.is_saved = cast(Record, {**self._fixed, **self._progress()}), True
            self.record["warnings"] = [*self.record["warnings"], *sorted(self._tally.warnings)]
            add_words(plan.method, self.record)
            state = group("sampler", self._sampler.state()) | group("tally", self._tally.state())
            state |= group("derived", self._derived.state())
            state |= group("monitor", self.monitor.state())
            if self._lookahead is not None:
                state |= group("lookahead", self._lookahead.state())
            # Few early states last until a stored draw, and those can be run again, unless the
            # model draws its noise by the block.
            live_too = plan.method.is_near_draws(self.record) or plan.model.block is not None
            lost = self._saver.save(self.record, state | plan.method.state(), live_too, hurry, idle)
        self._engine.run_again(lost)
        self._saved_results = self._engine.results
