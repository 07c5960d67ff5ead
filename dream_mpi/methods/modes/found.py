"""Holds the outcome of a search, in a form that is stored with the run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Floats, Ints
from dream_mpi.stats.mixtures.packed import FencedMixture, Proposal
from dream_mpi.storage.history import History

STREAM = "search"
WELL_FITTED = 0.5  # the least acceptance of independent draws from well-fitted modes


class FoundModes(NamedTuple):
    """Lists the modes that a search found, the heaviest first, and says how far it went."""

    points: int  # the size of the broad sample
    runs: int  # all model runs of the search
    rounds: int  # the rounds that those runs took
    is_complete: bool  # False if it had to end while it was still finding modes
    columns: Ints  # of the free parameters, which the parts are over
    log_masses: Floats
    acceptances: Floats  # that independent draws from each part would have
    covered: Floats  # the share of its mass by which each part stays below the posterior
    parts: Sequence[FencedMixture]

    @property
    def proposal(self) -> Proposal | None:
        """Gives the parts, each weighted by its mass, or None if nothing was found."""
        return Proposal(self.parts, softmax(self.log_masses)) if self.parts else None

    @property
    def is_well_fitted(self) -> bool:
        """Says whether the parts follow the posterior so closely that most draws are accepted."""
        return bool(self.parts and softmax(self.log_masses) @ self.acceptances >= WELL_FITTED)

    def pack(self) -> Floats:
        """Returns the content of the stream."""
        head = [self.points, self.runs, self.rounds, self.is_complete]
        head += [len(self.columns), len(self.parts)]
        packed = np.empty(0) if (proposal := self.proposal) is None else proposal.pack()
        figures = self.log_masses, self.acceptances, self.covered
        return np.concatenate((head, self.columns, *figures, packed), dtype=float)

    @classmethod
    def unpack(cls, stream: Floats) -> FoundModes:
        """Reads the content of the stream."""
        points, runs, rounds, is_complete, d, count = stream[:6].astype(int).tolist()
        columns, figures, packed = np.split(stream[6:], (d, d + 3 * count))
        log_masses, acceptances, covered = figures.reshape(3, count)
        parts = Proposal.unpack(packed, d).parts if count else []
        own = columns.astype(np.int64), log_masses, acceptances, covered, parts
        return cls(points, runs, rounds, bool(is_complete), *own)


def stored_search(history: History) -> FoundModes | None:
    """Returns the outcome of a run's search, or None if no search has ended."""
    return FoundModes.unpack(history.read(STREAM)) if history.length(STREAM) else None


def stored_modes(history: History) -> Proposal | None:
    """Returns the modes that a run's search found, or None if it made none or found none."""
    return None if (found := stored_search(history)) is None else found.proposal
