"""Reads draws from a run's history without holding them all in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dream_mpi.arrays import Floats
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.prediction import SpacedDraws
from dream_mpi.states import LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.stats.circular import Circles
from dream_mpi.storage.history import History
from dream_mpi.storage.records import BestDraw, Record

MOST_SPACED_VALUES = 2**24  # in the model outputs of all spaced draws together
FEWEST_SPACED = 100  # draws that are allowed even if their outputs exceed that limit
MOST_FOR_SEAMS = 4000  # the most draws that decide where a circle is cut
MEMORY_BYTES = 2**27  # of draws held at a time; those of one parameter are always held


def circles_of(record: Record) -> Circles:
    return Circles.from_ends(
        record.get("periodic", {}), Layout.from_record(record["layout"]).labels
    )


class Unwrapped(History):
    """Presents a history with each circle cut where its draws are sparsest, for diagnostics."""

    def __init__(self, history: History, record: Record) -> None:
        self.segments, self._history, self._cut = history.segments, history, circles_of(record)
        stream = "draws" if history.length("draws") else "warmup"
        if len(self._cut.columns) and (length := history.length(stream)):
            step = math.ceil(length * history.count_chains() / MOST_FOR_SEAMS)
            self._cut = self._cut.cut_for(history.every(stream, step))

    def length(self, stream: str) -> int:
        return self._history.length(stream)

    def count_chains(self) -> int:
        return self._history.count_chains()

    def blocks(self, stream: str) -> Iterator[NDArray[Any]]:
        for block in self._history.blocks(stream):
            yield self._cut.wrap(block) if stream in ("warmup", "draws") else block


def spaced_draws(history: History, wanted: int, size: int) -> SpacedDraws:
    """Returns up to `wanted` draws, evenly spaced along the chains.

    `size` is the number of values in one output of the model. Fewer draws are returned if their
    outputs would need too much memory.
    """
    wanted = min(wanted, max(MOST_SPACED_VALUES // size, FEWEST_SPACED))
    length = history.length("draws")
    chains = min(history.count_chains(), wanted)
    per_chain = min(wanted // chains, length)
    draws, parts, first = (np.arange(1, per_chain + 1) * length) // per_chain - 1, [], 0
    for block in history.blocks("draws"):
        parts.append(block[draws[(draws >= first) & (draws < first + len(block))] - first, :chains])
        first += len(block)
    return SpacedDraws(draws, np.concatenate(parts).swapaxes(0, 1))


def parameter_draws(history: History, dimensions: int, start: int = 0) -> Iterator[Floats]:
    """Yields the draws of each parameter from column `start` on, as (chain, draw)."""
    step = max(1, MEMORY_BYTES // (8 * history.count_chains() * history.length("draws")))
    for first in range(start, dimensions, step):
        some = history.read("draws", slice(first, min(first + step, dimensions)))
        for column in range(some.shape[2]):
            yield np.ascontiguousarray(some[..., column].T)
        del some


def best_draw(history: History, labels: Sequence[str], ranked: bool) -> BestDraw | None:
    """Returns the stored draw with the highest posterior density, warm-up included.

    With `ranked`, the log-likelihood only ranks the points. The highest rank then wins, and the
    density breaks ties.
    """
    best, highest = None, (-math.inf, -math.inf)
    for stream in ("warmup", "draws"):
        for block in history.blocks(stream):
            rows = block.reshape(-1, block.shape[-1])
            density = rows[:, LOG_PRIOR] + rows[:, LOG_LIKELIHOOD]
            level = rows[:, LOG_LIKELIHOOD] * ranked  # is compared before the density
            row = np.where(level == level.max(), density, -np.inf).argmax()
            if (level[row], density[row]) > highest:
                best, highest = rows[row].tolist(), (level[row], density[row])
    if best is None:
        return None
    point = dict(zip(labels, best, strict=False))
    return {"lp": float(highest[1]), "log_likelihood": best[LOG_LIKELIHOOD], "parameters": point}
