"""Runs ABC by chains or by SMC, with the kernel on the distance as their likelihood.

With a box kernel, points beyond the tolerance are ranked by their distance until all are within
it, as in DREAM(ABC) (Sadegh and Vrugt 2014).
"""

from __future__ import annotations

from abc import abstractmethod
from typing import cast

import numpy as np

from dream_mpi.arrays import Floats, Groups, along
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.abc.base import abc_of
from dream_mpi.methods.abc.by_summaries import FIGURES, SummaryAbc
from dream_mpi.methods.abc.likelihood.comparison import distance_outside
from dream_mpi.methods.abc.records import abc_figures
from dream_mpi.methods.abc.settings import kernel_of
from dream_mpi.methods.base import Plan
from dream_mpi.methods.mcmc.chains import RANKING_POWER
from dream_mpi.methods.mcmc.floor import acceptable_part, explain_latecomers, last_states
from dream_mpi.methods.mcmc.method import Mcmc
from dream_mpi.methods.smc.method import Smc
from dream_mpi.methods.smc.sampler import SmcProgress
from dream_mpi.results.draws import spaced_draws
from dream_mpi.states import LOG_LIKELIHOOD, TICKET
from dream_mpi.storage.history import History, LongerWarmup
from dream_mpi.storage.records import Record, Summary
from dream_mpi.storage.simulations import SimulationIndex
from dream_mpi.text import plural

MOST_STORED_DRAWS = 4000  # the most draws whose summaries the result holds
APART_RHAT = 1.2  # above this R-hat, the chains are far from mixed


class KernelAbc(SummaryAbc):
    """Turns a method for a likelihood, from which a subclass also inherits, into one for ABC."""

    def resolve(self, settings: Settings, earlier: Tables) -> Settings:
        settings = super().resolve(settings, earlier)
        if abc_of(settings).epsilon is None:
            raise SettingError("abc.epsilon", "is missing. Give the tolerance.")
        return settings

    @abstractmethod
    def last_states(self, history: History) -> Floats:
        """Returns the last states of a run that has no posterior."""

    def log_kernel_mass(self) -> float:
        return self.comparison.log_mass() if self.comparison.floor == 0 else 0.0

    def explain_tolerance(self, history: History, record: Record, noun: str, again: str) -> str:
        """Returns the verdict on chains or particles that have not all met the tolerance."""
        last, floor = self.last_states(history)[:, LOG_LIKELIHOOD], record["floor"]
        epsilon = abc_figures(record)["asked"]["epsilon"]
        assert floor is not None and epsilon is not None
        if inside := int((last >= floor).sum()):
            return explain_latecomers(inside, plural(len(last), noun), "tolerance", again)
        nearest = distance_outside(last, epsilon, floor).min()
        return (
            f"NO POSTERIOR: no {noun} met the tolerance of {epsilon:g}. The smallest distance is "
            f"{nearest:.4g}. The {noun}s are stored as warm-up. Widen the tolerance, reject the "
            f"model, or search for longer: {again}"
        )

    def complete(self, plan: Plan, summary: Summary, history: History, record: Record) -> Groups:
        comparison, kept = self.comparison, plan.problem.stored_shape
        assert kept is not None
        index = SimulationIndex(history, kept)

        def summaries(states: Floats) -> Floats:
            return index.fetch(states[..., TICKET].astype(np.int64))[..., : comparison.count]

        if not summary["draws"]:
            last = self.last_states(history)
            nearest = summaries(last[last[:, LOG_LIKELIHOOD].argmax(), None])[0]
            return self.finish_figures(summary, nearest, comparison.floor == 0)
        groups = self.finish_figures(summary, np.empty(0), comparison.floor == 0)
        chosen = spaced_draws(history, MOST_STORED_DRAWS, comparison.count)
        simulated, draws = summaries(chosen.rows), along("draw", {"draw": chosen.draws})
        flat, axes = simulated.reshape(-1, comparison.count), ("chain", "draw")
        distances = comparison.distances(flat).reshape(simulated.shape[:2])
        groups["abc"] |= draws | {"simulated": ((*axes, "summary"), simulated)}
        groups["abc"]["distance"] = axes, distances
        if comparison.is_separable:
            terms = comparison.pointwise(flat).reshape(simulated.shape)
            groups["log_likelihood"] = draws | {"observed": ((*axes, "observation"), terms)}
        return groups


class AbcMcmc(KernelAbc, Mcmc):
    """Runs ABC with any method that has chains."""

    figures = (FIGURES, *Mcmc.figures)

    def last_states(self, history: History) -> Floats:
        return last_states(history)

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        self.begin_figures(summary, record)
        super().judge(summary, history, record, groups)
        is_apart = any(own["rhat"] > APART_RHAT for own in summary["parameters"].values())
        is_exact = not record["settings"]["model"].get("stochastic")
        if summary["status"] == "finished" and is_apart and is_exact and record.get("floor") == 0:
            summary["warnings"].append(
                "the model has no noise, so the parameters that meet the tolerance form thin "
                "sheets, along which chains move slowly. Try abc-pmc with sampler.screen = true, "
                "which needs no chains."
            )

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return ["sadegh2014", *super().papers(settings, summary)]

    def explain_no_posterior(self, history: History, record: Record, again: str) -> str:
        return self.explain_tolerance(history, record, "chain", again)


class AbcSmc(KernelAbc, Smc):
    """Runs ABC with SMC. With a box kernel, it ends early if the tolerance is out of reach."""

    def keys_taken(self, settings: Settings) -> set[str]:
        may_give_up = kernel_of(settings) == "box"
        return super().keys_taken(settings) | ({"sampler.budget"} if may_give_up else set())

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return [*super().papers(settings, summary), "martin2021"]

    @property
    def expects_nans(self) -> bool:
        return True

    def posterior(self, history: History, record: Record) -> History:
        floor = record.get("floor")
        if floor is not None and cast(SmcProgress, record)["temperature"] < RANKING_POWER:
            return LongerWarmup(history, history.length("draws"))  # it has given up
        return acceptable_part(history, floor)

    def last_states(self, history: History) -> Floats:
        return history.read("warmup")[:, 0]

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        self.begin_figures(summary, record)
        super().judge(summary, history, record, groups)
        if not summary["draws"] and record.get("floor") is not None and history.length("warmup"):
            budget = 4 * record["evaluations"]
            again = f"--fresh --set sampler.budget={budget} sampler.max_moves=1000"
            summary["verdict"] = self.explain_tolerance(history, record, "particle", again)
