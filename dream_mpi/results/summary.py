"""Makes the content of summary.json from a checkpoint's record and its history."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.arrays import Groups
from dream_mpi.config.schema import UntilSettings
from dream_mpi.methods.base import Method
from dream_mpi.methods.verdicts import NO_DRAWS, NOT_JUDGED
from dream_mpi.problem.layout import Layout
from dream_mpi.results.draws import best_draw, circles_of, parameter_draws
from dream_mpi.stats.estimates import FIELDS, estimate
from dream_mpi.stats.running import RunningMoments
from dream_mpi.storage.files import FORMAT_VERSION
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Record, Summary


def summarise(
    method: Method,
    record: Record,
    history: History,
    status: str,
    groups: Groups,
    moments: RunningMoments | None = None,
) -> Summary:
    """Summarises a history that holds the method's posterior. `groups` are its diagnostics.

    With `moments`, the estimates come from those and no draw is read, which is quick.
    """
    labels, draws = Layout.from_record(record["layout"]).labels, history.length("draws")
    estimates = {label: dict.fromkeys(FIELDS, math.nan) for label in labels}
    circles = circles_of(record)
    if moments is not None:
        means, sds = moments.mean_and_sd()
        for found, mean, sd in zip(estimates.values(), circles.wrap(means), sds, strict=True):
            found.update(mean=float(mean), sd=float(sd))
        if (rhats := moments.rhat()) is not None:
            for found, rhat in zip(estimates.values(), rhats.tolist(), strict=True):
                found["rhat"] = rhat
    elif draws:
        columns, each = enumerate(parameter_draws(history, len(labels))), circles.each()
        estimates = {labels[column]: estimate(own, each.get(column)) for column, own in columns}
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "status": status,
        "converged": False,
        "verdict": NOT_JUDGED if moments else NO_DRAWS,
        "criteria": UntilSettings().model_dump(),
        "method": method.name,
        "seed": record["settings"]["seed"],
        "chains": history.count_chains(),
        "generations": record["generation"],
        "warmup": 0,
        "draws": draws,
        "acceptance": record["acceptance"],
        "evaluations": record["evaluations"],
        "failures": sum(record["failures"].values()),
        "failures_by_cause": record["failures"],
        "retries": record.get("retries", 0),
        "seconds": record["seconds"],
        "time": record["time"],
        "parameters": estimates,
        "gelman_rubin": None,
        "resets": 0,
        "warnings": list(record.get("warnings", ())),
        "best": None if moments else best_draw(history, labels, record.get("floor") == 0),
        "quick": moments is not None,
    }
    method.judge(summary, history, record, groups)
    if len(circles.columns):
        summary["periodic"] = record["periodic"]
        for mode in summary["modes"]["found"] if "modes" in summary else ():
            means = circles.wrap(np.array(list(mode["mean"].values())))
            mode["mean"] = dict(zip(labels, means.tolist(), strict=True))
    if draws and method.has_likelihood and record.get("floor") is None:
        _judge_constant(summary, record.get("constant"))
    return summary


def _judge_constant(summary: Summary, constant: float | None) -> None:
    """Fails a run whose likelihood never varied, unless it was 0, which asks for the prior."""
    if constant is None:
        return
    finding = (
        f"the log-likelihood was {constant:g} in every evaluation, so the draws are only the prior."
    )
    if constant == 0:
        summary["warnings"].append(finding)
        return
    summary["converged"] = False
    summary["verdict"] = (
        f"NOT CONVERGED: {finding} Check that the model uses its parameters, and that it does not "
        "hide an error by returning a constant. If the likelihood is flat except in a small "
        "region, narrow the priors to that region. To sample the prior on purpose, return 0."
    )
