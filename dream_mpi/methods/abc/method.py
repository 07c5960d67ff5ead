"""Connects rejection ABC and PMC to the rest of the package."""

from __future__ import annotations

import itertools
import math
from contextlib import ExitStack
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.base import NumberedAbc, abc_of
from dream_mpi.methods.abc.by_summaries import MOST_RETURNED, SummaryAbc
from dream_mpi.methods.abc.particles import Particles
from dream_mpi.methods.abc.pmc import PMC, PMC_COLUMNS
from dream_mpi.methods.abc.proposals import Nearest, Proposals
from dream_mpi.methods.abc.records import ParticleProgress, abc_figures
from dream_mpi.methods.abc.reference_table import table_group
from dream_mpi.methods.abc.rejection import Rejection
from dream_mpi.methods.abc.reuse import open_table, within_table
from dream_mpi.methods.abc.screen import Screen
from dream_mpi.methods.abc.settings import PmcSettings
from dream_mpi.methods.base import Plan, RunContext
from dream_mpi.methods.particles import stage_group
from dream_mpi.methods.verdicts import limit_precision
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.storage.history import History
from dream_mpi.storage.names import DERIVED
from dream_mpi.storage.records import Progress, Record, Summary

MOST_QUICK_PARTICLES = 50_000  # as many as can be summarised in the second or so that a stop allows


class WeightedAbc(SummaryAbc, NumberedAbc):
    """Is the base of rejection and PMC, whose result is a set of weighted particles."""

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["beaumont2002"] if settings["abc"].get("adjust") else []

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) | {"abc.adjust"}

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        settings = self.with_large_blocks(super().resolve(settings, earlier))
        if abc_of(settings).epsilon is None and not self.keys.budget:
            raise SettingError(
                "abc.epsilon",
                "is missing. Give the tolerance. Or give sampler.budget, and the run gets as close "
                "to the data as that many simulations allow.",
            )
        return settings

    def nearest(self, plan: Plan) -> Nearest:
        """Makes the tracker of the nearest simulations for a new sampler."""
        return Nearest(self.comparison.observed[: plan.problem.returned])

    def describe_phase(self, progress: Progress) -> str:
        epsilon = cast(ParticleProgress, progress)["epsilon"]
        return "any distance" if epsilon in (None, math.inf) else f"tolerance {epsilon:.3g}"

    def posterior(self, history: History, record: Record) -> Particles:
        return Particles(history, record, is_pmc=isinstance(self, PmcAbc))

    def final_posterior(self, context: RunContext, record: Record) -> History:
        particles = self.posterior(context.history, record)
        if self.comparison.settings.adjust:
            particles.adjust(self.comparison, context.plan.prior)
        return particles

    def weighted_ess(self, posterior: History) -> float | None:
        return posterior.ess or None if isinstance(posterior, Particles) else None

    def is_slow_to_summarise(self, history: History) -> bool:
        return history.length("particles") > MOST_QUICK_PARTICLES

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        own, progress = self.begin_figures(summary, record), cast(ParticleProgress, record)
        if not isinstance(history, Particles):  # there was no time to read them
            return
        ess = history.ess
        own.update({"epsilon": history.epsilon, "met": history.is_met, "ess": ess})
        own["nearest"] = progress["nearest"]
        summary["acceptance"] = progress["accepted"] / max(progress["simulations"], 1)
        if summary["draws"]:
            limit_precision(summary["parameters"], ess)
        summary["verdict"] = "NOT CONVERGED so far. The run is unfinished."
        if summary["status"] == "finished":
            summary["converged"], summary["verdict"] = history.verdict(summary["criteria"]["ess"])

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        assert isinstance(history, Particles)
        if history.left_unadjusted is not None and history.streams(DERIVED):
            summary["warnings"].append(
                "the derived quantities that the model returned are not adjusted. They belong to "
                "the particles as they were simulated."
            )
        if history.left_unadjusted:
            summary["warnings"].append(
                f"{history.left_unadjusted:,} of {len(history.rows):,} particles are not adjusted. "
                "Either the prior rules out their adjusted values, or there are too few particles "
                "for this many summaries."
            )
        if history.is_badly_adjusted:
            summary["warnings"].append(
                "the data do not support abc.adjust: the adjusted draws still depend on their "
                "summaries, as happens with several modes or a curved relation. They may be worse "
                "than the unadjusted draws. Run again with --set abc.adjust=false, and lower the "
                "tolerance instead."
            )
        nearest = np.array(cast(ParticleProgress, record)["nearest_summaries"])
        groups = self.finish_figures(summary, nearest, is_unnormalised=True)
        return groups | history.groups(plan.problem, self.comparison)


