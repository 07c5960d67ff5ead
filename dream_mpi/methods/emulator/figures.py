"""Draws how well the emulator predicted the true model, and the run's progress by round."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dream_mpi.reporting.style import GREY, RED, Plot, log_scale, panels
from dream_mpi.reporting.view import View
from dream_mpi.stats.weights import LARGEST_PARETO_K

MOST_POINTS = 4000


def emulated(view: View) -> Figure | None:
    """Draws each run's emulated log-likelihood against its true one, far out and near the best."""
    runs = view.group("runs")
    if not runs:
        return None
    true, guessed = runs["total_log_likelihood"], runs["emulated_log_likelihood"]
    rows = np.flatnonzero(np.isfinite(true) & np.isfinite(guessed))
    if not len(rows):
        return None
    rows, best = rows[:: -(-len(rows) // MOST_POINTS)], true.max()
    x, y, rounds = true[rows] - best, guessed[rows] - best, runs["round"][rows]
    near = 2.0 * view.dimensions + 10
    figure, (whole, close) = panels(2, 2, 3.6)
    for axes, title in ((whole, "All model runs"), (close, "Near the best model run")):
        dots = axes.scatter(x, y, 7, rounds, cmap="viridis", linewidths=0, rasterized=True)
        axes.set(title=title, xlabel="true log-likelihood minus the best", ylabel="emulated")
    whole.set_xscale("symlog")
    whole.set_yscale("symlog")
    low = max(min(x.min(), y.min(), -1.0), -1e12)
    for axes, limits in ((whole, (2 * low, max(1.5 * y.max(), 1.0))), (close, (-near, 2.0))):
        axes.set(xlim=limits, ylim=limits)
        axes.plot(limits, limits, color=GREY, linewidth=0.8, zorder=0)
    figure.colorbar(dots, ax=close, label="round", ticks=MaxNLocator(6, integer=True))
    return figure


def progress(view: View) -> Figure | None:
    """Draws what was known after each round."""
    found = view.group("sampler")
    if not found:
        return None
    best = found["best_log_likelihood"]
    curves = {
        "1 + distance to the best log-likelihood": 1 + best.max() - best,
        "temperature": found["temperature"],
        "emulator's error in log-likelihood": found["emulator_error"],
        "basins": found["basins"],
        "effective sample size": found["ess"],
        "Pareto k": found["pareto_k"],
    }
    figure, axes = panels(len(curves), 3, 2.1, sharex=True)
    for place, (panel, (title, values)) in enumerate(zip(axes, curves.items(), strict=True)):
        values = np.where(np.isfinite(values) & ((values > 0) | (place > 2)), values, np.nan)
        panel.plot(found["round"], values, "o-", markersize=4)
        panel.set(title=title, xlabel="round" if place > 2 else None)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if place <= 2 and 20 * np.fmin.reduce(values) < np.fmax.reduce(values):
            log_scale(panel)
    axes[3].set_ylim(0)
    axes[3].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for panel, limit in zip(
        axes[4:], (view.summary["criteria"]["ess"], LARGEST_PARETO_K), strict=True
    ):
        panel.axhline(limit, color=RED, linewidth=0.8, linestyle="--")
    return figure


PLOTS = (
    Plot(
        "emulated",
        "Emulated against true",
        "Each point is one model run: the log-likelihood that the emulator predicted for it, "
        "against the true value. Points far from the line mean that the run needs more model runs. "
        "They do not bias the posterior.",
        emulated,
    ),
    Plot(
        "rounds",
        "Progress by round",
        "The temperature and the emulator's error are for the basin with the most mass. The "
        "temperature is the power on the likelihood, and rises to 1. The run may end once the "
        "effective sample size is above its dashed line and Pareto k is below its dashed line. "
        "With few weights, the limit on k is a little lower than that line.",
        progress,
    ),
)
