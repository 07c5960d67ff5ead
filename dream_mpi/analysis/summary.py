"""The content of summary.json, and the same as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dream_mpi.analysis.estimates import FIELDS, best_draw, estimate, parameter_draws
from dream_mpi.analysis.running import RunningMoments
from dream_mpi.analysis.verdict import judge, judge_particles
from dream_mpi.config.schema import UntilSettings
from dream_mpi.problem.layout import Layout
from dream_mpi.samplers.base import LOG_LIKELIHOOD, LOG_PRIOR
from dream_mpi.samplers.smc import STAGE
from dream_mpi.storage.files import FORMAT_VERSION
from dream_mpi.storage.history import History
from dream_mpi.text import duration, plural

_COLUMNS = {
    "mean": "mean",
    "sd": "sd",
    "q2.5": "2.5%",
    "q50": "median",
    "q97.5": "97.5%",
    "rhat": "R-hat",
    "ess_bulk": "ESS",
}


def stored_chains(sampler: Mapping[str, Any]) -> int:
    """Particles are stored as one chain, in which relatives are neighbours."""
    return 1 if "samples" in sampler else int(sampler["chains"])


def summarise(
    record: Mapping[str, Any], history: History, status: str, quick: RunningMoments | None = None
) -> dict[str, Any]:
    """From a checkpoint's record and history. With `quick`, from that, and without reading."""
    layout = Layout.from_record(record["layout"])
    sampler, done = record["settings"]["sampler"], record["generation"]
    chains, draws = stored_chains(sampler), history.length("draws")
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
        verdict = "Convergence was not judged, to stop quickly; the command `summary` judges it."
    elif draws:
        columns = parameter_draws(history, chains, layout.dimensions)
        estimates = dict(zip(layout.labels, map(estimate, columns), strict=True))
    if draws and "samples" in sampler:
        stages = dict(zip(STAGE, history.read("stages").T, strict=True))
        error = math.sqrt(stages["variance"][-1])
        evidence = {"log_z": float(stages["log_z"][-1]), "standard_error": error}
        converged, verdict = judge_particles(estimates, criteria, sampler, stages["correlation"])
    elif draws and quick is None:
        acceptance = float(history.read("accepted")[sampler["warmup"] :].mean()) / chains
        log_posterior = history.read("draws", slice(LOG_PRIOR, LOG_LIKELIHOOD + 1)).sum(axis=2)
        converged, verdict = judge(estimates, criteria, sampler, done, acceptance, log_posterior)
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
        "warmup": 0 if "samples" in sampler else sampler["warmup"],
        "draws": draws,
        "acceptance": acceptance,
        "evaluations": record["evaluations"],
        "failures": sum(record["failures"].values()),
        "failures_by_cause": record["failures"],
        "seconds": record["seconds"],
        "time": record["time"],
        "parameters": estimates,
        **({"evidence": evidence} if evidence else {}),
        "best": None if quick else best_draw(history, layout.labels),
        "quick": quick is not None,
    }


def format_summary(summary: Mapping[str, Any]) -> str:
    lines = [*_table(summary["parameters"]), ""] if summary["draws"] else []
    size = f"{plural(summary['chains'], 'chain')}, {plural(summary['generations'], 'generation')}"
    if summary["method"] == "smc":
        size = plural(summary["generations"], "stage")
    counts = (
        f"{size}, {plural(summary['evaluations'], 'evaluation')} in {duration(summary['seconds'])}"
    )
    if _known(summary["acceptance"]):
        counts += f"; acceptance {summary['acceptance']:.1%}"
    if summary["best"]:
        counts += f"; log-likelihood of the best draw {summary['best']['log_likelihood']:.8g}"
    lines.append(f"{counts}.")
    if unused := summary["time"]["lookahead_unused"]:
        lines.append(f"Looking ahead on spare ranks took {plural(unused, 'further model run')}.")
    if evidence := summary.get("evidence"):
        lines.append(f"Log evidence: {evidence['log_z']:.2f} +/- {evidence['standard_error']:.2f}.")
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
        rows.append([label, *(_cell(field, found) for field in _COLUMNS)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _cell(field: str, found: Mapping[str, Any]) -> str:
    value, sd = found[field], found["sd"]
    if not _known(value):
        return "-"
    if field in ("rhat", "ess_bulk"):
        return f"{value:.3f}" if field == "rhat" else f"{value:.0f}"
    # Enough digits to show the spread, however small it is beside the value.
    extra = math.log10(abs(value) / sd) if value and _known(sd) and sd > 0 else 0
    return f"{value:.{int(np.clip(extra + 3, 4, 15))}g}"


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
