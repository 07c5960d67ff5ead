"""Compares the posteriors of the independent fits."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from dream_mpi.arrays import Floats


def member_weights(log_likelihoods: Floats) -> Floats:
    """Returns the weights that turn draws for the mean likelihood into draws for each member's.

    None can be large, since no member exceeds the sum of them all.
    """
    return np.asarray(softmax(log_likelihoods - np.logaddexp.reduce(log_likelihoods), axis=1))


def disagreement(points: Floats, weights: Floats) -> Floats:
    """Returns for each parameter the most by which a member's distribution function differs."""
    gaps = []
    for values in points.T:
        order = np.argsort(values, kind="stable")
        ends = np.append(np.diff(values[order]) > 0, True)  # of each run of equal values
        differences = np.cumsum(weights[:, order] - 1 / len(values), axis=1)
        gaps.append(np.abs(differences[:, ends]).max())
    return np.array(gaps)
