"""Figures of how the model meets the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from dream_mpi.analysis.within_chain import autocorrelation
from dream_mpi.arrays import Floats
from dream_mpi.reporting.posterior import histogram
from dream_mpi.reporting.style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    Plot,
    add_legend,
    log_scale,
    name_rows,
    panels,
    plain,
)
from dream_mpi.reporting.view import View

MOST_SERIES, MOST_SUMMARIES = 6, 12


def _series(view: View) -> list[dict[str, Floats]]:
    """For each: the observations, and the prediction's bands."""
    data, bands = view.group("observed_data"), view.result.prediction
    if not bands:
        return []
    arrays = {name: data[name] for name in ("observed", "evaluation") if name in data} | bands
    count = min(bands["mean"][0].size, MOST_SERIES)
    return [{name: a.reshape(len(a), -1)[:, j] for name, a in arrays.items()} for j in range(count)]


def _series_name(view: View, number: int) -> str:
    column = view.result.settings.get("data", {}).get("column")
    name = column[number] if isinstance(column, list) else column
    return plain(name) if isinstance(name, str) else f"series {number + 1}"


def fit(view: View) -> Figure | None:
    if not (series := _series(view)) or ("abc" in view.summary and not view.result.inputs):
        return None
    x, x_name = np.arange(len(series[0]["mean"])) + 1.0, "data row"
    for name, values in view.result.inputs.items():  # one that only rises is a time or the like
        if values.shape == x.shape and (np.diff(values) > 0).all():
            x, x_name = values, plain(name)
            break
    figure, axes = panels(len(series), 1, 2.8, sharex=True)
    level, size = f"{100 * view.summary['prediction']['level']:g}%", 4 if len(x) < 200 else 1.5
    for number, (one, own) in enumerate(zip(axes, series, strict=True)):
        for band, colour, label in (
            ("total", "#CDE6F7", "total"),
            ("simulation", SKY, "simulation" if "abc" in view.summary else "parameter"),
        ):
            if f"{band}_low" in own:
                one.fill_between(
                    x,
                    own[f"{band}_low"],
                    own[f"{band}_high"],
                    color=colour,
                    linewidth=0,
                    label=f"{level} {label} band",
                )
        one.plot(x, own["mean"], color=BLUE, linewidth=0.9, label="mean")
        one.plot(
            x,
            own["observed"],
            "o",
            color="black",
            markersize=size,
            markeredgewidth=0,
            label="observed",
        )
        if "evaluation" in own:
            one.plot(x, own["evaluation"], "x", color=RED, markersize=size, label="not fitted")
        one.set_ylabel(_series_name(view, number))
    axes[-1].set_xlabel(x_name)
    add_legend(figure, axes[0])
    return figure


def residuals(view: View) -> Figure | None:
    if not (series := _series(view)) or "abc" in view.summary or view.result.observed is None:
        return None
    figure, axes = panels(3 * len(series), 3, 2.3)
    for number, own in enumerate(series):
        errors, (scatter, quantiles, lags) = (
            own["observed"] - own["mean"],
            axes[3 * number : 3 * number + 3],
        )
        with np.errstate(all="ignore"):
            if is_scaled := "total_low" in own:  # by the spread that the likelihood gives each
                width = 2 * stats.norm.ppf((1 + view.summary["prediction"]["level"]) / 2)
                errors = errors * width / (own["total_high"] - own["total_low"])
        if (known := np.isfinite(errors)).sum() < 4 or not errors[known].std():
            return None
        name = "standardised residual" if is_scaled else "residual"
        scatter.plot(own["mean"], errors, ".", markersize=5 if len(errors) < 200 else 2)
        scatter.axhline(0, color=GREY, linewidth=0.6)
        scatter.set(xlabel=f"simulated {_series_name(view, number)}", ylabel=name)
        normal = stats.norm.ppf((np.arange(known.sum()) + 0.5) / known.sum())
        quantiles.plot(normal, np.sort(errors[known]), ".")
        quantiles.plot(
            normal,
            normal * (1 if is_scaled else errors[known].std()),
            color=RED,
            linestyle="--",
            label="normal and independent",
        )
        quantiles.set(xlabel="normal quantile", ylabel=name)
        found = autocorrelation(np.where(known, errors, errors[known].mean()))[
            1 : min(len(errors) // 2, 30) + 1
        ]
        lags.bar(np.arange(len(found)) + 1, found)
        for sign in (-1, 1):
            lags.axhline(sign * 1.96 / math.sqrt(known.sum()), color=RED, linestyle="--")
        lags.set(xlabel="lag, in rows", ylabel="autocorrelation")
        lags.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend(figure, axes[1])
    return figure


def summaries(view: View) -> Figure | None:
    abc, new = view.group("abc"), view.group("posterior_predictive")
    accepted = abc.get("simulated", view.group("particles").get("simulated"))
    sets = {"accepted": accepted, "simulated anew": new.get("summaries")}
    if not (
        kept := {
            name: v.reshape(-1, len(abc["observed"])) for name, v in sets.items() if v is not None
        }
    ):
        return None
    count = len(abc["observed"])
    if "p_value" in new:
        columns = np.sort(np.argsort(-np.abs(new["p_value"] - 0.5), kind="stable")[:MOST_SUMMARIES])
    else:
        columns = np.unique(np.linspace(0, count - 1, MOST_SUMMARIES).astype(int))
    figure, axes = panels(len(columns), 4, 1.9)
    for one, column in zip(axes, columns.tolist(), strict=True):
        for name, values in kept.items():
            style = (
                {} if name == "accepted" else {"fill": False, "color": "black", "linewidth": 1.2}
            )
            if (finite := values[np.isfinite(values[:, column]), column]).size:
                histogram(one, finite, label=name, **style)
        one.axvline(abc["observed"][column], color=RED, linestyle="--", label="observed")
        one.set_xlabel(plain(_text(abc["summary"][column])))
    figure.supylabel("density", size=9)
    add_legend(figure, *axes)
    return figure


def p_values(view: View) -> Figure | None:
    if (values := (new := view.group("posterior_predictive")).get("p_value")) is None:
        return None
    is_few = len(values) <= 20
    figure, (axes,) = panels(1, 1, 0.5 + 0.25 * len(values) if is_few else 2.6)
    axes.plot(values, range(len(values)), "o", markersize=6 if is_few else 2)
    for low in (0, 0.975):
        axes.axvspan(low, low + 0.025, color=ORANGE, alpha=0.4, linewidth=0)
    if is_few:
        name_rows(axes, list(map(_text, new["summary"])))
    axes.set(
        xlim=(-0.02, 1.02),
        xlabel="share of new simulations above the observed",
        ylabel="" if is_few else "summary",
    )
    return figure


def _text(label: Any) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)


