"""Makes the pilot run, whose simulations from the prior say how to scale the summaries."""

from __future__ import annotations

import numpy as np

from dream_mpi.engine.batch import PILOT_STAGE
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.likelihood.comparison import Comparison, Scaling
from dream_mpi.methods.abc.reuse import Reuse
from dream_mpi.methods.base import RunContext
from dream_mpi.randomness import Purpose, generator

PILOT_SIZE = 1000  # simulations, which give a median absolute deviation to within about 4%


def run_pilot(
    context: RunContext, comparison: Comparison, reuse: Reuse | None
) -> tuple[Scaling, int]:
    """Returns the scaling of the summaries, and the number of model runs that it took."""
    size = max(PILOT_SIZE, 10 * comparison.count * (comparison.distance == "mahalanobis"))
    if reuse is not None:
        summaries, size = reuse.table.summaries(0, size), 0
    else:
        points = context.plan.prior.draw(generator(context.plan.seed, Purpose.PILOT), size)
        summaries = context.evaluate(PILOT_STAGE, points).outputs[:, : comparison.count]
    usable = summaries[np.isfinite(summaries).all(axis=1)]
    if len(usable) < len(summaries) // 10 + 2:
        raise SettingError(
            "abc.scale",
            f"only {len(usable)} of {len(summaries):,} simulations from the prior have finite "
            "summaries, which is too few to estimate their scales. Narrow the prior, or fix the "
            "model's failures.",
        )
    return comparison.learn(usable), size
