"""Computes intervals for the simulation and for new observations, and scores them on the data."""

from __future__ import annotations

from typing import Literal, NamedTuple, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from dream_mpi.arrays import Arrays, Floats, Groups, Ints
from dream_mpi.config.schema import Tables
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.likelihoods.base import HasInnovations
from dream_mpi.randomness import Purpose, generator

PERIODS: tuple[Literal["training", "evaluation"], ...] = ("training", "evaluation")
BANDS: tuple[Literal["simulation", "total"], ...] = ("simulation", "total")


class SpacedDraws(NamedTuple):
    """Holds draws that are evenly spaced in each chain."""

    draws: Ints  # their positions in a chain
    rows: Floats  # (chain, draw, state)


class Score(TypedDict, total=False):
    """Says how well the prediction of one series fits its observations."""

    observations: int
    rmse: float
    crps: float
    log_score: float
    simulation: dict[str, float]  # the coverage and the mean width of this interval
    total: dict[str, float]  # those of the interval that includes the errors


class PredictionSummary(TypedDict):
    """Holds the table `prediction` of summary.json."""

    draws: int
    level: float
    training: NotRequired[list[Score]]  # one per series
    evaluation: NotRequired[list[Score]]
    series: NotRequired[list[str]]  # their names, if there are several and they have names
    p_values: NotRequired[dict[str, float]]
    settings: NotRequired[Tables | None]  # the settings that the prediction was made with


class Prediction(NamedTuple):
    """Holds a prediction's arrays and its summary."""

    groups: Groups  # for result.nc
    summary: PredictionSummary


def predict(
    problem: Problem, chosen: SpacedDraws, outputs: Floats, level: float, seed: int
) -> Prediction:
    """Returns the intervals at this level, and their scores per period and series.

    `outputs` has one row per chosen draw, chain by chain.
    """
    fitted, record = problem.observations.values, problem.observations.record
    assert fitted is not None and record is not None
    points = chosen.rows.reshape(len(outputs), -1)[:, : problem.layout.dimensions]
    tails, axes = ((1 - level) / 2, (1 + level) / 2), ("row", "series")[: record.ndim]
    with np.errstate(all="ignore"):
        replicas, terms, innovations = _add_errors(problem, outputs, points, seed)
        bands = {"mean": _over_draws(outputs, "mean")}
        for name, values in (("simulation", outputs), ("total", replicas)):
            if values is not None:
                bands[f"{name}_low"], bands[f"{name}_high"] = _over_draws(values, "quantile", tails)
        scores = {"crps": _crps(outputs if replicas is None else replicas, record)}
        if terms is not None:
            scores["log_score"] = logsumexp(terms, axis=0) - np.log(len(terms))

    groups: Groups = {"prediction": {name: (axes, band) for name, band in bands.items()}}
    if np.isfinite(innovations).any():
        groups["prediction"]["innovation"] = axes, innovations
    used = ~np.isnan(fitted)
    if terms is not None:
        by_chain = terms[:, used].reshape(*chosen.rows.shape[:2], -1)
        groups["log_likelihood"] = {
            "draw": (("draw",), chosen.draws),
            "observation": (("observation",), np.flatnonzero(used)),
            "observed": (("chain", "draw", "observation"), by_chain),
        }
    summary: PredictionSummary = {"draws": len(outputs), "level": level}
    columns = np.arange(record[0].size).reshape(record.shape[1:])
    for period, rows in zip(PERIODS, (used, ~used & ~np.isnan(record)), strict=True):
        if rows.any():
            each = (rows & (columns == series) for series in columns.ravel())
            summary[period] = [_score(record, bands, scores, own) for own in each]
    if len(names := problem.observations.labels.series_names) == columns.size > 1:
        summary["series"] = names
    return Prediction(groups, summary)


def _add_errors(
    problem: Problem, outputs: Floats, points: Floats, seed: int
) -> tuple[Floats | None, Floats | None, Floats]:
    """Returns, per draw, new observations and the log density of each real one.

    Either is None if the likelihood cannot give it. The third result is each observation's mean
    innovation, which is NaN unless the likelihood has an autoregression.
    """
    record = problem.observations.record
    assert record is not None
    replicas, terms = np.full(outputs.shape, np.nan), np.full(outputs.shape, -np.inf)
    sums, counts = np.zeros(record.shape), np.zeros(record.shape)
    has_replicas = has_terms = False
    for number, (output, point) in enumerate(zip(outputs, points, strict=True)):
        rng = generator(seed, Purpose.PREDICTION, number)
        if (scatter := problem.likelihood.scatter(output, point, rng)) is not None:
            replicas[number], has_replicas = scatter.draw(rng), True
            if (own := scatter.log_densities(record)) is not None:
                terms[number], has_terms = np.fmax(own, -np.inf), True
            if isinstance(scatter, HasInnovations):
                is_known = np.isfinite(innovations := scatter.innovations(record))
                sums, counts = sums + np.where(is_known, innovations, 0), counts + is_known
    return replicas if has_replicas else None, terms if has_terms else None, sums / counts


def _over_draws(values: Floats, name: str, *arguments: tuple[float, float]) -> Floats:
    """Applies NumPy's function of this name over the draws, without those that failed.

    NumPy's own way of skipping NaN is slow, so it is used only in the columns that need it.
    """
    found: Floats = getattr(np, name)(values, *arguments, axis=0)
    gaps = np.isnan(values)
    if (some := gaps.any(axis=0) & ~gaps.all(axis=0)).any():
        found[..., some] = getattr(np, f"nan{name}")(values[:, some], *arguments, axis=0)
    return found


def _crps(values: Floats, observed: Floats) -> Floats:
    """Returns each observation's continuous ranked probability score, E|X - y| - E|X - X'| / 2."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    ranks = np.arange(len(values)).reshape(-1, *[1] * observed.ndim)
    spread = np.nansum(ordered * (2 * ranks + 1 - counts), axis=0) / np.maximum(counts - 1, 1)
    scores: Floats = (np.nansum(np.abs(ordered - observed), axis=0) - spread) / counts
    return scores


def _score(record: Floats, bands: Arrays, scores: Arrays, rows: NDArray[np.bool_]) -> Score:
    """Scores the prediction on the observations that `rows` marks."""
    observed = record[rows]
    found: Score = {"observations": len(observed)}
    if not len(observed):
        return found
    with np.errstate(all="ignore"):
        found["rmse"] = float(np.sqrt(np.square(observed - bands["mean"][rows]).mean()))
        found |= cast(Score, {name: float(each[rows].mean()) for name, each in scores.items()})
        for name in (name for name in BANDS if f"{name}_low" in bands):
            low, high = bands[f"{name}_low"][rows], bands[f"{name}_high"][rows]
            inside = (low <= observed) & (observed <= high)
            found[name] = {"coverage": float(inside.mean()), "width": float((high - low).mean())}
    return found
