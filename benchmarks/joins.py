"""Measures the cost of matching rows by their keys, and of refusing a huge workbook."""

from __future__ import annotations

import contextlib
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import openpyxl

import dream_mpi
from benchmarks.coupling import COMMAND, ROWS, model_folder, seconds_per_evaluation
from benchmarks.harness import Figure, seconds_of
from dream_mpi.config.schema import DataSettings
from dream_mpi.problem.observations import read_observations
from dream_mpi.tables.keys import Key, join


def _keys(path: Path, **keys: object) -> tuple[Key, ...]:
    data = DataSettings(file=str(path), column="value", **keys)
    return read_observations(data, True, "", {}, True).labels.rows


def joining() -> Iterator[Figure]:
    """Compares the time to join a million rows with the time to read both files."""
    count, rng = 10**6, np.random.default_rng(1)
    hours = np.arange(count).astype("M8[h]").astype("M8[m]").astype(str)
    ids = np.strings.add("well_", np.arange(count).astype(str))
    cases = {
        "dates": ({"date": "date"}, hours, ids),
        "names": ({"names": "site"}, hours, ids),
        "names in another letter case": ({"names": "site"}, hours, ids),
        "dates and 1,000 sites": (
            {"date": "date", "names": "site"},
            np.tile(hours[:1000], 1000),
            np.repeat(ids[:1000], 1000),
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "observed.csv"), Path(folder, "simulated.csv")
        for name, (keys, dates, sites) in cases.items():
            rows = np.strings.add(np.strings.add(np.strings.add(dates, ","), sites), ",2.34567")
            paths[0].write_text("date,site,value\n" + "\n".join(rows))
            shuffled = "date,site,value\n" + "\n".join(rng.permutation(rows))
            paths[1].write_text(shuffled.upper() if "case" in name else shuffled)
            reading = sum(seconds_of(partial(_keys, path, **keys)) for path in paths)
            wanted, offered = (_keys(path, **keys) for path in paths)
            order = rng.permutation(count)  # since reading sorts observations by date
            offered = tuple(key.pick(order) for key in offered)
            assert (join(wanted, offered) >= 0).all()
            ours = median(seconds_of(partial(join, wanted, offered)) for _ in range(3))
            value = f"{ours:.2f} s, {ours / reading:.2f} times the {reading:.2f} s to read both"
            yield Figure(
                f"Time to join a million rows by {name}",
                value,
                "at most 2 times",
                ours <= 2 * reading,
            )


def matching() -> Iterator[Figure]:
    """Runs the program of `external` with and without dates to match, in turns."""
    with tempfile.TemporaryDirectory() as name:
        rows = [f"{day},2.34567\n" for day in np.arange(ROWS).astype("M8[D]")]
        folder = model_folder(Path(name), "date,flow\n" + "".join(rows[::-1]))
        (folder / "parameters.in").write_text("{x}")
        Path(name, "data.csv").write_text("date,flow\n" + "".join(rows))
        model = {"command": COMMAND, "folder": folder, "templates": "parameters.in"}

        def cost(match: str, turn: int) -> float:
            tables = {
                "model": model | {"output": {"file": "out.csv", "column": "flow"}},
                "parameters": {"x": {"size": 10, "start": [0, 1]}},
                "data": {"file": Path(name, "data.csv"), "column": 2, "date": 1, "match": match},
                "likelihood": {"kind": "gaussian", "sigma": 1},
                "sampler": {"method": "dream-zs", "generations": 60},
                "output": Path(name, f"{match} {turn}"),
            }
            return seconds_per_evaluation(dream_mpi.run(tables, quiet=True))

        # Starting a program varies by more than matching takes, so many pairs are needed.
        pairs = [(cost("exact", turn), cost("position", turn)) for turn in range(101)]
        start = partial(subprocess.call, COMMAND, cwd=folder)
        bare = median(seconds_of(start) for _ in range(500))
    added, own = median(a - b for a, b in pairs), median(b for _, b in pairs) - bare
    value = f"{added * 1e3:.2f} ms, or {added / own:.0%} of our {own * 1e3:.2f} ms without matching"
    yield Figure(
        f"Time to match {ROWS} dates, per model run", value, "at most 20%", added <= 0.2 * own
    )


def large_workbook() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        openpyxl.Workbook().save(path := Path(folder, "large.xlsx"))
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("xl/worksheets/sheet2.xml", b"<row/>" * 2**26)

        def refuse() -> None:
            with contextlib.suppress(dream_mpi.InputError):
                _keys(path)
                raise AssertionError("it was read")

        seconds = seconds_of(refuse)
    yield Figure(
        "Time to refuse a workbook that unpacks to 400 MB",
        f"{seconds * 1e3:.1f} ms",
        "under 1 s",
        seconds < 1,
    )
