"""Detects chains that stick at one point, and funnels, which are the usual cause."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from dream_mpi.arrays import Floats
from dream_mpi.methods.modes.weights import WeighedModes
from dream_mpi.states import EXTRAS
from dream_mpi.storage.history import History

# A stay is suspect if it is this many times as long as the mean, and this share of all draws.
TIMES_USUAL, SHARE_OF_DRAWS = 30, 0.01
MOST_DRAWS, MOST_COMPARED = 4000, 200  # in the search for a funnel; the second counts parameters
FUNNEL_CORRELATION = 0.35


def longest_stay(tickets: Floats) -> int:
    """Returns the most draws in a row that are one point, if that is far more than is usual.

    `tickets` is (draw, chain). A chain sticks where the posterior is far denser than the proposal,
    and such regions are then also entered too seldom.
    """
    has_moved = np.ones((tickets.shape[1], len(tickets) + 1), dtype=bool)
    has_moved[:, 1:-1] = (tickets[1:] != tickets[:-1]).T
    stays = np.concatenate([np.diff(np.flatnonzero(moves)) for moves in has_moved])
    longest = int(stays.max())
    return longest * (longest > max(TIMES_USUAL * stays.mean(), SHARE_OF_DRAWS * tickets.size))


def funnel_advice(history: History, labels: Sequence[str], modes: WeighedModes | None) -> list[str]:
    """Returns sentences that advise to reparameterise, if the draws have the shape of a funnel."""
    if modes is not None and modes.count > 1:  # modes of different widths look like a funnel
        return []
    if (name := _scale_parameter(history, labels)) is None:
        return []
    return [
        f"The spread of other parameters changes with {name}, as in a funnel, whose neck is hard "
        "to sample.",
        "It is best to reparameterise: sample those parameters in units of their spread, and scale "
        "them in the model.",
    ]


def _scale_parameter(history: History, labels: Sequence[str]) -> str | None:
    """Names the parameter that sets the spread of others, if there clearly is one."""
    if not 1 < len(labels) <= MOST_COMPARED:
        return None
    step = math.ceil(history.length("draws") * history.count_chains() / MOST_DRAWS)
    x = history.every("draws", step)[..., :-EXTRAS].reshape(-1, len(labels))
    if len(x) < 20 * len(labels) or not np.ptp(x, axis=0).all():
        return None
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    # What the other parameters do not explain linearly, so that a common mean does not hide it.
    residuals = z @ np.linalg.pinv(np.corrcoef(z.T))
    sizes = np.abs(residuals - np.median(residuals, axis=0))
    with np.errstate(all="ignore"):
        both = np.corrcoef(rankdata(np.hstack((z, sizes)), axis=0).T)
    correlations = np.abs(np.nan_to_num(both[: len(labels), len(labels) :]))
    np.fill_diagonal(correlations, 0)
    strengths = correlations.max(axis=1)
    return labels[int(strengths.argmax())] if strengths.max() > FUNNEL_CORRELATION else None
