"""Fits the emulator that predicts a basin's runs best: of the simulation, or of the likelihood."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.of_likelihood import MOST_TERMS, LikelihoodEmulator
from dream_mpi.methods.emulator.surrogate.of_simulation import SimulationEmulator, Simulations
from dream_mpi.methods.emulator.surrogate.regression import QUADRATIC, Tuning, term_count
from dream_mpi.methods.emulator.surrogate.training import select_training

Emulator = LikelihoodEmulator | SimulationEmulator
GOOD_ENOUGH = 0.3  # an error in the log-likelihood that costs a tenth of the effective draws


def fit_emulator(
    space: ContinuousSpace,
    runs: Runs,
    tickets: Ints,
    cloud: Floats,
    simulations: Simulations | None,
    earlier: Tuning | None,
) -> Emulator:
    """Fits an emulator to some of these runs, whose number is bounded however many there are."""
    d, found = space.dimensions, list[Emulator]()
    terms = term_count(d, QUADRATIC)
    if simulations is not None and len(held := runs.with_outputs(tickets)) > 2:
        merits, sizes = _merits(space, runs, held, simulations), (max(250, 6 * d), max(600, 15 * d))
        training = select_training(space, runs, held, merits, cloud, sizes)
        outputs = runs.outputs_of(training.tickets)
        found.append(SimulationEmulator(space, training, outputs, simulations, earlier))
        if found[0].error < GOOD_ENOUGH or terms > min(len(tickets), MOST_TERMS):
            return found[0]
    fewest = max(400, min(2 * terms, 1600) if terms <= MOST_TERMS else 8 * d)
    sizes = fewest, max(700, fewest + 200)
    training = select_training(space, runs, tickets, runs.values[tickets], cloud, sizes)
    found.append(LikelihoodEmulator(space, training, earlier))
    return min(found, key=lambda emulator: emulator.error)


def _merits(space: ContinuousSpace, runs: Runs, tickets: Ints, simulations: Simulations) -> Floats:
    """Returns each simulation's log-likelihood with the best runs' likelihood variables.

    A run whose sigma was unlucky teaches as much about the simulation as any other.
    """
    merits = runs.values[tickets]
    if len(simulations.columns) < space.dimensions:
        outputs = runs.outputs_of(tickets)
        for best in tickets[np.argsort(-merits, kind="stable")[:4]]:
            points = np.tile(space.points(runs.positions[[best]]), (len(tickets), 1))
            merits = np.maximum(merits, simulations.values(outputs, points))
    return merits
