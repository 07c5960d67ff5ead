"""Estimates the evidence by Gaussian mixture importance sampling, GAME (Volpi et al. 2017).

A mixture is fitted to the first half of each chain, and bridged to the second half.
docs/evidence.md lists the departures from the paper.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import EvidenceSettings
from dream_mpi.marginal_likelihood import estimators
from dream_mpi.marginal_likelihood.mixture import ReferenceDensity
from dream_mpi.problem.prior import Prior
from dream_mpi.stats.estimates import effective_size_of_mean, mixing
from dream_mpi.stats.mixtures.packed import Proposal
from dream_mpi.stats.mixtures.proposal import FOLDS, Draws
from dream_mpi.stats.weights import LARGEST_PARETO_K, pareto_smooth
from dream_mpi.storage.records import EvidenceSummary

MOST_HELD = 50_000  # held-out draws; more than this are thinned
FEWEST_MIXTURE_DRAWS = 50_000  # these normalise the cut mixture, and cost no model run

LARGEST_RHAT = 1.05  # beyond this, the error bar cannot be trusted
LEAST_DISAGREEMENT = 0.1  # estimates of log Z that are closer than this always agree

# What to cite for each estimator, by the keys of references/papers.toml.
ESTIMATOR_PAPERS = {
    "bridge": ("volpi2017", "meng1996"),
    "geometric": ("volpi2017", "meng1996"),
    "importance": ("volpi2017",),
    "reciprocal": ("volpi2017", "gelfand1994"),
    "laplace": ("lewis1997",),
}


class NoEvidenceError(Exception):
    """Reports that the evidence cannot be estimated. Its message gives users the reason."""


class Game:
    """Fits the mixture when it is made, and then estimates the evidence with it.

    Draws are (chain, draw, parameter). Their log densities are (chain, draw), and not normalised.
    `modes` is the mixture that the run's search for modes has fitted, if there was a search.
    """

    def __init__(
        self,
        points: Floats,
        log_densities: Floats,
        prior: Prior,
        settings: EvidenceSettings,
        rng: np.random.Generator,
        modes: Proposal | None = None,
    ) -> None:
        self._points, self._logs, self._prior = points, log_densities, prior
        self._settings, self._rng = settings, rng
        chains, length, d = points.shape
        if (half := length // 2) < 8 or chains * half < 10 * d + 20:
            raise NoEvidenceError(f"{chains * length} draws are too few. Sample for longer")
        step = max(chains * half // (3000 + 200 * d), 1)
        first = points[:, :half].reshape(-1, d)[::step]
        columns = range(0, d, max(d // 10, 1))
        sizes = [effective_size_of_mean(points[:, :half, j]) for j in columns]
        effective = min(float(np.median(sizes)), len(first))
        first_logs = log_densities[:, :half].ravel()[::step]
        draws = Draws(first, np.arange(len(first)) * FOLDS // len(first), effective)
        try:
            if not np.ptp(first[:, prior.space.free], axis=0).all():
                raise np.linalg.LinAlgError
            with threadpool_limits(1), np.errstate(all="ignore"):
                self._mixture = ReferenceDensity(
                    draws, first_logs, prior, settings.criterion, modes
                )
        except np.linalg.LinAlgError:
            raise NoEvidenceError("the draws have hardly moved. Sample for longer") from None
        self._held = slice(half, None, max(chains * half // MOST_HELD, 1))

    def estimate(
        self, log_density: Callable[[Floats], Floats] | None, is_noisy: bool = False
    ) -> EvidenceSummary:
        """Returns the evidence by every estimator that suits the problem, with any warnings.

        `log_density` gets the new points that the prior allows. The other new points count with
        weight zero. If the density `is_noisy`, the estimators that use no new points are left out.
        """
        settings, points, mixture = self._settings, self._points[:, self._held], self._mixture
        wants_new = log_density is not None and settings.estimator not in ("reciprocal", "laplace")
        with threadpool_limits(1), np.errstate(all="ignore"):
            rows = points.reshape(-1, points.shape[2])
            at_held = mixture.log_density(rows).reshape(points.shape[:2])
            held = self._logs[:, self._held] - at_held
            new = mixture.draw(self._rng, max(settings.evaluations, FEWEST_MIXTURE_DRAWS))
            at_new = mixture.log_density(new)
        allowed = np.flatnonzero(is_allowed := self._allows(new) & (at_new > -np.inf))
        found, drawn = {}, np.full(settings.evaluations, -np.inf)
        made = allowed[allowed < settings.evaluations]
        if wants_new and log_density is not None:
            drawn[made] = log_density(new[made]) - at_new[made]
            if drawn.max() == -np.inf:
                raise NoEvidenceError("the density was zero at every new point. Sample for longer")
        with threadpool_limits(1), np.errstate(all="ignore"):
            if wants_new:
                found["bridge"] = estimators.bridge(drawn, held)
                found["geometric"] = estimators.geometric(drawn, held, settings.omega)
                found["importance"] = estimators.importance(drawn)
            if not is_noisy:
                found["reciprocal"] = estimators.reciprocal(held, at_held, at_new, is_allowed)
            if not (is_noisy or len(self._prior.space.discrete)):
                free = self._points[..., self._prior.space.free]
                exact = found.get("bridge", found["reciprocal"])
                found["laplace"] = estimators.laplace(free, self._logs, exact)
        if settings.estimator not in found or not math.isfinite(found[settings.estimator].log_z):
            raise NoEvidenceError(
                f'the {settings.estimator} estimator does not suit this problem. Use "bridge"'
            )
        shape, (rhat, effective) = _pareto_shape(drawn) if wants_new else None, self._mixing()
        # Chains that disagree understate any spread by about R-hat. And a share of about 2 / n of
        # the mass lies beyond the extremes of n effective draws, where the mixture may be blind.
        estimates: dict[str, EvidenceSummary] = {}
        for name, (log_z, error) in found.items():
            widened = math.hypot(rhat * error, 2 / effective)
            estimates[name] = {"log_z": log_z, "standard_error": widened}
        return {
            **estimates[settings.estimator],
            "estimator": settings.estimator,
            "estimates": estimates,
            "evaluations": len(made) * wants_new,
            "components": mixture.components,
            "pareto_k": shape,
            "warnings": self._warnings(estimates, shape, rhat),
        }

    def _mixing(self) -> tuple[float, float]:
        """Returns the largest R-hat, and the smallest effective size of the squared deviations.

        Both are taken over the parameters and the log density.
        """
        step = max(min(self._logs.size // 20_000, self._logs.shape[1] // 100), 1)
        series = [values[:, ::step] for values in (self._logs, *np.moveaxis(self._points, 2, 0))]
        moving = [values for values in series if np.ptp(values)]
        sizes = (effective_size_of_mean(np.square(values - values.mean())) for values in moving)
        rhat = np.fmax.reduce([1, *(mixing(values)["rhat"] for values in moving)])
        return float(rhat), min(sizes, default=self._logs.size)

    def _allows(self, points: Floats) -> estimators.Mask:
        """Says of each point whether it is finite and has a prior density above zero."""
        allowed = np.asarray(np.isfinite(points).all(axis=1))
        allowed[allowed] = self._prior.log_density(points[allowed]) > -np.inf
        return allowed

    def _warnings(
        self, estimates: dict[str, EvidenceSummary], shape: float | None, rhat: float
    ) -> list[str]:
        """Warns of unconverged chains, heavy-tailed weights and estimators that disagree."""
        warnings, name = [], self._settings.estimator
        if rhat > LARGEST_RHAT:
            warnings.append(
                f"the chains have not converged (R-hat {rhat:.2f}), so the evidence may be far off."
            )
        if shape is not None and shape > LARGEST_PARETO_K:
            warnings.append(
                f"the evidence's weights are heavy-tailed (Pareto k {shape:.2f}): the mixture "
                "misses part of the posterior, and the error may be too small. Sample for longer."
            )
        log_z, error, far = estimates[name]["log_z"], estimates[name]["standard_error"], []
        for other, estimate in estimates.items():
            limit = max(4 * math.hypot(estimate["standard_error"], error), LEAST_DISAGREEMENT)
            # Laplace-Metropolis is right only for a normal posterior, so it contradicts nothing.
            if other not in (name, "laplace") and abs(estimate["log_z"] - log_z) > limit:
                far.append(f"{other} {estimate['log_z']:.2f}")
        if far:
            warnings.append(
                f"the estimators of the log evidence disagree: {name} gives {log_z:.2f}, but "
                f"{', '.join(far)}. Sample for longer."
            )
        return warnings


def _pareto_shape(log_weights: Floats) -> float | None:
    """Returns the Pareto k of the weights, or None if they are so even that it is irrelevant."""
    weights = np.exp(log_weights - log_weights.max())
    if weights.sum() > 100:
        return None
    finite = log_weights[log_weights > -np.inf]
    return float(pareto_smooth(-finite)[1]) if len(finite) > 25 else math.inf
