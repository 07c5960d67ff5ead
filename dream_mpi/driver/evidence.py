"""Runs the evidence stage: GAME (Volpi et al., 2017) on the draws of a run.

The new model runs go through the engine. For departures from the paper, see docs/evidence.md.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Settings
from dream_mpi.driver.stages import StageRunner
from dream_mpi.engine.batch import EVIDENCE_STAGE
from dream_mpi.engine.stop import Stopped
from dream_mpi.errors import SettingError
from dream_mpi.marginal_likelihood.game import Game, NoEvidenceError
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.states import EXTRAS, LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.storage.history import History
from dream_mpi.storage.records import EvidenceSummary

MOST_VALUES = 2**24  # the draws are thinned evenly to about this many numbers


class EvidenceResult(NamedTuple):
    """Holds the evidence, or None if it could not be estimated. The warnings then say why."""

    found: EvidenceSummary | None
    warnings: list[str]


def check_evidence(settings: Settings, problem: Problem, prior: Prior) -> None:
    """Raises `SettingError` if this likelihood or this prior has no evidence."""
    if caveat := problem.likelihood.caveat:
        message = f"has no meaning with this likelihood, since {caveat}."
        raise SettingError("evidence", f"{message} Change the likelihood, or remove [evidence].")
    # A density of the user's own needs no draws, unless they must tell what constraints cut off.
    is_exempt = prior.has_own_density and not settings.prior.constraints
    for key, obstacle in prior.obstacles_to_drawing():
        if not is_exempt or key.startswith("likelihood."):  # that density does not cover those
            improper = "is improper, and so the evidence is not defined. Give bounds or a prior."
            message = improper if "improper" in obstacle else obstacle.format("[evidence]")
            raise SettingError(key, message)


def estimate_evidence(stages: StageRunner, history: History) -> EvidenceResult | None:
    """Runs GAME on a history that holds the posterior, if the plan asks for that."""
    plan, stop = stages.plan, stages.stop
    if (settings := plan.evidence) is None or not history.length("draws"):
        return None
    length, size = history.length("draws"), next(history.blocks("draws"))[0].size
    step = min(math.ceil(length * size / MOST_VALUES), max(length // 100, 1))
    rows, rng = history.every("draws", step).swapaxes(0, 1), generator(plan.seed, Purpose.EVIDENCE)
    is_box = plan.problem.likelihood.floor == 0  # values below the floor only rank the points
    log_mass, mass_error = plan.prior.log_mass(rng)
    offset = -log_mass - plan.method.log_kernel_mass()

    def log_density(points: Floats) -> Floats:
        values = stages.evaluate(EVIDENCE_STAGE, points).values
        values = np.where(values < 0, -np.inf, values) if is_box else values
        return np.asarray(values + plan.prior.log_density(points) + offset)

    logs = rows[..., LOG_PRIOR] + rows[..., LOG_LIKELIHOOD] + offset
    try:
        draws, modes = rows[..., :-EXTRAS], plan.method.known_modes(history)
        game = stop.unless_stopped(Game, draws, logs, plan.prior, settings, rng, modes)
        if game is None:
            raise Stopped
        found = game.estimate(log_density, plan.model.stochastic or is_box)
    except NoEvidenceError as reason:
        return EvidenceResult(None, [f"the evidence could not be estimated: {reason}."])
    for estimate in (found, *found["estimates"].values()):
        estimate["standard_error"] = math.hypot(estimate["standard_error"], mass_error)
    found["warnings"].extend(plan.prior.evidence_warnings(plan.problem.layout.model_dimensions))
    return EvidenceResult(found, found.pop("warnings"))
