"""Draws the stages of a method that goes from the prior to the posterior in steps."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dream_mpi.reporting.style import Plot, log_scale, panels
from dream_mpi.reporting.view import View


def stages(view: View) -> Figure | None:
    """Draws each stage's tolerance or temperature, acceptance, and effective particles."""
    found = view.group("sampler")
    keys = [key for key in ("epsilon", "temperature", "acceptance", "ess") if key in found]
    labels = {"epsilon": "tolerance", "ess": "effective particles"}
    if "ess" not in found:
        return None
    figure, axes = panels(3, 3, 2.3)
    for ax, key in zip(axes, keys, strict=True):
        # Under a box kernel the last temperature stands for infinity, and is not drawn.
        values = np.where(found[key] < 1e100, found[key], np.nan)
        ax.plot(np.arange(len(values)) + 1, values, "o-", markersize=4)
        ax.set(xlabel="stage", ylabel=labels.get(key, key))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if key != "ess" and 0 < 20 * np.fmin.reduce(values) < np.fmax.reduce(values):
            log_scale(ax)
        else:
            ax.set_ylim(0)
    return figure


_STAGES = "The particles go from the prior to the posterior in stages. Each point is one stage."
PLOTS = (Plot("stages", "Stages", _STAGES, stages),)
