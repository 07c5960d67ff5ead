"""What every likelihood offers, and the two that a model computes itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from dream_mpi.arrays import Floats


class Scatter(Protocol):
    """How observations lie about one simulation."""

    def log_densities(self, observed: Floats) -> Floats | None:
        """Of each value given the earlier ones, and NaN where it is NaN; None if there are none."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """Observations that might have been made, one for each simulated value."""


class Likelihood:
    shape: tuple[int, ...] = ()  # of one model output
    # Its values only rank points: 0 is acceptable, and chains climb until they get there.
    is_ranked = False
    caveat: str | None = None  # why it is no normalised density of the data

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        """One value for each row, computed from that row alone. NaN marks unusable output."""
        raise NotImplementedError

    def scatter(self, output: Floats, point: Floats, rng: np.random.Generator) -> Scatter | None:
        """None if it has no model of the errors. What it integrates out is drawn from `rng`."""
        return None


class Logarithm(Likelihood):
    """The model returns the log-likelihood itself."""

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        return outputs.copy()


class Density(Likelihood):
    """The model returns the likelihood."""

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log(outputs)


class Slot(NamedTuple):
    """A nuisance variable that is read from the point."""

    column: int


class OutOfDomain(Exception):
    """The nuisance variables, or the simulation, leave the observations no probability."""


class Term:
    """The likelihood of one series.

    Each of `nuisance` is a number, an array with one for each row, a `Slot` or a word.
    """

    def __init__(self, observed: Floats, record: Floats, nuisance: Mapping[str, Any]) -> None:
        """`observed` is NaN wherever it is not fitted; `record` has the evaluation period too."""
        self.observed, self.record, self.nuisance = observed, record, dict(nuisance)
        self.used = ~np.isnan(observed)
        self._slots = [(name, v.column) for name, v in nuisance.items() if isinstance(v, Slot)]

    def values(self, point: Floats) -> dict[str, Any]:
        return self.nuisance | {name: float(point[column]) for name, column in self._slots}

    def __call__(self, simulated: Floats, point: Floats) -> float:
        raise NotImplementedError

    def scatter(self, simulated: Floats, point: Floats, rng: np.random.Generator) -> Scatter | None:
        return None


def require(condition: Any) -> None:
    if not condition:
        raise OutOfDomain
