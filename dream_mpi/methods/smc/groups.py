"""Splits the particles into groups that are resampled separately, and can be compared."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.special import logsumexp

from dream_mpi.arrays import Floats, Ints
from dream_mpi.stats.weights import resample, temper

STREAM = "groups"  # has a row for each stage, with each group's log evidence so far
LOST_GAP = 6.0  # in log evidence, behind the best group


def count_groups(particles: int) -> int:
    """Returns the number of groups for so many particles."""
    return 8 if particles >= 400 else 4


def group_rows(particles: int, groups: int) -> list[slice]:
    """Returns the rows of each group. With several, none lies in both halves of the particles."""
    edges = [particles * number // groups for number in range(groups + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def resample_groups(
    log_likelihoods: Floats, rise: float, log_evidences: Floats, rng: np.random.Generator
) -> Ints:
    """Returns each particle's ancestor, and adds the rise to each group's entry in `log_evidences`.

    A group that has fallen far behind, as in a minor mode, is lost: its evidence is zero
    from then on, and it takes its ancestors once from the best group.
    """
    groups = group_rows(len(log_likelihoods), len(log_evidences))
    weights, had_evidence = {}, log_evidences > -np.inf
    log_means = np.full(len(groups), -np.inf)
    for number, rows in enumerate(groups):
        if log_likelihoods[rows].max() > -np.inf:
            weights[number], log_means[number] = temper(log_likelihoods[rows], rise)
    log_evidences += log_means
    best = int(log_evidences.argmax())
    is_lost = had_evidence & (log_evidences < log_evidences[best] - LOST_GAP)
    log_evidences[is_lost] = -np.inf
    ancestors = []
    for number, rows in enumerate(groups):
        source = best if is_lost[number] else number
        chosen = resample(weights[source], rng.random(), rows.stop - rows.start)
        ancestors.append(groups[source].start + chosen)
    return np.concatenate(ancestors)


def pooled_evidence(log_evidences: Floats) -> tuple[float, float]:
    """Returns the log of the groups' mean evidence, and its variance as their spread shows it."""
    groups = len(log_evidences)
    log_z = float(logsumexp(log_evidences)) - math.log(groups)
    if groups == 1:
        return log_z, 0.0
    # Widely spread estimates have a mean that is usually too low, which their logarithms show.
    finite = log_evidences[log_evidences > -np.inf]
    spread = float(finite.var(ddof=1)) if len(finite) > 1 else 0.0
    return log_z, max(spread, float(np.exp(log_evidences - log_z).var(ddof=1))) / groups
