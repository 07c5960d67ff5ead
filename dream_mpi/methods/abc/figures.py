"""Draws the simulated summaries of ABC beside the observed ones."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from dream_mpi.reporting.posterior import histogram
from dream_mpi.reporting.style import ORANGE, RED, Plot, add_legend, name_rows, panels, short_label
from dream_mpi.reporting.view import View

MOST_SUMMARIES = 12
_OUTLINE = {"fill": False, "color": "black", "linewidth": 1.2}


def summaries(view: View) -> Figure | None:
    """Draws a histogram per summary, of the accepted and of new simulations."""
    abc, new = view.group("abc"), view.group("posterior_predictive")
    accepted = abc.get("simulated", view.group("particles").get("simulated"))
    sets = {"accepted": accepted, "simulated anew": new.get("summaries")}
    if all(values is None for values in sets.values()):
        return None
    count = len(abc["observed"])
    kept = {name: v.reshape(-1, count) for name, v in sets.items() if v is not None}
    if "p_value" in new:
        columns = np.sort(np.argsort(-np.abs(new["p_value"] - 0.5), kind="stable")[:MOST_SUMMARIES])
    else:
        columns = np.unique(np.linspace(0, count - 1, MOST_SUMMARIES).astype(int))
    figure, axes = panels(len(columns), 4, 1.9)
    for panel, column in zip(axes, columns.tolist(), strict=True):
        for name, values in kept.items():
            style = {} if name == "accepted" else _OUTLINE
            if (finite := values[np.isfinite(values[:, column]), column]).size:
                histogram(panel, finite, label=name, **style)
        panel.axvline(abc["observed"][column], color=RED, linestyle="--", label="observed")
        panel.set_xlabel(short_label(_text(abc["summary"][column])))
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


def p_values(view: View) -> Figure | None:
    """Draws the posterior predictive p-value of each summary."""
    if (values := (new := view.group("posterior_predictive")).get("p_value")) is None:
        return None
    is_few = len(values) <= 20
    figure, (axes,) = panels(1, 1, 0.5 + 0.25 * len(values) if is_few else 2.6)
    axes.plot(values, range(len(values)), "o", markersize=6 if is_few else 2)
    for low in (0, 0.975):
        axes.axvspan(low, low + 0.025, color=ORANGE, alpha=0.4, linewidth=0)
    if is_few:
        name_rows(axes, list(map(_text, new["summary"])))
    axes.set(xlim=(-0.02, 1.02), xlabel="share of new simulations above the observed")
    axes.set_ylabel("" if is_few else "summary")
    return figure


def _text(label: object) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)


PLOTS = (
    Plot(
        "summaries",
        "Summaries",
        "Each panel compares the simulated values of one summary with its observed value. At most "
        f"{MOST_SUMMARIES} summaries are shown.",
        summaries,
    ),
    Plot(
        "p_values",
        "Posterior predictive p-values",
        "The share of new simulations in which each summary is above its observed value. A point "
        "in a shaded margin is a summary that the model does not reproduce.",
        p_values,
    ),
)
