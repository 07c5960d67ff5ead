"""The models that the benchmarks run."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def correlated(dimensions: int) -> Floats:
    """Variance j in dimension j, and all correlations 0.5."""
    sd = np.sqrt(np.arange(1, dimensions + 1))
    return np.outer(sd, sd) * (np.eye(dimensions) + 1) / 2


_G10_PRECISION = np.linalg.inv(correlated(10))


def g10(x: Floats) -> float:
    return float(-0.5 * (x @ _G10_PRECISION @ x))


def unit_normal_rows(x: Floats) -> Floats:
    return -0.5 * np.square(x).sum(axis=1)


def _spin(turns: int) -> None:
    for _ in range(turns):
        pass


def turns_for(seconds: float) -> int:
    """How many turns of `g10_busy` take this long on an idle core."""
    timings = []
    for _ in range(50):
        started = time.process_time()
        _spin(200_000)
        timings.append(time.process_time() - started)
    return round(200_000 * seconds / float(np.median(timings)))


def g10_busy(x: Floats, turns: int) -> float:
    """A fixed amount of work: one that watched the clock would hide time lost to other ranks."""
    _spin(turns)
    return g10(x)


def g10_asleep(x: Floats, seconds: float) -> float:
    time.sleep(seconds)
    return g10(x)
