"""Takes a run from its run file to its result, on rank 0 or in the only process."""

from __future__ import annotations

import json
import tempfile
from contextlib import ExitStack, nullcontext
from pathlib import Path

from dream_mpi import __version__
from dream_mpi.driver import finish, planning, resume, saving
from dream_mpi.driver.deadline import find_deadlines
from dream_mpi.driver.evidence import estimate_evidence
from dream_mpi.driver.log import Log
from dream_mpi.driver.prediction import make_prediction
from dream_mpi.driver.request import RunRequest
from dream_mpi.driver.sampling import Sampling
from dream_mpi.driver.stages import StageRunner
from dream_mpi.engine.mpi.control import WorkerControl
from dream_mpi.engine.mpi.cores import CoreUse, core_warnings
from dream_mpi.engine.mpi.deadlock import DeadlockWatch
from dream_mpi.engine.mpi.distributed import DistributedObjects
from dream_mpi.engine.mpi.pool import WorkerPool
from dream_mpi.engine.mpi.stragglers import Stragglers
from dream_mpi.engine.mpi.worker import Setup
from dream_mpi.engine.serial import SerialExecutor
from dream_mpi.engine.stop import Stop, Stopped, describe_stop
from dream_mpi.engine.tally import ModelAbort
from dream_mpi.errors import DreamError, InputError
from dream_mpi.methods.base import Plan, RunContext
from dream_mpi.methods.cost import rank_warning
from dream_mpi.models.base import Model
from dream_mpi.models.evaluator import Evaluator
from dream_mpi.models.teams.placement import describe_teams
from dream_mpi.results.result import Result
from dream_mpi.storage.checkpoint import Checkpoint
from dream_mpi.storage.files import to_json
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.records import Summary
from dream_mpi.text import plural


