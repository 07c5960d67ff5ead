"""Judges whether the particles of `smc` have converged, and if not, says what to do about it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dream_mpi.methods.mcmc.sticking import funnel_advice
from dream_mpi.methods.modes.weights import weigh_modes
from dream_mpi.methods.smc import groups, outliers
from dream_mpi.methods.smc.guided import UNSETTLED
from dream_mpi.methods.smc.sampler import CORRELATION, LOG_Z, MOVES, TEMPERATURE, VARIANCE
from dream_mpi.methods.smc.settings import SmcSettings
from dream_mpi.methods.verdicts import TRY_CHAINS, Finding, smallest_ess, varying_estimates
from dream_mpi.results.draws import Unwrapped, parameter_draws
from dream_mpi.stats.estimates import mixing
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Record, Summary

MOST_CORRELATION = 0.5  # a run in which a stage leaves this much is not converged
CHANCE_EXCESS = 3.0  # divided by a group's size, this bounds what chance adds to their R-hat


class Examined(NamedTuple):
    """Holds what the last particles and the stages before them show."""

    is_converged: bool
    sentences: list[str]  # the figures, and then whatever speaks against the particles
    advice: str


def judge_particles(summary: Summary, history: History, record: Record, keys: SmcSettings) -> None:
    """Adds the evidence, the modes and the verdict to the summary of a run that has draws."""
    summary["converged"], sentences, advice = examine_particles(summary, history, record, keys)
    said = " ".join(sentences)
    summary["verdict"] = (
        f"Converged: {said}"
        if summary["converged"]
        else f"NOT CONVERGED: {said} Do not use these estimates. {advice}"
    )


def examine_particles(
    summary: Summary, history: History, record: Record, keys: SmcSettings
) -> Examined:
    """Adds the evidence and the modes to a summary, and makes every check on the particles."""
    history = Unwrapped(history, record)
    last, labels = history.read("stages")[-1], list(summary["parameters"])
    summary["evidence"] = {"log_z": float(last[LOG_Z]), "standard_error": math.sqrt(last[VARIANCE])}
    ess, fewest = smallest_ess(varying_estimates(summary, record))
    left, least = _correlation_left(history, keys.early_moves or 0), summary["criteria"]["ess"]
    figures = (
        f"the moves left a correlation of at most {left:.2f} (must be below {MOST_CORRELATION}), "
        f"and the smallest effective sample size is {ess:,.0f} ({fewest}; at least {least:,.0f})."
    )
    more = f"Try --fresh --set sampler.samples={2 * summary['draws']}"
    if left >= MOST_CORRELATION:
        more += f" sampler.max_moves={4 * keys.max_moves}"
    findings, mix_longer = [], f"{more} sampler.correlation={keys.correlation / 2:g}"
    if (modes := weigh_modes(history, least)) is not None:
        summary["modes"] = modes.summary(labels)
        findings += modes.findings(more)
    if disagreement := _disagreement(history, labels, summary["criteria"]["rhat"]):
        findings.append(Finding(disagreement, mix_longer))
    if history.length(UNSETTLED):
        text = "The particles were still drifting after the last pass through the last stage."
        findings.append(Finding(text, mix_longer))
    if history.length(outliers.STREAM):
        widening, column = history.read(outliers.STREAM)[-1]
        text = (
            f"A few particles are stuck far out, and widen the sd of {labels[int(column)]} by "
            f"{widening:.0%}."
        )
        findings.append(Finding(text, TRY_CHAINS))
    if not (modes and modes.count) and (lost := _lost_groups(history)):
        findings.append(Finding(lost, mix_longer))
    if left < MOST_CORRELATION and ess >= least and not findings:
        return Examined(True, [figures], "")
    said = [figures, *(finding.text for finding in findings)]
    said += funnel_advice(history, labels, modes)
    return Examined(False, said, findings[0].advice if findings else more)


def _correlation_left(history: History, early_moves: int) -> float:
    """Returns the largest correlation left by a stage, except stages kept short on purpose."""
    stages = history.read("stages")
    starts = np.flatnonzero(np.diff(stages[:, TEMPERATURE], prepend=np.inf) < 0)
    stages = stages[starts[-1] :]  # any earlier tempering was given up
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
