"""Estimates the memory and the time that a run needs, and recommends settings for the ranks.

The model runs that each method needs are rules of thumb from the benchmark targets.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol, cast, runtime_checkable

from dream_mpi.config.schema import Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.base import Method, Plan
from dream_mpi.methods.emulator.settings import LARGEST_BATCH
from dream_mpi.methods.registry import make_method
from dream_mpi.states import EXTRAS
from dream_mpi.text import duration, plural

MAX_MEMORY = 2**34  # bytes on rank 0
# Rank 0's own time for an evaluation that has a message to itself; see docs/performance.md.
COORDINATION_SECONDS = 3e-5
SMALLEST_WORTH_SENDING = 1e-4  # seconds; a quicker model gains nothing from MPI
# For a model that takes this many seconds, `check` gives advice for this many ranks by default.
SLOW_MODEL, USUAL_RANKS = 1.0, 256


class Workload(NamedTuple):
    """Counts the model runs of a whole run."""

    runs: int
    rounds: float  # the runs that cannot overlap
    fitting: float = 0.0  # the seconds for which the workers wait for rank 0's fits

    def wall_time(self, seconds: float) -> float:
        """Estimates how long the run takes with a model that takes so many seconds."""
        return max(self.rounds * seconds, self.runs * COORDINATION_SECONDS) + self.fitting


@runtime_checkable
class Forecastable(Protocol):
    """Describes a method whose number of model runs is roughly known in advance."""

    def workload(self, dimensions: int, workers: int) -> Workload: ...


def check_memory(key: str, states: int, dimensions: int, advice: str = "Use fewer.") -> None:
    """Raises `SettingError` for the key, with this advice, if the states do not fit on rank 0."""
    if (size := 8 * states * (dimensions + EXTRAS)) > MAX_MEMORY:
        raise SettingError(
            key,
            f"these settings would take {size / 2**30:,.0f} GiB of memory on rank 0, and the limit "
            f"is {MAX_MEMORY // 2**30} GiB. {advice}",
        )


def ranks_served(seconds: float) -> int:
    """Returns how many ranks rank 0 can keep busy with a model that takes so long."""
    return 1 + math.ceil(max(seconds, SMALLEST_WORTH_SENDING) / COORDINATION_SECONDS)


def forecast(plan: Plan, seconds: float, ranks: int | None) -> Iterator[str]:
    """Yields the cost of a run, its useful ranks and, for so many ranks, the best settings."""
    runs, served = _workload(plan.method, plan, 1).runs, ranks_served(seconds)
    one = "team" if plan.team_size > 1 else "core"
    yield f"Cost: about {runs:,} evaluations, or {duration(runs * seconds)} on one {one}."
    if seconds < SMALLEST_WORTH_SENDING:
        yield "Ranks: 1. This model is quicker than an MPI message, so run it without mpirun."
        return
    useful = min(plan.useful_ranks, served)
    work = _workload(plan.method, plan, useful)
    taken = duration(work.wall_time(seconds))
    taken += f", of which {duration(work.fitting)} is the sampler's own work" * bool(work.fitting)
    yield f"Ranks: {plan.ranks_for(useful - 1):,} are fully used. On those it takes about {taken}."
    if ranks is None:
        if seconds >= SLOW_MODEL and plan.team_size == 1 and leaves_most_idle(plan, USUAL_RANKS):
            if comparison := compare_times(plan, USUAL_RANKS, seconds):
                yield f"On {USUAL_RANKS} ranks, most would be idle. {comparison}"
        yield "For advice on a given number of ranks, add --ranks."
        return
    given, ranks = ranks, 1 + (ranks - 1) // plan.team_size  # from here on, a team counts as one
    if plan.team_size > 1:
        yield from (f"Warning: {warning}" for warning in rank_warning(plan, given))
    elif leaves_most_idle(plan, ranks):
        yield f"Warning: {plan.method.rank_advice(plan, ranks)}"
    taken = duration(_workload(plan.method, plan, ranks).wall_time(seconds))
    yield f"On {plural(given, 'rank')}, these settings take about {taken}."
    if ranks > served:
        most = plan.ranks_for(served - 1)
        yield f"Rank 0 can keep only about {most:,} ranks busy with a model this quick."
    if not plan.method.has_likelihood:  # the rules of thumb hold only with a likelihood
        return
    flags, best = _fastest(plan, min(ranks, served), seconds)
    yield f"Recommended, for about {duration(best.wall_time(seconds))}: {flags}"
    if ranks > 200 and "emulator" not in flags and any(plan.prior.obstacles_to_drawing()):
        yield 'With a proper prior on every parameter, method = "smc" could be faster still.'


def leaves_most_idle(plan: Plan, ranks: int) -> bool:
    """Says whether a run has steady work for under half of its workers."""
    return ranks - 1 > 2 * (plan.useful_ranks - 1)


def rank_warning(plan: Plan, ranks: int) -> list[str]:
    """Returns the warnings for a job that starts with ranks that it cannot use."""
    size, warnings = plan.team_size, []
    teams, spare = divmod(ranks - 1, size)
    if spare:
        fewer = f"{1 + teams * size:,} or " * bool(teams)
        warnings.append(
            f"rank 0 joins no team, so teams of {size:,} leave {spare:,} of the {ranks:,} ranks "
            f"over, with no work. Use {fewer}{1 + (teams + 1) * size:,} ranks."
        )
    if (ranks := 1 + teams) > plan.useful_ranks:
        comparison = compare_times(plan, ranks) if leaves_most_idle(plan, ranks) else ""
        advice = f"{plan.method.rank_advice(plan, ranks)} {comparison}".rstrip()
        warnings.append(f"if each team counts as one rank, {advice}" if size > 1 else advice)
    return warnings


def compare_times(plan: Plan, ranks: int, seconds: float | None = None) -> str:
    """Compares the time of a run with its time under the best settings, if those are quicker.

    Without `seconds`, the model is taken to be slow, and times are multiples of one model run.
    """
    if not (plan.method.has_likelihood and isinstance(plan.method, Forecastable)):
        return ""
    own, assumed = _workload(plan.method, plan, ranks), 60.0 if seconds is None else seconds
    flags, best = _fastest(plan, min(ranks, ranks_served(assumed)), assumed)
    if best.wall_time(assumed) > 0.9 * own.wall_time(assumed):
        return ""
    if seconds is None:
        fitting = f", and {duration(round(best.fitting))} for its fits" if best.fitting else ""
        return (
            f"This run takes about {own.rounds:,.0f} times as long as one model run. With {flags}, "
            f"a new run takes about {best.rounds:,.0f} times as long{fitting}."
        )
    return (
        f"At {duration(seconds)} per model run, this run takes about "
        f"{duration(own.wall_time(seconds))}. With {flags}, a new run takes about "
        f"{duration(best.wall_time(seconds))}."
    )


def _workload(method: Method, plan: Plan, ranks: int) -> Workload:
    workers = max(ranks - 1, 1)
    found = cast(Forecastable, method).workload(plan.problem.layout.dimensions, workers)
    return found._replace(rounds=max(found.rounds, found.runs / workers))


def _fastest(plan: Plan, ranks: int, seconds: float) -> tuple[str, Workload]:
    """Returns the flags and the workload of the quickest settings that can take a problem."""
    choices = []
    for option in _options(max(ranks - 1, 1), plan.problem.layout.dimensions):
        method = make_method(option)
        with contextlib.suppress(SettingError):
            if option["method"] != "dream-mix":  # which takes every problem with a likelihood
                method.check(plan.settings, plan.problem, plan.prior)
                method.check_model(plan.model)
            words = " ".join(f"sampler.{key}={value}" for key, value in option.items())
            choices.append((f"--set {words}", _workload(method, plan, ranks)))
    return min(choices, key=lambda choice: choice[1].wall_time(seconds))


def _options(workers: int, d: int) -> Iterator[Tables]:
    """Yields the [sampler] tables that are worth recommending for so many workers."""
    chains = max(8, workers)
    # A chain needs 1,000 generations to settle, and then to prove that by R-hat.
    generations = max(1000, round((4000 * d + 40 * d * d) / chains, -2))
    yield {"method": "dream-mix", "chains": chains, "generations": int(generations)}
    yield {"method": "smc", "samples": workers * math.ceil(max(2000, 100 * d) / workers)}
    yield {"method": "emulator", "batch": min(workers * math.ceil(8 / workers), LARGEST_BATCH)}
