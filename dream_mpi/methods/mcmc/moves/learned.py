"""Lays out the tables of the learned moves, and decides the share of steps that each gets."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints
from dream_mpi.problem.space import Space
from dream_mpi.stats.mixtures.packed import Proposal, from_single_layout

# 0 stands for an independent draw; the rest are the sizes of local steps.
STEPS = np.array([0.0, 1.0, 0.7, 0.45, 0.28, 0.16, 0.08, 0.03])
MIXTURE, UNIT_JUMP, PROBE, SHARES = 0, 1, 2, slice(3, None)  # the columns of a row of `shares`

# The least shares of the steps. They are above 0, as a mean distance does not show a stuck chain.
JUMP_FLOOR, INDEPENDENT_FLOOR, LOCAL_FLOOR = 0.06, 0.03, 0.09
DISTANCE_POWER = 3  # the power of the distance that a move's share follows
LARGEST_SQUARE = 9.0  # the most that one dimension adds to a squared distance, in spreads


def move_tables(epochs: int, unit_jump: float, mixture_size: int) -> Arrays:
    """Returns the tables of the learned moves for native/bind.c, with no mixture in use."""
    shares = np.zeros((epochs, SHARES.start + len(STEPS)))
    shares[:, MIXTURE], shares[:, UNIT_JUMP] = -1, unit_jump
    return {"shares": shares, "steps": STEPS, "mixtures": np.zeros((2, mixture_size))}


class ProposalSlots:
    """Keeps two packed proposals in the table `mixtures`, of which most is usually unused."""

    def __init__(self, table: Floats) -> None:
        self._table, self._used = table, 0

    def put(self, slot: int, proposal: Proposal) -> None:
        packed = proposal.pack()
        self._table[slot, : len(packed)], self._used = packed, max(self._used, len(packed))

    def get(self, slot: int, dimensions: int) -> Proposal:
        return Proposal.unpack(self._table[slot], dimensions)

    def state(self) -> Arrays:
        return {"proposals": self._table[:, : self._used]}

    def restore(self, state: Arrays) -> None:
        saved = (
            state["proposals"] if "proposals" in state else from_single_layout(state["mixtures"])
        )
        self._used = saved.shape[1]
        self._table[:, : self._used] = saved


def jump_floor(space: Space) -> float:
    """Returns the least share of steps for the jumps.

    It rises with the share of discrete parameters, which learned moves hold fixed.
    """
    discrete = len(space.discrete)
    return 0.25 + 0.5 * discrete / (discrete + len(space.free)) if discrete else JUMP_FLOOR


def robust_spread(points: Floats) -> Floats:
    """Returns each column's sd, from its quantiles as if it were normal; infinite if they agree."""
    low, high = np.quantile(points, (0.05, 0.95), axis=0)
    return np.where(high > low, (high - low) / 3.29, np.inf)


class Rewards:
    """Records how far each learned move carries a chain per step. All jumps count as one move."""

    def __init__(self, crossovers: int) -> None:
        self._first_learned = crossovers + 2
        self.totals = np.zeros((2, 1 + len(STEPS)))  # rows: distance, steps; column 0: the jumps

    def add(self, points: Floats, moves: Ints, spread: Floats) -> None:
        """Counts these steps. `points` is (generation, chain, d), one row longer than `moves`."""
        with np.errstate(all="ignore"):
            squares = np.fmin(np.square(np.diff(points, axis=0) / spread), LARGEST_SQUARE)
        kinds = np.maximum(moves.ravel() - self._first_learned + 1, 0)
        distance, steps = self.totals
        distance += np.bincount(kinds, squares.sum(axis=2).ravel(), len(distance))
        steps += np.bincount(kinds, minlength=len(steps))

    def fade(self) -> None:
        """Scales the totals down, since they say only a little about a new mixture."""
        self.totals *= np.minimum(0.25, 50 / np.maximum(self.totals[1], 1))

    def shares(self, independent: bool = True, jumps: float = JUMP_FLOOR) -> Floats:
        """Returns each learned move's share of the steps. The jumps get the rest.

        That rest is at least `jumps`. Without `independent`, the independent draw gets none.
        """
        distance, steps = self.totals
        average = distance.sum() / max(steps.sum(), 1) or 1.0
        gain = (distance / average + 3) / (steps + 3)  # a move that is hardly tried is average
        sizes = len(STEPS) - 1
        floors = np.array([jumps, INDEPENDENT_FLOOR, *[LOCAL_FLOOR / sizes] * sizes])
        if not independent:
            gain[1] = floors[1] = 0
        weights = (gain / gain.max()) ** DISTANCE_POWER
        shares: Floats = floors + (1 - floors.sum()) * weights / weights.sum()
        return shares[1:]
