"""Defines the likelihood of ABC, a kernel on the distance of simulated from observed summaries."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import AbcSettings
from dream_mpi.engine.mpi.worker import Worker
from dream_mpi.errors import SettingError, suggest
from dream_mpi.methods.abc.likelihood.distances import NORMS, SPELLINGS, kullback_leibler
from dream_mpi.methods.abc.likelihood.summariser import Summariser
from dream_mpi.problem.likelihoods.base import ErrorDistribution, Likelihood, WrongShape
from dream_mpi.problem.matrices import read_covariance
from dream_mpi.user_code import UserCode, user_traceback

KERNEL_POWERS = {"box": math.inf, "gaussian": 2.0, "laplace": 1.0}  # exp(-(rho / epsilon)^p / p)
# In diagnostic Bayes, the log-likelihood of a point outside the tolerance is below this.
OUTSIDE = -1e100


def distance_outside(values: Floats, epsilon: float, floor: float) -> Floats:
    """Recovers the distances from the values that a box kernel gave to points outside it."""
    return epsilon - (values if floor == 0 else 1 - values / OUTSIDE) * (epsilon or 1)


class Scaling(NamedTuple):
    """Holds the scaling of the summaries, which a pilot run may have to find."""

    scales: Floats  # by which each summary is divided
    whiten: Floats | None = None  # the matrix applied next, for the Mahalanobis distance


class Comparison(Likelihood):
    """Compares simulations with the observations through their summaries.

    An output holds the summaries and then the simulated data, unless the summaries are the data
    themselves.
    """

    _measure: Callable[..., float]  # the distance of one simulation, where there is no norm

    def __init__(
        self,
        settings: AbcSettings,
        summariser: Summariser,
        data_shape: tuple[int, ...],
        as_distance: bool,
        on_data: Likelihood | None,
    ) -> None:
        """Checks the settings of the distance and the kernel.

        With `as_distance`, the value is minus the distance, and the sampler applies the kernel.
        `on_data` is a likelihood that the kernel multiplies, as in diagnostic Bayes.
        """
        self.settings, self.summariser, self.data_shape = settings, summariser, data_shape
        self._as_distance, self._on_data = as_distance, on_data
        self.reduce = self._reduce
        self.observed, self.labels = summariser.observed, summariser.labels
        self.count = count = len(self.observed)
        self.shape = (count if summariser.is_identity else count + math.prod(data_shape),)
        self.distance = SPELLINGS.get(str(settings.distance), str(settings.distance))
        if ":" not in self.distance and self.distance not in (known := (*NORMS, "kl")):
            raise SettingError(
                "abc.distance", f"{self.distance!r} is not known. {suggest(self.distance, known)}"
            )
        self._norm, self._power = NORMS.get(self.distance), KERNEL_POWERS[str(settings.kernel)]
        if self.distance in ("wasserstein", "kl") and settings.scale == "mad":
            raise SettingError("abc.scale", f"has no meaning for {self.distance}. Remove it.")

        self.epsilon, self._tolerances = settings.epsilon, np.ones(count)
        if isinstance(settings.epsilon, list):
            if len(settings.epsilon) != count:
                raise SettingError(
                    "abc.epsilon",
                    f"has {len(settings.epsilon)} entries for {count} summaries. Give one per "
                    "summary, or a single number.",
                )
            self.epsilon, self._tolerances = 1.0, np.array(settings.epsilon)
        self.scaling = Scaling(self._tolerances)
        if settings.covariance is not None:
            root = read_covariance("abc.covariance", settings.covariance, count)
            self.scaling = Scaling(self._tolerances, np.linalg.inv(root).astype(np.float64))
        if on_data is not None and on_data.floor is not None:
            raise SettingError(
                "abc", "cannot be combined with limits of acceptability. Remove one."
            )
        if self._power == math.inf and not as_distance:
            self.floor = 0.0 if on_data is None else OUTSIDE / 2
        if self._norm is None:
            self.caveat = "the kernel of this distance cannot be normalised"
        elif on_data is not None:
            self.caveat = "it counts the data twice, once through their summaries"

    @property
    def needs_pilot(self) -> bool:
        lacks_covariance = self.distance == "mahalanobis" and self.settings.covariance is None
        return self.settings.scale == "mad" or lacks_covariance

    def learn(self, summaries: Floats) -> Scaling:
        """Estimates the scaling from summaries that were simulated under the prior."""
        spreads = np.median(np.abs(summaries - np.median(summaries, axis=0)), axis=0)
        spreads = np.where(spreads > 0, spreads, summaries.std(axis=0))  # as for a rare count
        for column in np.flatnonzero(~(spreads > 0)):
            raise SettingError(
                "abc.summary", f"{self.labels[column]} never varies under the prior. Remove it."
            )
        if self.distance != "mahalanobis":
            return Scaling(self._tolerances * spreads)
        offsets = summaries - summaries.mean(axis=0)
        matrix = np.einsum("ni,nj->ij", offsets, offsets) / (len(offsets) - 1)
        if np.linalg.eigvalsh(matrix / np.outer(spreads, spreads))[0] < 1e-10:
            raise SettingError(
                "abc.summary",
                "some summaries are linear combinations of the others, so their covariance has no "
                "inverse. Remove those summaries, or change abc.distance.",
            )
        return Scaling(self._tolerances, np.linalg.inv(np.linalg.cholesky(matrix)))

    def bind(self, code: UserCode) -> None:
        self.summariser.bind(code)
        if self.distance == "kl":
            try:
                self._measure = kullback_leibler(self._as_sample(self.observed / self._tolerances))
            except ValueError as error:
                raise SettingError(
                    "abc.distance", f'for "kl", {error}. Use "wasserstein".'
                ) from None
        elif self._norm is None:
            self._measure = code.function("abc.distance", self.distance)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_measure": None}

    @property
    def model_shape(self) -> tuple[int, ...]:
        return self.data_shape

    @property
    def compared(self) -> int:
        return self.count

    def _reduce(self, simulated: Floats) -> Floats:
        """Turns what the model returned into outputs, with a row per simulation."""
        if self._on_data is not None and simulated[0].size != math.prod(self.data_shape):
            raise WrongShape(
                f"the model returned shape {simulated.shape[1:]}, and the likelihood needs "
                f"{self.data_shape}. Return one value for each row of the data."
            )
        if not self.summariser.is_identity:
            return self.summariser(simulated if simulated.ndim > 1 else simulated[:, None])
        if simulated.size != len(simulated) * self.count or (
            simulated.ndim > 2 and simulated.shape[1] not in (1, self.data_shape[0])
        ):
            raise WrongShape(
                f"the model returned shape {simulated.shape[1:]}, and the observed have "
                f"{self.data_shape}. Make them agree, or compare them through abc.summary."
            )
        return simulated.reshape(len(simulated), -1)

    def data(self, outputs: Floats) -> Floats:
        """Returns the simulated data in each output."""
        flat = outputs[..., -math.prod(self.data_shape) :]
        return flat.reshape(*outputs.shape[:-1], *self.data_shape)

    def differences(self, outputs: Floats) -> Floats:
        """Returns the scaled differences from the observed, whose norm is the distance."""
        simulated, observed = outputs[:, : self.count], self.observed
        if self.distance == "wasserstein":
            simulated = np.sort(self._as_sample(simulated), axis=1).reshape(len(outputs), -1)
            observed = np.sort(self._as_sample(observed), axis=0).ravel()
        scaled: Floats = (simulated - observed) / self.scaling.scales
        if (whiten := self.scaling.whiten) is None:
            return scaled
        return np.array([(whiten * r).sum(axis=1) if np.isfinite(r).all() else r for r in scaled])

    def distances(self, outputs: Floats) -> Floats:
        """Returns each output's distance from the observations, or NaN if it has none."""
        if self._norm is not None:
            return self._norm(self.differences(outputs))
        scales = self.scaling.scales
        simulated = outputs[:, : self.count] / scales
        if self.distance == "kl":
            return np.array([self._measure(one) for one in self._as_sample(simulated)])
        found = np.full(len(outputs), np.nan)
        for row in np.flatnonzero(~np.isnan(simulated).any(axis=1)):
            with contextlib.suppress(Exception):  # `explain` repeats the call and reports it
                found[row] = self._user_distance(simulated[row])
        return np.where(found < 0, np.nan, found)

    def _user_distance(self, scaled: Floats) -> float:
        """Calls the user's distance function on the scaled summaries of one simulation."""
        shape = self.data_shape if self.summariser.is_identity else (self.count,)
        observed = self.observed / self.scaling.scales
        distance = self._measure(observed.reshape(shape), scaled.reshape(shape))
        return float(np.asarray(distance).item())

    def explain(self, output: Floats, value: float) -> str:
        if (gaps := np.isnan(output[: self.count])).any():
            error = self.summariser.error_for(self.data(output))
            return error or f"the simulated {self.labels[int(gaps.argmax())]} is NaN."
        if self.distance == "kl":
            return 'a simulated value equals an observed one, and "kl" is for continuous data.'
        if ":" not in self.distance or not np.isnan(self.distances(output[None])[0]):
            return super().explain(output, value)
        try:
            found = self._user_distance(output[: self.count] / self.scaling.scales)
        except Exception as raised:
            return f"abc.distance failed, or gave no single number:\n{user_traceback(raised)}"
        return f"abc.distance returned {found}. It must be 0 or more."

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            distances = self.distances(outputs)
            if self._as_distance:
                return -distances
            assert self.epsilon is not None
            values = np.empty(len(outputs))
            if self._power < math.inf:
                values[:] = -((distances / self.epsilon) ** self._power) / self._power
                values -= self.log_mass()
            else:
                values[:] = np.minimum(self.epsilon - distances, 0) / (self.epsilon or 1)
            if self._on_data is None:
                return values
            fit = self._on_data(np.ascontiguousarray(self.data(outputs)), points)
            if self.floor is None:
                return values + fit
            fit = np.where(fit < self.floor, -np.inf, fit)
            return np.where(values == 0, fit, OUTSIDE * (1 - values))

    def log_mass(self, epsilon: float | None = None) -> float:
        """Returns the log of the kernel's integral over all summaries, or 0 if it is unknown.

        The kernel is divided by that integral. A box of no width asks for an exact match, and
        counts as one point.
        """
        epsilon, (scales, whiten) = self.epsilon if epsilon is None else epsilon, self.scaling
        if self._norm is None or not epsilon:
            return 0.0
        share = self.count / self._power
        mass = self._norm.log_volume(self.count) + self.count * math.log(epsilon)
        log_determinant = 0 if whiten is None else float(np.log(np.diag(whiten)).sum())
        mass += float(np.log(scales).sum()) - log_determinant
        return mass + (share * math.log(self._power) + math.lgamma(1 + share) if share else 0)

    @property
    def is_separable(self) -> bool:
        """Says whether the kernel is a product over the summaries."""
        has_same_power = self._norm is not None and self._norm.power == self._power
        return self._on_data is None and self._power < math.inf and has_same_power

    def pointwise(self, outputs: Floats) -> Floats:
        """Returns the log kernel of each summary. These add up to the log-likelihood."""
        assert self._norm is not None and self.epsilon is not None
        sizes = np.abs(self.differences(outputs) / self.epsilon) ** self._power
        scales, whiten = self.scaling
        log_scales = np.log(scales) - (0 if whiten is None else np.log(np.diag(whiten)))
        terms = -sizes / self._power / self._norm.divisor(self.count)
        return np.asarray(terms - (log_scales - log_scales.mean() + self.log_mass() / self.count))

    def scatter(
        self, output: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution | None:
        return None if self._on_data is None else self._on_data.scatter(output, point, rng)

    def _as_sample(self, summaries: Floats) -> Floats:
        """Splits the last axis of the summaries into (point, dimension)."""
        dimensions = math.prod(self.data_shape[1:]) if self.summariser.is_identity else 1
        return summaries.reshape(*summaries.shape[:-1], -1, dimensions)


def set_scaling(worker: Worker, scaling: Scaling) -> None:
    """Gives a worker's comparison the scaling that the pilot run has found."""
    cast(Comparison, worker.problem.likelihood).scaling = scaling
