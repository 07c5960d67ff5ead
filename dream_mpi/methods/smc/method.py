"""Connects sequential Monte Carlo to the rest of the package."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, cast

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.engine.sampler import Requests
from dream_mpi.methods.base import Plan
from dream_mpi.methods.cost import Workload, forecast
from dream_mpi.methods.mcmc.starting.support import warn_of_few_finds
from dream_mpi.methods.modes import size
from dream_mpi.methods.modes.found import stored_modes, stored_search
from dream_mpi.methods.monitor import describe_acceptance, describe_search, describe_support
from dream_mpi.methods.particles import ParticleMethod, stage_group
from dream_mpi.methods.smc.guided import EARLY_MOVES, GuidedSmc
from dream_mpi.methods.smc.sampler import (
    MOVES,
    SMC_COLUMNS,
    SmcProgress,
    usual_moves,
)
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.methods.smc.verdict import judge_particles
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.packed import Proposal
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import plural


class Smc(ParticleMethod):
    """Runs adaptive tempered SMC (Del Moral, Doucet and Jasra 2006; Jasra et al. 2011)."""

    keys: SmcSettings
    figures: ClassVar[tuple[str, ...]] = ("dream_mpi.methods.smc.figures",)
    free_keys: ClassVar[set[str]] = {"start_budget"}
    default_samples, fewest_samples = 2000, 100

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) - {"sampler.budget"}  # it always ends by itself

    def resolve_search(
        self, settings: Settings, problem: Problem, prior: Prior, earlier: Tables
    ) -> None:
        keys, why_not = self.keys, size.obstacle(settings, problem, prior)
        default = size.default_points(2 * self.samples, len(prior.space.free))
        search = size.resolve_points(keys.search, default, earlier, why_not)
        usual = SmcSettings()
        is_usual = (keys.correlation, keys.max_moves) == (usual.correlation, usual.max_moves)
        early = (earlier.get("early_moves") or 0) if earlier else EARLY_MOVES * is_usual
        self.keys = keys.replace(search=search).with_defaults({"early_moves": early * bool(search)})

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        return size.without_zeros(super().identity(settings, problem), "search", "early_moves")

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
        own = Workload(self.samples * moves, moves)
        return size.with_search(own, self.keys.search or 0, dimensions, workers)

    def make_sampler(self, plan: Plan) -> GuidedSmc:
        in_step, ranked = plan.model.block is not None, plan.problem.likelihood.floor == 0
        return GuidedSmc(self.keys, plan.prior, plan.seed, in_step, ranked)

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        if "modes" in progress:
            return describe_search(progress)
        if "support" in progress:
            return describe_support(progress)
        own = cast(SmcProgress, progress)
        counts = plural(own["moves"], "move"), plural(progress["evaluations"], "evaluation")
        return f"temperature {own['temperature']:.3g}", [describe_acceptance(progress), *counts]

    def known_modes(self, history: History) -> Proposal | None:
        return stored_modes(history)

    def diagnostics(self, history: History, record: Record) -> Groups:
        return stage_group(history.read("stages"), SMC_COLUMNS)

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["delmoral2006", "jasra2011"]

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        stages = history.read("stages").reshape(-1, len(SMC_COLUMNS))
        search = stored_search(history)
        summary["rounds"] = (search.rounds if search else 0) + 1 + int(stages[:, MOVES].sum())
        summary["warnings"] += warn_of_few_finds(history)
        if summary["draws"]:
            judge_particles(summary, history, record, self.keys)
