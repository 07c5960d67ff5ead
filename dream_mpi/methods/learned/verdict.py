"""Judges a learned posterior by its checks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.methods.abc.fit import LISTED_UNMET, beside_observed
from dream_mpi.methods.learned.checks.coverage import LEVELS, Calibration
from dream_mpi.methods.learned.posterior import Posterior
from dream_mpi.methods.learned.records import LearnedFigures
from dream_mpi.methods.verdicts import Finding
from dream_mpi.text import plural

MOST_DISAGREEMENT = 0.15  # as for a normal posterior that is 0.4 sds off
FEWEST_NEIGHBOURS, FEWEST_HELD_OUT = 5, 50
MOST_CORRELATION = 0.5  # of the particles with where they were before their last moves
# The simulations cannot tell a model without noise from one with very little.
NEEDS_NOISE = 'If the model has no noise, no budget will help: use a [likelihood] or "abc-pmc".'


class Names(NamedTuple):
    """Holds the names of the parameters and of the features, for the text of a verdict."""

    parameters: list[str]
    features: list[str]
    observed: Floats  # the value of each feature


def figures_of(posterior: Posterior, parameters: list[str], simulations: int) -> LearnedFigures:
    """Returns the table `learned` of summary.json."""
    calibration = posterior.calibration
    return {
        "simulations": simulations,
        "summaries": posterior.summaries,
        "held_out": len(calibration.ranks),
        "coverage": dict(zip(parameters, calibration.coverage(0.9).tolist(), strict=False)),
        "neighbours": float(np.median(calibration.neighbours)),
        "disagreement": dict(zip(parameters, posterior.disagreement.tolist(), strict=True)),
        "p_value": min(value for value, _ in posterior.p_values()),
    }


def verdict(posterior: Posterior, names: Names, figures: LearnedFigures) -> tuple[bool, str]:
    """Returns whether the run has converged, and the text of its verdict."""
    more = f"continue with --set sampler.budget={3 * figures['simulations']}"
    findings = [
        *_unlike_simulations(posterior, names, more),
        *_imprecise(posterior, names, figures, more),
    ]
    if findings:
        texts = " ".join(finding.text for finding in findings)
        return False, f"NOT CONVERGED: {texts} Do not use these estimates. {findings[0].advice}"
    low, high = (f"{pick(figures['coverage'].values()):.0%}" for pick in (min, max))
    held = plural(figures["held_out"], "held-out simulation")
    return True, (
        f"Converged: 90% intervals hold the truth in {low if low == high else f'{low} to {high}'} "
        f"of {held}, {len(posterior.weights)} independent fits differ by at most "
        f"{max(figures['disagreement'].values()):.2f} in probability (up to {MOST_DISAGREEMENT} is "
        f"allowed), and the observations look like the simulations (p = {figures['p_value']:.2g})."
    )


def _unlike_simulations(posterior: Posterior, names: Names, more: str) -> Iterator[Finding]:
    found = posterior.resemblance

    def listed(columns: list[int]) -> str:
        named = (
            beside_observed(names.features[j], found.nearest[j], names.observed[j])
            for j in columns[:LISTED_UNMET]
        )
        return ", ".join(named)

    if len(found.impossible):
        yield Finding(
            "the model never gives some of the observed values. In the nearest simulation, "
            f"{listed(found.impossible.tolist())}.",
            "Check the data and the model, or leave those summaries out.",
        )
    elif any(value * count < 1.5 for value, count in posterior.p_values()):
        furthest = np.argsort(-found.gaps, kind="stable")
        furthest = furthest[found.gaps[furthest] >= found.gaps.max() / 2][:3]
        yield Finding(
            "the observations look like none of the simulations. In the nearest one, "
            f"{listed(furthest.tolist())}.",
            "The model may be unable to produce these data: check the model, the prior and the "
            f"units. If the rounds may just not have reached the data yet, {more}",
        )


def _imprecise(
    posterior: Posterior, names: Names, figures: LearnedFigures, more: str
) -> Iterator[Finding]:
    calibration = posterior.calibration
    advice = f"{NEEDS_NOISE} Otherwise, to learn from more simulations, {more}"
    if figures["held_out"] < FEWEST_HELD_OUT or figures["neighbours"] < FEWEST_NEIGHBOURS:
        yield Finding("Too few simulations lie near the posterior to test its coverage.", advice)
    elif np.abs(calibration.excess()).max() > 1:
        held = plural(figures["held_out"], "held-out simulation")
        yield Finding(f"On {held}, {_miscalibration(calibration, names.parameters)}.", advice)
    name, gap = max(figures["disagreement"].items(), key=lambda entry: entry[1])
    if gap > MOST_DISAGREEMENT:
        yield Finding(
            f"Independent fits differ on {name} by {gap:.2f} in probability (up to "
            f"{MOST_DISAGREEMENT} is allowed).",
            advice,
        )
    if posterior.particles.correlation > MOST_CORRELATION:
        yield Finding(
            "The particles that sample the learned posterior hardly moved.",
            "Choose parameters that depend less on each other, or use sampler.method=abc-pmc.",
        )


def _miscalibration(calibration: Calibration, parameters: list[str]) -> str:
    """Describes the worst failed test of a parameter, or else that of the likelihood itself."""
    if np.abs(excess := calibration.excess()[:, :-1]).max() <= 1:
        width = "narrow" if calibration.ranks[:, -1].mean() < 0.5 else "wide"
        return f"the joint posterior is too {width}"
    test, column = np.unravel_index(np.abs(excess).argmax(), excess.shape)
    if test == len(LEVELS):
        way = "low" if excess[test, column] > 0 else "high"
        return f"the posterior of {parameters[column]} is too {way}"
    level, name = LEVELS[test], parameters[column]
    share = calibration.coverage(level)[column]
    return f"the {level:.0%} intervals of {name} hold the truth {share:.0%} of the time"
