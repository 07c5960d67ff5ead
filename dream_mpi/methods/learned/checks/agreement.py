"""Compares the posteriors of the independent fits."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Floats


def member_weights(log_likelihoods: Floats) -> Floats:
    """Returns the weights that turn draws for the mean likelihood into draws for each member's.

    No weight can be large, since no member's likelihood exceeds the sum over all members.
    """
    return np.asarray(softmax(log_likelihoods - np.logaddexp.reduce(log_likelihoods), axis=1))


def disagreement(points: Floats, weights: Floats) -> Floats:
    """Returns per parameter the largest gap between a member's distribution and the draws'."""
    gaps = []
    for values in points.T:
        order = np.argsort(values, kind="stable")
        ends = np.append(np.diff(values[order]) > 0, True)  # of each run of equal values
        differences = np.cumsum(weights[:, order] - 1 / len(values), axis=1)
        gaps.append(np.abs(differences[:, ends]).max())
    return np.array(gaps)
