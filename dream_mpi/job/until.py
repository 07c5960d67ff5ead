"""`sampler.until`: ending at convergence, at a generation that no clock or rank count can move."""

from __future__ import annotations

from dream_mpi.analysis.estimates import mixing, parameter_draws
from dream_mpi.analysis.verdict import meets
from dream_mpi.config.schema import SamplerSettings
from dream_mpi.problem.layout import Layout
from dream_mpi.storage.history import History

# All chains must meet for a check, so checks are some way apart. Their cost, and the run's excess
# length, stay in proportion to the run.
FIRST_DRAWS, SMALLEST_STEP, GROWTH = 100, 50, 10  # the last as a divisor: a tenth more each time


def next_check(settings: SamplerSettings, earliest: int) -> int:
    """The first generation from `earliest` on at which to look, or else the budget."""
    if settings.until is None:
        return settings.generations
    assert settings.warmup is not None
    draws = FIRST_DRAWS
    while (generation := settings.warmup + draws * settings.thin) < earliest:
        draws += max(SMALLEST_STEP, draws // GROWTH)
    return min(generation, settings.generations)


def has_converged(settings: SamplerSettings, history: History, layout: Layout) -> bool:
    assert settings.until is not None
    criteria = settings.until.model_dump()
    columns = parameter_draws(history, settings.chains, layout.dimensions)
    return all(meets(mixing(draws), criteria) for draws in columns)
