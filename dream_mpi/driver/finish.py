"""Turns a saved run into result.nc and summary.json."""

from __future__ import annotations

import json
import platform
from importlib import metadata

from dream_mpi import __version__
from dream_mpi.driver.evidence import EvidenceResult
from dream_mpi.methods.base import Method, Plan
from dream_mpi.methods.verdicts import NOT_JUDGED
from dream_mpi.problem.prediction import Prediction
from dream_mpi.results.derived import WithDerived
from dream_mpi.results.summary import summarise
from dream_mpi.results.writer import write_result
from dream_mpi.stats.running import RunningMoments
from dream_mpi.storage.files import write_json
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Record, Summary

PACKAGES = ("numpy", "scipy", "h5py", "h5netcdf", "mpi4py", "arviz-stats")
QUICK_VALUES = 500_000  # the most that can be analysed in the second or so that a stop allows


def versions() -> dict[str, str]:
    """Returns the versions of dream_mpi, Python and the libraries that a result depends on."""
    found = {"dream_mpi": __version__, "python": platform.python_version()}
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def write_finished(
    folder: OutputFolder,
    plan: Plan,
    record: Record,
    history: History,
    prediction: Prediction | None,
    evidence: EvidenceResult | None,
) -> Summary:
    """Writes result.nc, and then summary.json, which is the sign that all is there."""
    method = plan.method
    groups = method.diagnostics(history, record)
    summary = summarise(method, record, history, "finished", groups)
    summary["caveat"] = plan.problem.likelihood.caveat
    if prediction is not None:
        groups |= prediction.groups
        summary["prediction"] = prediction.summary
    groups |= method.complete(plan, summary, history, record)
    if evidence is not None and plan.evidence is not None:
        summary["warnings"] += evidence.warnings
        summary["evidence_settings"] = plan.evidence.model_dump()
        if evidence.found is not None:
            if "evidence" in summary:  # the method's own estimate joins the others
                evidence.found["estimates"][method.name] = summary["evidence"]
            summary["evidence"] = evidence.found
    draws = WithDerived(history, record, plan.derived)
    draws.add_estimates(summary, method)
    if plan.derived.sources:
        summary["derived_from"] = plan.derived.sources
    attributes = {
        "inference_library": "dream_mpi",
        "inference_library_version": __version__,
        "versions": json.dumps(versions()),
        "seed": plan.seed,
        "settings": json.dumps(record["settings"] | {"sampler": method.final_keys(record)}),
        "model_edits": json.dumps(record["model_edits"]),
    }
    write_result(folder.result, draws, plan.problem, attributes, groups)
    write_json(folder.summary, summary)
    return summary


def write_stopped(
    folder: OutputFolder, method: Method, record: Record, history: History, moments: RunningMoments
) -> Summary:
    """Writes the summary of a stopped run, with only what takes about a second to compute."""
    if moments.values <= QUICK_VALUES and not method.is_slow_to_summarise(history):
        posterior = method.posterior(history, record)
        summary = summarise(method, record, posterior, "stopped", {})
        WithDerived(posterior, record).add_estimates(summary, method)
    elif record["floor"] is not None or not moments.values:  # no moments of the posterior
        summary = summarise(method, record, History(), "stopped", {})
        summary.update({"quick": True, "verdict": NOT_JUDGED})
    else:
        summary = summarise(method, record, history, "stopped", {}, moments)
    write_json(folder.summary, summary)
    return summary
