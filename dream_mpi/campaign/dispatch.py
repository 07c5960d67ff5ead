"""Hands each run of a campaign from rank 0 to the next team of ranks that is free."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from dream_mpi.campaign.file import Run
from dream_mpi.campaign.messages import Assignment, CampaignTag, Ending
from dream_mpi.campaign.shares import Team
from dream_mpi.campaign.single_rank import KILL_AFTER_SECONDS, SingleRankRunner
from dream_mpi.campaign.worker import split
from dream_mpi.engine.mpi.channel import Channel
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import STOPPED
from dream_mpi.mpi_waiting import back_off


class Dispatcher:
    """Tracks which team has which run, and starts and halts the runs."""

    def __init__(
        self, teams: list[Team], channel: Channel | None, runner: SingleRankRunner, stop: Stop
    ) -> None:
        self._channel, self._runner, self._stop = channel, runner, stop
        self._free = deque(teams)
        self._busy: dict[int, tuple[Team, Run]] = {}  # by the team's first rank
        if channel is not None:
            channel.send_to_workers(CampaignTag.TEAMS, teams)
            channel.flush()
            split(channel, teams)

    def run_all(
        self, runs: Sequence[Run], assign: Callable[[Run], Assignment]
    ) -> Iterator[tuple[Run, Ending]]:
        """Starts the runs, and yields each as it ends. After a stop, none is begun."""
        waiting, halted_at, heard = deque(runs), None, time.perf_counter()
        while self._busy or (waiting and not self._stop.reason):
            while waiting and self._free and not self._stop.reason:
                run = waiting.popleft()
                self._start(self._free.popleft(), run, assign(run))
            if self._stop.reason and halted_at is None:
                halted_at = time.perf_counter()
                for team, _ in self._busy.values():
                    self._halt(team)
            if (ended := self._poll()) is not None:
                yield ended
                heard = time.perf_counter()
            elif halted_at and time.perf_counter() - halted_at > KILL_AFTER_SECONDS + 5:
                return
            else:
                back_off(time.perf_counter() - heard)

    def _start(self, team: Team, run: Run, assignment: Assignment) -> None:
        self._busy[team[0]] = team, run
        if self._channel is None or team == (0,):
            self._runner.start(assignment)
        else:
            for rank in team:
                self._channel.send(rank, CampaignTag.ASSIGNMENT, assignment)

    def _halt(self, team: Team) -> None:
        if self._channel is None or team == (0,):
            self._runner.halt()
        else:
            for rank in team:
                self._channel.send(rank, CampaignTag.HALT)

    def _poll(self) -> tuple[Run, Ending] | None:
        """Returns a run that has ended, if there is one, and takes note of requests to stop."""
        if (ending := self._runner.poll()) is not None:
            return self._release(0, ending)
        if self._channel is not None:
            self._channel.forget_sent()
            while (message := self._channel.poll()) is not None:
                rank, tag, body = message
                if tag == CampaignTag.ENDING:
                    return self._release(rank, body)
                self._stop.request(body)
        return None

    def _release(self, rank: int, ending: Ending) -> tuple[Run, Ending]:
        """Frees the team whose first rank this is. If its run was stopped, the campaign stops."""
        team, run = self._busy.pop(rank)
        self._halt(team)  # workers may be deep in evaluations that nobody needs now
        self._free.append(team)
        if ending.status == STOPPED:
            self._stop.request(ending.reason or f"a signal to the run {run.name}")
        return run, ending
