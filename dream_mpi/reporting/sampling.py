"""Draws what is known of a run of any method: its convergence, its evidence and its time."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dream_mpi.reporting.style import BLUE, GREY, RED, SKY, Plot, add_legend, name_rows, panels
from dream_mpi.reporting.view import View


def overview(view: View) -> Figure | None:
    """Draws the R-hat and the effective sample size of each parameter, if there are many."""
    found = list(view.summary["parameters"].values())
    if len(found) <= 12 or not view.summary["draws"]:
        return None
    figure, axes = panels(2, 2, 2.4)
    measures = ("rhat", "rhat", "R-hat"), ("ess_bulk", "ess", "effective sample size")
    for panel, (key, limit, name) in zip(axes, measures, strict=True):
        values = np.array([estimates[key] for estimates in found], dtype=float)
        panel.plot(np.arange(len(found)) + 1, values, "o", markersize=3)
        panel.axhline(view.summary["criteria"][limit], color=RED, linestyle="--", label="limit")
        panel.set(xlabel="parameter, by its row in the table", ylabel=name)
    add_legend(figure, *axes)
    return figure


def time_spent(view: View) -> Figure | None:
    """Draws how the workers and rank 0 spent their time."""
    spent, seconds = cast(dict[str, float], view.summary["time"]), view.summary["seconds"]
    if not (spent["workers"] and seconds):
        return None
    busy = min(spent["model"] / spent["workers"], 1)
    shares = {"workers: in the model": busy, "workers: idle or otherwise busy": 1 - busy}
    own = {
        "waiting": "waiting, or in the model",
        "coordination": "sampling",
        "checkpoints": "checkpoints",
    }
    shares |= {f"rank 0: {name}": spent[key] / seconds for key, name in own.items()}
    figure, (axes,) = panels(1, 1, 1.5)
    bars = axes.barh(range(5), list(shares.values()), color=[BLUE, SKY, GREY, GREY, GREY])
    axes.bar_label(bars, [f"{share:.1%}" for share in shares.values()], padding=3)
    name_rows(axes, list(shares))
    axes.set(xlim=(0, 1.15), xticks=np.linspace(0, 1, 5), xlabel="share of the time")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def estimators(view: View) -> Figure | None:
    """Draws the log evidence by each estimator, with two standard errors."""
    if not (evidence := view.summary.get("evidence")) or not (found := evidence.get("estimates")):
        return None
    figure, (axes,) = panels(1, 1, 0.3 + 0.3 * len(found))
    values, errors = np.array([(e["log_z"], e["standard_error"]) for e in found.values()], float).T
    axes.errorbar(values, range(len(found)), xerr=2 * errors, fmt="o", capsize=3)
    axes.axvline(evidence["log_z"], color=GREY, linewidth=0.6)
    name_rows(axes, list(found))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("log evidence, with two standard errors")
    return figure


EVIDENCE = Plot(
    "evidence",
    "Evidence",
    "The estimators should agree. Only laplace may differ, since it assumes a normal posterior.",
    estimators,
)
OVERVIEW = Plot(
    "overview",
    "Every parameter",
    "R-hat must be below its limit, and the effective sample size above its limit.",
    overview,
)
TIME = Plot(
    "time",
    "How busy the ranks were",
    "If the workers are often idle, use fewer ranks, or give them more to do at the same time.",
    time_spent,
)
