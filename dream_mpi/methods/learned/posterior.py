"""Makes the last fit, draws from its posterior, and checks it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats, Groups, along, text_coordinate
from dream_mpi.methods.learned.checks.agreement import disagreement, member_weights
from dream_mpi.methods.learned.checks.coverage import Calibration, calibrate, hold_out
from dream_mpi.methods.learned.checks.neighbourhood import Neighbourhood
from dream_mpi.methods.learned.checks.resemblance import Resemblance, examine, p_value
from dream_mpi.methods.learned.likelihood import (
    AT_THE_END,
    LearnedDraws,
    LearnedLikelihood,
    Observed,
)
from dream_mpi.methods.learned.simulations import SimulatedPoints
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS

LIKELIHOOD = "log-likelihood"  # the name of the last column of the ranks


class Posterior(NamedTuple):
    """Holds the draws and the outcome of each check."""

    particles: LearnedDraws
    summaries: int  # the number of summaries whose density was learned
    weights: Floats  # of the draws, for each independent fit
    disagreement: Floats  # by parameter
    calibration: Calibration
    resemblance: Resemblance

    def p_values(self) -> list[tuple[float, int]]:
        """Returns each p-value of the observed, with the number of rows that it was found from."""
        own = np.append(self.calibration.log_marginals, self.calibration.observed_log_marginal)
        measures = self.resemblance.distances, self.resemblance.extremes, -own
        return [(p_value(values), len(values)) for values in measures]

    def groups(self, labels: list[str]) -> Groups:
        """Returns the group `checks` of result.nc."""
        distances = self.resemblance.distances
        group = text_coordinate("quantity", [*labels, LIKELIHOOD])
        group["rank"] = ("held_out", "quantity"), self.calibration.ranks
        group["weight"] = ("fit", "draw"), self.weights
        group |= along("simulation", {"distance": distances[:-1]})
        return {"checks": group | along("data", {"observed_distance": distances[-1:]})}


def learn_posterior(
    prior: Prior, simulations: SimulatedPoints, observed: Observed, samples: int, seed: int
) -> Posterior | None:
    """Returns the posterior, or None if too few simulations have worked."""
    fitting, drawing, checking = (generator(seed, Purpose.LEARNING, part) for part in (1, 2, 3))
    is_held = hold_out(simulations, checking)
    fitted = simulations.pick(~is_held)
    if not (fitted.suffice and simulations.has_worked[is_held].any()):
        return None
    likelihood = LearnedLikelihood(prior, fitted, observed, AT_THE_END, fitting)
    particles = likelihood.sample(samples, drawing)
    points = particles.states[:, :-EXTRAS]
    weights = member_weights(likelihood.ensemble.log_likelihoods(points))
    near = Neighbourhood(prior, simulations.points[simulations.in_focus], points, checking)
    return Posterior(
        particles,
        len(likelihood.observed),
        weights,
        disagreement(prior.circles.unwrap(points), weights),
        calibrate(likelihood, simulations, is_held, prior.circles, near, checking),
        examine(simulations, observed.features, near, checking),
    )
