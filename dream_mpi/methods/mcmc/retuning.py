"""Tunes `dream-mix` further when a run goes on beyond its first length and mixes poorly.

At fixed generations, all chains stop and their draws are judged. If those are worth too little, the
proposal is fitted to them, a short trial sets the shares of the moves, and warm-up ends anew.
"""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Arrays, Floats
from dream_mpi.config.schema import UntilSettings
from dream_mpi.methods.mcmc.moves.learner import LearningArchive
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.methods.mcmc.window import Window
from dream_mpi.states import EXTRAS
from dream_mpi.stats.estimates import mixing
from dream_mpi.storage.history import History, LongerWarmup

FIRST_CHECK, GROWTH = 400, 1.5  # the earliest generation of a check, and the factor to the next
LONGEST_TRIAL = 100  # generations
# Draws are poor if each is worth less than this, and as many generations again would not give
# this many effective ones.
POOR_EFFICIENCY, ENOUGH_ESS = 0.05, 3 * UntilSettings().ess
MOST_VALUES = 4_000_000  # the most numbers that are read for a check


def after_warmup(history: History, settings: McmcSettings, warmup: int) -> History:
    """Presents a history in which warm-up ends at this generation, and not where it first did."""
    assert settings.warmup is not None
    moved = min((warmup - settings.warmup) // settings.thin, history.length("draws"))
    return LongerWarmup(history, moved) if moved > 0 else history


class Retuning:
    """Keeps the end of warm-up, and moves it on whenever the proposal is fitted again."""

    def __init__(self, settings: McmcSettings, archive: LearningArchive, window: Window) -> None:
        assert settings.warmup is not None
        self._settings, self._archive, self._window = settings, archive, window
        self._first_check = max(2 * settings.warmup, FIRST_CHECK)
        self._trial = min(LONGEST_TRIAL, window.length - 2)
        self.warmup = settings.warmup
        self._checked = 0  # the generation of the last check
        self._in_trial = False

    @property
    def trial_start(self) -> float:
        """Gives the generation at which the present trial began, or infinity if there is none."""
        return self._checked if self._in_trial else math.inf

    def next_stop(self, earliest: int, may_check: bool) -> float:
        """Returns the first generation from `earliest` on at which `act` is due."""
        if self._in_trial:
            return self.warmup
        generation = self._first_check
        while generation < earliest or generation <= self._checked:
            generation = math.ceil(GROWTH * generation)
        # The draws that are given up must not be most of all that the run can make.
        has_room = self._settings.generations - generation > generation // 3 + self._trial
        return generation if may_check and has_room else math.inf

    def act(self, generation: int, history: History) -> bool:
        """Ends a trial or makes a check, with all chains at this generation and saved.

        Returns whether the proposal was fitted again.
        """
        if self._in_trial:
            start, window = self._checked, self._window
            states, moves = window.states(start, generation), window.moves(start + 1, generation)
            self._archive.retune_shares(states, moves)
            self._in_trial = False
            return False
        self._checked = generation
        if self._is_poor(generation, history):
            if self._archive.refit(self._states(history, (generation - self._first_warmup) // 4)):
                self.warmup, self._in_trial = generation + self._trial, True
        return self._in_trial

    @property
    def _first_warmup(self) -> int:
        return self._settings.warmup or 0

    def _states(self, history: History, skipped: int) -> Floats:
        """Returns (draw, chain, state) after some generations of the draws, thinned to fit."""
        first = min(skipped // self._settings.thin, history.length("draws") - 1)
        size = (history.length("draws") - first) * self._window.states(0, 0).size
        return history.every("draws", math.ceil(size / MOST_VALUES), first)

    def _is_poor(self, generation: int, history: History) -> bool:
        length = generation - self.warmup
        if length < 16 * self._settings.thin:
            return False
        series = self._states(history, self.warmup - self._first_warmup)[..., :-EXTRAS]
        sizes = [mixing(np.ascontiguousarray(draws))["ess_bulk"] for draws in series.T]
        ess = min((size for size in sizes if not math.isnan(size)), default=0.0)
        efficiency = ess / (length // self._settings.thin * self._settings.chains)
        return efficiency < POOR_EFFICIENCY and ess * generation / length < ENOUGH_ESS

    def state(self) -> Arrays:
        return {"marks": np.array([self.warmup, self._checked, self._in_trial], dtype=np.int64)}

    def restore(self, state: Arrays) -> None:
        if state:
            self.warmup, self._checked, in_trial = state["marks"].tolist()
            self._in_trial = bool(in_trial)
