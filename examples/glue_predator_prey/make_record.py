"""Writes abundances.csv: twenty years by the month, with the paper's parameters and noise."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

ALPHA, BETA, GAMMA, DELTA = 0.5471, 0.0281, 0.8439, 0.0266


def slope(_: float, y: np.ndarray) -> list[float]:
    return [(ALPHA - BETA * y[1]) * y[0], (DELTA * y[0] - GAMMA) * y[1]]


years = np.arange(241) / 12
exact = solve_ivp(slope, (0, 20), [30, 4], t_eval=years, rtol=1e-10, atol=0).y.T
noisy = exact + np.random.default_rng(1).normal(0, 2, exact.shape)
np.savetxt(
    Path(__file__).with_name("abundances.csv"),
    np.column_stack((years, noisy)),
    fmt=("%.6f", "%.2f", "%.2f"),
    delimiter=",",
    header="# Synthetic, from make_record.py.\nyear,prey,predators",
    comments="",
)
