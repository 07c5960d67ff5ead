"""Judges a run of the emulator, by its weights or by its exact moves."""

from __future__ import annotations

import math

from dream_mpi.methods.emulator.planner import Doubt
from dream_mpi.methods.emulator.records import EmulatorProgress
from dream_mpi.methods.emulator.weighting.pooling import Pooled
from dream_mpi.storage.records import Summary
from dream_mpi.text import plural

DOUBTS = {
    Doubt.CLIMBING: "A basin that may hold mass has not been climbed to its top.",
    Doubt.WIDENING: "The tails of the posterior are still being explored.",
    Doubt.MISSING: "The last proposal misses a region in which earlier runs found mass.",
}


def note_precision(summary: Summary, pooled: Pooled) -> None:
    """Gives the estimates the precision of the weights, which resampled draws would overstate."""
    for found in summary["parameters"].values():
        found["ess_bulk"], found["mcse_mean"] = pooled.ess, found["sd"] / math.sqrt(pooled.ess)
        found["ess_tail"] = min(found["ess_tail"], pooled.ess)


def judge_weights(
    pooled: Pooled, is_superseded: bool, progress: EmulatorProgress, ess: float
) -> tuple[bool, str]:
    """Returns whether the weighted runs can be trusted, and the sentences that say why."""
    figures = (
        f"{plural(len(pooled.tickets), 'run')} of the true model, with weights that have an "
        f"effective sample size of {pooled.ess:,.0f} (at least {ess:,.0f}) and a Pareto k of "
        f"{pooled.pareto_k:.2f} (must be below {pooled.largest_k:.2f})."
    )
    doubts = progress["doubts"] | (Doubt.WIDENING if is_superseded else 0)
    reasons = [text for doubt, text in DOUBTS.items() if doubts & doubt]
    if progress["search_left"]:
        reasons.append("The search for further basins is not complete.")
    if pooled.ess >= ess and not pooled.has_precise_sds(ess):
        reasons.append(f"With tails this heavy, an sd is only known to {pooled.sd_error:.0%}.")
    if progress["exact_from"] is not None:
        reasons.append("The exact moves that took over have not ended.")
    is_sound = pooled.suffices(ess) and not reasons
    return is_sound, " ".join((figures, *reasons))
