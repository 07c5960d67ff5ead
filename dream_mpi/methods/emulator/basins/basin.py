"""Defines what is remembered of a basin from one round to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from dream_mpi.arrays import Arrays, Floats, group, ungroup
from dream_mpi.methods.emulator.surrogate.regression import Tuning

NONE = -1  # in place of a ticket or of a basin's number
MOST_ALIVE = 16  # basins at one time


class Standing(IntEnum):
    """Says what has become of a basin. Checkpoints rely on these numbers."""

    CLIMBING = 0  # its runs only teach its emulator
    SETTLED = 1  # its runs are weighted
    EMPTY = 2  # it holds no mass to speak of
    MERGED = 3  # it turned out to be part of another


@dataclass
class Basin:
    """Describes one basin of the posterior. A height is an unnormalised log posterior."""

    cloud: Floats  # particles at its power
    seed: int = NONE  # the run around which it was begun, unless it is the first or was split off
    awaited: int = 0  # it has no fit until so many runs are known
    is_second_climb: bool = False  # if so, it is followed for as long as it rises
    standing: int = Standing.CLIMBING
    tuning: Tuning | None = None
    power: float = 0.0
    error: float = math.inf  # of its emulator
    log_mass: float = -math.inf
    proven_mass: float = -math.inf  # its `log_mass` when true runs last bore out its peak
    best: int = NONE  # its best run
    peak: float = -math.inf  # the greatest height that it is expected to have
    learned: int = 0  # the number of its runs at its last fit
    gain: float = math.inf  # in the height of its best run, at its last fit
    idle: int = 0  # the number of fits since it last made progress
    highest_power: float = 0.0
    path: int = NONE  # the first run on a line toward a better basin, until that line is judged
    path_to: int = NONE  # the basin at the end of that line
    share: float = 0.0  # of the emulated posterior, when weighted runs were last planned

    @property
    def is_alive(self) -> bool:
        return self.standing in (Standing.CLIMBING, Standing.SETTLED)

    def state(self) -> Arrays:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        if (tuning := own.pop("tuning")) is not None:
            own |= group("tuning", tuning._asdict())
        return {name: np.array(value) for name, value in own.items()}

    @classmethod
    def from_state(cls, state: Arrays) -> Basin:
        own = {name: array if array.ndim else array.item() for name, array in state.items()}
        tuning = ungroup("tuning", own)
        basin = cls(**{name: value for name, value in own.items() if "/" not in name})  # type: ignore[arg-type]
        basin.tuning = Tuning(**tuning) if tuning else None  # type: ignore[arg-type]
        return basin
