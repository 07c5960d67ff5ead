"""Keeps the archive of past states and the crossover tuning of DREAM(ZS).

Both change every `archive_every` generations, and each such version is an epoch. Generation t uses
the last epoch that was complete `lag` generations earlier, so chains need not keep in step.

The method is that of ter Braak and Vrugt (2008) and Vrugt (2016, section 7.1). docs/methods.md
lists the departures.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Arrays, Floats, Ints
from dream_mpi.engine.sampler import ReadStream
from dream_mpi.methods.mcmc.moves.crossover import CrossoverTuner
from dream_mpi.methods.mcmc.moves.learned import move_tables
from dream_mpi.methods.mcmc.settings import McmcSettings
from dream_mpi.problem.prior import Prior
from dream_mpi.states import EXTRAS
from dream_mpi.stats.mixtures.packed import Proposal

MOST_POINTS = 40_000  # more are not kept, if thinning by up to `archive_every` can avoid it


def fine_stride(settings: McmcSettings) -> int:
    """Returns the stride for an archive that a proposal is fitted to. It is 1 in a short run."""
    assert settings.warmup is not None
    every, wanted = settings.archive_every, settings.chains * settings.warmup / MOST_POINTS
    return next((n for n in range(1, every) if every % n == 0 and n >= wanted), every)


class Archive:
    """Holds the past states from which jumps take their differences, and each epoch's tuning.

    It begins with `first_points`, and adds every `stride`-th generation, by default one per epoch.
    A subclass that fits a proposal asks for room for it with `mixture_size`.
    """

    def __init__(
        self,
        settings: McmcSettings,
        first_points: Floats,
        prior: Prior,
        stride: int = 0,
        mixture_size: int = 0,
    ) -> None:
        assert settings.warmup is not None
        self._settings, self.every, self._lag = settings, settings.archive_every, settings.lag
        self._circles = prior.circles
        # The first generation after warm-up uses this epoch.
        self._last_tuned = max(settings.warmup + 1 - self._lag, 0) // self.every
        frozen = settings.archive == "frozen"
        self._last = self._last_tuned if frozen else settings.generations // self.every

        self._stride = stride or self.every
        first, added = len(first_points), settings.chains * self.every // self._stride
        # For each epoch, the first row that its moves draw on, and the row after the last.
        self._span = np.zeros((self._last + 1, 2), dtype=np.int64)
        self._span[:, 1] = first + added * np.arange(self._last + 1)
        if frozen:  # the first half of warm-up is far wider than the target
            early = first + added * (self._last // 2)
            self._span[-1, 0] = min(early, self._span[-1, 1] - first)
        self._points = np.empty((self._span[-1, 1], first_points.shape[1]))
        self._points[:first] = first_points
        self._noise = np.empty(first_points.shape[1])
        self._set_noise()
        self._crossover = np.empty((self._last + 1, settings.crossovers))
        self._crossover[0] = 1 / settings.crossovers
        self._tables = move_tables(self._last + 1, settings.unit_jump, mixture_size)
        self._shares, self._mixtures = self._tables["shares"], self._tables["mixtures"]
        self._tuner = CrossoverTuner(settings.crossovers)
        self.modes: Proposal | None = None  # those of the search, for a subclass that proposes them
        self.epoch = 0
        self._drained = -1  # the last epoch handed over

    @property
    def growing(self) -> bool:
        return self.epoch < self._last

    @property
    def frozen(self) -> bool:
        """Says whether the archive is final. A full growing archive grows again with the budget."""
        return self._settings.archive == "frozen" and not self.growing

    @property
    def horizon(self) -> float:
        """Returns the last generation whose moves can be made from the epochs so far."""
        return (self.epoch + 1) * self.every + self._lag - 1 if self.growing else np.inf

    def numbers(self) -> dict[str, int]:
        """Returns the sizes and switches that native/bind.c reads."""
        return {"epochs": self._last + 1, "archive_rows": len(self._points)}

    def arrays(self) -> Arrays:
        """Returns the arrays that the moves read. The C code holds them, so never replace one."""
        tables = {"span": self._span, "crossover": self._crossover, "noise": self._noise}
        return {"archive": self._points, **tables, **self._tables}

    def add_epoch(self, states: Floats, moves: Ints) -> None:
        """Completes an epoch from its moves and its states, which begin one generation earlier."""
        self.epoch += 1
        points = states[..., :-EXTRAS]
        new = slice(*self._span[self.epoch - 1 : self.epoch + 1, 1])
        self._points[new] = points[self._stride :: self._stride].reshape(-1, points.shape[2])
        self._crossover[self.epoch] = self._crossover[self.epoch - 1]
        if self._settings.adapt_crossover and self.epoch <= self._last_tuned:
            self._tuner.tune(self._circles.unwrap(points), moves, self._crossover[self.epoch])

    def _set_noise(self) -> None:
        # Relative to each parameter's spread: an absolute 1e-12 would swamp a permeability in m2.
        ordered = np.sort(self._points[: self._span[0, 1]], axis=0)
        quarter = len(ordered) // 4
        self._noise[:] = self._settings.noise * (ordered[-1 - quarter] - ordered[quarter])

    def drain(self) -> Arrays:
        """Hands over the rows of its streams that are new since the last call."""
        start = self._span[self._drained, 1] if self._drained >= 0 else 0
        new = {
            "archive": self._points[start : self._span[self.epoch, 1]],
            "crossover": self._crossover[self._drained + 1 : self.epoch + 1],
            "shares": self._shares[self._drained + 1 : self.epoch + 1],
        }
        self._drained = self.epoch
        return new

    def state(self) -> Arrays:
        """Returns what a checkpoint must hold besides the drained streams."""
        return self._tuner.state()

    def restore(self, state: Arrays, read: ReadStream) -> None:
        """Continues from a saved state and the drained streams."""
        self._tuner.restore(state)
        crossover = read("crossover")
        self.epoch = self._drained = len(crossover) - 1
        self._crossover[: len(crossover)] = crossover
        self._shares[: len(crossover)] = read("shares")
        self._points[: self._span[self.epoch, 1]] = read("archive")
        self._set_noise()
