"""Carries points from a sampler to an executor, and results back."""

from __future__ import annotations

import time
from typing import NamedTuple, Protocol

from dream_mpi.arrays import Floats
from dream_mpi.engine.keeper import Keeper
from dream_mpi.engine.tally import Tally
from dream_mpi.models.base import Outcome
from dream_mpi.samplers.base import NOTHING, Requests, Sampler


class Running(NamedTuple):
    rank: int
    since: float  # by time.time()
    points: Floats


class Executor(Protocol):
    workers: int
    waited: float  # seconds that rank 0 spent in the model, or asleep

    @property
    def busy(self) -> bool:
        """Whether any batch is outstanding."""

    def dispatch(self, queue: Requests) -> Requests:
        """Takes what it has room for from the front of the queue, and returns the rest."""

    def collect(self, until: float) -> list[Outcome]:
        """Finished batches. Returns none if `until` passes or a stop is asked for first."""

    def longest_running(self) -> Running | None:
        """May be called from another thread."""


class Engine:
    def __init__(
        self,
        sampler: Sampler,
        executor: Executor,
        tally: Tally,
        keeper: Keeper | None = None,
        lost: Requests = NOTHING,
    ) -> None:
        """`lost` are points that `keeper` needs run again."""
        self._sampler, self._executor, self._tally, self._keeper = sampler, executor, tally, keeper
        self._queue = sampler.unanswered().join(lost)
        self.results = 0  # received by this engine

    def advance(self, seconds: float) -> bool:
        """Works for about this long. True once the sampler has nothing more to ask."""
        until = time.perf_counter() + seconds
        self._feed()
        while self._executor.busy:
            outcomes = self._executor.collect(until)
            self._tell(outcomes)
            self._feed()
            if not outcomes or time.perf_counter() >= until:
                break
        return not self._executor.busy

    def _feed(self) -> None:
        self._queue = self._queue.join(self._sampler.ask())
        if self._queue.size:
            self._queue = self._executor.dispatch(self._queue.by_urgency())

    def _tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self.results += len(outcome.tickets)
            if self._keeper is not None:
                outcome = self._keeper.intercept(outcome)
            if self._tally.admit(outcome):
                self._sampler.tell(outcome.tickets, outcome.values)
        self._tally.raise_if_fatal()
