"""Draws the posterior itself, and the points at which the model failed."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from dream_mpi.arrays import Floats
from dream_mpi.reporting.style import BLUE, RED, SKY, Plot, add_legend, panels, short_label
from dream_mpi.reporting.view import View

MOST_MARGINALS, MOST_PAIRS = 120, 6


def histogram(axes: Axes, values: Floats, **style: Any) -> Floats:
    """Draws a histogram as a density, and returns the edges of its bars.

    If there are few distinct values, each gets a bar. Otherwise the furthest outliers are left out.
    """
    levels = np.unique(values)
    if len(levels) <= 40:
        gap = float(np.diff(levels).min()) if len(levels) > 1 else abs(levels[0]) / 10 or 1.0
        gap = max(gap, float(np.ptp(levels)) / 200)
        edges = np.arange(levels[0] - gap / 2, levels[-1] + gap, gap)
    else:
        low, high = np.quantile(values, (0.001, 0.999))
        high = max(high, low + np.ptp(levels) / 1e6)
        edges = np.linspace(low, high, 41 if len(values) > 3000 else 26)
    heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    style = {"fill": True, "color": SKY, **style}
    axes.stairs(heights, edges, **style)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return edges


def marginals(view: View) -> Figure | None:
    """Draws a histogram per parameter, together with its prior."""
    if not len(view.points):
        return None
    columns = view.highest_rhat(MOST_MARGINALS)
    per_row, height = (4, 1.9) if len(columns) <= 24 else (6, 1.15)
    figure, axes = panels(len(columns), per_row, height)
    for panel, column in zip(axes, columns, strict=True):
        label = view.labels[column]
        low, high = histogram(panel, view.points[:, column], label="posterior")[[0, -1]]
        panel.set_xlabel(short_label(label), labelpad=1)
        if (prior := view.priors.get(label)) is not None:
            x = np.linspace(1.15 * low - 0.15 * high, 1.15 * high - 0.15 * low, 200)
            grid = prior.marginals[0].grid
            nearest = grid.value(grid.number(x)) if grid else x
            logs = prior.log_density(prior.circles.wrap(nearest[:, None]))
            density = np.exp(logs) / (grid.step if grid else 1)
            top = panel.get_ylim()[1]
            panel.plot(x, density, color=RED, linestyle="--", label="prior")
            panel.set_ylim(-0.02 * top, 1.1 * top)
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


def pairs(view: View) -> Figure | None:
    """Draws a scatter plot for each pair of the most correlated parameters."""
    if len(view.points) < 20 or len(moving := np.flatnonzero(np.ptp(view.points, axis=0))) < 2:
        return None
    if view.dimensions >= MOST_PAIRS:  # a derived quantity often follows one of them exactly
        moving = moving[: max(np.sum(moving < view.dimensions), 2)]
    points = view.points[:: max(len(view.points) // 4000, 1)]
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(np.abs(np.corrcoef(points[:, moving].T)))
    strongest = (correlations - np.eye(len(moving))).max(axis=0)
    columns = np.sort(moving[np.argsort(-strongest, kind="stable")[:MOST_PAIRS]]).tolist()
    side = len(columns) - 1
    figure = Figure((min(3.6 + 1.3 * side, 10), min(3 + 1.3 * side, 9.4)), layout="constrained")
    axes = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
    size, alpha = (3, 0.3) if len(points) > 2000 else (5, 0.5)
    dots = {"color": BLUE, "markersize": size, "alpha": alpha, "markeredgewidth": 0}
    for row, column in itertools.product(range(side), repeat=2):
        if column > row:
            axes[row, column].remove()
            continue
        panel, (x, y) = axes[row, column], (columns[column], columns[row + 1])
        panel.plot(points[:, x], points[:, y], ".", rasterized=True, **dots)
        panel.locator_params(nbins=4)
        panel.set_xlabel(short_label(view.labels[x]) if row == side - 1 else "")
        panel.set_ylabel(short_label(view.labels[y]) if column == 0 else "")
    return figure


def failures(view: View) -> Figure | None:
    """Draws histograms of the points at which the model failed, over those of the posterior."""
    if (failed := view.group("failures").get("point")) is None:
        return None
    failed = view.circles.wrap(failed[:: max(len(failed) // 20_000, 1)])
    draws = view.points[:, : view.dimensions]
    columns = list(range(min(view.dimensions, 8)))
    if len(draws):  # show the parameters in which the failures lie furthest from the draws
        both = zip(failed.T, draws.T, strict=True)
        gaps = [stats.ks_2samp(*samples, method="asymp").statistic for samples in both]
        columns = sorted(np.argsort(gaps)[::-1][:8].tolist())
    figure, axes = panels(len(columns), 4, 1.9)
    for panel, column in zip(axes, columns, strict=True):
        if len(draws):
            histogram(panel, draws[:, column], label="posterior")
        histogram(panel, failed[:, column], fill=False, color=RED, linewidth=1.5, label="failures")
        panel.set_xlabel(short_label(view.labels[column]))
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


MARGINALS = Plot(
    "marginals",
    "Marginals",
    "The posterior of each parameter, with its prior. If the two look alike, the data say little "
    "about that parameter.",
    marginals,
)
PAIRS = Plot(
    "pairs",
    "Pairs",
    f"The draws for each pair of parameters, of at most the {MOST_PAIRS} most correlated ones.",
    pairs,
)
FAILURES = Plot(
    "failures",
    "Where the model failed",
    "The posterior leaves out the points at which the model failed. That matters if they lie "
    "among its draws.",
    failures,
)
