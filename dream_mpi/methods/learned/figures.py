"""Draws the three checks of a learned likelihood."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from dream_mpi.methods.learned.posterior import LIKELIHOOD
from dream_mpi.methods.learned.records import LearnedSummary
from dream_mpi.reporting.posterior import histogram
from dream_mpi.reporting.style import GREY, RED, Plot, add_legend, panels, short_label
from dream_mpi.reporting.view import View

MOST_PANELS = 8


def coverage(view: View) -> Figure | None:
    """Draws how often an interval held the truth against its level, for the worst quantities."""
    if (ranks := view.group("checks").get("rank")) is None:
        return None
    levels, names = np.linspace(0, 1, 51), [*view.labels[: view.dimensions], LIKELIHOOD]
    found = (np.abs(ranks - 0.5) <= levels[:, None, None] / 2).mean(axis=1).T
    band = 2.5 * np.sqrt(levels * (1 - levels) / len(ranks))
    shown = np.sort(np.argsort(-np.abs(found - levels).max(axis=1), kind="stable")[:MOST_PANELS])
    figure, axes = panels(len(shown), 4, 2.1, sharex=True)
    for panel, column in zip(axes, shown.tolist(), strict=True):
        panel.fill_between(levels, levels - band, levels + band, color=GREY, alpha=0.3, linewidth=0)
        panel.plot(levels, found[column])
        panel.set(title=short_label(names[column]), xlim=(0, 1), ylim=(0, 1))
    figure.supxlabel("level of the interval", size=9)
    figure.supylabel("share that held the truth", size=9)
    return figure


def agreement(view: View) -> Figure | None:
    """Draws each fit's posterior, for the parameters on which the fits differ most."""
    if (weights := view.group("checks").get("weight")) is None:
        return None
    gaps = cast(LearnedSummary, view.summary)["learned"]["disagreement"]
    shown = np.sort(np.argsort(-np.array(list(gaps.values())), kind="stable")[:MOST_PANELS])
    figure, axes = panels(len(shown), 4, 1.9)
    for panel, column in zip(axes, shown.tolist(), strict=True):
        values = view.read("draws", 1)[0, :, column]
        for own in weights:
            panel.stairs(*np.histogram(values, 30, weights=own, density=True))
        panel.set(xlabel=short_label(view.labels[column]), yticks=[])
    figure.supylabel("density", size=9)
    return figure


def resemblance(view: View) -> Figure | None:
    """Draws how far simulations are from their nearest neighbours, and how far the observed are."""
    if not (checks := view.group("checks")):
        return None
    figure, (axes,) = panels(1, 1, 2.4)
    histogram(axes, checks["distance"], label="simulations")
    axes.axvline(checks["observed_distance"][0], color=RED, linestyle="--", label="observed")
    axes.set(xlabel="distance to the nearest simulation, in standard deviations", ylabel="density")
    add_legend(figure, axes)
    return figure


PLOTS = (
    Plot(
        "coverage",
        "Coverage",
        "How often the posterior's intervals hold the true value, in simulations that no fit has "
        "seen. A curve below the grey band means that the posterior is too narrow or misplaced. A "
        "curve above the band means that the posterior is too wide.",
        coverage,
    ),
    Plot(
        "agreement",
        "Independent fits",
        "Each line is the posterior from one network alone, and the lines should agree. The run's "
        "draws come from the mean of the networks' likelihoods.",
        agreement,
    ),
    Plot(
        "resemblance",
        "Observed among the simulated",
        "How far each simulation is from the nearest other one. If the line for the observed "
        "summaries lies to the right of the histogram, the model does not produce such data.",
        resemblance,
    ),
)
