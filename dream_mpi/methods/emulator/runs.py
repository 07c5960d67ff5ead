"""Holds the model runs that have been planned, by ticket, with the values of those that are in."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Bools, Floats, Ints
from dream_mpi.states import LOG_LIKELIHOOD, TICKET
from dream_mpi.stats.circular import NO_CIRCLES, Circles

# A row of the stream "planned" is a position and then these columns. LOG_PROPOSAL is NaN for a run
# that only trains the emulator. EMULATED is NaN for a run that no emulator proposed.
LOG_PRIOR, LOG_PROPOSAL, EMULATED = -3, -2, -1
NO_BASIN = -1


class Runs:
    """Holds all runs that the emulator has planned, with one row per ticket.

    Only the first `known` of them may be learned from, whichever others happen to be in.
    """

    def __init__(self, planned: Floats, most_outputs: int = 0, home: Circles = NO_CIRCLES) -> None:
        """Starts from rows of the stream "planned". It holds the last `most_outputs` outputs."""
        self.planned, self._most_outputs = planned, most_outputs
        self.values = np.full(len(planned), np.nan)
        self.basins = np.full(len(planned), NO_BASIN)  # the basin that learns from each run
        self.known = 0
        self.outputs: dict[int, Floats] = {}
        # `planned` keeps to the prior's seams, so that a run's point never changes in its last bit.
        self._home, self._circles, self._positions = home, home, self.as_planned

    def __len__(self) -> int:
        return len(self.planned)

    @property
    def as_planned(self) -> Floats:
        return self.planned[:, :LOG_PRIOR]

    @property
    def positions(self) -> Floats:
        """Gives the positions as the present seams lay them out."""
        return self._positions

    def lay_out(self, circles: Circles) -> None:
        self._circles, self._positions = circles, circles.wrap(self.as_planned)

    @property
    def log_priors(self) -> Floats:
        return self.planned[:, LOG_PRIOR]

    @property
    def heights(self) -> Floats:
        """Returns the unnormalised log posterior of each known run."""
        return np.asarray(self.values + self.log_priors)[: self.known]

    @property
    def log_weights(self) -> Floats:
        """Returns the log weight of each known run, or NaN if it has none."""
        return self.heights - self.planned[: self.known, LOG_PROPOSAL]

    @property
    def is_unguided(self) -> Bools:
        """Marks the known runs that no emulator proposed, such as draws from the prior."""
        return np.isnan(self.planned[: self.known, EMULATED])

    def add(
        self,
        positions: Floats,
        log_priors: Floats,
        basins: Ints | int,
        emulated: Floats | float = np.nan,
        log_proposals: Floats | float = np.nan,
    ) -> None:
        """Plans further runs."""
        further = np.broadcast_arrays(log_priors, log_proposals, emulated)
        self.planned = np.vstack(
            (self.planned, np.column_stack((self._home.wrap(positions), *further)))
        )
        self.lay_out(self._circles)
        self.values = np.append(self.values, np.full(len(positions), np.nan))
        self.basins = np.append(self.basins, np.broadcast_to(basins, len(positions)))

    def cancel_from(self, ticket: int) -> None:
        """Forgets the runs from this ticket on, which must not have been asked for."""
        self.planned, self.values = self.planned[:ticket], self.values[:ticket]
        self.basins = self.basins[:ticket]
        self.lay_out(self._circles)

    def restore(self, planned: Floats, states: Floats, known: int) -> None:
        """Takes the rows of the streams "planned" and "runs"."""
        states = states[states[:, TICKET] < len(planned)]
        self.planned, self.values, self.known = planned, np.full(len(planned), np.nan), known
        self.values[states[:, TICKET].astype(np.int64)] = states[:, LOG_LIKELIHOOD]
        self.lay_out(self._circles)

    def of_basin(self, number: int) -> Ints:
        """Returns the tickets of a basin's known runs."""
        return np.flatnonzero(self.basins[: self.known] == number)

    def best_first(self, tickets: Ints) -> Ints:
        """Sorts known runs by falling log posterior."""
        return tickets[np.argsort(-self.heights[tickets], kind="stable")]

    def with_outputs(self, tickets: Ints) -> Ints:
        """Keeps the tickets that are recent enough for their outputs to be held."""
        return tickets[tickets >= self.known - self._most_outputs]

    def outputs_of(self, tickets: Ints) -> Floats:
        return np.array([self.outputs[ticket].ravel() for ticket in tickets.tolist()])

    def forget_old_outputs(self) -> None:
        first = self.known - self._most_outputs
        self.outputs = {ticket: row for ticket, row in self.outputs.items() if ticket >= first}
