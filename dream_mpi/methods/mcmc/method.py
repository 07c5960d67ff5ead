"""Connects the methods with Markov chains to the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar, cast

import numpy as np

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import Settings, Tables
from dream_mpi.engine.sampler import Requests
from dream_mpi.errors import SettingError
from dream_mpi.methods.base import Method, Plan, RunContext
from dream_mpi.methods.cost import Workload, forecast
from dream_mpi.methods.mcmc.chains import ChainProgress, Chains
from dream_mpi.methods.mcmc.diagnostics import gelman_rubin_trace, summarise_trace, tuning_group
from dream_mpi.methods.mcmc.floor import acceptable_part, explain_limits
from dream_mpi.methods.mcmc.progress import ChainMonitor, describe_chains
from dream_mpi.methods.mcmc.retuning import after_warmup
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.starting.initial import Initial
from dream_mpi.methods.mcmc.starting.start import Start
from dream_mpi.methods.mcmc.starting.support import warn_of_few_finds
from dream_mpi.methods.mcmc.until import has_converged, next_check
from dream_mpi.methods.mcmc.variants import OPTIONAL_KEYS, VARIANTS, make_chains, resolve_chains
from dream_mpi.methods.mcmc.verdict import Lengths, judge_chains
from dream_mpi.methods.modes import size
from dream_mpi.methods.modes.found import stored_modes
from dream_mpi.methods.modes.weights import weigh_modes
from dream_mpi.methods.verdicts import varying_estimates
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.prior import Prior
from dream_mpi.results.draws import Unwrapped
from dream_mpi.stats.mixtures.packed import Proposal
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress, Record, Summary
from dream_mpi.text import plural

UNFINISHED = "NOT CONVERGED so far. The run is unfinished; do not use these estimates yet."


class Mcmc(Method):
    """Runs any of the `VARIANTS`, such as DREAM (Vrugt 2016) or adaptive Metropolis."""

    keys: McmcSettings
    figures: ClassVar[tuple[str, ...]] = ("dream_mpi.methods.mcmc.figures",)
    free_keys: ClassVar[set[str]] = {"generations", "until", "lookahead", "start_budget"}
    monitor = ChainMonitor
    how_to_extend = "Raise sampler.generations to continue it. "
    working_ahead = "Looking ahead on spare ranks"

    @property
    def _in_halves(self) -> bool:
        return VARIANTS[self.name].in_halves

    def keys_taken(self, settings: Settings) -> set[str]:
        others = OPTIONAL_KEYS - VARIANTS[self.name].keys
        return super().keys_taken(settings) - {f"sampler.{key}" for key in others}

    def resolve_keys(self, dimensions: int, earlier: Tables) -> None:
        self._has_free_warmup = self.keys.warmup is None
        self.keys = resolve_chains(self.keys, dimensions, earlier)

    def resolve_search(
        self, settings: Settings, problem: Problem, prior: Prior, earlier: Tables
    ) -> None:
        keys = self.keys
        if "search" not in VARIANTS[self.name].keys:
            return
        assert keys.warmup is not None
        why_not = size.obstacle(settings, problem, prior)
        has_warmup = keys.warmup >= keys.lag + keys.archive_every
        if keys.search and not has_warmup:
            raise SettingError(
                "sampler.search",
                f"needs a warm-up of at least {keys.lag + keys.archive_every} generations to use "
                "its modes. Raise sampler.warmup, or set sampler.search = 0.",
            )
        is_wanted = has_warmup and not isinstance(keys.initial, list)
        affordable = keys.chains * keys.warmup // 5 if is_wanted else 0
        default = size.default_points(affordable, len(prior.space.free))
        self.keys = keys.replace(search=size.resolve_points(keys.search, default, earlier, why_not))

    def identity(self, settings: Settings, problem: Problem) -> Tables:
        return size.without_zeros(super().identity(settings, problem), "search")

    def record_fields(self) -> Mapping[str, object]:
        may_retune = self._has_free_warmup and self._chains.retuning is not None
        return {**super().record_fields(), "may_retune": may_retune}

    def check(self, settings: Settings, problem: Problem, prior: Prior) -> None:
        self.keys.check_evidence(settings)
        self._initial = Initial(self.keys.initial, prior, problem.layout, self.keys.chains)

    def warnings(self, plan: Plan) -> list[str]:
        return self.keys.warnings()

    def describe_size(self) -> str:
        chains = plural(self.keys.chains, "chain")
        generations = plural(self.keys.generations, "generation")
        return f"{chains}, {generations} ({self.keys.warmup:,} of warm-up)"

    def points_at_a_time(self) -> int:
        moving = (self.keys.chains + 1) // 2 if self._in_halves else self.keys.chains
        return moving * (self.keys.tries or 1)

    def looks_ahead(self, plan: Plan) -> bool:
        return self.keys.lookahead and not self._in_halves and plan.model.block is None

    def rank_advice(self, plan: Plan, ranks: int) -> str:
        points = (ranks - 1) * (plan.model.block or 1)
        chains, tries = (math.ceil(points / n) for n in (self.keys.tries or 1, self.keys.chains))
        more = f"sampler.chains={chains}, or with sampler.method=mt-dream-zs sampler.tries={tries}"
        if self._in_halves:
            more = f"sampler.chains={2 * chains}"
        return f"{super().rank_advice(plan, ranks)} A new run would use all ranks with {more}."

    def trial_points(self, plan: Plan, count: int) -> Requests:
        start = Start(self._initial, plan.prior, self.keys, plan.seed)
        rounds = range(math.ceil(count / self.keys.chains))
        return Requests(np.arange(count), np.vstack([start.points(n) for n in rounds])[:count])

    def forecast(self, plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
        return forecast(plan, seconds, ranks)

    def workload(self, dimensions: int, workers: int) -> Workload:
        """Counts the model runs, and those of them that must follow one another."""
        keys, tries = self.keys, self.keys.tries or 1
        generations = keys.generations
        if keys.until is not None:  # then `generations` is only a cap
            generations = min(generations, (keys.warmup or 0) + 1000)
        rounds: float = generations * min(tries, 2)
        if self._in_halves:
            rounds *= 2
        elif keys.lookahead and workers > keys.chains and tries == 1:
            rounds /= 1 + math.log2(workers / keys.chains)  # a little below the measured speed-up
        runs = keys.chains * generations * (2 * tries - 1)
        return size.with_search(Workload(runs, rounds), keys.search or 0, dimensions, workers)

    def check_resume(self, plan: Plan, record: Record) -> None:
        # Under `until`, the budget is only a cap, and may come down as far as the run has got.
        earlier, furthest = record["settings"]["sampler"], cast(ChainProgress, record)["furthest"]
        least = furthest if "until" in earlier else earlier["generations"]
        if self.keys.generations < least:
            raise SettingError(
                "sampler.generations",
                f"is {self.keys.generations}, but the run in {plan.settings.output} needs {least}: "
                "a budget can only grow. Set at least that, or start again with --fresh.",
            )

    def needs_no_more(self, record: Record, summary: Summary) -> bool:
        earlier, until = record["settings"]["sampler"], self.keys.until
        if record["generation"] == self.keys.generations:
            return True
        converged = record["generation"] < earlier["generations"]
        return converged and until is not None and until.model_dump() == earlier["until"]

    def make_sampler(self, plan: Plan) -> Chains:
        in_step, floor = plan.model.block is not None, plan.problem.likelihood.floor
        self._chains = make_chains(self.keys, plan.prior, self._initial, plan.seed, in_step, floor)
        return self._chains

    def phases(self, context: RunContext) -> Iterator[None]:
        """Yields once for each generation at which all chains stop, for `until` or to retune."""
        keys, chains, retuning = self.keys, self._chains, self._chains.retuning
        earliest = chains.furthest
        while True:
            warmup = (keys.warmup or 0) if retuning is None else retuning.warmup
            check = next_check(keys, warmup, earliest)
            due = retuning.next_stop(earliest, self._has_free_warmup) if retuning else math.inf
            chains.limit = limit = int(min(check, due))
            yield
            history = after_warmup(context.history, keys, warmup)
            if limit == check and (
                limit == keys.generations or has_converged(keys, context.plan, history)
            ):
                return
            if retuning and limit == due and retuning.act(limit, context.history):
                chains.notes.append(
                    f"The chains mix poorly, so warm-up goes on to generation {retuning.warmup:,}."
                )
            earliest = limit + 1

    def is_near_draws(self, progress: Progress) -> bool:
        return cast(ChainProgress, progress)["furthest"] > progress["warmup"]

    def describe_progress(self, progress: Progress) -> tuple[str, list[str]]:
        return describe_chains(progress)

    def headline(self, progress: Progress, phase: str) -> str:
        done, total = progress["generation"], progress["generations"]
        return f"Generation {done:,} of {total:,} ({100 * done // total}%, {phase})"

    def position(self, progress: Progress) -> str:
        return f"generation {progress['generation']:,}"

    def posterior(self, history: History, record: Record) -> History:
        return acceptable_part(
            after_warmup(history, self.keys, record["warmup"]), record.get("floor")
        )

    def known_modes(self, history: History) -> Proposal | None:
        return stored_modes(history)

    def diagnostics(self, history: History, record: Record) -> Groups:
        groups, labels = {}, Layout.from_record(record["layout"]).labels
        if history.length("accepted"):
            groups["sampler"] = tuning_group(history, self.keys.chains)
        if trace := gelman_rubin_trace(Unwrapped(history, record), self.keys, labels):
            groups["convergence"] = trace
        return groups

    def judge(self, summary: Summary, history: History, record: Record, groups: Groups) -> None:
        chains, warmup, done = self.keys.chains, record["warmup"], record["generation"]
        summary.update({"chains": chains, "warmup": warmup, "resets": history.length("resets")})
        summary["warnings"] += warn_of_few_finds(history)
        if self.keys.until is not None:
            summary["criteria"] = self.keys.until.model_dump()
        if "convergence" in groups:
            summary["gelman_rubin"] = summarise_trace(groups["convergence"])
        if not summary["draws"]:
            if record.get("floor") is not None and done > warmup and history.length("warmup"):
                again = f"--fresh --set sampler.generations={4 * done} sampler.warmup={2 * done}"
                summary["verdict"] = self.explain_no_posterior(history, record, again)
        elif not summary["quick"]:
            acceptance = float(history.read("accepted")[warmup:].mean()) / chains
            seldom_moves = acceptance < 0.02 and self.has_likelihood  # ABC always accepts few
            labels, history = list(summary["parameters"]), Unwrapped(history, record)
            modes = weigh_modes(history, summary["criteria"]["ess"])
            if modes is not None:
                summary["modes"] = modes.summary(labels)
            length = Lengths(warmup, done, bool(record.get("may_retune")))
            estimates, criteria = varying_estimates(summary, record), summary["criteria"]
            converged, verdict = judge_chains(
                estimates, criteria, history, modes, length, seldom_moves, labels
            )
            if summary["status"] != "finished" and not converged:
                verdict = UNFINISHED
            summary.update({"acceptance": acceptance, "converged": converged, "verdict": verdict})

    def explain_no_posterior(self, history: History, record: Record, again: str) -> str:
        """Returns the verdict on chains that have not all reached the likelihood's floor."""
        return explain_limits(history, record, again)

    def final_keys(self, record: Record) -> Tables:
        keys = super().final_keys(record)
        # `until` may have changed on the way, so the generation that it led to stands in for it.
        if keys.pop("until", None) is not None:
            keys["generations"] = record["generation"]
        return keys

    def papers(self, settings: Tables, summary: Summary) -> list[str]:
        return list(VARIANTS[self.name].papers)

    def describe_length(self, summary: Summary) -> str:
        chains = plural(summary["chains"], "chain")
        return f"{chains}, {plural(summary['generations'], 'generation')}"
