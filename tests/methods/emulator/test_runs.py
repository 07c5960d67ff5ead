"""The emulator as a method like the others: ranks, restarts, budgets, files and commands."""

import signal

import numpy as np
import pytest
from resuming import stoppable_runner
from support import assert_same_result, contents

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.methods.emulator import sampler
from dream_mpi.storage.files import read_json

MODEL = """
import os, signal, time
import numpy as np

left = [int(os.environ.get("CALLS", -1))]

def simulate(x):
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)
    time.sleep(float(os.environ.get("SECONDS", 0)) * abs(x[0] * 1000 % 1))
    if x[1] > 1.8:
        raise RuntimeError("too stiff")
    return x[0] * np.exp(-x[1] * np.arange(6))

def f(x):
    return -np.square(simulate(x) - [9.8, 6.3, 3.5, 2.4, 1.2, 0.9]).sum() / 0.18

def noisy(x, rng):
    return f(x) + rng.normal()
"""
RUN = """
seed = 1
model.python = "model.py:simulate"
parameters = { start = { min = 0, max = 30 }, rate = { min = 0, max = 2 } }
data.values = [9.8, 6.3, 3.5, 2.4, 1.2, 0.9]
likelihood = { kind = "gaussian", sigma = { prior = "lognormal", meanlog = -1, sdlog = 0.3 } }
sampler = { method = "emulator", batch = 100, until.ess = 120 }
"""
SCALAR = {"model.python": "model.py:f", "data": None, "likelihood": {}}


@pytest.fixture
def run(project, monkeypatch):
    return stoppable_runner(project, monkeypatch, MODEL, RUN)


def test_the_result_keeps_every_run_and_serves_the_other_commands(project, run, capsys):
    result = run()
    summary, found = result.summary, contents("out")
    assert result.converged and summary["evaluations"] == 100 * summary["rounds"]
    points, outputs = found["runs/point"], found["run_simulations/output"]
    assert len(points) == len(outputs) == summary["evaluations"]
    worked = points[:, 1] <= 1.8
    assert np.count_nonzero(~worked) == summary["failures"] > 0
    expected = points[:, :1] * np.exp(-points[:, 1:2] * np.arange(6))
    assert np.array_equal(outputs[worked], expected[worked])
    assert np.array_equal(np.isfinite(found["runs/total_log_likelihood"]), worked)
    assert np.array_equal(np.bincount(found["runs/round"])[1:], [100] * summary["rounds"])
    weights = found["runs/weight"]
    assert 1 / (weights @ weights) == pytest.approx(summary["parameters"]["rate"]["ess_bulk"])
    assert np.isin(result.posterior["rate"], points[weights > 0, 1]).all()
    assert result.simulations[0, :, 0].tolist() == result.posterior["start"][0].tolist()
    assert result.prediction and np.isfinite(summary["evidence"]["log_z"])

    assert main(["status", "out"]) == main(["report", "out"]) == 0
    assert "Finished." in capsys.readouterr().out
    page = (project.out / "report.html").read_text()
    assert "Emulated against true" in page and "Progress by round" in page


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param(SCALAR, marks=pytest.mark.slow),
        pytest.param({"sampler.overlap": 1}, marks=pytest.mark.slow),
        pytest.param({"sampler.overlap": 2, "seed": 2}, marks=pytest.mark.slow),
        pytest.param({"sampler.batch": 8, "sampler.until.ess": 50}, marks=pytest.mark.slow),
    ],
    ids=["simulation", "scalar", "overlap 1", "overlap 2", "small"],
)
def test_stops_within_rounds_change_nothing(run, capsys, settings):
    # A stop loses the batch under way, which for so quick a model is all the rounds that are out.
    calls = 237 + 100 * settings.get("sampler.overlap", 0)
    whole, stops = run("whole", settings), 0
    while (result := run("out", settings, calls)).status != "finished":
        stops += 1
        assert result.summary["evaluations"] <= (calls + 1) * stops
        assert stops <= whole.summary["evaluations"] / 50
    assert whole.converged and stops
    assert_same_result("out", "whole")
    assert "Resuming from round " in capsys.readouterr().out


