"""Decides when the emulator should cut the circle of a periodic parameter at another place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.stats.circular import Circles, wrap

NEAR_SDS, NEAR_SHARE = 1.5, 1 / 16  # of a cloud's sd and of the period, within which a seam is near
LEAST_CROWDED = 0.02  # the share of a cloud that is near the seam, from which that may move
LEAST_GAIN = 4.0  # the factor by which a move must lower that share


def better_seams(circles: Circles, clouds: Sequence[Floats]) -> Floats:
    """Returns the seams, of which those that the basins' clouds lean on are moved away."""
    weights = np.concatenate([np.full(len(cloud), 1 / len(cloud)) for cloud in clouds])
    seams, others = circles.seams.copy(), circles.cut_for(np.vstack(clouds), weights).seams
    for number, (column, (seam, period)) in enumerate(circles.each().items()):
        values = [cloud[:, column] for cloud in clouds]
        now, then = (_crowding(values, place, period) for place in (seam, others[number]))
        if now > max(LEAST_CROWDED, LEAST_GAIN * then):
            seams[number] = others[number]
    return seams


def _crowding(clouds: Sequence[Floats], seam: float, period: float) -> float:
    """Returns the largest share of any cloud that is near a place on the circle."""
    shares = []
    for values in clouds:
        sd = min(wrap(values, place, period).std() for place in (seam, seam + period / 2))
        gaps = np.abs(wrap(values, seam - period / 2, period) - seam)
        shares.append(np.mean(gaps < min(NEAR_SDS * sd, NEAR_SHARE * period)))
    return float(max(shares))
