"""Tracks on rank 0 which outputs `model.store` needs, and which of them are on disk.

An output is needed once a stored draw is the point that gave it. It is live while that may yet
happen. All others are dropped.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from dream_mpi.arrays import Arrays, Bools, Floats, Ints
from dream_mpi.engine.feed import Feed
from dream_mpi.engine.output_cache import OutputCache
from dream_mpi.engine.sampler import NOTHING, Requests, Sampler
from dream_mpi.models.base import Outcome
from dream_mpi.states import TICKET
from dream_mpi.storage.history import History
from dream_mpi.storage.simulations import SimulationIndex


class OutputTracker:
    """Decides which model outputs are kept, written or computed again."""

    def __init__(self, sampler: Sampler, feed: Feed, shape: tuple[int, ...]) -> None:
        self._sampler, self._feed, self._shape = sampler, feed, shape
        self._stream = sampler.stored_stream
        self.cache = OutputCache(0, shape)
        self.row_bytes = 8 * math.prod(shape) + 150  # with Python's overhead per row
        self.needed: set[int] = set()  # the tickets of needed outputs that are not on disk
        self._written: set[int] = set()  # the tickets of live outputs that are on disk
        self.recomputing: set[int] = set()

    def recover(self, history: History) -> Requests:
        """Returns the points to run again because their output never reached a checkpoint."""
        index = SimulationIndex(history, self._shape)

        def is_lost(tickets: Ints) -> Bools:
            return ~index.has(tickets)

        lost = _points_among(history.blocks(self._stream), is_lost)
        self.needed = set(lost.tickets.tolist())
        lost = _unique(lost.join(_points_among([self._sampler.live_states()], is_lost)))
        self.recomputing = set(lost.tickets.tolist())
        self._written = self._live() - self.recomputing
        return lost

    def give_up(self, tickets: set[int], history: History) -> Requests:
        """Returns the points to run again for outputs that the workers cannot write."""
        states = itertools.chain(history.blocks(self._stream), [self._sampler.live_states()])
        lost = _points_among(states, lambda own: np.isin(own, list(tickets)))
        self.recomputing.update(lost.tickets.tolist())
        return lost

    def intercept(self, outcome: Outcome) -> Outcome:
        """Caches the outputs of a batch, and returns it without the points that were run again."""
        self.cache.add(outcome)
        if not self.recomputing or not (again := self.recomputing & set(outcome.tickets.tolist())):
            return outcome
        self.recomputing -= again
        tickets = outcome.tickets.tolist()
        return outcome.pick([row for row, ticket in enumerate(tickets) if ticket not in again])

    def note(self, streams: Arrays) -> None:
        """Marks as needed the outputs of the newly stored states."""
        if self._stream in streams:
            self.needed |= _tickets(streams[self._stream]) - self._written

    def wanted(self, live_too: bool) -> set[int]:
        """Returns the tickets of the outputs that the next segment should hold."""
        return self.needed | (self._live() - self._written if live_too else set())

    def saved(self, tickets: Ints) -> None:
        """Records that the outputs of these tickets are now on disk."""
        written = set(tickets.tolist())
        self.needed -= written
        self._written = (self._written | written) & self._live()

    def trim(self) -> set[int]:
        """Drops from rank 0's cache what cannot be needed, and returns the tickets to keep."""
        kept = self.wanted(live_too=True) | set(self._feed.unanswered().tickets.tolist())
        self.cache.keep_only(kept)
        return kept

    def _live(self) -> set[int]:
        return _tickets(self._sampler.live_states())


def _tickets(rows: Floats) -> set[int]:
    return set(np.unique(rows[..., TICKET]).astype(np.int64).tolist())


def _points_among(states: Iterable[Floats], is_wanted: Callable[[Ints], Bools]) -> Requests:
    """Returns the points, once each, of those states in some blocks whose tickets are wanted."""
    found = NOTHING
    for rows in states:
        requests = Requests.from_rows(rows.reshape(-1, rows.shape[-1]))
        found = found.join(_unique(requests.pick(is_wanted(requests.tickets))))
    return _unique(found)


def _unique(requests: Requests) -> Requests:
    return requests.pick(np.unique(requests.tickets, return_index=True)[1])
