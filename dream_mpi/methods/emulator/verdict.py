"""Judges a run of the emulator, by its weights or by its exact moves."""

from __future__ import annotations

from collections.abc import Iterator

from dream_mpi.methods.emulator.planner import LASTING, Doubt
from dream_mpi.methods.emulator.posterior import WeightedRuns
from dream_mpi.methods.emulator.records import EmulatorProgress
from dream_mpi.methods.emulator.weighting.pooling import Pooled
from dream_mpi.methods.modes.found import stored_search
from dream_mpi.methods.verdicts import TRY_CHAINS, two_digits
from dream_mpi.storage.records import Summary
from dream_mpi.text import plural

DOUBTS = {
    Doubt.CLIMBING: "The run has not reached the peak of a basin that may hold mass.",
    Doubt.WIDENING: "The tails of the posterior are still being explored.",
    Doubt.MISSING: "The points proposed in the last round miss a part of the posterior.",
    Doubt.CROWDED: "There are too many basins to be sure that all have been found.",
    Doubt.RUGGED: (
        "The likelihood is rugged: climbs from different points ended on different peaks, so a "
        "higher peak may have been missed."
    ),
    Doubt.UNSURE: "The emulator is too unsure of a part of the posterior to run the model there.",
    Doubt.UNSEARCHED: "A further mode may be hidden, and the search for it is not complete.",
}


def describe_weights(pooled: Pooled, ess: float) -> str:
    """Gives the figures on which the verdict on weighted runs rests."""
    return (
        f"the weights of {plural(len(pooled.tickets), 'model run')} have an effective sample size "
        f"of {pooled.ess:,.0f} (must be at least {ess:,.0f}) and a Pareto k of "
        f"{pooled.pareto_k:.2f} (must be below {pooled.largest_k:.2f})."
    )


def why_exact(doubts: int) -> str:
    """Says why exact moves took over, given the doubts of the last fit."""
    if doubts & Doubt.UNSEARCHED:
        return "the emulator could not rule out a further mode"
    return "the emulator was making too little progress"


def _doubts(history: WeightedRuns, progress: EmulatorProgress) -> int:
    """Returns the planner's doubts, less those that exact moves have lifted."""
    if not history.is_exact:
        return progress["doubts"] | (Doubt.WIDENING if history.is_superseded else 0)
    # A search fits the peaks of a rugged likelihood poorly, so a good fit shows that it is not one.
    is_smooth = (search := stored_search(history)) is not None and search.is_well_fitted
    return progress["doubts"] & (Doubt.CROWDED if is_smooth else LASTING)


def open_doubts(history: WeightedRuns, progress: EmulatorProgress, ess: float) -> Iterator[str]:
    """Yields a sentence for each reason, apart from the figures, not to trust a run."""
    doubts = _doubts(history, progress)
    yield from (text for doubt, text in DOUBTS.items() if doubts & doubt)
    if (tail := history.lost_tail) is not None:
        yield (
            f"The exact moves rarely reach {'high' if tail.is_upper else 'low'} values of "
            f"{history.labels[tail.column]}, where earlier model runs found "
            f"{tail.share:.0%} of the posterior."
        )
    if progress["search_left"]:
        yield "The search for further basins is not complete."
    if (pooled := history.pooled) is not None:
        if pooled.ess >= ess and not pooled.has_precise_sds(ess):
            yield f"The tails are heavy, so an sd is only known to within {pooled.sd_error:.0%}."
        if progress["exact_from"] is not None:
            yield "The run went on with exact moves, which have not finished."


def advice(
    summary: Summary, history: WeightedRuns, progress: EmulatorProgress, budget: int | None
) -> str:
    """Says what to do about a run that has not converged."""
    if summary["status"] != "finished":
        return "The run is unfinished."
    if _doubts(history, progress) & LASTING:
        return "Try --fresh --set sampler.method=smc"
    if history.is_exact or budget is None:  # smc would only make the same moves again
        return TRY_CHAINS
    return f"Go on with --set sampler.budget={two_digits(3 * budget)}"
