"""Defines what the engine needs from a sampler.

A sampler is a state machine that knows no MPI, file or clock. It hands out points under numbered
tickets, and is told their log-likelihoods.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Arrays, Floats, Ints, Streams
from dream_mpi.states import EXTRAS, TICKET
from dream_mpi.storage.records import SamplerProgress

Guess = tuple[int, bytes]  # a ticket, and a point that may be asked for under it
ReadStream = Callable[[str], NDArray[Any]]


class Requests(NamedTuple):
    """Holds points to evaluate. Tickets count up from 0, and a lower one is more urgent."""

    tickets: Ints
    points: Floats

    @classmethod
    def from_rows(cls, rows: Floats) -> Requests:
        """Returns the tickets and points of some states, which are given one per row."""
        return cls(rows[:, TICKET].astype(np.int64), rows[:, :-EXTRAS])

    @property
    def size(self) -> int:
        return len(self.tickets)

    def join(self, other: Requests) -> Requests:
        """Returns these requests followed by the others."""
        if not (self.size and other.size):
            return self if self.size else other
        tickets = np.concatenate((self.tickets, other.tickets))
        return Requests(tickets, np.concatenate((self.points, other.points)))

    def pick(self, rows: slice | list[int] | NDArray[np.integer | np.bool_]) -> Requests:
        return Requests(self.tickets[rows], self.points[rows])

    def by_urgency(self) -> Requests:
        """Returns the same requests, sorted by rising ticket."""
        order = self.tickets.argsort(kind="stable")
        return Requests(self.tickets[order], self.points.take(order, axis=0))


NOTHING = Requests(np.empty(0, dtype=np.int64), np.empty((0, 0)))


class Sampler(ABC):
    """Defines what a checkpoint needs from a sampler. Both kinds of sampler derive from it.

    What a sampler has produced leaves it as rows of append-only streams. The stream "draws" has
    the posterior, as (draw, chain, state).
    """

    stored_stream = "draws"  # the stream whose states have their model output stored, if any do
    shared_stream: str | None = None  # a large stream, which the workers help to write

    def __init__(self) -> None:
        self.streams = Streams()
        self.notes: list[str] = []  # news for the user, which the driver shows and removes

    @abstractmethod
    def progress(self) -> SamplerProgress:
        """Returns how far the sampler is, in values that JSON can hold."""

    def live_states(self) -> Floats:
        """Returns the evaluated states that may yet be drained into `stored_stream`."""
        return np.empty((0, EXTRAS))

    def drain(self) -> Arrays:
        """Hands over the new rows of each stream."""
        return self.streams.drain()

    @abstractmethod
    def state(self) -> Arrays:
        """Returns all else that is needed to continue. It is valid straight after `drain`."""

    @abstractmethod
    def restore(self, state: Arrays, read: ReadStream) -> None:
        """Continues from a saved state. `read` gives all the drained rows of a stream."""


class AskTellSampler(Sampler):
    """Asks for points, and is told their results in the order in which they arrive."""

    @abstractmethod
    def ask(self) -> Requests:
        """Returns all new points. With none, and none unanswered, the sampler is done."""

    @abstractmethod
    def tell(self, tickets: Ints, values: Floats, outputs: Floats | None = None) -> None:
        """Takes log-likelihoods in any order and grouping, with outputs only where needed."""

    @abstractmethod
    def unanswered(self) -> Requests:
        """Returns what was asked and not yet told, by rising ticket."""


class TicketSequence(NamedTuple):
    """Describes a sequence of simulations, of which number n has the ticket `base` + n."""

    base: int
    done: int
    wanted: float  # about how many more it will take
    limit: int  # no number from here on is needed


class NumberedSampler(Sampler):
    """Numbers independent simulations before they start, and takes their results in that order.

    Keeping the first to finish would favour parameters that simulate quickly.
    """

    stored_stream = "stored"

    @abstractmethod
    def sequences(self) -> list[TicketSequence]:
        """Returns the sequences that need more simulations. With none, the sampler is done."""

    @abstractmethod
    def points(self, base: int, first: int, count: int) -> Floats:
        """Returns `count` points of a sequence, from number `first` on."""

    @abstractmethod
    def take(self, base: int, values: Floats, outputs: Floats | None) -> int:
        """Takes the next results of a sequence, and returns how many of them it needed."""


def first_ticket(sampler: Sampler) -> int:
    """Returns the ticket with which a new sampler begins."""
    sequences = sampler.sequences() if isinstance(sampler, NumberedSampler) else []
    return sequences[0].base if sequences else 0
