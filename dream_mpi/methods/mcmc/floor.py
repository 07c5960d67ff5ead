"""Handles a likelihood with a floor, below which its values only rank the points."""

from __future__ import annotations

from dream_mpi.arrays import Floats
from dream_mpi.states import LOG_LIKELIHOOD
from dream_mpi.storage.history import History, LongerWarmup
from dream_mpi.storage.records import Record
from dream_mpi.text import plural


def acceptable_part(history: History, floor: float | None) -> History:
    """Returns a history whose draws begin once every chain has reached the floor.

    A chain that has reached the floor never falls below it again.
    """
    if floor is None:
        return history
    outside = (block[..., LOG_LIKELIHOOD].min(axis=1) < floor for block in history.blocks("draws"))
    return LongerWarmup(history, sum(int(rows.sum()) for rows in outside))


def last_states(history: History) -> Floats:
    """Returns the last stored state of each chain, in a run that has no posterior."""
    *_, block = history.blocks("warmup")
    states: Floats = block[-1]
    return states


def explain_latecomers(inside: int, searchers: str, bound: str, again: str) -> str:
    """Returns the verdict if only some chains or particles came within a tolerance or limits."""
    return (
        f"NO POSTERIOR: only {inside} of {searchers} came within the {bound} in time. "
        f"Start again with a longer run: {again}"
    )


def explain_limits(history: History, record: Record, again: str) -> str:
    """Says why limits of acceptability left no posterior, and what to do."""
    last = last_states(history)[:, LOG_LIKELIHOOD]
    if inside := int((last >= (record["floor"] or 0)).sum()):
        return explain_latecomers(inside, plural(len(last), "chain"), "limits", again)
    count, missed = record["observations"], round(-last.max())
    return (
        f"NO POSTERIOR: no chain came within all the limits. The best point is within "
        f"{count - missed:,} of {count:,} ({1 - missed / count:.1%}). The chains are stored "
        f"as warm-up. Widen the limits, reject the model, or search for longer: {again}"
    )
