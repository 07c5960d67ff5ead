"""Connects sequential Monte Carlo to the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import Settings
from dream_mpi.engine.sampler import Requests
from dream_mpi.methods.base import Plan
from dream_mpi.methods.cost import Workload, forecast
from dream_mpi.methods.monitor import describe_acceptance
from dream_mpi.methods.particles import ParticleMethod, stage_group
from dream_mpi.methods.smc.sampler import (
    CORRELATION,
    MOVES,
    SMC_COLUMNS,
    SmcProgress,
    SmcSampler,
    usual_moves,
)
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.methods.verdicts import varying_estimates
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import plural

MOST_CORRELATION = 0.5  # a run in which a stage leaves this much is not converged


class Smc(ParticleMethod):
    """Runs adaptive tempered SMC (Del Moral, Doucet and Jasra 2006; Jasra et al. 2011)."""

    keys: SmcSettings
    figures: ClassVar[tuple[str, ...]] = ("dream_mpi.methods.smc.figures",)
    default_samples, fewest_samples = 2000, 100

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) - {"sampler.budget"}  # it always ends by itself

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        super().check(settings, problem, prior)
        self.keys.check_evidence(settings)

    def warnings(self, plan: Plan) -> list[str]:
        found = self.keys.warnings()
        if caveat := plan.problem.likelihood.caveat:
            found.append(f"the log evidence means nothing with this likelihood, since {caveat}.")
        return found

    def trial_points(self, plan: Plan, count: int) -> Requests:
        return self.make_sampler(plan).ask().pick(slice(count))

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        return forecast(plan, seconds, ranks)

    def workload(self, dimensions: int, workers: int) -> Workload:
        moves = usual_moves(dimensions)
        return Workload(self.samples * moves, moves)

    def make_sampler(self, plan: Plan) -> SmcSampler:
        in_step, ranked = plan.model.block is not None, plan.problem.likelihood.floor == 0
        return SmcSampler(self.keys, plan.prior, plan.seed, in_step, ranked)

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        own = cast(SmcProgress, progress)
        counts = plural(own["moves"], "move"), plural(progress["evaluations"], "evaluation")
        return f"temperature {own['temperature']:.3g}", [describe_acceptance(progress), *counts]

    def diagnostics(self, history: History, record: Record) -> Groups:
        return stage_group(history.read("stages"), SMC_COLUMNS)

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        stages = history.read("stages").reshape(-1, len(SMC_COLUMNS))
        summary["rounds"] = 1 + int(stages[:, MOVES].sum())
        if not summary["draws"]:
            return
        converged, figures = judge_moves(summary, history, record)
        if converged:
            summary.update({"converged": True, "verdict": f"Converged: {figures}"})
            return
        more = f"--fresh --set sampler.samples={2 * self.samples}"
        if stages[:, CORRELATION].max() >= MOST_CORRELATION:
            more += f" sampler.max_moves={4 * self.keys.max_moves}"
        summary["verdict"] = f"NOT CONVERGED: {figures} Do not use these estimates. Try {more}"


def judge_moves(summary: Summary, history: History, record: Record) -> tuple[bool, str]:
    """Adds the stages' evidence to a summary. Returns whether they converged, and the figures."""
    stages = dict(zip(SMC_COLUMNS, history.read("stages").T, strict=True))
    error = math.sqrt(stages["variance"][-1])
    summary["evidence"] = {"log_z": float(stages["log_z"][-1]), "standard_error": error}
    estimates = varying_estimates(summary, record).values()
    ess = min(float(np.nan_to_num(found["ess_bulk"])) for found in estimates)
    left, least = float(stages["correlation"].max()), summary["criteria"]["ess"]
    return left < MOST_CORRELATION and ess >= least, (
        f"the moves left a correlation of at most {left:.2f} in any stage (must be below "
        f"{MOST_CORRELATION}), and the smallest effective sample size is {ess:,.0f} "
        f"(at least {least:,.0f})."
    )