class RejectionAbc(WeightedAbc):
    """Runs rejection ABC, with new simulations or with the reference table of an earlier run."""

    free_keys: ClassVar[set[str]] = {"samples", "budget"}
    grows_by = "evaluations"

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["pritchard1999", *super().papers(settings, summary)]

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) | {"abc.share", "abc.keep_table", "abc.table"}

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        if (abc := settings.abc) is not None and abc.table:
            if settings.model.store:
                raise SettingError(
                    "model.store", "has nothing to store when a table is read. Remove it."
                )
            self.keys = within_table(self.keys, abc.table, settings.output)
            # This lets the run file that made a table read it, too.
            settings = settings.replace(abc=abc.replace(keep_table=False))
        settings = super().resolve(settings, earlier)
        if (share := abc_of(settings).share) is not None:
            if abc_of(settings).epsilon is not None or self.keys.budget is None:
                raise SettingError(
                    "abc.share",
                    "is the share of the budget to keep, in place of a tolerance. Give "
                    "sampler.budget and no abc.epsilon, or remove abc.share.",
                )
            if self.keys.samples not in (None, samples := max(round(share * self.keys.budget), 1)):
                raise SettingError(
                    "abc.share", "and sampler.samples both say how many draws to keep. Remove one."
                )
            self.keys = self.keys.replace(samples=samples)
        return settings

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        tables = super().identity(settings, problem)
        if isinstance(abc_of(settings).epsilon, float):  # which may shrink
            tables["abc"]["epsilon"] = "a number"
        return tables

    def open_files(self, plan: Plan, stack: ExitStack) -> None:
        self.reuse = open_table(self.comparison, plan, stack)
        self.stand_in = None if self.reuse is None else self.reuse.model

    def warnings(self, plan: Plan) -> list[str]:
        return [] if self.reuse is None else self.reuse.warnings

    def check_resume(self, plan: Plan, record: Record) -> None:
        """Refuses any change that would have let in a point that was rejected, and so is gone."""
        then, epsilon = abc_figures(record)["asked"], self.asked["epsilon"]

        def refuse(key: str, before: float | None, rule: str) -> None:
            raise SettingError(
                key,
                f"was {before} in {plan.settings.output}, and must {rule}. "
                "To change it, start again with --fresh. With abc.keep_table = true, later runs "
                "can reuse the simulations with other settings.",
            )

        if epsilon is None and self.samples != then["samples"]:
            refuse("sampler.samples", then["samples"], "not change in a run without abc.epsilon")
        if (epsilon or 0) > (then["epsilon"] or 0):
            refuse("abc.epsilon", then["epsilon"], "not grow")
        if self.samples < (then["samples"] or 0):
            refuse("sampler.samples", then["samples"], "not shrink")
        if self.asked["budget"] < cast(ParticleProgress, record)["simulations"]:
            refuse("sampler.budget", then["budget"], "cover the simulations already made")

    def make_sampler(self, plan: Plan) -> Rejection:
        abc, prior, epsilon = self.comparison.settings, plan.prior, self.comparison.epsilon
        d = len(prior.marginals)
        source = self.reuse or Proposals(prior.draw, d, str(abc.kernel), plan.seed, 0)
        return Rejection(self.keys, prior, source, epsilon, self.nearest(plan), abc.keep_table)

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        if abc_figures(summary)["met"]:
            count, made = summary["draws"], cast(ParticleProgress, record)["simulations"]
            error = math.sqrt((1 - count / made) / count)
            summary["evidence"] = {"log_z": math.log(count / made), "standard_error": error}
        groups = super().complete(plan, summary, history, record)
        if self.comparison.settings.keep_table:
            groups |= table_group(history, plan.problem, self.comparison, record["identity"])
        return groups


class PmcAbc(WeightedAbc):
    """Runs population Monte Carlo ABC, which keeps particles as in Lenormand et al. 2013."""

    keys: PmcSettings
    fewest_samples = 50

    def keys_taken(self, settings: Settings) -> set[str]:
        return super().keys_taken(settings) | {"abc.schedule", "abc.quantile"}

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        super().check(settings, problem, prior)
        schedule, last = abc_of(settings).schedule, self.comparison.epsilon or 0
        is_falling = not any(a <= b for a, b in itertools.pairwise(schedule or ()))
        if schedule and (schedule[-1] < last or not is_falling):
            raise SettingError(
                "abc.schedule", f"must fall from each entry to the next, and not below {last:g}."
            )
        if self.keys.screen and self.comparison.count > MOST_RETURNED:
            raise SettingError(
                "sampler.screen",
                f"takes up to {MOST_RETURNED} summaries, not {self.comparison.count:,}. Choose "
                "fewer with abc.summary, or remove sampler.screen.",
            )
        if settings.evidence is not None:
            raise SettingError(
                "evidence", "is not available with abc-pmc. Use abc-rejection, smc or dream-abc."
            )

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        screen = ["prangle2016"] if settings["sampler"].get("screen") else []
        return ["beaumont2009", "lenormand2013", *screen, *super().papers(settings, summary)]

    def make_sampler(self, plan: Plan) -> PMC:
        abc, epsilon = self.comparison.settings, self.comparison.epsilon
        screen = Screen(plan.prior, self.comparison.observed) if self.keys.screen else None
        return PMC(self.keys, abc, plan.prior, epsilon, self.nearest(plan), plan.seed, screen)

    def diagnostics(self, history: History, record: Record) -> Groups:
        return stage_group(history.read("populations"), PMC_COLUMNS)
