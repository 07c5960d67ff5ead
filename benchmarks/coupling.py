"""Measures the cost of calling a program or an isolated function, and of reading a long file."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import dream_mpi
from benchmarks.harness import Figure, seconds_of
from benchmarks.targets import g10
from dream_mpi.config.schema import DataSettings
from dream_mpi.problem.observations import read_observations

REPEATS, ROWS = 5, 365
COMMAND = ["cp", "ready.csv", "out.csv"]  # a model that does almost nothing


def seconds_per_evaluation(result: dream_mpi.Result) -> float:
    return float(result.summary["seconds"] / result.summary["evaluations"])


def model_folder(parent: Path, output: str) -> Path:
    """Makes a folder with 20 input files, and the `output` that COMMAND copies."""
    (folder := parent / "model").mkdir()
    for number in range(20):
        (folder / f"input-{number}.dat").write_bytes(bytes(50_000))
    (folder / "ready.csv").write_text(output)
    return folder


def external() -> Iterator[Figure]:
    """Compares a run whose model is `cp` with a bare loop that only starts `cp`."""
    with tempfile.TemporaryDirectory() as name:
        folder = model_folder(Path(name), "day,flow\n" + "1,2.34567\n" * ROWS)
        (folder / "parameters.in").write_text("".join(f"{{x[{i}]}}\n" for i in range(10)))
        tables: dict[str, Any] = {
            "model": {"command": COMMAND, "folder": folder, "templates": "parameters.in"},
            "parameters": {"x": {"size": 10, "start": [0, 1]}},
            "data": {"values": np.ones(ROWS)},
            "likelihood": {"kind": "gaussian"},
            "sampler": {"method": "dream-zs", "generations": 60},
        }
        tables["model"]["output"] = {"file": "out.csv", "column": "flow"}
        ours, bare = [], []
        for turn in range(REPEATS):
            ours.append(
                seconds_per_evaluation(
                    dream_mpi.run(tables | {"output": Path(name, str(turn))}, quiet=True)
                )
            )
            bare.append(
                median(seconds_of(lambda: subprocess.call(COMMAND, cwd=folder)) for _ in range(200))
            )
    own = median(a - b for a, b in zip(ours, bare, strict=True))
    yield Figure(
        f"Our time per model run of a program: 21 files, a template, {ROWS} rows of output",
        f"{own * 1e3:.2f} ms, beside {median(bare) * 1e3:.2f} ms to start the program",
        "at most 3 ms",
        own <= 3e-3,
    )


def isolated() -> Iterator[Figure]:
    def cost(isolate: bool, chains: int = 8) -> float:
        options: dict[str, Any] = {"method": "dream-zs", "chains": chains, "quiet": True}
        options["generations"] = 12_000 // chains
        parameters = {"x": {"size": 10, "start": [-5, 15]}}
        return seconds_per_evaluation(
            dream_mpi.sample(g10, parameters, model={"isolate": isolate}, **options)
        )

    pairs = [(cost(True), cost(False)) for _ in range(REPEATS)]
    own = median(a - b for a, b in pairs)
    value = (
        f"{own * 1e6:.0f} us, beside {median(b for _, b in pairs) * 1e6:.0f} us without isolation"
    )
    yield Figure(
        "Time that isolation adds per model run, 8 chains", value, "at most 100 us", own <= 1e-4
    )
    singly = median(cost(True, 1) - cost(False, 1) for _ in range(3))
    yield Figure("Time that isolation adds per model run, one chain", f"{singly * 1e6:.0f} us")


def reading() -> Iterator[Figure]:
    values = np.random.default_rng(1).gamma(2, 5, (10**6, 3))
    times = np.arange(len(values)).astype("M8[h]").astype("M8[m]").astype(str)
    rows = [
        f"{t},{a:.4f},{b:.4f},{c:.4f}" for t, (a, b, c) in zip(times, values.tolist(), strict=True)
    ]
    clean = "time,flow,rain,evaporation\n" + "\n".join(rows)
    rows[::1000] = (f"{t},NA,0,0" for t in times[::1000])
    untidy = "time,flow,rain,evaporation\r\n" + "\r\n".join(rows)
    with tempfile.TemporaryDirectory() as folder:
        path, peer = Path(folder, "long.csv"), 0.0
        inputs = {"rain": "rain", "evaporation": "evaporation"}
        data = DataSettings(file=str(path), column="flow", inputs=inputs)
        for name, text in (
            ("clean", clean),
            (
                "with gaps, semicolons and decimal commas",
                untidy.replace(",", ";").replace(".", ","),
            ),
        ):
            path.write_bytes(text.encode())
            peer = peer or seconds_of(
                lambda: np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3))
            )
            ours = median(seconds_of(lambda: read_observations(data, True, "")) for _ in range(3))
            value = f"{ours:.2f} s, {ours / peer:.1f} times numpy.loadtxt on the clean file"
            yield Figure(
                f"Time to read three of four columns of a million rows, {name}",
                value,
                "under 2 s",
                ours < 2,
            )