@pytest.mark.slow
def test_stops_during_exact_moves_change_nothing(run, monkeypatch, capsys):
    monkeypatch.setattr(sampler, "is_slower_than_exact_moves", lambda *counts: counts[2] > 0)
    whole = run("whole", {"sampler.until.ess": 200})
    assert "the emulator was making too little progress" in capsys.readouterr().out
    short = run("out", {"sampler.until.ess": 200, "sampler.budget": 1234})
    assert 1200 < short.summary["evaluations"] <= 1234 and not short.converged
    while run("out", {"sampler.until.ess": 200}, calls=1900).status != "finished":
        pass
    assert whole.converged and len(whole.simulations[0]) == 700
    assert_same_result("out", "whole")
    assert main(["report", "out"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [1, 2])
def test_with_overlap_exact_moves_begin_although_a_budget_held_back_a_round(
    run, monkeypatch, overlap
):
    monkeypatch.setattr(sampler, "is_slower_than_exact_moves", lambda *counts: counts[2] > 0)
    settings = {"sampler.overlap": overlap, "sampler.budget": 10**5}
    whole = run("whole", settings)
    for budget in range(100, 100 * whole.summary["emulator"]["exact_moves_from_round"], 100):
        assert run("out", settings | {"sampler.budget": budget}).summary["evaluations"] == budget
    run("out", settings)
    assert_same_result("out", "whole")


@pytest.mark.slow
def test_the_advice_after_exact_moves_that_fail_works_on_the_same_run_file(run, monkeypatch):
    monkeypatch.setattr(sampler, "is_slower_than_exact_moves", lambda *counts: counts[2] > 0)
    monkeypatch.setattr("dream_mpi.methods.smc.verdict.MOST_CORRELATION", 0)
    _, flags = run().summary["verdict"].split("Try ")
    assert main(["run", "run.toml", *flags.split(), "output=out"]) == 0
    followed = dream_mpi.load("out")
    assert followed.converged and followed.summary["method"] == "dream-mix"


@pytest.mark.slow
def test_a_budget_and_a_goal_can_grow(run, capsys):
    short = run("out", {"sampler.budget": 250})
    assert short.summary["evaluations"] == 200 and not short.converged
    assert len(contents("out")["run_simulations/output"]) == 200
    assert "Go on with --set sampler.budget=750" in short.summary["verdict"]
    with pytest.raises(dream_mpi.InputError, match="has already begun 200 model runs"):
        run("out", {"sampler.budget": 100})
    assert run("out", {"sampler.budget": 5000}).converged
    run("whole", {"sampler.budget": 5000})
    assert_same_result("out", "whole")
    run("out", {"sampler.budget": 9000})
    assert "already finished" in capsys.readouterr().out
    assert run("out", {"sampler.until.ess": 500}).summary["emulator"]["ess"] >= 500


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("overlap", [0, 1, 2])
def test_ranks_and_a_kill_change_nothing(project, run, overlap):
    settings = (f"sampler.overlap={overlap}", "checkpoint.every=0.05", "seed=2")
    project.run("output=alone", *settings)

    def saved():
        return (read_json(project.out / "status.json") or {}).get("evaluations", 0) > 230

    words = ("run.toml", "--set", *settings)
    with project.start(*words, ranks=4, env={"SECONDS": "0.05"}) as job:
        job.wait_until(saved)
    assert job.status == -signal.SIGKILL
    assert "Resuming from round" in project.run(*settings, ranks=3, env={"SECONDS": "0.002"}).stdout
    assert_same_result(project.out, project.folder / "alone")


@pytest.mark.slow
def test_a_campaign_gives_the_runs_alone(project, run):
    project.write("campaign.toml", 'base = "run.toml"\noutput = "all"\ngrid.seed = [1]')
    project.command("campaign", "campaign.toml")
    run()
    assert_same_result("all/runs/seed=1", "out")


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (SCALAR | {"model.python": "model.py:noisy"}, 'deterministic model.*Use "smc"'),
        ({"parameters.p": {"size": 3, "prior": "permutation"}}, 'permutation. Use "dream-mix"'),
        ({"parameters.p": {"size": 300, "min": 0, "max": 1}}, '200 parameters. Use "dream-mix"'),
        ({"likelihood": {"kind": "limits", "limit": 1}}, 'acceptability. Use "dream-mix"'),
        ({"sampler.budget": 50}, "budget: is below the 100 model runs"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_fix(project, run, settings, said):
    with pytest.raises(dream_mpi.InputError, match=said):
        run("out", settings)
    assert not project.out.exists()
