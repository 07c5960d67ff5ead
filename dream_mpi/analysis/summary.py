"""The content of summary.json, and the same as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dream_mpi.analysis.acceptable import explain_none
from dream_mpi.analysis.estimates import FIELDS, best_draw, estimate, parameter_draws
from dream_mpi.analysis.gelman_rubin import Trace
from dream_mpi.analysis.particles import Particles
from dream_mpi.analysis.running import RunningMoments
from dream_mpi.analysis.verdict import judge, judge_particles
from dream_mpi.config.methods import METHODS
from dream_mpi.config.schema import UntilSettings
from dream_mpi.problem.layout import Layout
from dream_mpi.samplers.base import LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.samplers.smc import STAGE
from dream_mpi.storage.files import FORMAT_VERSION
from dream_mpi.storage.history import History
from dream_mpi.text import align, duration, percent, plural

NOT_JUDGED = "Convergence was not judged, to stop quickly; the command `summary` judges it."
MOST_P_VALUES = 6

_COLUMNS = {
    "mean": "mean",
    "sd": "sd",
    "q2.5": "2.5%",
    "q50": "median",
    "q97.5": "97.5%",
    "rhat": "R-hat",
    "ess_bulk": "ESS",
}
_FORMS = {
    "rhat": ".3f",
    "gelman_rubin": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "mcse_mean": ".2g",
}


def has_chains(sampler: Mapping[str, Any]) -> bool:
    return METHODS[sampler["method"]].has_chains


def stored_chains(sampler: Mapping[str, Any]) -> int:
    """Particles are stored as one chain, in which relatives are neighbours."""
    return int(sampler["chains"]) if has_chains(sampler) else 1


def summarise(
    record: Mapping[str, Any],
    history: History,
    status: str,
    trace: Trace | None = None,
    quick: RunningMoments | None = None,
) -> dict[str, Any]:
    """From a checkpoint's record and the acceptable part of its history.

    With `quick`, from that, and without reading.
    """
    layout = Layout.from_record(record["layout"])
    sampler, done = record["settings"]["sampler"], record["generation"]
    chains, draws = stored_chains(sampler), history.length("draws")
    if draws and sampler["method"] == "pw-abc":  # whose product may have been sampled by chains
        chains = next(history.blocks("draws")).shape[1]
    criteria = sampler.get("until") or UntilSettings().model_dump()

    estimates = {label: dict.fromkeys(FIELDS, math.nan) for label in layout.labels}
    converged, verdict = False, "NOT CONVERGED: there are no draws from the posterior yet."
    acceptance, evidence = record["acceptance"], None
    if quick is not None:
        figures = zip(estimates.values(), *quick.mean_and_sd(), strict=True)
        for found, mean, sd in figures:
            found.update(mean=float(mean), sd=float(sd))
        if (rhats := quick.rhat()) is not None:
            for found, rhat in zip(estimates.values(), rhats.tolist(), strict=True):
                found["rhat"] = rhat
        verdict = NOT_JUDGED
    elif draws:
        columns = parameter_draws(history, chains, layout.dimensions)
        estimates = dict(zip(layout.labels, map(estimate, columns), strict=True))
    # A discrete parameter may have all its mass on one value.
    certain = {label for label in record.get("discrete", ()) if estimates[label]["sd"] == 0}
    judged = {
        label: found for label, found in estimates.items() if label not in certain
    } or estimates
    abc = record.get("abc") and record["abc"] | {
        "epsilon": record["abc"]["asked"]["epsilon"],
        "met": draws > 0,
    }
    if abc and isinstance(history, Particles):
        abc |= {"epsilon": history.epsilon, "met": history.is_met, "ess": history.ess}
        abc["nearest"], acceptance = (
            record["nearest"],
            record["accepted"] / max(record["simulations"], 1),
        )
        for found in estimates.values() if draws else ():  # the weights say it exactly
            found |= {"ess_bulk": history.ess, "mcse_mean": found["sd"] / math.sqrt(history.ess)}
            found["ess_tail"] = min(found["ess_tail"], history.ess)
        verdict = "NOT CONVERGED so far. The run is unfinished."
        if status == "finished":
            converged, verdict = history.judge(criteria["ess"])
    elif not draws and record.get("floor") is not None:
        verdict = explain_none(history, record) or verdict
    elif draws and sampler["method"] == "smc":
        stages = dict(zip(STAGE, history.read("stages").T, strict=True))
        error = math.sqrt(stages["variance"][-1])
        evidence = {"log_z": float(stages["log_z"][-1]), "standard_error": error}
        converged, verdict = judge_particles(judged, criteria, sampler, stages["correlation"])
    elif draws and quick is None and has_chains(sampler):
        acceptance = float(history.read("accepted")[sampler["warmup"] :].mean()) / chains
        log_posterior = history.read("draws", slice(LOG_PRIOR, LOG_LIKELIHOOD + 1)).sum(axis=2)
        is_sluggish = acceptance < 0.02 and not abc  # where it is low by nature
        converged, verdict = judge(judged, criteria, sampler, done, is_sluggish, log_posterior)
        if status != "finished" and not converged:
            verdict = "NOT CONVERGED so far. The run is unfinished; do not use these estimates yet."
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "converged": converged,
        "verdict": verdict,
        "criteria": criteria,
        "method": sampler["method"],
        "seed": record["settings"]["seed"],
        "chains": chains,
        "generations": done,
        "warmup": sampler["warmup"] if has_chains(sampler) else 0,
        "draws": draws,
        "acceptance": acceptance,
        "evaluations": record["evaluations"],
        "failures": sum(record["failures"].values()),
        "failures_by_cause": record["failures"],
        "retries": record.get("retries", 0),
        "seconds": record["seconds"],
        "time": record["time"],
        "parameters": estimates,
        **({"evidence": evidence} if evidence else {}),
        **({"abc": abc} if abc else {}),
        "gelman_rubin": trace.summary() if trace else None,
        "resets": history.length("resets"),
        "warnings": record.get("warnings", []),
        "best": None if quick else best_draw(history, layout.labels, record.get("floor") == 0),
        "quick": quick is not None,
    }


def format_summary(summary: Mapping[str, Any]) -> str:
    lines = [*_table(summary["parameters"]), ""] if summary["draws"] else []
    size = f"{plural(summary['chains'], 'chain')}, {plural(summary['generations'], 'generation')}"
    if not has_chains(summary):
        size = plural(summary["generations"], "stage")
    counts = (
        f"{size}, {plural(summary['evaluations'], 'evaluation')} in {duration(summary['seconds'])}"
    )
    if _known(summary["acceptance"]):
        counts += f"; acceptance {percent(summary['acceptance'])}"
    if summary["best"] and "abc" not in summary:
        counts += f"; log-likelihood of the best draw {summary['best']['log_likelihood']:.8g}"
    lines.append(f"{counts}.")
    if unused := summary["time"]["lookahead_unused"]:
        why = "Looking ahead on spare ranks" if has_chains(summary) else "Working ahead"
        lines.append(f"{why} took {plural(unused, 'further model run')}.")
    if retries := summary.get("retries"):
        lines.append(f"Model runs that failed and were tried again: {retries:,}.")
    if evidence := summary.get("evidence"):
        digits = 2 + (evidence["standard_error"] < 0.02)
        found = (f"{evidence[key]:.{digits}f}" for key in ("log_z", "standard_error"))
        how = ", by {estimator} with {evaluations:,} further evaluations"
        how = how.format(**evidence) if "estimator" in evidence else ""
        lines.append(f"Log evidence: {' +/- '.join(found)}{how}.")
    if prediction := summary.get("prediction"):
        lines += _describe_prediction(prediction)
    lines += [f"Warning: {warning}" for warning in summary.get("warnings", ())]
    if summary["failures"]:
        causes = ", ".join(f"{c}: {n:,}" for c, n in summary["failures_by_cause"].items() if n)
        lines.append(
            f"Warning: the model failed in {plural(summary['failures'], 'evaluation')} ({causes}). "
            "The posterior leaves out where it fails; run.log has the parameters."
        )
    lines.append(summary["verdict"])
    return "\n".join(lines)


def _table(estimates: Mapping[str, Mapping[str, Any]]) -> list[str]:
    rows = [["parameter", *_COLUMNS.values()]]
    for label, found in estimates.items():
        rows.append([label, *(cell(field, found) for field in _COLUMNS)])
    return align(rows)


def _describe_prediction(prediction: Mapping[str, Any]) -> list[str]:
    lines, level = [], f"{100 * prediction['level']:g}%"
    for period in ("training", "evaluation"):
        for number, found in enumerate(each := prediction.get(period, []), start=1):
            if not _known(found.get("rmse")):
                continue
            name = period.capitalize() if "evaluation" in prediction else "Fit"
            bands = [
                f"{band} interval holds {found[band]['coverage']:.1%} and is "
                f"{found[band]['width']:.4g} wide"
                for band in ("simulation", "total")
                if band in found and _known(found[band]["width"])
            ]
            lines.append(
                f"{name}{f' of series {number}' if len(each) > 1 else ''}: "
                f"RMSE {found['rmse']:.4g}; the {level} {'; the '.join(bands)}."
            )
    if values := {k: p for k, p in prediction.get("p_values", {}).items() if _known(p)}:
        shown = sorted(values, key=lambda label: -abs(values[label] - 0.5))[:MOST_P_VALUES]
        listing = ", ".join(f"{label} {values[label]:.3f}" for label in values if label in shown)
        which = f", the {len(shown)} most extreme of {len(values):,}" * (len(shown) < len(values))
        lines.append(f"Posterior predictive p-values{which}: {listing}.")
    return lines


def cell(field: str, found: Mapping[str, Any]) -> str:
    value, sd = found.get(field), found["sd"]
    if value is None or not _known(value):
        return "-"
    if field in _FORMS:
        return format(value, _FORMS[field])
    # Enough digits to show the spread, however small it is beside the value.
    extra = math.log10(abs(value) / sd) if value and _known(sd) and sd > 0 else 0
    return f"{value:.{int(np.clip(extra + 3, 4, 15))}g}"


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
