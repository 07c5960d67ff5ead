"""Judges whether the particles of `smc` have converged, and if not, says what to do about it."""

from __future__ import annotations

import math

import numpy as np

from dream_mpi.methods.mcmc.sticking import funnel_advice
from dream_mpi.methods.modes.weights import weigh_modes
from dream_mpi.methods.smc import groups
from dream_mpi.methods.smc.sampler import CORRELATION, LOG_Z, MOVES, TEMPERATURE, VARIANCE
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.methods.verdicts import Finding, smallest_ess, varying_estimates
from dream_mpi.results.draws import parameter_draws
from dream_mpi.stats.estimates import mixing
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Record, Summary

MOST_CORRELATION = 0.5  # a run in which a stage leaves this much is not converged
CHANCE_EXCESS = 3.0  # over a group's size, it bounds what chance adds to the R-hat of groups


def judge_particles(summary: Summary, history: History, record: Record, keys: SmcSettings) -> None:
    """Adds the evidence, the modes and the verdict to the summary of a run that has draws."""
    is_sound, figures = judge_moves(summary, history, record, keys.early_moves or 0)
    labels = list(summary["parameters"])
    more = f"Try --fresh --set sampler.samples={2 * summary['draws']}"
    if _correlation_left(history, keys.early_moves or 0) >= MOST_CORRELATION:
        more += f" sampler.max_moves={4 * keys.max_moves}"
    findings, mix_longer = [], f"{more} sampler.correlation={keys.correlation / 2:g}"
    if (modes := weigh_modes(history)) is not None:
        summary["modes"] = modes.summary(labels)
        findings += modes.findings(summary["criteria"]["ess"], more)
    if disagreement := _disagreement(history, labels, summary["criteria"]["rhat"]):
        findings.append(Finding(disagreement, mix_longer))
    if modes is None and (lost := _lost_groups(history)):
        findings.append(Finding(lost, mix_longer))
    if is_sound and not findings:
        summary.update({"converged": True, "verdict": f"Converged: {figures}"})
        return
    said = [figures, *(finding.text for finding in findings)]
    said += funnel_advice(history, labels, modes)
    advice = findings[0].advice if findings else more
    summary["verdict"] = f"NOT CONVERGED: {' '.join(said)} Do not use these estimates. {advice}"


def judge_moves(
    summary: Summary, history: History, record: Record, early_moves: int = 0
) -> tuple[bool, str]:
    """Adds the stages' evidence to a summary. Returns whether they converged, and the figures."""
    last = history.read("stages")[-1]
    summary["evidence"] = {"log_z": float(last[LOG_Z]), "standard_error": math.sqrt(last[VARIANCE])}
    ess, fewest = smallest_ess(varying_estimates(summary, record))
    left, least = _correlation_left(history, early_moves), summary["criteria"]["ess"]
    return left < MOST_CORRELATION and ess >= least, (
        f"the moves left a correlation of at most {left:.2f} (must be below {MOST_CORRELATION}), "
        f"and the smallest effective sample size is {ess:,.0f} ({fewest}; at least {least:,.0f})."
    )


def _correlation_left(history: History, early_moves: int) -> float:
    """Returns the most that the moves of a stage left, but for those kept short on purpose."""
    stages = history.read("stages")
    is_short = (stages[:, MOVES] <= early_moves) & (stages[:, TEMPERATURE] < 1)
    return float(stages[~is_short, CORRELATION].max(initial=0))


def _lost_groups(history: History) -> str | None:
    """Says so if most groups of particles were lost, so that the rest may have missed mass too."""
    if not history.length(groups.STREAM):
        return None
    last = history.read(groups.STREAM)[-1]
    if (lost := int(np.sum(last == -np.inf))) <= len(last) // 2:
        return None
    return (
        f"The independent groups of particles disagree: {lost} of {len(last)} found far less mass."
    )


def _disagreement(history: History, labels: list[str], least_limit: float) -> str | None:
    """Says where the independent groups of particles differ by more than chance, if they do."""
    if not history.length(groups.STREAM):
        return None
    rows = groups.group_rows(history.length("draws"), history.read(groups.STREAM).shape[1])
    size = min(own.stop - own.start for own in rows)
    rhats = [
        np.nan_to_num(mixing(np.array([draws[0, own][:size] for own in rows]))["rhat"])
        for draws in parameter_draws(history, len(labels))
    ]
    if max(rhats) < (limit := max(least_limit, 1 + CHANCE_EXCESS / size)):
        return None
    return (
        f"The {len(rows)} independent groups of particles disagree: their R-hat is "
        f"{max(rhats):.3f} ({labels[int(np.argmax(rhats))]}; must be below {limit:.3f})."
    )
