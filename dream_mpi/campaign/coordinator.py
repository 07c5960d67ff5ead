"""Takes a campaign from its file to its table, on rank 0 or in the only process."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass

from dream_mpi import __version__
from dream_mpi.campaign.dispatch import Dispatcher
from dream_mpi.campaign.file import Campaign, Run, read_campaign
from dream_mpi.campaign.messages import Assignment, Ending
from dream_mpi.campaign.shares import Team, find_share, form_teams
from dream_mpi.campaign.single_rank import SingleRankRunner
from dream_mpi.campaign.state import in_one_line, move_aside, read_state, record_error
from dream_mpi.campaign.table import CSV, write_table
from dream_mpi.driver.deadline import Allocation, find_deadlines
from dream_mpi.driver.log import Log
from dream_mpi.engine.mpi.channel import Channel
from dream_mpi.engine.stop import Stop, describe_stop
from dream_mpi.errors import BAD_INPUT, FINISHED, STOPPED, DreamError, InputError
from dream_mpi.storage.records import Summary
from dream_mpi.text import duration, plural

# The least time between two writes of the table. Writing also gets at most a twentieth of the time.
TABLE_SECONDS = 10.0
# The order in which runs are begun.
# A finished run is only checked against its settings, which may ask for more by now.
_STATUS_ORDER = ("stopped", "waiting", "running", "failed", "finished")


@dataclass(frozen=True)
class CampaignRequest:
    """Holds the path of a campaign file, and the options of the command."""

    path: str
    task: int | None
    tasks: int | None
    fresh: bool
    accept_model_change: bool
    quiet: bool
    started: float


class CampaignCoordinator:
    """Hands out this task's share of the runs, reports how each ends and writes the table."""

    def __init__(
        self,
        request: CampaignRequest,
        channel: Channel | None,
        runner: SingleRankRunner,
        stop: Stop,
    ) -> None:
        self._request, self._channel, self._runner, self._stop = request, channel, runner, stop
        self._log = Log(request.quiet)
        self._campaign: Campaign = read_campaign(request.path)
        self._share = find_share(request.task, request.tasks, self._campaign.output / "array.json")
        self._runs = self._campaign.runs[self._share.task :: self._share.tasks]
        self._endings: list[Ending] = []
        self._first_with: dict[str, str] = {}  # for each error, the run that it was shown for
        self._next_table = 0.0

    def run(self) -> int:
        """Makes the runs and returns the exit status, or raises if some failed and none stopped."""
        request, campaign, runs = self._request, self._campaign, self._runs
        if request.fresh and sum(move_aside(run, campaign.output / "previous") for run in runs):
            self._log.say(f"Moved the old runs into {campaign.output / 'previous'}.")
        try:
            self._write_table()
        except DreamError as error:
            raise InputError(str(error)) from None
        queue = [run for run in runs if not run.mistake]
        before = {run.name: read_state(run) for run in queue}
        queue.sort(key=lambda run: _STATUS_ORDER.index(before[run.name].status))
        unfinished = sum(state.status != "finished" for state in before.values())
        ranks = self._channel.size if self._channel else 1
        teams = form_teams(ranks, unfinished or len(queue) or 1, campaign.ranks)
        self._introduce(len(queue) - unfinished, ranks, teams)
        for run in runs:
            if run.mistake:
                self._record(run, Ending(BAD_INPUT, run.mistake))

        walltime = min((run.walltime for run in runs if run.walltime is not None), default=None)
        allocation = Allocation.find(campaign.output)
        self._stop.set_deadlines(find_deadlines(walltime, allocation, request.started))

        def assign(run: Run) -> Assignment:
            followed = allocation.for_others() if allocation else None
            return Assignment(run.tables, request.accept_model_change, followed)

        dispatcher = Dispatcher(teams, self._channel, self._runner, self._stop)
        for run, ending in dispatcher.run_all(queue, assign):
            self._record(run, ending, before[run.name].summary)
            if time.monotonic() > self._next_table and not self._stop.reason:
                try:
                    self._write_table()
                except DreamError as error:
                    self._log.warn(str(error))
        self._stop.set_deadlines(())
        if allocation is not None:
            allocation.close()
        return self._conclude()

    def _introduce(self, finished: int, ranks: int, teams: list[Team]) -> None:
        (task, tasks), what = self._share, plural(len(self._campaign.runs), "run")
        if tasks > 1:
            what += f", of which task {task} of {tasks} takes {len(self._runs):,}"
        largest = max(map(len, teams))
        how = f", in {plural(len(teams), 'team')} of up to {largest}" if largest > 1 else ""
        self._log.say(
            f"dream_mpi {__version__}: a campaign of {what}; {finished:,} already finished; "
            f"{plural(ranks, 'rank')}{how}."
        )

    def _record(self, run: Run, ending: Ending, earlier: Summary | None = None) -> None:
        """Notes and prints how a run ended. `earlier` is its summary from before the campaign."""
        self._endings.append(ending)
        failed = ending.status not in (FINISHED, STOPPED)
        record_error(run, ending.reason if failed else None)
        start = f"[{len(self._endings)}/{len(self._runs)}] {run.name}"
        if failed:
            first = self._first_with.setdefault(ending.reason, run.name)
            same = f"the same error as in {first}."
            why = in_one_line(ending.reason) if first == run.name else same
            self._log.warn(f"{start} failed: {why}")
        elif ending.status == STOPPED:
            self._log.say(f"{start} stopped.")
        elif (summary := read_state(run).summary) and summary != earlier:
            verdict = "converged" if summary["converged"] else "NOT CONVERGED"
            self._log.say(f"{start} finished in {duration(summary['seconds'])}, {verdict}.")

    def _write_table(self) -> None:
        began = time.monotonic()
        try:
            write_table(self._campaign)
        finally:
            self._next_table = began + max(TABLE_SECONDS, 20 * (time.monotonic() - began))

    def _conclude(self) -> int:
        """Writes the final table, prints the counts, and returns the exit status or raises."""
        states = write_table(self._campaign, settle=True)
        counts = Counter(state.status for state in states)
        tally = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        summaries = [state.summary for state in states if state.status == "finished"]
        if doubtful := sum(not summary["converged"] for summary in summaries if summary):
            tally += f"; {doubtful:,} of the finished runs did NOT CONVERGE"
        self._log.say(f"Runs: {tally}. The table is {self._campaign.output / CSV}.")

        statuses = [ending.status for ending in self._endings]
        if STOPPED in statuses or len(statuses) < len(self._runs):
            self._log.say(describe_stop(self._stop.reason))
            return STOPPED
        if not (failed := len(statuses) - statuses.count(FINISHED)):
            return FINISHED
        error = InputError if set(statuses) == {BAD_INPUT} else DreamError
        raise error(
            f"{failed:,} of {plural(len(statuses), 'run')} failed. The file error.txt in each "
            "run's folder says why. Fix the cause, and run the same command to try again."
        )
