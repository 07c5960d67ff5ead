"""Computes the estimates and convergence diagnostics of a parameter (Vehtari et al. 2021).

All functions take the draws of one parameter, as (chain, draw).
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.stats.circular import mean_and_sd, sparsest_place, wrap
from dream_mpi.stats.gelman_rubin import gelman_rubin
from dream_mpi.stats.running import Moments

_DIAGNOSTICS = ("mcse_mean", "rhat", "ess_bulk", "ess_tail", "gelman_rubin")
FIELDS = ("mean", "sd", "q2.5", "q50", "q97.5", *_DIAGNOSTICS)


def mixing(draws: Floats) -> dict[str, float]:
    """Returns the rank-normalised split R-hat and the bulk ESS.

    Both are NaN if the draws are too few or never move.
    """
    if not _can_diagnose(draws):
        return {"rhat": math.nan, "ess_bulk": math.nan}
    # One chain is compared with itself, half against half.
    half = draws.shape[1] // 2
    several = draws if len(draws) > 1 else np.vstack((draws[:, :half], draws[:, -half:]))
    rhat = _diagnose("rhat", several)
    if math.isnan(rhat):  # draws with only two values become constant when folded at the median
        rhat = _diagnose("rhat", several, method="z_scale")
    return {"rhat": rhat, "ess_bulk": _diagnose("ess", draws, method="bulk")}


def effective_size_of_mean(draws: Floats) -> float:
    """Returns the effective sample size for the mean, which is at most the number of draws."""
    if not _can_diagnose(draws):
        return float(len(draws) if np.ptp(draws) else draws.size)
    return min(_diagnose("ess", (draws - draws.mean()) / draws.std(), method="mean"), draws.size)


def estimate(draws: Floats, circle: tuple[float, float] | None = None) -> dict[str, float]:
    """Returns all the `FIELDS` of one parameter, with NaN for those that the draws cannot give.

    `circle` has the seam and the period of a periodic parameter.
    """
    if circle is not None:
        return _on_circle(draws, *circle)
    found = dict.fromkeys(FIELDS, math.nan)
    found["mean"] = float(draws.mean())
    found["sd"] = float(draws.std(ddof=1)) if draws.size > 1 else math.nan
    if draws.size > 1 and not np.ptp(draws):  # rounding in the sums would blur a constant
        found["mean"], found["sd"] = float(draws.flat[0]), 0.0
    found["q2.5"], found["q50"], found["q97.5"] = np.quantile(draws, (0.025, 0.5, 0.975)).tolist()
    if _can_diagnose(draws):
        # Standardised, because the library takes a range below 1e-15 for a constant.
        standard = (draws - found["mean"]) / found["sd"]
        found["mcse_mean"] = found["sd"] * _diagnose("mcse", standard, method="mean")
        found["ess_tail"] = _diagnose("ess", draws, method="tail", prob=(0.05, 0.95))
        found["gelman_rubin"] = float(gelman_rubin(Moments.of(standard.T[..., None]))[0])
    return found | mixing(draws)


def _on_circle(draws: Floats, seam: float, period: float) -> dict[str, float]:
    """Returns circular estimates. The quantiles are counted from opposite the mean."""
    found = estimate(wrap(draws, sparsest_place(draws, seam, period, None), period))
    mean, found["sd"], length = mean_and_sd(draws, seam, period)
    around = wrap(draws, mean - period / 2, period)
    quantiles = wrap(np.quantile(around, (0.025, 0.5, 0.975)), seam, period)
    found["mean"], (found["q2.5"], found["q50"], found["q97.5"]) = mean, quantiles.tolist()
    if _can_diagnose(sines := np.sin((draws - mean) * 2 * math.pi / period)):
        error = float(sines.std()) / math.sqrt(effective_size_of_mean(sines)) / length
        found["mcse_mean"] = min(error / (2 * math.pi), 0.5) * period
    return found


def _can_diagnose(draws: Floats) -> bool:
    return draws.shape[1] >= 8 and bool(np.ptp(draws, axis=1).max() > 0)


def _diagnose(name: str, draws: Floats, **options: object) -> float:
    """Calls the diagnostic of this name in arviz-stats, without its warnings."""
    from arviz_stats.base import array_stats  # takes a second, so not before it is needed

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(getattr(array_stats, name)(draws, chain_axis=0, draw_axis=1, **options))
