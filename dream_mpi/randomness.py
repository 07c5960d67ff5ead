"""Gives every random number an address: (seed, purpose, chain or ticket, generation).

No number depends on a rank, a batch or the clock, so there is no generator state to save. The
generator is Philox (Salmon et al. 2011).
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """Names what a stream is for. Checkpoints rely on these numbers, so never renumber them."""

    START = 1
    ARCHIVE = 2
    MOVE = 3
    SELECT = 4
    ACCEPT = 5
    MODEL = 6
    MODEL_GLOBAL = 7
    RESAMPLE = 8
    RESET = 9
    PREDICTION = 10
    PROPOSAL = 11
    PILOT = 12
    KERNEL = 13
    FACTOR = 14
    PRODUCT = 15
    EVIDENCE = 16
    EMULATOR = 17
    SEARCH = 18
    SUPPORT = 19
    LEARNING = 20


def generator(
    seed: int, purpose: Purpose, number: int = 0, generation: int = 0
) -> np.random.Generator:
    """Returns the random stream at one address. The C core reads the same bits there."""
    key = np.array([seed, purpose], dtype=np.uint64)
    counter = np.array([0, 0, generation, number], dtype=np.uint64)
    return np.random.Generator(np.random.Philox(key=key, counter=counter))
