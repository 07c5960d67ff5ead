"""Tests whether the observations look like any simulation, without relying on a fit.

A network gives some density to any summaries, and so some posterior, even if the model could never
have made them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.abc.networks.inputs import Standardisation
from dream_mpi.methods.learned.checks.neighbourhood import Neighbourhood
from dream_mpi.methods.learned.simulations import SimulatedPoints

MOST_TESTED, MOST_COMPARED = 2000, 10_000
RARE = 0.005  # the chance that a simulation has a value that no other has, in any summary


class Resemblance(NamedTuple):
    """Holds two measures of how unusual a row of features is. The last row is the observed."""

    distances: Floats  # to the nearest simulation
    extremes: Floats  # the furthest that any one feature is from its median, in its own spread
    nearest: Floats  # the features of the simulation that is nearest to the observed
    gaps: Floats  # between those and the observed, in each feature's spread
    impossible: Ints  # the features that never take their observed value


def p_value(values: Floats) -> float:
    """Returns the share of the values that are at least as large as the last one."""
    return float((values >= values[-1] - 1e-9).mean())


def examine(
    simulations: SimulatedPoints, observed: Floats, near: Neighbourhood, rng: np.random.Generator
) -> Resemblance:
    """Measures how unusual the observed features are, and those of the simulations in `near`."""
    worked = simulations.pick(simulations.has_worked)
    rows = rng.permutation(np.flatnonzero(worked.in_focus))[:MOST_COMPARED]
    focus = worked.summaries[rows]
    own = np.flatnonzero(near.holds(worked.points[rows[:MOST_TESTED]]))
    standardise = Standardisation(focus, (focus > 0).all(axis=0) & (observed > 0))
    compared = standardise(focus)
    tested = np.vstack((compared[own], standardise(observed)))
    squares = np.square(compared).sum(axis=1) - 2 * tested @ compared.T
    squares[np.arange(len(own)), own] = np.inf
    nearest = squares.argmin(axis=1)
    gaps = tested - compared[nearest]
    measures = np.linalg.norm(gaps, axis=1), np.abs(tested).max(axis=1)
    impossible = _impossible(worked.summaries, observed)
    return Resemblance(*measures, focus[nearest[-1]], np.abs(gaps[-1]), impossible)


def _impossible(summaries: Floats, observed: Floats) -> Ints:
    """Returns the constant or discrete summaries whose observed value would be a surprise."""
    found = []
    for column, (values, value) in enumerate(zip(summaries.T, observed, strict=True)):
        if not np.isclose(values, value, rtol=1e-6, atol=0).any():
            counts = np.unique(values, return_counts=True)[1]
            unseen = ((counts == 1).sum() + 1) / len(values)  # the estimate of Good and Turing
            is_between = value % 1 and not (values % 1).any()
            if len(counts) == 1 or is_between or unseen * len(observed) < RARE:
                found.append(column)
    return np.array(found, dtype=np.int64)
