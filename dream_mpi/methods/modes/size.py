"""Decides whether a run begins with a search, and how broad that is."""

from __future__ import annotations

from dream_mpi.config.schema import Settings, Tables
from dream_mpi.errors import SettingError
from dream_mpi.methods.cost import Workload
from dream_mpi.methods.modes.search import climbing_runs
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.mixtures.packed import MAX_DIMENSIONS

USUAL_POINTS, USUAL_ROUNDS = 4000, 150
# With fewer points than these, a search would cost more than the short run that it serves.
FEWEST_POINTS, FEWEST_PER_DIMENSION = 800, 40


def default_points(affordable: int, dimensions: int) -> int:
    """Returns the default size of the broad sample, which is 0 if too few points are affordable."""
    points = min(affordable, USUAL_POINTS)
    return points if points >= max(FEWEST_POINTS, FEWEST_PER_DIMENSION * dimensions) else 0


def with_search(sampling: Workload, points: int, dimensions: int, workers: int) -> Workload:
    """Adds to a workload an estimate for a search with so many points."""
    runs = points + climbing_runs(points, dimensions) * 3 // 4
    rounds = USUAL_ROUNDS * bool(points) + runs / workers
    return Workload(sampling.runs + runs, sampling.rounds + rounds)


def obstacle(settings: Settings, problem: Problem, prior: Prior) -> str | None:
    """Names what keeps a search from climbing this posterior, if anything does."""
    if len(prior.space.discrete):
        return "discrete parameters"
    if settings.abc is not None or problem.likelihood.floor is not None:
        return "ABC or limits of acceptability"
    if problem.model.stochastic:
        return "a stochastic model"
    if not 0 < len(prior.space.free) <= MAX_DIMENSIONS:
        return f"more than {MAX_DIMENSIONS} parameters"
    return None


def resolve_points(given: int | None, default: int, earlier: Tables, why_not: str | None) -> int:
    """Returns the size of the broad sample. A resumed run keeps that of its checkpoint."""
    if given and why_not:
        raise SettingError("sampler.search", f"does not work with {why_not}. Remove it.")
    if given is not None:
        return given
    if why_not:
        return 0
    return int(earlier.get("search") or 0) if earlier else default


def without_zeros(identity: Tables, *keys: str) -> Tables:
    """Returns an identity with None for 0 in these keys, as in runs from before they existed."""
    sampler = identity["sampler"]
    return identity | {"sampler": sampler | {key: sampler[key] or None for key in keys}}
