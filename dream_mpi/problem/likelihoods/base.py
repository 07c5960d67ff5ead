"""Defines what every likelihood offers, and the two kinds that a model computes itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypedDict, cast, runtime_checkable

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.user_code import UserCode


class ErrorDistribution(Protocol):
    """Describes how observations are distributed about one simulation."""

    def log_densities(self, observed: Floats) -> Floats | None:
        """Returns the log density of each value given the earlier ones, and NaN where it is NaN.

        The result is None if this likelihood has no density for single values.
        """

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draws observations that might have been made, one per simulated value."""


@runtime_checkable
class HasInnovations(Protocol):
    """Is an `ErrorDistribution` whose errors may be autocorrelated."""

    def innovations(self, observed: Floats) -> Floats:
        """Returns each error less what the earlier errors predict of it, in units of its spread.

        The result is NaN for a series whose errors are independent.
        """


class WrongShape(Exception):
    """Signals that what the model returned cannot be compared with the observations."""


class Likelihood:
    """Is the base of all likelihoods, which turn model outputs into log-likelihoods."""

    shape: tuple[int, ...] = ()  # of one model output
    # A value below the floor only ranks a point. Chains climb until they reach the floor, and their
    # draws count from then on. A floor of 0 is also the highest possible value.
    floor: float | None = None
    # Turns the model's own outputs into those that are compared, row by row, where the two differ.
    reduce: Callable[[Floats], Floats] | None = None
    caveat: str | None = None  # why it is not a normalised density of the data

    @property
    def model_shape(self) -> tuple[int, ...]:
        """Returns the shape of the output that a program or a library must give."""
        return self.shape

    @property
    def compared(self) -> int | None:
        """Returns how many leading values of an output count, or None if the data say which."""
        return None

    def data(self, outputs: Floats) -> Floats:
        """Returns the model's own simulation from each output."""
        return outputs

    def bind(self, code: UserCode) -> None:
        """Finds the user's functions again, in another process."""

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        """Returns one log-likelihood per row, from that row alone. NaN marks unusable output."""
        raise NotImplementedError

    def explain(self, output: Floats, value: float) -> str:
        """Says why an output, which gave this value, is unusable."""
        if np.isnan(output).any():
            return "the model returned NaN."
        shown = "output" if np.ndim(output) else f"output {output}"
        return f"the model's {shown} gives a log-likelihood of {value}."

    def scatter(
        self, output: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution | None:
        """Returns the distribution of observations about an output; None without an error model.

        Any variable that the likelihood integrates out is drawn from `rng`.
        """
        return None


class Logarithm(Likelihood):
    """Passes on the value of a model that returns the log-likelihood itself."""

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        return outputs.copy()


class Density(Likelihood):
    """Takes the logarithm for a model that returns the likelihood itself."""

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log(outputs)


class Slot(NamedTuple):
    """Stands for a nuisance variable that is read from this column of the point."""

    column: int


class OutOfDomain(Exception):
    """Signals that the nuisance variables or the simulation give the data no probability."""


# A number, one number per data row, a column of the point, or a word such as "integrated".
NuisanceSource = float | Floats | Slot | str


class NuisanceValues(TypedDict, total=False):
    """Holds a likelihood's nuisance variables at one point. Each kind has only its own."""

    sigma: float | Floats | str
    sigma_slope: float | str
    sigma_of: str
    phi: float
    phi2: float
    phi3: float
    phi4: float
    beta: float
    xi: float
    nu: float
    bias: float
    boxcox: float
    boxcox_shift: float
    dispersion: float
    limit: float | Floats
    limit_slope: float
    shaping: float


class Term:
    """Is the base of the likelihood of one series.

    `observed` is NaN wherever it is not fitted, and `record` has the evaluation period too. Each
    value of `nuisance` is a number, an array with one number per row, a `Slot` or a word.
    """

    def __init__(
        self, observed: Floats, record: Floats, nuisance: Mapping[str, NuisanceSource]
    ) -> None:
        self.observed, self.record, self.used = observed, record, ~np.isnan(observed)
        self.nuisance = cast(NuisanceValues, dict(nuisance))  # `values` fills in the slots
        self._slots = [(name, v.column) for name, v in nuisance.items() if isinstance(v, Slot)]

    def values(self, point: Floats) -> NuisanceValues:
        """Returns the nuisance variables, with each `Slot` replaced by its value in the point."""
        inferred = {name: float(point[column]) for name, column in self._slots}
        return self.nuisance | cast(NuisanceValues, inferred)

    def __call__(self, simulated: Floats, point: Floats) -> float:
        """Returns the log-likelihood of one simulation, or raises `OutOfDomain`."""
        raise NotImplementedError

    def scatter(
        self, simulated: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution | None:
        """Works like `Likelihood.scatter`, for this series."""
        return None


def require(condition: bool | np.bool_) -> None:
    """Raises `OutOfDomain` unless the condition holds."""
    if not condition:
        raise OutOfDomain
