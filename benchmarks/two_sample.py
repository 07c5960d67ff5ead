"""Implements the classifier two-sample test, set up as in sbibm (Lueckmann et al. 2021)."""

from __future__ import annotations

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

from dream_mpi.arrays import Floats


def classifier_accuracy(draws: Floats, reference: Floats) -> float:
    """Returns 0.5 if the draws cannot be told from equally many reference draws, and 1 at worst."""
    both = np.vstack((draws, reference[: len(draws)]))
    both, labels = (
        (both - reference.mean(axis=0)) / reference.std(axis=0),
        np.arange(len(both)) < len(draws),
    )
    network = MLPClassifier((10 * both.shape[1],) * 2, max_iter=10_000, random_state=1)
    return float(
        cross_val_score(network, both, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()
    )
