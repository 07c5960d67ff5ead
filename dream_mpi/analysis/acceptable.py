"""Under a ranked likelihood, draws count only from when every chain is within the limits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dream_mpi.samplers.base import LOG_LIKELIHOOD
from dream_mpi.storage.history import History, LongerWarmup
from dream_mpi.text import plural


def acceptable_part(history: History, ranked: bool) -> History:
    """A chain that is within the limits never leaves them."""
    if not ranked:
        return history
    outside = (block[..., LOG_LIKELIHOOD].min(axis=1) < 0 for block in history.blocks("draws"))
    return LongerWarmup(history, sum(int(rows.sum()) for rows in outside))


def explain_none(history: History, record: Mapping[str, Any]) -> str | None:
    """Why there is no posterior, once warm-up is over."""
    if record["generation"] <= record["warmup"] or not history.length("warmup"):
        return None
    *_, block = history.blocks("warmup")
    last, chains = block[-1, :, LOG_LIKELIHOOD], block.shape[1]
    again = (
        f"--fresh --set sampler.generations={4 * record['generation']} "
        f"sampler.warmup={2 * record['generation']}"
    )
    if inside := int((last == 0).sum()):
        return (
            f"NO POSTERIOR: only {inside} of {plural(chains, 'chain')} came within the limits, "
            f"and none of them in warm-up. Start again with more of it: {again}"
        )
    count, missed = record["observations"], round(-last.max())
    return (
        f"NO POSTERIOR: no chain came within all the limits. The best is within {count - missed:,} "
        f"of {count:,} ({1 - missed / count:.1%}). The chains are stored as warm-up. Widen the "
        f"limits, reject the model, or search for longer: {again}"
    )
