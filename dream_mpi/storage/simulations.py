"""Finds stored simulations again. They are saved once each, by ticket, in any order."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.errors import DreamError
from dream_mpi.states import TICKET
from dream_mpi.storage.history import History
from dream_mpi.storage.names import OUTPUTS, TICKETS
from dream_mpi.storage.segment_list import BLOCK_BYTES


class SimulationIndex:
    """Looks up stored model outputs by ticket."""

    def __init__(self, history: History, shape: tuple[int, ...]) -> None:
        self._shape, self._segments = shape, history.segments
        tickets = history.read(TICKETS).astype(np.int64)
        self._places = tickets.argsort()
        self._tickets = tickets[self._places]

    def has(self, tickets: Ints) -> np.typing.NDArray[np.bool_]:
        """Says for each ticket whether its output is stored."""
        if not len(self._tickets):
            return np.zeros(tickets.shape, dtype=bool)
        return np.asarray(self._tickets[self._find(tickets)] == tickets)

    def fetch(self, tickets: Ints) -> Floats:
        """Returns the outputs of some tickets, in the shape of `tickets` followed by their own."""
        if not self.has(tickets).all():
            raise DreamError("Some stored simulations are missing. Run again to recompute them.")
        outputs = np.empty((*tickets.shape, *self._shape))
        self._segments.take(OUTPUTS, self._places[self._find(tickets)], outputs)
        return outputs

    def outputs_of(self, history: History, stream: str) -> Iterator[Floats]:
        """Yields the outputs of all the states in a stream, in pieces that fit in memory."""
        for block in history.blocks(stream):
            tickets = block[..., TICKET].astype(np.int64)
            step = max(1, BLOCK_BYTES // (8 * tickets[0].size * math.prod(self._shape)))
            for start in range(0, len(tickets), step):
                yield self.fetch(tickets[start : start + step])

    def _find(self, tickets: Ints) -> Ints:
        return np.minimum(np.searchsorted(self._tickets, tickets), len(self._tickets) - 1)
