"""Implements `sampler.until`, which ends a run once it has converged.

The generation at which it ends depends on neither the clock nor the number of ranks.
"""

from __future__ import annotations

from dream_mpi.methods.base import Plan
from dream_mpi.methods.mcmc.floor import acceptable_part
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.verdict import Lengths, further_findings, meets
from dream_mpi.methods.modes.weights import weigh_modes
from dream_mpi.results.draws import parameter_draws
from dream_mpi.stats.estimates import estimate
from dream_mpi.storage.history import History

# All chains must wait for a check, so checks are some way apart: the draws grow by 1 / GROWTH from
# one to the next. Their cost, and the run's excess length, then stay in proportion to the run.
FIRST_DRAWS, SMALLEST_STEP, GROWTH = 100, 50, 10


def next_check(settings: McmcSettings, warmup: int, earliest: int) -> int:
    """Returns the first generation from `earliest` on that has a check, or else the budget."""
    if settings.until is None:
        return settings.generations
    draws = FIRST_DRAWS
    while (generation := warmup + draws * settings.thin) < earliest:
        draws += max(SMALLEST_STEP, draws // GROWTH)
    return min(generation, settings.generations)


def has_converged(settings: McmcSettings, plan: Plan, history: History) -> bool:
    """Says whether the draws meet the criteria of `until`, with no finding that more would fix."""
    dimensions = plan.problem.layout.dimensions
    assert settings.until is not None
    history = acceptable_part(history, plan.problem.likelihood.floor)
    if not history.length("draws"):
        return False
    criteria, circles, judged = settings.until.model_dump(), plan.prior.circles.each(), 0
    for column, draws in enumerate(parameter_draws(history, dimensions)):
        if column not in plan.prior.space.discrete or draws.min() < draws.max():
            if not meets(estimate(draws, circles.get(column)), criteria):
                return False
            judged += 1
    findings = further_findings(history, weigh_modes(history, criteria["ess"]), Lengths(0, 1))
    return judged > 0 and all(finding.is_lasting for finding in findings)
