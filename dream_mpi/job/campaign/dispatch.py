"""Rank 0 hands each run to the next team that is free."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from dream_mpi.engine.link import Link, nap
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import STOPPED
from dream_mpi.job.campaign.file import Run
from dream_mpi.job.campaign.member import split
from dream_mpi.job.campaign.messages import Order, Outcome, Tag
from dream_mpi.job.campaign.shares import Team
from dream_mpi.job.campaign.solo import PATIENCE_SECONDS, Solo


class Dispatcher:
    def __init__(self, teams: list[Team], link: Link | None, solo: Solo, stop: Stop) -> None:
        self._link, self._solo, self._stop = link, solo, stop
        self._free = deque(teams)
        self._busy: dict[int, tuple[Team, Run]] = {}  # by the team's first rank
        if link is not None:
            link.send_to_workers(Tag.TEAMS, teams)
            link.flush()
            split(link, teams)

    def make(
        self, runs: Sequence[Run], order: Callable[[Run], Order]
    ) -> Iterator[tuple[Run, Outcome]]:
        """Each run as it ends. After a stop, none is begun."""
        waiting, halted_at, heard = deque(runs), None, time.perf_counter()
        while self._busy or (waiting and not self._stop.reason):
            while waiting and self._free and not self._stop.reason:
                run = waiting.popleft()
                self._start(self._free.popleft(), run, order(run))
            if self._stop.reason and halted_at is None:
                halted_at = time.perf_counter()
                for team, _ in self._busy.values():
                    self._halt(team)
            if (ended := self._poll()) is not None:
                yield ended
                heard = time.perf_counter()
            elif halted_at and time.perf_counter() - halted_at > PATIENCE_SECONDS + 5:
                return
            else:
                nap(time.perf_counter() - heard)

    def _start(self, team: Team, run: Run, order: Order) -> None:
        self._busy[team[0]] = team, run
        if self._link is None or team == (0,):
            self._solo.start(order)
        else:
            for rank in team:
                self._link.send(rank, Tag.ORDER, order)

    def _halt(self, team: Team) -> None:
        if self._link is None or team == (0,):
            self._solo.halt()
        else:
            for rank in team:
                self._link.send(rank, Tag.HALT)

    def _poll(self) -> tuple[Run, Outcome] | None:
        if (outcome := self._solo.poll()) is not None:
            return self._release(0, outcome)
        if self._link is not None:
            self._link.forget_sent()
            while (message := self._link.poll()) is not None:
                rank, tag, body = message
                if tag == Tag.OUTCOME:
                    return self._release(rank, body)
                self._stop.request(body)
        return None

    def _release(self, rank: int, outcome: Outcome) -> tuple[Run, Outcome]:
        team, run = self._busy.pop(rank)
        self._halt(team)  # workers may be deep in evaluations that nobody needs now
        self._free.append(team)
        if outcome.status == STOPPED:
            self._stop.request(outcome.reason or f"a signal to the run {run.name}")
        return run, outcome
