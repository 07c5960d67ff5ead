"""Follows chains as they run: their acceptance, their R-hat and the time that is left."""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np

from dream_mpi.arrays import Arrays, group, ungroup
from dream_mpi.config.schema import Tables
from dream_mpi.methods.monitor import (
    Monitor,
    describe_acceptance,
    describe_search,
    describe_support,
)
from dream_mpi.states import EXTRAS
from dream_mpi.stats.circular import Circles
from dream_mpi.stats.running import RunningMoments
from dream_mpi.storage.records import Progress
from dream_mpi.text import duration, plural

RECENT_GENERATIONS = 500


class ChainMonitor(Monitor):
    """Adds the recent acceptance, the time that is left, and an R-hat during warm-up."""

    STREAMS = ("warmup", "draws", "accepted")

    def __init__(self, sampler: Tables, circles: Circles) -> None:
        super().__init__(sampler, circles)
        self._warmup, self._accepted = RunningMoments(), np.empty(0)
        self._pace: deque[tuple[float, int]] = deque(maxlen=100)

    def add(self, streams: Arrays) -> None:
        super().add(streams)
        if "warmup" in streams:
            self._warmup.add(streams["warmup"][..., :-EXTRAS])
        if "accepted" in streams:
            recent = np.concatenate((self._accepted, streams["accepted"]))
            self._accepted = recent[-RECENT_GENERATIONS:]

    def _own_state(self) -> Arrays:
        warmup = self._warmup.state() if self.draws.rhat() is None else {}
        return super()._own_state() | group("warmup", warmup) | {"accepted": self._accepted}

    def _restore_own(self, state: Arrays) -> None:
        super()._restore_own(state)
        self._warmup.restore(ungroup("warmup", state))
        self._accepted = state["accepted"]

    def figures(self, generation: int) -> dict[str, float | None]:
        found, now = super().figures(generation), time.perf_counter()
        if generation and (not self._pace or generation > self._pace[-1][1]):
            self._pace.append((now, generation))
        if len(self._pace) > 1:
            (then, before), left = self._pace[0], self._sampler["generations"] - generation
            found["seconds_left"] = left * (now - then) / (generation - before)
        if found["rhat"] is None and (rhat := self._warmup.rhat(later_half=True)) is not None:
            found["rhat"] = float(rhat.max())
        if len(self._accepted):
            found["acceptance"] = float(self._accepted.mean()) / self._sampler["chains"]
        return found


def describe_chains(progress: Progress) -> tuple[str, list[str]]:
    """Returns the phase of the chains, and the details for the progress line."""
    if "modes" in progress:
        return describe_search(progress)
    if "support" in progress:
        return describe_support(progress)
    if (started := progress.get("started")) is not None:
        return "starting", [f"{plural(started, 'chain')} ready"]
    rhat, left = progress["rhat"], progress["seconds_left"]
    shown = f"{rhat:.3f}" if rhat is not None and math.isfinite(rhat) else "-"
    parts = [describe_acceptance(progress), f"R-hat {shown}"]
    if left is not None:
        parts.append(f"{'at most ' * progress['until']}{duration(math.ceil(left) or 1)} left")
    return "warm-up" if progress["generation"] < progress["warmup"] else "sampling", parts
