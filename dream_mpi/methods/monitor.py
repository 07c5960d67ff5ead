"""Follows the streams of a run as they pass, for figures that are cheap to show at any time."""

from __future__ import annotations

from typing import ClassVar

from dream_mpi.arrays import Arrays, group, ungroup
from dream_mpi.config.schema import Tables
from dream_mpi.states import EXTRAS
from dream_mpi.stats.circular import Circles
from dream_mpi.stats.running import RunningMoments
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Progress
from dream_mpi.text import percent, plural

MOST_REPLAYED = 2**21  # values; up to so many, reading them again is cheaper than saving moments


class Monitor:
    """Keeps the running moments of the draws. A method may extend it with figures of its own."""

    STREAMS: ClassVar[tuple[str, ...]] = ("draws",)  # the streams that are followed

    def __init__(self, sampler: Tables, circles: Circles) -> None:
        """Starts with no draws. `sampler` is the whole [sampler] table."""
        self._sampler, self.draws = sampler, RunningMoments()
        self._circles = circles
        self._values = 0  # how many numbers those streams have had

    def add(self, streams: Arrays) -> None:
        self._values += sum(streams[name].size for name in self.STREAMS if name in streams)
        if "draws" in streams:
            if len(self._circles.columns) and not self.draws.values and streams["draws"].size:
                self._circles = self._circles.cut_for(streams["draws"])
            self.draws.add(self._circles.wrap(streams["draws"][..., :-EXTRAS]))

    def state(self) -> Arrays:
        """Returns what a checkpoint must hold, so that a long run resumes without its draws."""
        return self._own_state() if self._values > MOST_REPLAYED else {}

    def restore(self, state: Arrays, history: History) -> None:
        if state:
            self._values = MOST_REPLAYED + 1
            self._restore_own(state)
            return
        for stream in self.STREAMS:
            for block in history.blocks(stream):
                self.add({stream: block})

    def _own_state(self) -> Arrays:
        return group("draws", self.draws.state()) | {"seams": self._circles.seams}

    def _restore_own(self, state: Arrays) -> None:
        self.draws.restore(ungroup("draws", state))
        self._circles = self._circles._replace(seams=state["seams"])

    def figures(self, generation: int) -> dict[str, float | None]:
        """Returns the keys of `Progress` that neither the sampler nor the engine gives."""
        rhat = self.draws.rhat()
        return {
            **dict.fromkeys(("started", "acceptance", "seconds_left")),
            "generations": self._sampler["generations"],
            "warmup": self._sampler["warmup"],
            "until": self._sampler["until"] is not None,
            "rhat": None if rhat is None else float(rhat.max()),
        }


def describe_acceptance(progress: Progress) -> str:
    """Returns the acceptance as the progress line shows it."""
    acceptance = progress["acceptance"]
    return f"acceptance {'-' if acceptance is None else percent(acceptance)}"


def describe_search(progress: Progress) -> tuple[str, list[str]]:
    """Returns the phase and the details for the progress line, while modes are searched for."""
    counts = plural(progress["evaluations"], "evaluation"), plural(progress["modes"], "mode")
    return "searching for modes", list(counts)


def describe_support(progress: Progress) -> tuple[str, list[str]]:
    """Returns the phase and the details for the progress line, while a first point is sought."""
    drawn, found = progress["support"]["drawn"], progress["support"]["found"]
    return "searching for a likelihood above zero", [f"{found:,} found in {plural(drawn, 'draw')}"]
