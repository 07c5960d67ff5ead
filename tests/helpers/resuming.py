"""A model that stops its own run, and a short way to run or resume a project."""

import dream_mpi

# Stops its own run after as many calls as the environment says, which is no part of its source.
STOPPING = """
import os, signal
import numpy as np

left = [int(os.environ.get("CALLS", -1))]

def count():
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)

def f(x):
    count()
    return np.nan if x[1] < -2 else -0.5 * float(np.sum((x - 1) ** 2))

def noisy_rows(x, rng):
    count()
    return -0.5 * np.sum((x - 1) ** 2, axis=1) + rng.normal(size=len(x))
"""


def run(project, folder="out", **overrides):
    settings = {key.replace("__", "."): value for key, value in overrides.items()}
    return dream_mpi.run(project.run_file, settings | {"output": project.folder / folder})


def stoppable_runner(project, monkeypatch, model, run_file):
    """Sets up a project, and returns a function that runs it for so many calls of its model."""
    project.write("model.py", model)
    project.write("run.toml", run_file)
    monkeypatch.chdir(project.folder)

    def run(folder="out", settings=None, calls=-1):
        monkeypatch.setenv("CALLS", str(calls))
        return dream_mpi.run("run.toml", (settings or {}) | {"output": folder})

    return run
