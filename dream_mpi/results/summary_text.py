"""Formats the summary of a run as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeGuard

import numpy as np

from dream_mpi.methods.registry import method_of_summary
from dream_mpi.problem.prediction import BANDS, PERIODS, PredictionSummary
from dream_mpi.storage.records import Estimates, Summary
from dream_mpi.text import align, duration, percent, plural

MOST_MODE_COLUMNS = 6
MOST_P_VALUES = 6

_HEADINGS = {
    "mean": "mean",
    "sd": "sd",
    "q2.5": "2.5%",
    "q50": "median",
    "q97.5": "97.5%",
    "rhat": "R-hat",
    "ess_bulk": "ESS",
}
_NUMBER_FORMATS = {
    "rhat": ".3f",
    "gelman_rubin": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "mcse_mean": ".2g",
}


def format_summary(summary: Summary) -> str:
    """Returns the table of estimates, the account of the run, the warnings and the verdict."""
    table = [*align(estimate_rows(summary["parameters"])), ""] if summary["draws"] else []
    if modes := mode_rows(summary):
        table += [*align(modes), ""]
    warnings = (f"Warning: {warning}" for warning in warnings_of(summary))
    return "\n".join([*table, *describe_run(summary), *warnings, summary["verdict"]])


def describe_run(summary: Summary) -> list[str]:
    """Returns sentences on the length and cost of a run, its evidence and its prediction."""
    method = method_of_summary(summary)
    cost = f"{plural(summary['evaluations'], 'evaluation')} in {duration(summary['seconds'])}"
    counts = f"{method.describe_length(summary)}, {cost}"
    if _is_known(summary["acceptance"]):
        counts += f"; acceptance {percent(summary['acceptance'])}"
    if summary["best"] and method.has_likelihood:
        counts += f"; log-likelihood of the best draw {summary['best']['log_likelihood']:.8g}"
    lines = [f"{counts}."]
    if periodic := list(summary.get("periodic", ())):
        names = ", ".join(periodic[:5]) + ", ..." * (len(periodic) > 5)
        lines.append(
            f"The estimates of {names} are circular, so an interval may wrap around the ends of "
            "the range."
        )
    if unused := summary["time"]["lookahead_unused"]:
        lines.append(f"{method.working_ahead} took {plural(unused, 'further model run')}.")
    if retries := summary.get("retries"):
        lines.append(f"Model runs that failed and were tried again: {retries:,}.")
    if search := summary.get("modes"):
        lines.append(
            f"The search found {plural(len(search['found']), 'mode')} in "
            f"{plural(search['evaluations'], 'evaluation')}. It could have missed a basin of less "
            f"than {100 * search['smallest_basin']:.2g}% of the starting ranges, or rarely a "
            f"larger one. For a wider search, raise sampler.search above {search['points']:,}."
        )
    if evidence := summary.get("evidence"):
        digits = 2 + (evidence["standard_error"] < 0.02)
        found = (f"{x:.{digits}f}" for x in (evidence["log_z"], evidence["standard_error"]))
        how = ", by {estimator} with {evaluations:,} further evaluations"
        how = how.format(**evidence) if "estimator" in evidence else ""
        lines.append(f"Log evidence: {' +/- '.join(found)}{how}.")
    if prediction := summary.get("prediction"):
        lines += _describe_prediction(prediction)
    return lines


def warnings_of(summary: Summary) -> list[str]:
    """Returns the warnings in a summary, and one more if the model ever failed."""
    warnings = list(summary.get("warnings", ()))
    if summary["failures"]:
        causes = ", ".join(f"{c}: {n:,}" for c, n in summary["failures_by_cause"].items() if n)
        warnings.append(
            f"the model failed in {plural(summary['failures'], 'evaluation')} ({causes}). "
            "The posterior leaves out where it fails. run.log lists the parameter values."
        )
    return warnings


def estimate_rows(estimates: Estimates) -> list[list[str]]:
    """Returns the table of estimates as text cells, with a row of headings first."""
    rows = [["parameter", *_HEADINGS.values()]]
    for label, found in estimates.items():
        rows.append([label, *(format_cell(field, found) for field in _HEADINGS)])
    return rows


def mode_rows(summary: Summary) -> list[list[str]]:
    """Returns a table of the modes, if there are several, with the means that differ most."""
    if "modes" not in summary or len(found := summary["modes"]["found"]) < 2:
        return []
    estimates = summary["parameters"]

    def spread(label: str) -> float:
        return float(
            np.ptp([mode["mean"][label] for mode in found]) / (estimates[label]["sd"] or 1)
        )

    widest = sorted(found[0]["mean"], key=spread, reverse=True)[:MOST_MODE_COLUMNS]
    shown = [label for label in estimates if label in widest]
    rows = [["mode", "weight", "error", *shown]]
    for number, mode in enumerate(found, start=1):
        means = ({"mean": mode["mean"][label], "sd": estimates[label]["sd"]} for label in shown)
        figures = (f"{mode[key]:.3f}" for key in ("weight", "standard_error"))
        rows.append([str(number), *figures, *(format_cell("mean", mean) for mean in means)])
    return rows


def _describe_prediction(prediction: PredictionSummary) -> list[str]:
    """Returns a sentence on the fit per period and series, and one on the p-values."""
    lines, level = [], f"{100 * prediction['level']:g}%"
    for period in PERIODS:
        each = prediction.get(period, [])
        names = prediction.get("series") or [f"series {n + 1}" for n in range(len(each))]
        for series, found in zip(names, each, strict=False):
            if not _is_known(found.get("rmse")):
                continue
            name = period.capitalize() if "evaluation" in prediction else "Fit"
            bands = [
                f"{band} interval holds {found[band]['coverage']:.1%} of the data, with a mean "
                f"width of {found[band]['width']:.4g}"
                for band in BANDS
                if band in found and _is_known(found[band]["width"])
            ]
            lines.append(
                f"{name}{f' of {series}' if len(each) > 1 else ''}: "
                f"RMSE {found['rmse']:.4g}; the {level} {'; the '.join(bands)}."
            )
    if values := {k: p for k, p in prediction.get("p_values", {}).items() if _is_known(p)}:
        shown = sorted(values, key=lambda label: -abs(values[label] - 0.5))[:MOST_P_VALUES]
        listing = ", ".join(f"{label} {values[label]:.3f}" for label in values if label in shown)
        which = f", the {len(shown)} most extreme of {len(values):,}" * (len(shown) < len(values))
        lines.append(f"Posterior predictive p-values{which}: {listing}.")
    return lines


def format_cell(field: str, found: Mapping[str, float | None]) -> str:
    """Formats one field of a parameter's estimates, or returns "-" if it is unknown."""
    value, sd = found.get(field), found["sd"]
    if not _is_known(value):
        return "-"
    if field in _NUMBER_FORMATS:
        return format(value, _NUMBER_FORMATS[field])
    # Enough digits to show the spread, however small it is beside the value.
    extra = math.log10(abs(value) / sd) if value and _is_known(sd) and sd > 0 else 0
    return f"{value:.{int(np.clip(extra + 3, 4, 15))}g}"


def _is_known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)