class Coordinator:
    """Takes one run through all its steps. `control` is None if there are no other ranks."""

    def __init__(self, request: RunRequest, control: WorkerControl | None, stop: Stop) -> None:
        self._request, self._control, self._stop = request, control, stop
        self._log = Log(request.quiet)

    def run(self) -> Result:
        """Makes or resumes the run. An error for the user also goes into run.log."""
        with ExitStack() as stack:
            try:
                with self._request.naming_source():
                    return self._run(stack)
            except DreamError as error:
                self._log.note(f"Error: {error}")
                self._log.flush()
                raise

    def _run(self, stack: ExitStack) -> Result:
        request, log = self._request, self._log
        settings = planning.read_settings(request)
        if request.temporary:
            output = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="dream_mpi-", ignore_cleanup_errors=True)
            )
            settings = settings.replace(output=output)
        folder = OutputFolder(settings.output)

        # Nothing is written until the settings, the model and the checkpoint are known to fit.
        old = None if request.fresh else resume.find_checkpoint(folder, with_history=False)
        if request.adds_evidence and old is None:
            raise InputError(
                f"{folder.path} holds no checkpoint. Do the run first, or add an [evidence] table "
                "to the run file and run that."
            )
        watch = DeadlockWatch(settings.model, request.live, 0)
        with watch.watching() if self._control else nullcontext():
            saved = old.record if old else None
            plan = stack.enter_context(planning.planned(request, settings, saved))
        if old is not None:
            resume.check_resume(plan, old.record, request.accept_model_change)
            if (summary := resume.finished_summary(plan, folder, old.record)) is not None:
                log.say(str(result := Result(folder.path, summary)))
                more = f"{plan.method.how_to_extend}Use --fresh to start again."
                log.say(f"The run in {folder.path} is already finished. {more}")
                return result
        self._set_up_workers(plan, stack)

        stack.enter_context(folder.locked())
        if request.fresh and (aside := folder.move_aside()):
            log.say(f"Moved the old output to {aside}.")
        # Read again under the lock, since another run may have written meanwhile.
        resumed = None if request.fresh else resume.find_checkpoint(folder, with_history=True)
        if resumed is not None:
            resume.check_resume(plan, resumed.record, request.accept_model_change)
        log.attach(folder.log)
        self._introduce(plan, resumed)
        if kept := folder.keep_finished_result(plan.method.grows_by):
            log.say(f"The earlier result is kept in {kept}.")
        result = self._sample(plan, folder, resumed)
        if request.temporary:
            result._detach()
        return result

    def _set_up_workers(self, plan: Plan, stack: ExitStack) -> None:
        """Sets the deadlines, and has the workers load the model if there are any."""
        walltime, started = plan.settings.checkpoint.walltime, self._request.started
        if allocation := self._request.allocation(Path(plan.settings.output)):
            stack.callback(allocation.close)
        self._stop.set_deadlines(find_deadlines(walltime, allocation, started))
        if self._control is not None:
            if plan.model.remote is not None:
                plan.model.remote.close()  # it was loaded here only to be checked
            hold_below, model = saving.hold_below(plan), plan.model.described()
            deadlines = find_deadlines(walltime, allocation and allocation.for_others(), started)
            setup = Setup(plan.problem, plan.seed, deadlines, hold_below, model)
            self._control.set_up(setup, self._stop)

    def _introduce(self, plan: Plan, resumed: Checkpoint | None) -> None:
        """Prints the opening lines of a run: its size, its warnings and where it resumes."""
        log, ranks = self._log, self._control.channel.size if self._control else 1
        where = f"seed {plan.seed}, {plural(ranks, 'rank')}"
        log.say(f"dream_mpi {__version__}: {plan.describe()}, {where}.")
        if self._control is not None and self._control.teams:
            log.say(describe_teams(list(self._control.teams.values())))
        for note in plan.problem.observations.notes:
            log.say(note)
        log.warn(*planning.input_warnings(plan), *rank_warning(plan, ranks))
        if self._control is not None:
            log.warn(*core_warnings([CoreUse.here(), *self._control.cores.values()]))
        if resumed is not None:
            if resume.changes_since(resumed.record, plan):
                log.warn("continuing with an edited model, as asked. The result records this.")
            log.warn(*resumed.warnings)
            log.say(f"Resuming from {plan.method.position(resumed.record)}.")

    def _make_pool(self, plan: Plan, control: WorkerControl) -> WorkerPool:
        hosts = control.hosts
        stragglers = Stragglers(plan.settings.model, hosts, self._log.warn)
        for rank in range(1, control.channel.size) if not self._stop.reason else ():
            if rank not in hosts:
                stragglers.mark(rank, control.waited)
        control.stuck = stragglers.stuck
        return WorkerPool(control.channel, plan.model, self._stop, control.evaluating, stragglers)

    def _sample(self, plan: Plan, folder: OutputFolder, resumed: Checkpoint | None) -> Result:
        """Samples, runs the later stages and writes the result, or saves the run on a stop."""
        stop, control, method = self._stop, self._control, plan.method

        def serial(model: Model) -> SerialExecutor:
            return SerialExecutor(Evaluator(model, plan.problem, plan.seed), stop)

        def stopped() -> Summary:
            if not sampling.is_saved:  # it ended in a stage before sampling
                sampling.save(hurry=True)
            moments = sampling.monitor.draws
            return finish.write_stopped(folder, method, sampling.record, sampling.history, moments)

        def has_summary() -> bool:
            # A stage that was added to a finished run leaves that run's result as it is.
            return sampling.is_saved and bool(
                folder.current_summary(sampling.record["evaluations"])
            )

        def rescue() -> None:
            sampling.save(hurry=True)
            self._conclude(folder, stopped())

        def lift_deadline() -> None:
            # An analysis cannot be made in parts, so a job that has only that left must finish it.
            if resumed and resumed.record["evaluations"] == sampling.record["evaluations"]:
                stop.set_deadlines(())

        pool = self._make_pool(plan, control) if control else None
        executor = pool or serial(plan.model)
        for_sampling = serial(method.stand_in) if method.stand_in else executor
        sampling = Sampling(plan, resumed, for_sampling, stop, self._log)
        stages = StageRunner(plan, sampling.identity, folder, executor, stop, self._log)
        distributed = DistributedObjects(plan.prior, pool, stop)
        context = RunContext(plan, sampling.history, stages.evaluate, pool, distributed)
        try:
            alone = control is None and self._request.own_process
            with stop.rescued_by(rescue) if alone else nullcontext():
                if complete := sampling.run(context):
                    if not (plan.prediction or plan.evidence):
                        lift_deadline()
                    posterior = method.final_posterior(context, sampling.record)
                    prediction = make_prediction(stages, posterior)
                    evidence = estimate_evidence(stages, posterior)
        except Stopped:
            complete = False
        except DreamError as error:
            if sampling.saved_last or (isinstance(error, ModelAbort) and not has_summary()):
                stopped()
            raise
        finally:
            if control is not None:
                control.halt()
        summary = None
        if complete:
            if control and pool:  # for the last guesses to end; an abort would end a user's script
                control.grace += pool.seconds_to_fall_idle(2 if self._request.own_process else 20)
            lift_deadline()
            arguments = folder, plan, sampling.record, posterior, prediction, evidence
            summary = stop.unless_stopped(finish.write_finished, *arguments)
        return self._conclude(folder, summary or stopped())

    def _conclude(self, folder: OutputFolder, summary: Summary) -> Result:
        """Prints the summary and the closing line, and returns the result."""
        result = Result(folder.path, json.loads(to_json(summary)))
        self._log.say(f"\n{result}")
        if result.status != "finished":
            self._log.say(describe_stop(self._stop.reason, not self._request.temporary))
        elif not self._request.temporary and summary["draws"]:
            self._log.say(f"The draws are in {folder.result}.")
        return result
