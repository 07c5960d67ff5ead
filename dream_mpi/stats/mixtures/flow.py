"""Defines a small autoregressive flow, which straightens bends and opens funnels.

A linear map gives coordinates w. The first few of them are drivers: each shifts and rescales all
later coordinates, by smooth functions of its own value and the previous driver's (as in
Papamakarios et al. 2017). native/flow.c applies the same map.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dream_mpi.arrays import Floats

MAX_DRIVERS = 4  # as in native/core.h
SHEARS = 2  # the drivers that have a shear, if any has
TERMS, SHIFTS, SCALES = 8, slice(0, 6), slice(6, 8)  # along the middle axis of `Flow.effects`


def _with_earlier(t: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns the drivers t, the driver u before each (0 for the first), and s(t) and s(u)."""
    u = np.hstack((np.zeros((len(t), 1)), t))[:, :-1]
    return t, u, np.hypot(1, t) - 1, np.hypot(1, u) - 1


def driver_terms(drivers: Floats) -> Floats:
    """Returns the terms through which each driver acts, as (point, driver, term).

    They use s(t) = sqrt(1 + t^2) - 1, which is a square near 0 but grows more slowly far out.
    """
    t, u, st, su = _with_earlier(drivers)
    return np.stack((t * t, st, t * st, t * u, st * u, t * su, t, st), axis=-1)


def driver_slopes(drivers: Floats) -> tuple[Floats, Floats]:
    """Returns the derivatives of `driver_terms` by the driver itself, and by the one before."""
    t, u, st, su = _with_earlier(drivers)
    by_t, by_u, zero = t / (st + 1), u / (su + 1), np.zeros_like(t)
    own = 2 * t, by_t, st + t * by_t, u, by_t * u, su, zero + 1, by_t
    earlier = zero, zero, zero, t, st, t * by_u, zero, zero
    return np.stack(own, axis=-1), np.stack(earlier, axis=-1)


class Flow(NamedTuple):
    """Maps points y one to one to points z, in which a posterior is about standard normal."""

    centre: Floats
    whiten: Floats  # (d, d)
    effects: Floats  # (drivers, TERMS, d), with zeros where a driver would act on itself or earlier
    # (count, d, d), for the first drivers: entry [k, i, j] shifts w_j by w_k w_i, if k < i < j.
    # This lets the posterior's axes turn along a driver.
    shears: Floats

    @classmethod
    def linear(cls, centre: Floats, root: Floats) -> Flow:
        """Returns the flow without drivers that standardises a normal with this root."""
        d, whiten = len(centre), np.linalg.inv(root).astype(float)
        return cls(centre, whiten, np.empty((0, TERMS, d)), np.empty((0, d, d)))

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.whiten)[1])

    def linear_part(self, y: Floats) -> Floats:
        """Returns the coordinates w of each point."""
        return np.asarray((y - self.centre) @ self.whiten.T)

    def shifts_and_log_scales(self, w: Floats) -> tuple[Floats, Floats]:
        """Returns what the drivers subtract from each coordinate, and the log of its divisor."""
        terms = driver_terms(w[:, : len(self.effects)])
        shifts, log_scales = (
            np.tensordot(terms[..., part], self.effects[:, part]) for part in (SHIFTS, SCALES)
        )
        for k, shear in enumerate(self.shears):
            shifts += w[:, k, None] * (w @ shear)
        return shifts, log_scales

    def __call__(self, y: Floats) -> tuple[Floats, Floats]:
        """Returns the points z, and log |dz/dy| at each."""
        w = self.linear_part(y)
        shifts, log_scales = self.shifts_and_log_scales(w)
        return (w - shifts) * np.exp(-log_scales), self.log_determinant - log_scales.sum(axis=1)

    def back(self, z: Floats) -> Floats:
        """Maps points z back to y."""
        w = z
        # Each pass gets one more coordinate right. Without shears, the last gets all the rest.
        for _ in range(z.shape[1] if len(self.shears) else len(self.effects)):
            shifts, log_scales = self.shifts_and_log_scales(w)
            w = z * np.exp(log_scales) + shifts
        return np.asarray(self.centre + np.linalg.solve(self.whiten, w.T).T)
