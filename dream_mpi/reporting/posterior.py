"""Figures of the posterior itself."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from dream_mpi.arrays import Floats
from dream_mpi.reporting.style import (
    BLUE,
    RED,
    SKY,
    Plot,
    add_legend,
    panels,
    plain,
)
from dream_mpi.reporting.view import View

MOST_MARGINALS, MOST_PAIRS = 120, 6


def histogram(axes: Axes, values: Floats, **style: Any) -> Floats:
    """With a bar for each value if they are few, and without the furthest outliers. Returns the
    edges."""
    levels = np.unique(values)
    if len(levels) <= 40:
        gap = float(np.diff(levels).min()) if len(levels) > 1 else abs(levels[0]) / 10 or 1.0
        gap = max(gap, float(np.ptp(levels)) / 200)
        edges = np.arange(levels[0] - gap / 2, levels[-1] + gap, gap)
    else:
        low, high = np.quantile(values, (0.001, 0.999))
        edges = np.linspace(
            low, max(high, low + np.ptp(levels) / 1e6), 41 if len(values) > 3000 else 26
        )
    heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
    style = {"fill": True, "color": SKY, **style}
    axes.stairs(heights, edges, **style)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return edges


def marginals(view: View) -> Figure | None:
    if not len(view.points):
        return None
    columns = view.worst(MOST_MARGINALS)
    figure, axes = panels(
        len(columns), 4 if len(columns) <= 24 else 6, 1.9 if len(columns) <= 24 else 1.15
    )
    for one, column in zip(axes, columns, strict=True):
        edges, label = (
            histogram(one, view.points[:, column], label="posterior"),
            view.labels[column],
        )
        one.set_xlabel(plain(label), labelpad=1)
        if (prior := view.priors.get(label)) is not None:
            x, grid = (
                np.linspace(
                    1.15 * edges[0] - 0.15 * edges[-1], 1.15 * edges[-1] - 0.15 * edges[0], 200
                ),
                prior.marginals[0].grid,
            )
            logs = prior.log_density((grid.value(grid.number(x)) if grid else x)[:, None])
            top = one.get_ylim()[1]
            one.plot(
                x,
                np.exp(logs) / (grid.step if grid else 1),
                color=RED,
                linestyle="--",
                label="prior",
            )
            one.set_ylim(-0.02 * top, 1.1 * top)
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


def pairs(view: View) -> Figure | None:
    if len(view.points) < 20 or len(moving := np.flatnonzero(np.ptp(view.points, axis=0))) < 2:
        return None
    points = view.points[:: max(len(view.points) // 4000, 1)]
    with np.errstate(all="ignore"):
        ties = np.nan_to_num(np.abs(np.corrcoef(points[:, moving].T))) - np.eye(len(moving))
    columns = np.sort(moving[np.argsort(-ties.max(axis=0), kind="stable")[:MOST_PAIRS]]).tolist()
    side = len(columns) - 1
    figure = Figure((min(3.6 + 1.3 * side, 10), min(3 + 1.3 * side, 9.4)), layout="constrained")
    axes = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
    for row, column in itertools.product(range(side), repeat=2):
        if column > row:
            axes[row, column].remove()
            continue
        one, (x, y) = axes[row, column], (columns[column], columns[row + 1])
        one.plot(
            points[:, x],
            points[:, y],
            ".",
            color=BLUE,
            markersize=3 if len(points) > 2000 else 5,
            alpha=0.3 if len(points) > 2000 else 0.5,
            markeredgewidth=0,
            rasterized=True,
        )
        one.locator_params(nbins=4)
        one.set(
            xlabel=plain(view.labels[x]) * (row == side - 1),
            ylabel=plain(view.labels[y]) * (not column),
        )
    return figure


def failures(view: View) -> Figure | None:
    if (failed := view.group("failures").get("point")) is None:
        return None
    failed, sound = failed[:: max(len(failed) // 20_000, 1)], view.points
    columns = list(range(min(len(view.labels), 8)))
    if len(sound):  # where the failures lie furthest from the draws
        gaps = [
            stats.ks_2samp(failed[:, j], sound[:, j], method="asymp").statistic
            for j in range(failed.shape[1])
        ]
        columns = sorted(np.argsort(gaps)[::-1][:8].tolist())
    figure, axes = panels(len(columns), 4, 1.9)
    for one, column in zip(axes, columns, strict=True):
        if len(sound):
            histogram(one, sound[:, column], label="posterior")
        histogram(one, failed[:, column], fill=False, color=RED, linewidth=1.5, label="failures")
        one.set_xlabel(plain(view.labels[column]))
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


MARGINALS = Plot(
    "marginals",
    "Marginals",
    "Each parameter's draws, over its prior. Where they look alike, the data said little.",
    marginals,
)
PAIRS = Plot(
    "pairs", "Pairs", f"Of the {MOST_PAIRS} most correlated parameters, if there are more.", pairs
)
FAILURES = Plot(
    "failures",
    "Where the model failed",
    "The posterior leaves these out. That matters if they lie among its draws.",
    failures,
)
