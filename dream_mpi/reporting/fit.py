"""Draws how well the model fits the data."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from dream_mpi.arrays import Floats
from dream_mpi.reporting.style import BLUE, GREY, RED, SKY, Plot, add_legend, panels, short_label
from dream_mpi.reporting.view import View
from dream_mpi.stats.within_chain import autocorrelation

MOST_SERIES = 6
PLAIN, STANDARDISED, INNOVATION = "residual", "standardised residual", "innovation"


def _series(view: View) -> list[dict[str, Floats]]:
    """Returns the observations and the prediction's bands for each of the first data series."""
    data, bands = view.group("observed_data"), view.result.prediction
    if not bands:
        return []
    arrays = {name: data[name] for name in ("observed", "evaluation") if name in data} | bands
    count = min(bands["mean"][0].size, MOST_SERIES)
    return [{name: a.reshape(len(a), -1)[:, j] for name, a in arrays.items()} for j in range(count)]


def _series_name(view: View, number: int) -> str:
    column = view.result.settings.get("data", {}).get("column")
    name = column[number] if isinstance(column, list) and number < len(column) else column
    if "series_name" in view.result.labels:
        name = str(view.result.labels["series_name"][number])
    return short_label(name) if isinstance(name, str) else f"series {number + 1}"


def _is_geometric(x: Floats) -> bool:
    """Says whether a linear axis would crowd half of these rising values into its first 10%."""
    return bool(x[0] > 0 and np.median(x) - x[0] < 0.1 * (x[-1] - x[0]))


def _residuals(view: View, own: dict[str, Floats]) -> tuple[str, Floats]:
    """Returns the name and the values of the residuals that should look like independent noise."""
    if np.isfinite(innovations := own.get("innovation", np.nan) + 0 * own["observed"]).any():
        return INNOVATION, innovations
    errors = own["observed"] - own["mean"]
    if "total_low" not in own:
        return PLAIN, errors
    width = 2 * stats.norm.ppf((1 + view.summary["prediction"]["level"]) / 2)
    with np.errstate(all="ignore"):  # it divides by the sd that the total band implies
        return STANDARDISED, errors * width / (own["total_high"] - own["total_low"])


def fit(view: View) -> Figure | None:
    """Draws the data with the mean simulation and its bands, in a panel per series."""
    if not (series := _series(view)) or not (view.method.has_likelihood or view.result.inputs):
        return None
    x, x_name = np.arange(1, len(series[0]["mean"]) + 1, dtype=np.float64), "data row"
    for name, values in view.result.inputs.items():  # an input that only rises is a time or such
        if values.shape == x.shape and (np.diff(values) > 0).all():
            x, x_name = values, short_label(name)
            break
    for name in ("time", "date"):
        if (key := view.result.labels.get(name)) is not None and key.shape == x.shape:
            title = view.result.settings.get("data", {}).get(name)
            title = short_label(title) if isinstance(title, str) else name
            x, x_name = (key, title) if (key[1:] > key[:-1]).all() else (x, x_name)
    figure, axes = panels(len(series), 1, 2.8, sharex=True)
    level, size = f"{100 * view.summary['prediction']['level']:g}%", 4 if len(x) < 200 else 1.5
    for number, (panel, own) in enumerate(zip(axes, series, strict=True)):
        for band, colour in (("total", "#CDE6F7"), ("simulation", SKY)):
            if f"{band}_low" in own:
                low, high, label = own[f"{band}_low"], own[f"{band}_high"], f"{level} {band} band"
                panel.fill_between(x, low, high, color=colour, linewidth=0, label=label)
        panel.plot(x, own["mean"], color=BLUE, linewidth=0.9, label="mean")
        y = own["observed"]
        panel.plot(x, y, "o", color="black", markersize=size, markeredgewidth=0, label="observed")
        if "evaluation" in own:
            panel.plot(x, own["evaluation"], "x", color=RED, markersize=size, label="not fitted")
        panel.set_ylabel(_series_name(view, number))
    axes[-1].set_xlabel(x_name)
    if x.dtype.kind == "M":
        ticks = axes[-1].xaxis.get_major_locator()
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(ticks))  # type: ignore[no-untyped-call]
    elif _is_geometric(x):
        axes[-1].set_xscale("log")
        axes[-1].xaxis.set_major_formatter("{x:g}")
    else:
        axes[-1].locator_params(axis="x", integer=not (x % 1).any())
    add_legend(figure, axes[0])
    return figure


def residuals(view: View) -> Figure | None:
    """Draws the residuals against the simulation, against a normal, and by autocorrelation."""
    series = _series(view)
    if not series or not view.method.has_likelihood or view.result.observed is None:
        return None
    figure, axes = panels(3 * len(series), 3, 2.3)
    for number, own in enumerate(series):
        scatter, quantiles, lags = axes[3 * number : 3 * number + 3]
        name, errors = _residuals(view, own)
        if (known := np.isfinite(errors)).sum() < 4 or not errors[known].std():
            return None
        scatter.plot(own["mean"], errors, ".", markersize=5 if len(errors) < 200 else 2)
        scatter.axhline(0, color=GREY, linewidth=0.6)
        scatter.set(xlabel=f"simulated {_series_name(view, number)}", ylabel=name)
        normal = stats.norm.ppf((np.arange(known.sum()) + 0.5) / known.sum())
        quantiles.plot(normal, np.sort(errors[known]), ".")
        line = normal * (errors[known].std() if name == PLAIN else 1)
        quantiles.plot(normal, line, color=RED, linestyle="--", label="normal and independent")
        quantiles.set(xlabel="normal quantile", ylabel=name)
        found = autocorrelation(errors[known])[1 : min(known.sum() // 2, 30) + 1]
        lags.bar(np.arange(len(found)) + 1, found)
        for sign in (-1, 1):
            lags.axhline(sign * 1.96 / math.sqrt(known.sum()), color=RED, linestyle="--")
        lags.set(xlabel="lag, in observations", ylabel="autocorrelation")
        lags.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend(figure, axes[1])
    return figure


PLOTS = (
    Plot(
        "fit",
        "Fit to the data",
        "The simulation band shows the uncertainty of the model's output. The total band adds "
        "the errors, so a 95% total band should hold about 95% of the observations.",
        fit,
    ),
    Plot(
        "residuals",
        "Residuals",
        "If the likelihood suits the data, the left panel shows no pattern, and the bars stay "
        "between the dashes. Normal errors also follow the line in the middle panel. If the "
        "likelihood has an autoregression, the panels show innovations: the part of each error "
        "that the earlier errors do not predict.",
        residuals,
    ),
)
