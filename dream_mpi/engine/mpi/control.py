"""Begins and ends a job on rank 0, by setting the workers up and letting them go."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any, NoReturn

from dream_mpi.engine.mpi.channel import Channel, Message, Tag
from dream_mpi.engine.mpi.cores import CoreUse
from dream_mpi.engine.mpi.stragglers import TIMES_USUAL
from dream_mpi.engine.mpi.worker import Setup
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import SettingError
from dream_mpi.models.isolation.processes import ENDING_SECONDS
from dream_mpi.models.teams.placement import ModelTeam, assign_teams
from dream_mpi.mpi_waiting import back_off

GRACE_SECONDS = 3.0  # after so long without an answer from any worker, the rest count as stuck
LOADING_SECONDS = 30.0  # the least wait for a worker that is slower to load the model than most
SILENCE = 0  # the tag that stands for no message


class WorkerControl:
    """Sets up, halts and dismisses the workers of one run."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._at_work = set(range(1, channel.size))
        self._halted_at: float | None = None
        self.grace = GRACE_SECONDS
        self.teams: dict[int, ModelTeam] = {}  # by the ranks of their leaders
        self.evaluating = list(range(1, channel.size))  # the ranks that take points
        self.cores: dict[int, CoreUse] = {}  # of the workers that are ready
        self.stuck: set[int] = set()  # the ranks that the end of the job does not wait for
        self.waited = 0.0  # seconds, for the answers to the last question

    @property
    def hosts(self) -> dict[int, str]:
        """Returns the node of each worker that is ready, by rank."""
        return {rank: own.host for rank, own in self.cores.items()}

    def set_up(self, setup: Setup, stop: Stop) -> None:
        """Sends the setup, and waits until all workers have the model or a stop is asked for."""
        if (size := setup.problem.model.ranks) is not None:
            if size >= self.channel.size:
                raise SettingError(
                    "model.ranks",
                    f"is {size}, and rank 0 joins no team, so the job needs at least {size + 1} "
                    f"ranks. It has only {self.channel.size}. Start it with more ranks.",
                )
            self.grace += ENDING_SECONDS
            self.teams = assign_teams(self._ask(Tag.LOCATION, None, Tag.LOCATION, stop), size)
            self.evaluating = list(self.teams) or self.evaluating  # none is known after a stop
        self.cores = self._ask(Tag.SETUP, setup._replace(teams=self.teams), Tag.READY, stop)

    def _ask(self, tag: int, question: object, answer: int, stop: Stop) -> dict[int, Any]:
        """Sends a message to all workers, and returns their answers until a stop is asked for.

        Once half have answered, it waits only so long for the others.
        """
        self.channel.send_to_workers(tag, question)
        answers, started, patience = {}, time.perf_counter(), math.inf
        for rank, kind, body in self._messages():
            self.waited = time.perf_counter() - started
            if kind == Tag.ERROR:
                raise body
            if kind == Tag.STOP:
                stop.request(body)
            elif kind == answer:
                answers[rank] = body
                if 2 * len(answers) >= len(self._at_work):
                    patience = max(LOADING_SECONDS, TIMES_USUAL * self.waited)
            if stop.reason or len(answers) == len(self._at_work) or self.waited > patience:
                break
        return answers

    def halt(self) -> None:
        """Tells the workers to begin nothing more."""
        if self._halted_at is None:
            self._halted_at = time.perf_counter()
            self.channel.send_to_workers(Tag.HALT)

    def dismiss(self, ending: object) -> bool:
        """Sends the job's result or error to all workers, or returns False if some are stuck."""
        self.halt()
        assert self._halted_at is not None
        last_heard = self._halted_at
        for rank, tag, _ in self._messages():
            if tag == Tag.HALTED:
                self._at_work.discard(rank)
                last_heard = time.perf_counter()
            if not self._at_work:
                break
            is_hopeless = self._at_work <= self.stuck and self.grace < math.inf
            grace = GRACE_SECONDS if is_hopeless else self.grace
            if tag == SILENCE and time.perf_counter() - last_heard > grace:
                return False
        self.channel.send_to_workers(Tag.END, ending)
        self.channel.close()
        return True

    def abort(self, status: int) -> NoReturn:
        """Ends the job after `dismiss` has failed, and names the workers that did not halt."""
        self.channel.abort_for_stuck(self._at_work, self.hosts, status)

    def _messages(self) -> Iterator[Message]:
        """Yields messages without end, and one with the tag SILENCE whenever none has come."""
        started = time.perf_counter()
        while True:
            if (message := self.channel.poll()) is None:
                back_off(time.perf_counter() - started)
                message = self.channel.poll()
            yield message or (0, SILENCE, None)
