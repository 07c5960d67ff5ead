"""Connects the emulator to the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.engine.sampler import Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.base import Method, Plan, RunContext
from dream_mpi.methods.cost import Workload, forecast
from dream_mpi.methods.emulator.exact import move_settings
from dream_mpi.methods.emulator.posterior import WeightedRuns
from dream_mpi.methods.emulator.records import EmulatorSummary, own_progress
from dream_mpi.methods.emulator.sampler import EmulatorSampler
from dream_mpi.methods.emulator.settings import EmulatorSettings
from dream_mpi.methods.emulator.space import ContinuousSpace
from dream_mpi.methods.emulator.surrogate.of_simulation import Simulations
from dream_mpi.methods.emulator.verdict import (
    advice,
    describe_weights,
    open_doubts,
    why_exact,
)
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.modes.found import stored_search
from dream_mpi.methods.monitor import describe_search
from dream_mpi.methods.particles import stage_group
from dream_mpi.methods.smc.sampler import SMC_COLUMNS
from dream_mpi.methods.smc.verdict import examine_particles
from dream_mpi.methods.verdicts import limit_precision
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.joint import Permutation
from dream_mpi.problem.likelihoods.kinds import KINDS
from dream_mpi.problem.likelihoods.nuisance import first_kind
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.storage.simulations import SimulationIndex
from dream_mpi.text import plural
from dream_mpi.user_code import UserCode

MOST_DIMENSIONS = 200
MOST_EMULATED_VALUES = 30_000  # of one simulation; beyond that, only its likelihood is emulated
MOST_QUICK_RUNS = 50_000  # that can be summarised in the second or so that a stop allows


class EmulatorMethod(Method):
    """Runs importance sampling on the true model, with proposals from an emulator of it."""

    keys: EmulatorSettings
    figures: ClassVar[tuple[str, ...]] = ("dream_mpi.methods.emulator.figures",)
    free_keys: ClassVar[set[str]] = {"budget", "until", "search"}
    has_evidence_stage = False  # the weights give the evidence
    grows_by = "evaluations"
    how_to_extend = "Raise sampler.until.ess or sampler.budget to continue it. "

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        """Keeps every simulation, unless the user has said otherwise."""
        settings = super().resolve(settings, earlier)
        simulates = KINDS[first_kind(settings.likelihood)].term is not None
        return settings.replace(model=settings.model.with_defaults({"store": simulates}))

    def define_problem(self, settings: Settings, code: UserCode) -> Problem:
        """Has the simulations sent to rank 0 if they are to be emulated. It then stores them."""
        problem = super().define_problem(settings, code)
        shape = problem.likelihood.shape
        if shape and math.prod(shape) <= MOST_EMULATED_VALUES:
            return replace(problem, returned=shape[0], stored_shape=None)
        return problem

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        d, budget = problem.layout.dimensions, self.keys.budget
        refusals = {
            "use limits of acceptability": problem.likelihood.floor is not None,
            "sample a permutation": any(isinstance(joint, Permutation) for joint in prior.joints),
            f"sample more than {MOST_DIMENSIONS} parameters": d > MOST_DIMENSIONS,
        }
        for what, applies in refusals.items():
            if applies:
                raise SettingError("sampler.method", f'emulator cannot {what}. Use "dream-mix".')
        if budget is not None and budget < (least := self.keys.first_runs(d)):
            raise SettingError(
                "sampler.budget",
                f"is below the {least:,} model runs that the emulator needs for its first fit. "
                "Raise it, or lower sampler.batch.",
            )
        self._initial = Initial("latin", prior, problem.layout, self.keys.batch)

    def check_model(self, model: Model) -> None:
        if model.stochastic:
            raise SettingError(
                "sampler.method",
                "emulator needs a deterministic model, and this one draws random numbers. Use "
                '"smc" or "dream-mix" if it estimates a likelihood. If it simulates data, add an '
                "[abc] table and choose a method for ABC.",
            )

    def describe_size(self) -> str:
        return f"rounds of {plural(self.keys.batch, 'model run')}"

    def points_at_a_time(self) -> int:
        return self.keys.batch

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        fix = f"A new run would use all ranks with sampler.batch={ranks - 1}."
        return f"{super().rank_advice(plan, ranks)} {fix}"

    def trial_points(self, plan: Plan, count: int) -> Requests:
        return self.make_sampler(plan).ask().pick(slice(count))

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        return forecast(plan, seconds, ranks)

    def workload(self, dimensions: int, workers: int) -> Workload:
        """Counts the model runs: those that find the posterior, and those that weigh it."""
        keys, size = self.keys, self.keys.runs_per_fit(dimensions)
        finding = max(600 + 60 * dimensions, 6 * size) * (1 + keys.overlap / 2)
        runs = min(finding + (keys.search or 0) + 1.5 * keys.ess, keys.budget or math.inf)
        rounds = math.ceil(runs / keys.batch)
        fitting = rounds * keys.batch / size * (1 + 0.1 * dimensions)
        return Workload(rounds * keys.batch, rounds * math.ceil(keys.batch / workers), fitting)

    def check_resume(self, plan: Plan, record: Record) -> None:
        least = own_progress(record)["released"]
        if self.keys.budget and self.keys.budget < least:
            raise SettingError(
                "sampler.budget",
                f"is {self.keys.budget:,}, but the run in {plan.settings.output} has already begun "
                f"{least:,} model runs. Set at least that, or start again with --fresh.",
            )

    def needs_no_more(self, record: Record, summary: Summary) -> bool:
        earlier = EmulatorSettings.model_validate(
            {k: v for k, v in record["settings"]["sampler"].items() if k in self.free_keys}
        )
        keys = self.keys
        same_goal = (earlier.ess, earlier.search) == (keys.ess, keys.search)
        return same_goal and (summary["converged"] or earlier.budget == keys.budget)

    def make_sampler(self, plan: Plan) -> EmulatorSampler:
        problem, simulations = plan.problem, None
        if problem.returned:
            layout, columns = problem.layout, ContinuousSpace(plan.prior).columns
            is_noise = np.isin(np.array(layout.labels)[columns], list(problem.noise_parameters))
            inputs = np.flatnonzero((columns < layout.model_dimensions) & ~is_noise)
            simulations = Simulations(
                problem.likelihood, inputs if len(inputs) else np.arange(len(columns))
            )
        self._sampler = EmulatorSampler(
            self.keys, plan.prior, self._initial, simulations, plan.seed
        )
        return self._sampler

    def prepare(self, context: RunContext) -> int:
        shape = context.plan.problem.likelihood.shape
        self._sampler.restore_outputs(SimulationIndex(context.history, shape).fetch)
        return 0

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        if "modes" in progress:
            return describe_search(progress)
        own, details = own_progress(progress), [plural(progress["evaluations"], "evaluation")]
        if own["exact_from"] is not None:
            return f"exact moves at temperature {own['temperature']:.3g}", details
        if not own["temperature"]:
            return "drawing from the prior", details
        details.insert(0, plural(max(len(own["basins"]) + own["climbing"], 1), "basin"))
        if not own["ess"]:
            return f"climbing at temperature {own['temperature']:.2g}", details
        return "weighting", [f"effective sample size {own['ess']:,.0f}", *details]

    def headline(self, progress: Progress, phase: str) -> str:
        return f"Round {max(progress['generation'], 1):,} ({phase})"

    def position(self, progress: Progress) -> str:
        return f"round {max(progress['generation'], 1):,}"

    def posterior(self, history: History, record: Record) -> WeightedRuns:
        return WeightedRuns(history, record, self.keys)

    def weighted_ess(self, posterior: History) -> float | None:
        pooled = posterior.pooled if isinstance(posterior, WeightedRuns) else None
        return None if pooled is None else pooled.ess

    def is_slow_to_summarise(self, history: History) -> bool:
        return history.length("runs") > MOST_QUICK_RUNS

    def diagnostics(self, history: History, record: Record) -> Groups:
        assert isinstance(history, WeightedRuns)
        stages = stage_group(history.read("stages"), SMC_COLUMNS)
        return history.groups() | ({"exact_moves": stages["sampler"]} if stages else {})

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        progress, keys = own_progress(record), self.keys
        pooled = history.pooled if isinstance(history, WeightedRuns) else None
        exact_from = progress["exact_from"]
        summary["rounds"], summary["criteria"]["ess"] = record["generation"], keys.ess
        cast(EmulatorSummary, summary)["emulator"] = {
            "batch": keys.batch,
            "ess": pooled and pooled.ess,
            "pareto_k": pooled and pooled.pareto_k,
            "basins": progress["basins"],
            "search": progress["searched"],
            "exact_moves_from_round": None if exact_from is None else exact_from // keys.batch + 1,
        }
        if exact_from is not None:
            rounds, why = plural(exact_from // keys.batch, "round"), why_exact(progress["doubts"])
            summary["warnings"].append(
                f"{why} after {rounds}, so the run went on with exact moves on the true model."
            )
        if not isinstance(history, WeightedRuns):  # there was no time to read the runs
            return
        is_sound, figures = False, "the run has not reached a peak yet, so it has no draws."
        if history.is_exact:
            moves = move_settings(summary["draws"], stored_search(history) is not None)
            is_sound, sentences, _ = examine_particles(summary, history, record, moves)
            figures = " ".join(sentences)
        elif pooled is not None:
            limit_precision(summary["parameters"], pooled.ess)
            summary["evidence"] = {"log_z": pooled.log_z, "standard_error": pooled.log_z_error}
            is_sound, figures = pooled.suffices(keys.ess), describe_weights(pooled, keys.ess)
        if summary["status"] != "finished":
            summary.pop("evidence", None)  # it lacks what `complete` adds
        reasons = list(open_doubts(history, progress, keys.ess)) if summary["draws"] else []
        summary["converged"], summary["verdict"] = is_sound and not reasons, f"Converged: {figures}"
        if not summary["converged"]:
            fix = advice(summary, history, progress, keys.budget)
            words = "NOT CONVERGED:", figures, *reasons, "Do not use these estimates.", fix
            summary["verdict"] = " ".join(words)

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        assert isinstance(history, WeightedRuns)
        _finish_evidence(plan, summary)
        shape = plan.problem.likelihood.shape
        return history.simulations(shape) if plan.settings.model.store else {}

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        figures = cast(EmulatorSummary, summary).get("emulator")
        made_exact_moves = figures is not None and figures["exact_moves_from_round"] is not None
        return ["rasmussen2006", "raftery2010", "vehtari2024", *["delmoral2006"] * made_exact_moves]

    def describe_length(self, summary: Summary) -> str:
        own = cast(EmulatorSummary, summary)["emulator"]
        basins = own["basins"]
        length = f"{plural(summary['rounds'], 'round')} of {own['batch']:,}"
        if len(basins) < 2:
            return length
        return f"{length}, {len(basins)} basins ({', '.join(f'{share:.1%}' for share in basins)})"


def _finish_evidence(plan: Plan, summary: Summary) -> None:
    """Allows for what constraints cut off the prior, or removes an evidence that is not defined."""
    prior, evidence = plan.prior, summary.pop("evidence", None)
    is_proper = not any(prior.obstacles_to_drawing()) or plan.settings.evidence is not None
    if evidence is None or not is_proper or plan.problem.likelihood.caveat:
        return
    # Unlike draws from the prior, the weights know nothing of the mass that is cut off.
    log_mass, error = prior.log_mass(generator(plan.seed, Purpose.EVIDENCE))
    summary["evidence"] = {
        "log_z": evidence["log_z"] - log_mass,
        "standard_error": math.hypot(evidence["standard_error"], error),
    }
    summary["warnings"].extend(prior.evidence_warnings(plan.problem.layout.model_dimensions))
