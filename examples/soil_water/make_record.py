"""Writes the weather, and what a sensor would measure in a known soil. Build the program first."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).absolute().parent
TRUTH = {
    "theta_r": 0.07,
    "theta_s": 0.44,
    "log10_alpha": -2.25,
    "log10_n": 0.23,
    "log10_ks": -0.9,
    "connectivity": 0.5,
    "bottom_head": -120,
}

rng = np.random.default_rng(1)
weather = np.column_stack(
    ((rng.random(60) < 0.2) * rng.gamma(2, 0.6, 60), rng.uniform(0.3, 0.7, 60))
)
header = "rain and potential evaporation, cm/d; synthetic"
np.savetxt(HERE / "model/weather.txt", weather, fmt="%.2f", header=header)
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "soil.in").write_text((HERE / "model/soil.in.tpl").read_text().format(**TRUTH))
    Path(folder, "weather.txt").symlink_to(HERE / "model/weather.txt")
    subprocess.run([HERE / "build/soil_water"], cwd=folder, check=True)
    record = np.loadtxt(Path(folder, "moisture.csv"), delimiter=",", skiprows=1)
record[:, 1] += rng.normal(0, 0.003, len(record))
header = "# Synthetic, from make_record.py: water content at 7.5 cm.\nday,moisture"
np.savetxt(HERE / "sensor.csv", record, ("%d", "%.4f"), ",", header=header, comments="")
