"""The one acceptance rule: multiple-try Metropolis-Hastings (Liu, Liang and Wong 2000).

A weight is the log posterior plus the log Hastings factor from the current state. With one try
there are no reference points, and this is the plain Metropolis-Hastings rule.
"""

from __future__ import annotations

import numpy as np

from dream_mpi.arrays import Floats, Ints


def log_ratio(tries: Floats, references: Floats, current: Floats) -> Floats:
    """The tries' total weight over that of the reference points and the current state."""
    forward = np.logaddexp.reduce(tries, axis=1)
    backward = np.logaddexp(np.logaddexp.reduce(references, axis=1), current)
    ratio: Floats = forward - backward
    return ratio


def select(tries: Floats, log_uniform: Floats) -> Ints:
    """One try from each row, with probability in proportion to its weight."""
    # Shifted, so that a huge constant in the log-likelihood cannot swallow `log_uniform`.
    running = np.logaddexp.accumulate(tries - tries.max(axis=1, keepdims=True), axis=1)
    chosen: Ints = (running[:, :-1] <= running[:, -1:] + log_uniform[:, None]).sum(axis=1)
    return chosen
