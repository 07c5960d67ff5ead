"""Tracks the means, variances and split R-hat of a run, at a cost that does not grow with it."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Arrays, Floats

MAX_BLOCKS = 32


class Moments(NamedTuple):
    """Holds the number, the mean and the sum of squared deviations of some draws of each chain."""

    size: int
    mean: Floats  # (chain, parameter)
    squares: Floats  # of deviations from the mean

    @classmethod
    def of(cls, draws: Floats) -> Moments:
        """Returns the moments of draws with shape (draw, chain, parameter)."""
        offsets = draws - draws[0]  # so that a chain that stands still has no spread at all
        shift = offsets.mean(axis=0)
        offsets -= shift
        return cls(len(draws), draws[0] + shift, np.square(offsets, out=offsets).sum(axis=0))

    def merge(self, other: Moments) -> Moments:
        """Returns the moments of both sets of draws together (Chan, Golub and LeVeque 1979)."""
        size, gap = self.size + other.size, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.size * other.size / size)
        return Moments(size, self.mean + gap * (other.size / size), squares)


class RunningMoments:
    """Keeps the moments of equal blocks of draws, and merges neighbours when there are many."""

    def __init__(self) -> None:
        self._blocks: list[Moments] = []
        self._block_size = 1

    def add(self, draws: Floats) -> None:
        """Adds draws with shape (draw, chain, parameter)."""
        blocks = self._blocks
        while len(draws):
            filled = blocks[-1].size % self._block_size if blocks else 0
            part, draws = np.split(draws, [self._block_size - filled])
            with np.errstate(all="ignore"):
                blocks.append(blocks.pop().merge(Moments.of(part)) if filled else Moments.of(part))
                if len(blocks) == MAX_BLOCKS and blocks[-1].size == self._block_size:
                    blocks[:] = map(Moments.merge, blocks[::2], blocks[1::2])
                    self._block_size *= 2

    def state(self) -> Arrays:
        """Returns the blocks as arrays. There may be none."""
        if not self._blocks:
            return {}
        arrays = dict(
            zip(Moments._fields, map(np.array, zip(*self._blocks, strict=True)), strict=True)
        )
        return arrays | {"block_size": np.array(self._block_size)}

    def restore(self, state: Arrays) -> None:
        if state:
            self._blocks = list(
                map(Moments, state["size"].tolist(), state["mean"], state["squares"])
            )
            self._block_size = int(state["block_size"])

    @property
    def values(self) -> int:
        """Counts the numbers added so far, over all draws, chains and parameters."""
        return sum(block.size * block.mean.size for block in self._blocks)

    def mean_and_sd(self) -> tuple[Floats, Floats]:
        """Returns the mean and the sd of each parameter, over all chains."""
        size, means, squares = reduce(Moments.merge, self._blocks)
        total = squares.sum(axis=0) + size * len(means) * means.var(axis=0)
        return means.mean(axis=0), np.sqrt(total / (size * len(means) - 1))

    def rhat(self, later_half: bool = False) -> Floats | None:
        """Returns each parameter's split R-hat (Gelman et al. 2013), without rank normalisation.

        Returns None while the draws are too few.
        """
        blocks = [block for block in self._blocks if block.size == self._block_size]
        half = len(blocks) // (4 if later_half else 2)
        if half * self._block_size < 2:
            return None
        with np.errstate(all="ignore"):
            parts = blocks[-2 * half : -half], blocks[-half:]
            halves = [reduce(Moments.merge, part) for part in parts]
            size = halves[0].size
            within = np.vstack([part.squares for part in halves]).mean(axis=0) / (size - 1)
            between = np.vstack([part.mean for part in halves]).var(axis=0, ddof=1)
            rhat: Floats = np.sqrt((size - 1) / size + between / within)
        return np.where(within > 0, rhat, np.inf)
