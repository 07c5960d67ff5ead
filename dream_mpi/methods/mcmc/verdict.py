"""Judges whether chains have converged, and if not, says what to do about it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.mcmc.sticking import funnel_advice, longest_stay
from dream_mpi.methods.modes.weights import WeighedModes
from dream_mpi.methods.verdicts import Finding, smallest_ess, two_digits
from dream_mpi.states import LOG_LIKELIHOOD, LOG_PRIOR, TICKET
from dream_mpi.storage.history import History
from dream_mpi.storage.records import Estimates
from dream_mpi.text import plural


class Lengths(NamedTuple):
    """Says how long a run has been, and whether it would tune further if it went on."""

    warmup: int
    generations: int
    may_retune: bool = False

    def continued(self, shortfall: float) -> str:
        """Returns the advice to continue until the draws have grown by more than this factor."""
        wanted = self.warmup + (self.generations - self.warmup) * min(1.5 * shortfall, 20)
        return f"Continue this run with --set sampler.generations={two_digits(wanted * 1.05)}"

    def tuned_further(self) -> str:
        """Returns the advice that gives warm-up much more time, as the end of a sentence."""
        if self.may_retune:
            cap = two_digits(20 * self.generations)
            return f"continue, and let it tune: --set sampler.until={{}} sampler.generations={cap}"
        return (
            "start again with a longer warm-up: "
            f"--fresh --set sampler.generations={4 * self.generations} "
            f"sampler.warmup={max(4 * self.warmup, self.generations)}"
        )


def meets(found: Mapping[str, float], criteria: Mapping[str, float]) -> bool:
    """Says whether one parameter's R-hat, bulk ESS and any tail ESS meet the criteria."""
    is_short = found.get("ess_tail", math.nan) < criteria["ess"]
    return (
        found["rhat"] < criteria["rhat"] and found["ess_bulk"] >= criteria["ess"] and not is_short
    )


def further_findings(
    history: History, modes: WeighedModes | None, length: Lengths
) -> list[Finding]:
    """Returns what speaks against the draws, besides R-hat and the effective sample sizes."""
    found = []
    if modes is not None:
        found += modes.findings(length.continued(modes.shortfall))
    if stay := longest_stay(history.read("draws", slice(TICKET, None))[..., 0]):
        text = f"A chain stuck at one point for {stay:,} draws, so similar regions may be missed."
        found.append(Finding(text, length.continued(3)))
    return found


def judge_chains(
    estimates: Estimates,
    criteria: Mapping[str, float],
    history: History,
    modes: WeighedModes | None,
    length: Lengths,
    seldom_moves: bool,
    labels: list[str],
) -> tuple[bool, str]:
    """Returns whether the chains have converged, and a few sentences that say so.

    `seldom_moves` says that few steps were accepted.
    """
    if unknown := [name for name, found in estimates.items() if math.isnan(found["rhat"])]:
        if history.length("draws") < 8:
            longer = f"Continue with --set sampler.generations={2 * length.generations}."
            return False, f"NOT CONVERGED: there are too few draws to judge. {longer}"
        return False, (
            f"NOT CONVERGED: {unknown[0]} never moved after warm-up. Narrow its prior or `start`, "
            "check that the likelihood is smooth, and start again with --fresh."
        )

    worst = max(estimates, key=lambda name: estimates[name]["rhat"])
    rhat, (ess, fewest) = estimates[worst]["rhat"], smallest_ess(estimates)
    figures = (
        f"the largest R-hat is {rhat:.3f} ({worst}; must be below {criteria['rhat']:g}) and the "
        f"smallest effective sample size {ess:,.0f} ({fewest}; at least {criteria['ess']:,.0f})."
    )
    findings = further_findings(history, modes, length)
    is_mixed = all(meets(found, criteria) for found in estimates.values())
    if is_mixed and not findings:
        return True, f"Converged: {figures}"

    logs = history.read("draws", slice(LOG_PRIOR, LOG_LIKELIHOOD + 1)).sum(axis=2)
    if findings and (is_mixed or findings[0].is_lasting):
        advice = findings[0].advice
    elif stuck := _low_chains(logs):
        advice = (
            f"{plural(stuck, 'chain')} stayed far below the others, probably in a minor mode. "
            f"Narrow `start` in [parameters], or {length.tuned_further()}"
        )
    elif rhat > (1.1 if length.may_retune else 1.5) or seldom_moves:
        advice = f"Warm-up ended before the chains had settled, so {length.tuned_further()}"
    else:
        # R-hat exceeds 1 by about the number of chains over the effective sample size.
        advice = length.continued(max(criteria["ess"] / ess, (rhat - 1) / (criteria["rhat"] - 1)))
    said = [figures, *(finding.text for finding in findings)]
    said += funnel_advice(history, labels, modes)
    return False, f"NOT CONVERGED: {' '.join(said)} Do not use these estimates yet. {advice}"


def _low_chains(log_posterior: Floats) -> int:
    """Counts the chains whose later half stays far below all of the best chain's later half."""
    later = log_posterior[len(log_posterior) // 2 :]
    best = later[:, later.mean(axis=0).argmax()]
    return int(np.sum(later.max(axis=0) < best.min() - 5))
