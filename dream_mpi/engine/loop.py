"""Carries points from a sampler to an executor, and results back."""

from __future__ import annotations

import time

from dream_mpi.engine.derived_tracker import DerivedTracker
from dream_mpi.engine.executor import Executor
from dream_mpi.engine.feed import Feed
from dream_mpi.engine.lookahead import LookAhead
from dream_mpi.engine.output_tracker import OutputTracker
from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.engine.tally import Tally
from dream_mpi.models.base import Outcome

SLICE_SECONDS = 0.2  # how long the engine works between checks of the clock and the signals


class Engine:
    """Sends the points that a feed asks for to an executor, and gives the feed the results."""

    def __init__(
        self,
        feed: Feed,
        executor: Executor,
        tally: Tally,
        tracker: OutputTracker | None = None,
        lookahead: LookAhead | None = None,
        lost: Requests = NOTHING,
        derived: DerivedTracker | None = None,
    ) -> None:
        """Queues the feed's unanswered points, and the `lost` ones whose output `tracker` needs."""
        self._feed, self._executor, self._tally = feed, executor, tally
        self._tracker, self._lookahead, self._derived = tracker, lookahead, derived
        self._queue = feed.unanswered().join(lost)
        self._awaited = self._queue.size
        self.results = 0  # the number that this engine has received

    def run_again(self, lost: Requests) -> None:
        """Queues further points whose output the tracker needs."""
        self._queue, self._awaited = self._queue.join(lost), self._awaited + lost.size

    @property
    def is_waiting(self) -> bool:
        return bool(self._awaited)

    def advance(self, seconds: float) -> bool:
        """Works for about this long, and says whether the sampler has nothing more to ask."""
        until = time.perf_counter() + seconds
        self._dispatch()
        while self._awaited:
            outcomes = self._executor.collect(until)
            for outcome in outcomes:
                self.results += len(outcome.tickets)
                self._tell(self._lookahead.route(outcome) if self._lookahead else [outcome])
            if not self._awaited:
                self._tally.end_round()
            self._tally.raise_if_fatal()
            self._dispatch()
            if not outcomes or time.perf_counter() >= until:
                break
        return not self._awaited

    def _dispatch(self) -> None:
        """Queues the new requests, and sends out what fits. Guesses fill the room that is left."""
        while True:
            requests = self._feed.ask()
            self._awaited += requests.size
            requests, ready = self._lookahead.claim(requests) if self._lookahead else (requests, [])
            self._queue = self._queue.join(requests)
            if not ready:
                break
            self._tell(ready)
            self._tally.raise_if_fatal()
        if self._queue.size:
            self._queue = self._executor.dispatch(self._queue.by_urgency())
        if self._lookahead and not self._queue.size and (guesses := self._lookahead.guess()).size:
            self._executor.dispatch(guesses)

    def _tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self._awaited -= len(outcome.tickets)
            if outcome.derived and self._derived is not None:
                self._derived.add(outcome.tickets, outcome.derived)
            if self._tracker is not None:
                outcome = self._tracker.intercept(outcome)
            self._feed.receive(outcome)
