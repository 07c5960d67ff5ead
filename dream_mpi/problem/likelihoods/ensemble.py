"""Defines the likelihood of Bayesian model averaging (Raftery et al. 2005).

Each observation comes from one member of an ensemble of forecasts, and scatters about that member's
forecast.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.layout import Layout
from dream_mpi.problem.likelihoods.base import ErrorDistribution, Likelihood
from dream_mpi.problem.observations import Observations

SPREADS = {"normal": ("sigma",), "heteroscedastic": ("b",), "gamma": ("b", "c")}
_OPTIONS = ("distribution", "bias_correction")


class MemberMixture(NamedTuple):
    """Describes each observation as a mixture, with one normal or gamma component per member."""

    weights: Floats  # (member, 1)
    means: Floats  # (member, row)
    sds: Floats
    is_gamma: bool

    def log_densities(self, observed: Floats) -> Floats:
        if self.is_gamma:
            from scipy.special import gammaln

            rates = self.means / (self.sds * self.sds)
            shapes, scaled = self.means * rates, rates * observed
            terms = shapes * np.log(scaled) - scaled - gammaln(shapes) - np.log(observed)
        else:
            z = (observed - self.means) / self.sds
            terms = -z * z / 2 - np.log(math.sqrt(2 * math.pi) * self.sds)
        terms = np.fmax(terms + np.log(self.weights), -np.inf)  # no spread gives no density
        highest = terms.max(axis=0)
        total: Floats = highest + np.log(np.exp(terms - highest).sum(axis=0))
        return np.where(np.isnan(observed), np.nan, np.fmax(total, -np.inf))

    def draw(self, rng: np.random.Generator) -> Floats:
        count, weights = self.means.shape[1], self.weights[:, 0]
        chosen = rng.choice(len(weights), count, p=weights / weights.sum()), np.arange(count)
        means, sds = self.means[chosen], np.broadcast_to(self.sds, self.means.shape)[chosen]
        if not self.is_gamma:
            return np.asarray(rng.normal(means, sds))
        spread = means * sds > 0
        shapes = np.where(spread, np.square(means / sds), 1)
        return np.asarray(np.where(spread, rng.gamma(shapes) * means / shapes, means))


class Ensemble(Likelihood):
    """Computes the likelihood of the members' weights and spreads.

    The likelihood needs only the point. The method `mean` takes the place of a model.
    """

    def __init__(
        self,
        observations: Observations,
        options: Mapping[str, Any],
        layout: Layout,
        tables: Mapping[str, Any],
    ) -> None:
        observed, members = observations.values, _members(observations)
        assert observed is not None
        self.shape, self._used = observed.shape, ~np.isnan(observed)
        self._observed = observed[self._used]
        self._distribution, correct = _read_options(options)
        if self._distribution == "gamma":
            for row in np.flatnonzero(observed <= 0):
                raise SettingError(
                    "model.options.distribution",
                    f"gamma needs observations above 0, and data row {row + 1} is not. "
                    'Use "normal", or list the value in data.missing.',
                )
        if correct:
            members = self._corrected(members)
        self._members, self._fitted = members, members[:, self._used].copy()
        self._columns = _find_parameters(self._distribution, len(members), layout.of_x, tables)
        self._layout = layout

    def _corrected(self, members: Floats) -> Floats:
        """Corrects each member's bias by regressing the fitted observations on it."""
        fitted = members[:, self._used]
        for member in np.flatnonzero(np.ptp(fitted, axis=1) == 0):
            raise SettingError(
                "model.options.bias_correction", f"member {member + 1} never varies. Leave it out."
            )
        centres = fitted.mean(axis=1, keepdims=True)
        offsets = fitted - centres
        slopes = (offsets * self._observed).sum(axis=1) / np.square(offsets).sum(axis=1)
        corrected: Floats = self._observed.mean() + slopes[:, None] * (members - centres)
        return corrected

    def mean(self, x: Floats) -> Floats:
        """Returns the weighted mean of the members' forecasts for each row of x."""
        means = np.abs(self._members) if self._distribution == "gamma" else self._members
        total = np.zeros((len(x), means.shape[1]))
        for weights, member in zip(x[:, self._columns["weight"]].T, means, strict=True):
            total += weights[:, None] * member
        return total

    def __call__(self, outputs: Floats, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            mixtures = (self._mixture(self._fitted, point) for point in points)
            return np.array(
                [-np.inf if m is None else m.log_densities(self._observed).sum() for m in mixtures]
            )

    def scatter(
        self, output: Floats, point: Floats, rng: np.random.Generator
    ) -> ErrorDistribution | None:
        return self._mixture(self._members, point)

    def _mixture(self, members: Floats, point: Floats) -> MemberMixture | None:
        """Returns the mixture at a point, or None if any parameter is negative."""
        if (point := self._layout.x(point)).min() < 0:
            return None
        x = {name: point[columns, None] for name, columns in self._columns.items()}
        if self._distribution == "normal":
            return MemberMixture(x["weight"], members, x["sigma"], False)
        if self._distribution == "heteroscedastic":
            return MemberMixture(x["weight"], members, x["b"] * np.abs(members), False)
        sds = np.sqrt(np.abs(x["c"] + x["b"] * members))
        return MemberMixture(x["weight"], np.abs(members), sds, True)


def _members(observations: Observations) -> Floats:
    """Checks the forecasts, and returns them with shape (member, row)."""
    key, members = "data.inputs.members", observations.inputs.get("members")
    if members is None or members.ndim != 2 or len(observations.inputs) > 1:
        raise SettingError(key, "must be the only input of bma. List the forecasts' columns in it.")
    if observations.values is None or observations.values.shape != members.shape[:1]:
        raise SettingError("data.column", "bma needs one observed column. Name it.")
    for row, member in np.argwhere(np.isnan(members)):
        raise SettingError(
            key, f"member {member + 1} is missing in data row {row + 1}. Fill the gap."
        )
    return members.T.copy()


def _read_options(options: Mapping[str, Any]) -> tuple[str, bool]:
    """Returns the members' distribution, and whether to correct their bias."""
    for key in (key for key in options if key not in _OPTIONS):
        raise SettingError(f"model.options.{key}", f"bma has no such key. {suggest(key, _OPTIONS)}")
    distribution = options.get("distribution", "normal")
    correct = options.get("bias_correction", False)
    if not (isinstance(distribution, str) and distribution in SPREADS):
        offer = suggest(str(distribution), SPREADS)
        raise SettingError("model.options.distribution", f"{distribution!r} is not known. {offer}")
    if not isinstance(correct, bool):
        raise SettingError("model.options.bias_correction", "must be true or false. Correct it.")
    return distribution, correct


def _find_parameters(
    distribution: str, members: int, layout: Layout, tables: Mapping[str, Any]
) -> dict[str, slice]:
    """Checks the parameters against the distribution, and returns the columns of each."""
    names, variables = ("weight", *SPREADS[distribution]), {v.name: v for v in layout.variables}
    listing = (
        f'{distribution} members take weight = {{ size = {members}, prior = "simplex" }}, and '
        f"{' and '.join(names[1:])}, each as one number or with size = {members}."
    )
    for name in dict.fromkeys((*names, *variables)):
        fits = name in names and name in variables and variables[name].width in (1, members)
        if name == "weight" and fits:
            simplexes = "simplex", "dirichlet"
            fits = variables[name].size == members and tables[name].get("prior") in simplexes
        if not fits:
            raise SettingError(f"parameters.{name}", f"does not fit bma. Correct it: {listing}")
    return {name: variables[name].columns for name in names}
