"""Writes synthetic.txt: eight forecasts, and observations drawn from a known average of them."""

from pathlib import Path

import numpy as np

WEIGHTS = np.array([0.02, 0.2, 0.03, 0.05, 0.05, 0.05, 0.25, 0.35])
B, C = 0.3, 0.05

rng = np.random.default_rng(1)
flow = np.exp(2 + np.convolve(rng.normal(0, 0.4, 829), 0.9 ** np.arange(30), "valid"))
members = flow[:, None] * rng.lognormal(0, 0.5, (len(flow), 8))
means = members[np.arange(len(flow)), rng.choice(8, len(flow), p=WEIGHTS)]
variances = C + B * means
observed = rng.gamma(means**2 / variances, variances / means)
np.savetxt(
    Path(__file__).with_name("synthetic.txt"),
    np.column_stack((members, observed)),
    fmt="%.4g",
    header="Synthetic, from make_ensemble.py: eight forecasts, and then the observation.",
)
