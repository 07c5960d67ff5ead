"""Tests whether the model has any noise, by repeating a few simulations.

A model without noise has no density to learn, so no budget makes its run converge. The simulations
alone cannot show this, since a model with very little noise looks the same.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.engine.batch import PILOT_STAGE
from dream_mpi.methods.base import RunContext
from dream_mpi.methods.learned.features import Features
from dream_mpi.methods.learned.simulations import SimulatedPoints

# The learned likelihood makes no pilot run, so the pilot's tickets give these runs new noise.
STAGE = PILOT_STAGE._replace(name="noise-check")
REPEATS, LATEST = 10, 1000  # the simulations to repeat, and the latest ones that they are among
ROUNDING = 1e-12  # the relative change that a vectorised model may show in another batch


def has_no_noise(
    context: RunContext, simulations: SimulatedPoints, features: Features, summary_count: int
) -> bool:
    """Says whether some of the latest simulations give the same features with other random numbers.

    The chosen simulations all differ from each other. Otherwise a noisy model that mostly gives one
    value, such as an epidemic that dies out, could repeat them all by chance.
    """
    worked = simulations.pick(simulations.has_worked)
    points, before = worked.points[::-1][:LATEST], worked.summaries[::-1][:LATEST]
    rows = np.sort(np.unique(before, axis=0, return_index=True)[1])[:REPEATS]
    if len(rows) < REPEATS:
        return False
    outputs = context.evaluate(STAGE, points[rows]).outputs[:, :summary_count]
    return bool(np.allclose(features(outputs), before[rows], rtol=ROUNDING, atol=0))
