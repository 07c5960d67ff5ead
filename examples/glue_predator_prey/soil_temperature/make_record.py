"""Writes temperatures.csv: two days by the hour, with the paper's parameters and noise."""

from pathlib import Path

import numpy as np
from model import temperature

hours = np.arange(1.0, 49)
noisy = temperature([20, 5, 8, 20], hours) + np.random.default_rng(1).normal(0, 0.5, (48, 3))
np.savetxt(
    Path(__file__).with_name("temperatures.csv"),
    np.column_stack((hours, noisy)),
    fmt=("%d", "%.2f", "%.2f", "%.2f"),
    delimiter=",",
    header="# Synthetic, from make_record.py; in degrees Celsius.\nhour,at_5_cm,at_10_cm,at_15_cm",
    comments="",
)
