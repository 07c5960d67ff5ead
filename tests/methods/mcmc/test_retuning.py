"""A run without a fixed warm-up tunes further when it goes on, and keeps its earlier draws."""

import re

import numpy as np
import pytest
from resuming import STOPPING
from support import assert_same_result, contents

import dream_mpi

# Twelve parameters whose sds span a factor of 1,000, in directions that are not the axes.
MODEL = f"""{STOPPING}
turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
root = turn * np.geomspace(1, 1e-3, 12)
whiten = np.linalg.inv(root)

def g(x):
    count()
    return -np.square(x @ whiten.T).sum(axis=1) / 2
"""
RUN = """
seed = 1
model = { python = "model.py:g", vectorized = true }
parameters.x = { size = 12, start = [-5, 5] }
sampler.generations = 400
"""
UNTIL = {"sampler.until": {}, "sampler.generations": 20_000}


@pytest.fixture
def run(project):
    project.write("model.py", MODEL)
    project.write("run.toml", RUN)
    return lambda folder, more={}: dream_mpi.run(
        project.run_file, more | {"output": project.folder / folder}, quiet=True
    )


@pytest.mark.slow
def test_the_advice_to_continue_leads_to_a_right_posterior(run, project):
    first = run("out")
    earlier = first.posterior["x"]
    advice = re.search(r"until=\{\} sampler\.generations=(\d+)", first.summary["verdict"])
    result = run("out", UNTIL | {"sampler.generations": int(advice[1])})
    summary = result.summary
    assert result.converged and summary["warmup"] > 400
    assert summary["draws"] == summary["generations"] - summary["warmup"]
    exec(MODEL, model := {})
    z = result.posterior["x"].reshape(-1, 12) @ model["whiten"].T
    assert np.abs(z.mean(axis=0)).max() < 0.25 and np.abs(z.std(axis=0) - 1).max() < 0.2
    kept = contents(project.out)["warmup_posterior/x"]
    np.testing.assert_array_equal(kept[:, 200:400], earlier)


def test_a_warmup_that_the_user_fixed_stays(run):
    run("out", {"sampler.warmup": 200})
    summary = run("out", {"sampler.warmup": 200, "sampler.generations": 1500}).summary
    assert summary["warmup"] == 200 and "--fresh" in summary["verdict"]


@pytest.mark.slow
def test_stops_while_it_retunes_change_nothing(run, project, monkeypatch):
    longer = {"sampler.generations": 1100}
    for folder in ("straight", "out"):
        run(folder)
    assert run("straight", longer).summary["warmup"] > 600
    monkeypatch.setenv("CALLS", "50")  # generations, so stops fall within trials and at their ends
    stops = 0
    while run("out", longer).status == "stopped":
        stops += 1
    assert stops > 10
    assert_same_result(project.folder / "straight", project.out)
