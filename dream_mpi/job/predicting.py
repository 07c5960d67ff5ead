"""The prediction stage: simulations for some of the draws, stored ones or new."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.analysis.acceptable import acceptable_part
from dream_mpi.analysis.prediction import Prediction, choose, predict
from dream_mpi.analysis.summary import stored_chains
from dream_mpi.engine.stop import Stop
from dream_mpi.job.plan import Plan
from dream_mpi.job.stage import Stages
from dream_mpi.models.base import PREDICTION_TICKETS
from dream_mpi.samplers.base import EXTRAS, TICKET
from dream_mpi.storage.history import History
from dream_mpi.storage.simulations import SimulationIndex


def make_prediction(plan: Plan, history: History, stages: Stages, stop: Stop) -> Prediction | None:
    likelihood, settings = plan.problem.likelihood, plan.prediction
    history = acceptable_part(history, likelihood.is_ranked)
    if settings is None or not history.length("draws"):
        return None
    chains = stored_chains(plan.settings.sampler.model_dump())
    chosen = choose(history, chains, settings.draws, math.prod(likelihood.shape))
    rows = chosen.rows.reshape(-1, chosen.rows.shape[2])
    if plan.settings.model.store and not plan.model.stochastic:
        outputs = SimulationIndex(history, likelihood.shape).fetch(rows[:, TICKET].astype(np.int64))
    else:  # a stochastic model's stored noise was chosen for fitting the data, so it is drawn anew
        batch = stages.evaluate("prediction", PREDICTION_TICKETS, rows[:, :-EXTRAS], True)
        assert batch.outputs is not None
        outputs = batch.outputs
    found = stop.unless_stopped(predict, plan.problem, chosen, outputs, settings.level, plan.seed)
    if found is not None:
        found.summary["settings"] = plan.prediction_inputs
    return found
