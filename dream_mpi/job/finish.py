"""Turns a saved run into result.nc and summary.json."""

from __future__ import annotations

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from dream_mpi import __version__
from dream_mpi.analysis.running import RunningMoments
from dream_mpi.analysis.summary import stored_chains, summarise
from dream_mpi.problem.definition import Problem
from dream_mpi.storage.files import write_json
from dream_mpi.storage.folder import OutputFolder
from dream_mpi.storage.history import History
from dream_mpi.storage.result_file import write_result

PACKAGES = ("numpy", "scipy", "h5py", "h5netcdf", "mpi4py", "arviz-stats")
QUICK_VALUES = 500_000  # the most that can be analysed in the second or so that a stop allows


def versions() -> dict[str, str]:
    found = {"dream_mpi": __version__, "python": platform.python_version()}
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def write_finished(
    folder: OutputFolder, problem: Problem, record: Mapping[str, Any], history: History
) -> dict[str, Any]:
    """Returns the summary. It is written last: it is the sign that the result is there."""
    settings = dict(record["settings"])
    # `until` may have changed on the way, so the generation that it led to stands in for it.
    sampler = {key: value for key, value in settings["sampler"].items() if key != "until"}
    if "until" in settings["sampler"]:
        settings["sampler"] = sampler | {"generations": record["generation"]}
    attributes = {
        "inference_library": "dream_mpi",
        "inference_library_version": __version__,
        "versions": json.dumps(versions()),
        "seed": settings["seed"],
        "settings": json.dumps(settings),
        "model_edits": json.dumps(record["model_edits"]),
    }
    write_result(folder.result, history, problem, stored_chains(sampler), attributes)
    summary = summarise(record, history, "finished")
    write_json(folder.summary, summary)
    return summary


def write_stopped(
    folder: OutputFolder, record: Mapping[str, Any], history: History, moments: RunningMoments
) -> dict[str, Any]:
    few = moments.values <= QUICK_VALUES
    summary = summarise(record, history, "stopped", None if few else moments)
    write_json(folder.summary, summary)
    return summary
