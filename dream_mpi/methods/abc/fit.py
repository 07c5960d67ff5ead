"""Compares the simulated summaries of an ABC run with the observed ones."""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats, text_coordinate
from dream_mpi.methods.abc.likelihood.comparison import Comparison
from dream_mpi.methods.abc.records import Unmet
from dream_mpi.problem.definition import Problem
from dream_mpi.problem.prediction import Prediction, SpacedDraws, predict

LISTED_UNMET = 8  # the most unmet summaries that a verdict names


def unmet_summaries(comparison: Comparison, simulated: Floats) -> list[Unmet]:
    """Returns the summaries of one simulation that miss the tolerance, the furthest first.

    If no summary misses the tolerance alone, the list has only the furthest.
    """
    labels, observed = comparison.labels, comparison.observed
    gaps = np.abs(simulated - observed) / comparison.scaling.scales
    epsilon = comparison.epsilon or 0
    if comparison.distances(simulated[None])[0] <= epsilon:
        return []
    order = np.argsort(-gaps, kind="stable")[: min(max(int((gaps > epsilon).sum()), 1), 100)]
    return [
        Unmet(summary=labels[i], observed=float(observed[i]), simulated=float(simulated[i]))
        for i in order
    ]


def beside_observed(summary: str, simulated: float, observed: float) -> str:
    """Returns the words that compare one simulated summary with its observed value."""
    return f"{summary} is {simulated:.4g} (observed: {observed:.4g})"


def describe_unmet(unmet: list[Unmet]) -> str:
    """Returns the line that names the unmet summaries in a verdict, if there are any."""
    named = [beside_observed(**entry) for entry in unmet]
    rest = f", and {len(unmet) - LISTED_UNMET:,} more" * (len(unmet) > LISTED_UNMET)
    listing = f"{', '.join(named[:LISTED_UNMET])}{rest}"
    return f"\nIn the nearest simulation, these summaries are too far: {listing}." if unmet else ""


def predict_abc(
    problem: Problem,
    comparison: Comparison,
    chosen: SpacedDraws,
    outputs: Floats,
    level: float,
    seed: int,
) -> Prediction:
    """Makes a prediction as `predict` does, and adds a p-value for each summary.

    A p-value is the share of the new summaries that are above the observed one. Ties count half.
    """
    data, summaries = comparison.data(outputs), outputs[:, : comparison.count]
    result = Prediction({}, {"draws": len(outputs), "level": level})
    shape, axes = chosen.rows.shape[:2], ("chain", "draw")
    group = text_coordinate("summary", comparison.labels)
    group["draw"] = ("draw",), chosen.draws
    group["summaries"] = (*axes, "summary"), summaries.reshape(*shape, -1)
    if not np.isnan(data).all():  # all NaN if the simulations do not have the data's shape
        bands = predict(problem, chosen, data, level, seed)
        # The fit of single rows has a meaning only if inputs drive the model.
        result = bands if problem.observations.inputs else Prediction(bands.groups, result.summary)
        data_axes = (*axes, "row", "series")[: data.ndim + 1]
        group["observed"] = data_axes, data.reshape(*shape, *data.shape[1:])
    with np.errstate(all="ignore"):
        above = (summaries > comparison.observed) + 0.5 * (summaries == comparison.observed)
        values = above.sum(axis=0) / (~np.isnan(summaries)).sum(axis=0)
    result.groups["posterior_predictive"] = group | {"p_value": (("summary",), values)}
    result.summary["p_values"] = dict(zip(comparison.labels[:1000], values.tolist(), strict=False))
    return result
