"""Draws what each factor of piecewise ABC says."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dream_mpi.methods.piecewise.posterior import PiecewiseSummary
from dream_mpi.reporting.style import (
    GREY,
    ORANGE,
    RED,
    Plot,
    add_legend,
    log_scale,
    panels,
    short_label,
)
from dream_mpi.reporting.view import View

_LEVELS = (0.16, 0.5, 0.84)


def factors(view: View) -> Figure | None:
    """Draws each factor's samples, acceptance rate and conflict against its data row."""
    if not (group := view.group("factors")):
        return None
    columns = view.highest_rhat(4, derived=False) if "point" in group else []
    figure, axes = panels(len(columns) + 1 + ("conflict" in group), 1, 1.5, sharex=True)
    figure.set_figwidth(10)
    parts = (
        np.split(view.circles.wrap(group["point"]), np.cumsum(group["samples"])[:-1])
        if columns
        else []
    )
    rows, size = group["row"], 4 if len(group["row"]) < 60 else 2.5
    for panel, column in zip(axes, columns, strict=False):
        ranges = [np.quantile(p[:, column], _LEVELS) if len(p) else [np.nan] * 3 for p in parts]
        low, middle, high = np.array(ranges).T
        bars, label = (middle - low, high - middle), "68% of a factor's samples"
        panel.errorbar(rows, middle, bars, fmt="o", markersize=size, linewidth=0.8, label=label)
        if len(view.points):
            band, label = np.quantile(view.points[:, column], (0.16, 0.84)), "68% of the posterior"
            panel.axhspan(*band, color=ORANGE, alpha=0.4, linewidth=0, label=label)
        panel.set_ylabel(short_label(view.labels[column], 18))
    rates = axes[len(columns)]
    acceptance = np.maximum(group["samples"], 0.5) / group["simulations"]
    rates.plot(rows, acceptance, "o", color=GREY, markersize=size)
    rates.set_ylabel("acceptance")
    log_scale(rates)
    if "conflict" in group:
        axes[-1].plot(rows, group["conflict"], "o", color=GREY, markersize=size)
        named = np.isin(rows, cast(PiecewiseSummary, view.summary)["piecewise"]["conflicts"])
        if named.any():
            gaps = group["conflict"][named]
            axes[-1].plot(rows[named], gaps, "X", color=RED, markersize=9, label="in conflict")
        axes[-1].set_ylabel("conflict")
    axes[-1].set_xlabel("data row")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(figure, *axes)
    return figure


PLOTS = (
    Plot(
        "factors",
        "Factors",
        "The samples, acceptance rate and conflict of each factor. With sampler.refine, the "
        "samples are drawn near the posterior. The conflict is how far a factor's log-likelihood "
        "at the posterior is below its best value.",
        factors,
    ),
)
