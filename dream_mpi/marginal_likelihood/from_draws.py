"""Estimates the evidence from the draws of any sampler."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Settings
from dream_mpi.config.validate import validate
from dream_mpi.errors import InputError
from dream_mpi.marginal_likelihood.game import Game, NoEvidenceError
from dream_mpi.problem.marginals import Marginal
from dream_mpi.problem.prior import Prior
from dream_mpi.randomness import Purpose, generator
from dream_mpi.storage.records import EvidenceSummary


def evidence(
    draws: Any,
    log_densities: Any,
    function: Callable[[Floats], Any] | None = None,
    *,
    bounds: Any = None,
    vectorized: bool = False,
    seed: int = 0,
    **settings: Any,
) -> EvidenceSummary:
    """Estimates the log evidence from the draws of any sampler.

    The evidence is the integral of the likelihood times the prior. It is estimated by Gaussian
    mixture importance sampling (GAME). A mixture is fitted to the first half of each chain. The
    mixture is then compared with the likelihood times the prior, at the second half of each chain
    and at new points. The manual's page "Evidence and model choice" describes the estimators.

    Parameters
    ----------
    draws : array_like
        Draws from the posterior, in the order in which they were made. The shape is
        `(chain, draw, parameter)` or `(draw, parameter)`. The last axis may be left out if there
        is one parameter.
    log_densities : array_like
        The log-likelihood plus the log prior at each draw, with all constants.
    function : callable, optional
        A function that returns the same log density at a new point. Without it, the default
        estimator is `"reciprocal"`, and the only other choice is `"laplace"`.
    bounds : array_like, optional
        The `(min, max)` of each parameter, beyond which the density is zero.
    vectorized : bool, optional
        Whether the function takes many points at once, one per row.
    seed : int, optional
        The seed for the new points.
    **settings
        The keys of the `[evidence]` table: `estimator`, `evaluations`, `criterion` and `omega`.

    Returns
    -------
    dict
        A dictionary with these keys:

        - `log_z` and `standard_error`: the log evidence and its error, by the chosen estimator.
        - `estimator`: the name of that estimator.
        - `estimates`: `log_z` and `standard_error` by every estimator that could be used.
        - `evaluations`: the number of new points at which the function was called.
        - `components`: the number of components in the mixture.
        - `pareto_k`: the Pareto k of the importance weights, or None if it was not needed.
        - `warnings`: a list of reasons to doubt the estimate.

    Raises
    ------
    InputError
        If an argument is malformed, if the function disagrees with `log_densities` at the first
        draw, or if the draws are too few or have hardly moved.

    References
    ----------
    The method is that of Volpi et al. (2017). See :doc:`references`.

    Examples
    --------
    The integral of `exp(-x^2 / 2)` is the square root of 2 pi, whose log is 0.919.

    >>> import numpy as np
    >>> import dream_mpi
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000))
    >>> found = dream_mpi.evidence(draws, -0.5 * draws**2, lambda x: -0.5 * x[0] ** 2)
    >>> found["estimator"], round(found["log_z"], 1)
    ('bridge', 0.9)
    """
    settings = ({} if function else {"estimator": "reciprocal"}) | settings
    tables = {"model": {}, "parameters": {}, "evidence": settings, "seed": seed}
    chosen = validate(tables, Settings).evidence
    assert chosen is not None
    if function is None and chosen.estimator not in ("reciprocal", "laplace"):
        raise InputError(f"The {chosen.estimator} estimator needs new points. Give the function.")
    points, logs = _as_chains(draws, log_densities)
    try:
        ends = np.array((-np.inf, np.inf) if bounds is None else bounds, dtype=np.float64)
        ends = np.broadcast_to(ends, (points.shape[2], 2))
    except (TypeError, ValueError):
        message = "bounds must be (min, max) for each parameter, with inf for none."
        raise InputError(message) from None
    if not ((ends[:, 0] <= points) & (points <= ends[:, 1])).all():
        raise InputError("Some draws lie beyond the bounds. Check the draws and the bounds.")

    def log_density(x: Floats) -> Floats:
        assert function is not None
        returned = function(x) if vectorized else [function(row) for row in x]
        found = np.array(returned, dtype=np.float64).ravel()
        if found.shape != (len(x),):
            raise InputError("The function must return one number for each point.")
        return np.where(found < np.inf, found, -np.inf)

    if function is not None:
        again = log_density(points[0, :1].copy())
        if not np.allclose(again, logs[0, 0], 1e-5, 1e-3):
            raise InputError(
                f"The function gives {again[0]:.8g} at the first draw, and log_densities "
                f"{logs[0, 0]:.8g}. Both must be the same density, in the same coordinates."
            )
    support = Prior([Marginal("bounds", low, high, None) for low, high in ends.tolist()])
    try:
        game = Game(points, logs, support, chosen, generator(seed, Purpose.EVIDENCE))
        return game.estimate(log_density if function else None)
    except NoEvidenceError as reason:
        raise InputError(f"There is no evidence: {reason}.") from None


def _as_chains(draws: object, log_densities: object) -> tuple[Floats, Floats]:
    """Checks the user's arrays, and returns them as (chain, draw, parameter) and (chain, draw)."""
    try:
        points, logs = np.array(draws, dtype=np.float64), np.array(log_densities, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("draws and log_densities must be arrays of numbers.") from None
    shapes_agree = logs.ndim in (1, 2) and logs.shape in (points.shape, points.shape[:-1])
    if not shapes_agree or not points.size:
        raise InputError(
            f"draws have shape {points.shape}, and log_densities {logs.shape}. Give "
            "(chain, draw, parameter) and (chain, draw)."
        )
    if not (np.isfinite(points).all() and np.isfinite(logs).all()):
        raise InputError("draws and log_densities must be finite. Leave out the warm-up.")
    logs = np.atleast_2d(logs)
    return points.reshape(*logs.shape, -1), logs
