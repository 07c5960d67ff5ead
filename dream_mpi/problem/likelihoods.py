"""From model output to a log-likelihood, with all its constants."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import LikelihoodSettings
from dream_mpi.config.values import is_number
from dream_mpi.errors import SettingError, suggest
from dream_mpi.native import core

INTEGRATED = "integrated"


class Likelihood(Protocol):
    shape: tuple[int, ...]  # of one model output

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        """One value for each row, computed from that row alone. NaN marks unusable output."""


class Logarithm:
    """The model returns the log-likelihood itself."""

    shape: tuple[int, ...] = ()

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        return outputs.copy()


class Density:
    """The model returns the likelihood."""

    shape: tuple[int, ...] = ()

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.log(outputs)


class Gaussian:
    """Independent normal errors on the values, or on their logarithms.

    Each series has a fixed sigma, one taken from the point, or one integrated out under the
    prior 1 / sigma.
    """

    def __init__(
        self, observed: Floats, sigmas: Sequence[Any], labels: Sequence[str], logs: bool
    ) -> None:
        self.shape, self._logs = observed.shape, logs
        self._observed = np.array(np.log(observed) if logs else observed, order="C")
        self._observed = self._observed.reshape(len(observed), -1)
        # The Jacobian of the logarithm, which makes this a density of the observations themselves.
        self._constant = -float(np.nansum(self._observed)) if logs else 0.0
        self._errors = np.array([_error_model(sigma, labels) for sigma in sigmas], dtype=np.float64)

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        values, simulated = np.empty(len(points)), outputs.reshape(len(points), -1)
        x = np.ascontiguousarray(points)
        core.gaussian(
            self._constant, self._logs, self._errors, self._observed, simulated, x, values
        )
        return values


def _error_model(sigma: Any, labels: Sequence[str]) -> tuple[int, float]:
    """As `error_model` in native/core.h."""
    if isinstance(sigma, dict):
        return 1, labels.index(sigma["parameter"])
    return (2, 0) if sigma == INTEGRATED else (0, sigma)


def needs_observations(settings: LikelihoodSettings) -> bool:
    return settings.kind not in ("log", "density")


def read_sigmas(
    settings: LikelihoodSettings, series: int
) -> tuple[list[Any], dict[str, dict[str, Any]]]:
    """Each series' sigma, and the prior tables of those that the likelihood infers.

    A sigma comes back as a number, INTEGRATED, or {"parameter": label}.
    """
    given = settings.sigma
    if not needs_observations(settings):
        if given is not None:
            raise SettingError(
                "likelihood.sigma",
                f'kind = "{settings.kind}" has no sigma. Set likelihood.kind = "gaussian".',
            )
        return [], {}
    listed = isinstance(given, list)
    if listed and len(given) != series:
        raise SettingError(
            "likelihood.sigma",
            f"has {len(given)} entries for {series} series. Give one for each, or one for all.",
        )
    sigmas: list[Any] = []
    inferred = {}
    for number, sigma in enumerate(given if listed else [given] * series, start=1):
        if sigma is None or sigma == INTEGRATED:
            sigmas.append(INTEGRATED)
        elif is_number(sigma) and 0 < sigma < math.inf:
            sigmas.append(float(sigma))
        elif isinstance(sigma, dict) and set(sigma) == {"parameter"}:
            sigmas.append(sigma)
        elif isinstance(sigma, dict) and "size" not in sigma:
            name = f"likelihood.sigma_{number}" if listed else "likelihood.sigma"
            # Cut at zero, so that the prior is normalised over the values that sigma can take.
            low = sigma.get("min", 0)
            inferred[name] = {**sigma, "min": max(low, 0) if is_number(low) else low}
            sigmas.append({"parameter": name})
        else:
            raise SettingError(
                "likelihood.sigma",
                f"{sigma!r} is not a sigma. Give a number above 0, a prior such as "
                f'{{ min = 0, max = 1 }}, {{ parameter = "name" }} or "{INTEGRATED}".',
            )
    return sigmas, inferred


def make_likelihood(
    kind: str, observed: Floats | None, sigmas: Sequence[Any], labels: Sequence[str]
) -> Likelihood:
    if observed is None:
        return Logarithm() if kind == "log" else Density()
    for name in (sigma["parameter"] for sigma in sigmas if isinstance(sigma, dict)):
        if name not in labels:
            raise SettingError(
                "likelihood.sigma", f"{name!r} is not a parameter. {suggest(str(name), labels)}"
            )
    if kind == "lognormal" and np.any(observed <= 0):
        row = np.argwhere(observed <= 0)[0][0] + 1
        raise SettingError(
            "likelihood.kind",
            f"lognormal needs observations above 0, and data row {row} is not. "
            'Use "gaussian", or list the value in data.missing.',
        )
    return Gaussian(observed, sigmas, labels, logs=kind == "lognormal")
