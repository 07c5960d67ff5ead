"""Draws the figures of several runs, for a comparison or a campaign."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from dream_mpi.arrays import Floats
from dream_mpi.config.schema import Tables
from dream_mpi.marginal_likelihood.ranking import Ranking
from dream_mpi.reporting.style import (
    BLUE,
    GREY,
    RED,
    Plot,
    add_legend,
    name_rows,
    panels,
    short_label,
)

MOST_NAMED_RUNS, MOST_PARAMETERS = 60, 6
Runs = list[Tables]  # as in campaign.json


def _column(rows: Sequence[Mapping[str, object]], key: str) -> Floats:
    """Returns one key of all rows as numbers, with NaN where it is missing."""
    return np.array([row.get(key) for row in rows], dtype=float)


def ranking(found: Ranking) -> Figure | None:
    """Draws the log evidence, LOO and BIC of the models, as far as they are known."""
    measures = (
        ("log_bayes_factor", "standard_error", "log evidence, minus the highest"),
        ("loo_difference", "loo_difference_error", "LOO, minus the highest"),
        ("bic", "", "BIC (lower is better)"),
    )
    if not (shown := [m for m in measures if np.isfinite(_column(found.models, m[0])).any()]):
        return None
    figure, axes = panels(len(shown), 3, 0.6 + 0.3 * len(found.models), sharey=True)
    for panel, (key, error, name) in zip(axes, shown, strict=True):
        values, errors = _column(found.models, key), _column(found.models, error)
        panel.errorbar(values, range(len(values)), xerr=2 * errors, fmt="o", capsize=3)
        panel.set_xlabel(name)
        panel.locator_params(axis="x", nbins=5)
    name_rows(axes[0], [model["name"] for model in found.models])
    return figure


def estimates(runs: Runs) -> Figure | None:
    """Draws each run's median and 95% interval of the first parameters, and its log evidence."""
    summaries = [run["summary"] or {} for run in runs]
    drawn: Runs = [summary["parameters"] if summary.get("draws") else {} for summary in summaries]
    labels = list(dict.fromkeys(itertools.chain(*drawn)))[:MOST_PARAMETERS]
    log_z = _column([summary.get("evidence", {}) for summary in summaries], "log_z")
    if not (count := len(labels) + bool(np.isfinite(log_z).any())):
        return None
    figure, axes = panels(count, 4, 0.7 + 0.19 * min(len(runs), MOST_NAMED_RUNS), sharey=True)
    converged = np.array([bool(summary.get("converged")) for summary in summaries])
    kinds = (converged, "converged", "o", BLUE), (~converged, "not converged", "X", RED)
    rows = np.arange(len(runs))
    for panel, label in zip(axes, labels, strict=False):
        by_run = [found.get(label, {}) for found in drawn]
        low, middle, high = (_column(by_run, key) for key in ("q2.5", "q50", "q97.5"))
        ends = [summary.get("periodic", {}).get(label, (0, 0)) for summary in summaries]
        periods = np.diff(ends).ravel()  # an interval may run across the seam
        low, high = low - periods * (low > middle), high + periods * (high < middle)
        for which, name, mark, colour in kinds:
            if np.isfinite(middle[which]).any():
                panel.hlines(rows[which], low[which], high[which], colour)
                panel.plot(middle[which], rows[which], mark, color=colour, markersize=4, label=name)
        panel.set_xlabel(short_label(label))
        panel.locator_params(axis="x", nbins=4)
    if count > len(labels):
        axes[-1].plot(log_z, rows, "o", color=GREY, markersize=4)
        axes[-1].set_xlabel("log evidence")
    if len(runs) <= MOST_NAMED_RUNS:
        name_rows(axes[0], [run["name"] for run in runs])
    else:
        axes[0].set(ylabel="run, by its row in the table", ylim=(len(runs), -1))
    add_legend(figure, *axes)
    return figure


RANKING = Plot(
    "ranking",
    "Ranking",
    "Higher is better for the evidence and for leave-one-out cross-validation (LOO). The bars "
    "show two standard errors.",
    ranking,
)
ESTIMATES = Plot(
    "estimates",
    "Estimates by run",
    f"Each run's median and 95% interval, for at most the first {MOST_PARAMETERS} parameters.",
    estimates,
)