def factors(view: View) -> Figure | None:
    if not (found := view.group("factors")):
        return None
    columns = view.worst(4) if "point" in found else []
    figure, axes = panels(len(columns) + 1 + ("conflict" in found), 1, 1.5, sharex=True)
    figure.set_figwidth(10)
    parts = np.split(found["point"], np.cumsum(found["samples"])[:-1]) if columns else []
    rows, size = found["row"], 4 if len(found["row"]) < 60 else 2.5
    for one, column in zip(axes, columns, strict=False):
        low, middle, high = np.array(
            [
                np.quantile(p[:, column], (0.16, 0.5, 0.84)) if len(p) else [np.nan] * 3
                for p in parts
            ]
        ).T
        one.errorbar(
            rows,
            middle,
            (middle - low, high - middle),
            fmt="o",
            markersize=size,
            linewidth=0.8,
            label="68% of a factor's samples",
        )
        if len(view.points):
            one.axhspan(
                *np.quantile(view.points[:, column], (0.16, 0.84)),
                color=ORANGE,
                alpha=0.4,
                linewidth=0,
                label="68% of the posterior",
            )
        one.set_ylabel(plain(view.labels[column], 18))
    rates = axes[len(columns)]
    rates.plot(
        rows,
        np.maximum(found["samples"], 0.5) / found["simulations"],
        "o",
        color=GREY,
        markersize=size,
    )
    rates.set_ylabel("acceptance")
    log_scale(rates)
    if "conflict" in found:
        axes[-1].plot(rows, found["conflict"], "o", color=GREY, markersize=size)
        if (named := np.isin(rows, view.summary["piecewise"]["conflicts"])).any():
            axes[-1].plot(
                rows[named],
                found["conflict"][named],
                "X",
                color=RED,
                markersize=9,
                label="in conflict",
            )
        axes[-1].set_ylabel("conflict")
    axes[-1].set_xlabel("data row")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(figure, *axes)
    return figure


def evidence(view: View) -> Figure | None:
    if not (found := view.summary.get("evidence", {}).get("estimates")):
        return None
    figure, (axes,) = panels(1, 1, 0.3 + 0.3 * len(found))
    values, errors = (
        np.array([e[key] for e in found.values()], dtype=float)
        for key in ("log_z", "standard_error")
    )
    axes.errorbar(values, range(len(found)), xerr=2 * errors, fmt="o", capsize=3)
    axes.axvline(view.summary["evidence"]["log_z"], color=GREY, linewidth=0.6)
    name_rows(axes, list(found))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("log evidence, with two standard errors")
    return figure


PLOTS = (
    Plot(
        "fit",
        "Fit to the data",
        "The parameter band is that of the simulation alone. The total band adds the errors, "
        "and should hold its share of the data.",
        fit,
    ),
    Plot(
        "residuals",
        "Residuals",
        "A funnel, a bent line or high bars call for a likelihood that allows for them.",
        residuals,
    ),
    Plot(
        "summaries",
        "Summaries",
        f"Simulated against observed; {MOST_SUMMARIES} of them, if there are more.",
        summaries,
    ),
    Plot(
        "p_values",
        "Posterior predictive p-values",
        "A summary in the shaded margins is one that the model misses.",
        p_values,
    ),
    Plot(
        "factors",
        "Factors",
        "Each factor's samples, drawn near the posterior if it refines. Conflict is by how "
        "much a factor's log likelihood there is below its best.",
        factors,
    ),
    Plot(
        "evidence",
        "Evidence",
        "The estimators should agree, but for laplace, which holds only for a normal posterior.",
        evidence,
    ),
)
