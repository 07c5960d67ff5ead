"""The learned likelihood as a method like the others: ranks, restarts, tables and commands."""

import signal

import numpy as np
import pytest
from resuming import stoppable_runner
from support import assert_same_result, contents

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.methods.learned import likelihood, method, posterior
from dream_mpi.storage.files import read_json

MODEL = """
import os, signal, time
import numpy as np

left = [int(os.environ.get("CALLS", -1))]

def simulate(x, rng):
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)
    time.sleep(float(os.environ.get("SECONDS", 0)) * abs(x[0] * 1000 % 1))
    if x[0] < -4:
        raise RuntimeError("too stiff")
    return x + rng.normal(0, 0.5, 2)

def exact(x):
    return x

def broken(x, rng):
    return x * (np.nan if rng.random() < 0.95 else 1)
"""
RUN = """
seed = 1
model.python = "model.py:simulate"
parameters = { a = { min = -5, max = 5 }, b = { min = -5, max = 5 } }
abc.observed = [1.0, -2.0]
sampler = { method = "learned-likelihood", budget = 900, batch = 300 }
"""
TABLE = {
    "sampler": {"method": "abc-rejection", "budget": 3000, "samples": 10},
    "abc.keep_table": True,
}


@pytest.fixture
def run(project, monkeypatch):
    return stoppable_runner(project, monkeypatch, MODEL, RUN)


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(method, "BETWEEN_ROUNDS", likelihood.Effort(1, 100, 1))
    monkeypatch.setattr(posterior, "AT_THE_END", likelihood.Effort(2, 100, 1))


def test_stops_and_a_growing_budget_change_nothing(run, hasty, capsys):
    run("whole")
    assert run("out", {"sampler.budget": 450}).summary["evaluations"] == 450
    assert run("out", calls=200).status == "stopped"
    assert run("out").summary["rounds"] == 3
    assert_same_result("out", "whole")
    with pytest.raises(dream_mpi.InputError, match="at least the 900 simulations"):
        run("out", {"sampler.budget": 500})


@pytest.mark.slow
def test_a_stop_interrupts_a_fit(run, hasty, monkeypatch):
    run("whole")
    for module in (method, posterior):
        with monkeypatch.context() as patch:
            patch.setattr(
                module, "LearnedLikelihood", lambda *_: signal.raise_signal(signal.SIGUSR1)
            )
            assert run().status == "stopped"
        assert main(["status", "out"]) == main(["report", "out"]) == 0
    run()
    assert_same_result("out", "whole")


@pytest.mark.slow
def test_the_result_serves_the_other_commands(project, run, hasty, capsys):
    result = run("out", {"prediction.draws": 100, "derived.total": "a + b"})
    found = contents("out")
    assert np.bincount(found["training/round"]).tolist() == [0, 300, 300, 300]
    assert np.array_equal(
        np.isnan(found["training/simulated"][:, 0]), found["training/point"][:, 0] < -4
    )
    assert result.posterior["total"].shape == (1, 2000) and result.summary["prediction"]["p_values"]
    assert main(["check", "run.toml"]) == main(["report", "out"]) == 0
    assert "900 simulations in 3 rounds" in capsys.readouterr().out
    page = (project.out / "report.html").read_text()
    assert all(title in page for title in ("Coverage", "Independent fits", "Observed among"))


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_and_a_kill_change_nothing(project, run):
    def saved():
        return (read_json(project.out / "checkpoint/manifest.json") or {}).get(
            "evaluations", 0
        ) > 330

    project.run("output=alone")
    words = "run.toml", "--set", "checkpoint.every=0.05"
    with project.start(*words, ranks=4, env={"SECONDS": "0.02"}) as job:
        job.wait_until(saved)
    assert job.status == -signal.SIGKILL
    assert "Resuming from simulation" in project.run(ranks=3).stdout
    assert_same_result(project.out, project.folder / "alone")


@pytest.mark.slow
def test_one_table_serves_a_campaign_with_no_new_simulation_and_a_run_can_go_on(project, run):
    run("table", TABLE)
    project.edit("run.toml", "budget = 900, ", "")
    project.edit("run.toml", "abc.observed", 'abc.table = "table"\nabc.observed')
    project.write("campaign.toml", 'base = "run.toml"\ngrid.abc.observed = [[1, -2], [3, 0]]')
    project.command("campaign", "campaign.toml", env={"CALLS": "0"})
    results = [dream_mpi.load(folder) for folder in sorted((project.out / "runs").iterdir())]
    further = run("more", {"sampler.budget": 3600})
    for result, truth in zip([*results, further], (1, 3, 1), strict=True):
        found = result.summary["parameters"]["a"]
        assert (
            result.converged and abs(found["mean"] - truth) < 0.1 and abs(found["sd"] - 0.5) < 0.05
        )
    assert [own.summary["evaluations"] for own in (*results, further)] == [0, 0, 600]


def test_a_few_simulations_more_than_the_table_keep_its_posterior(run, hasty):
    run("table", TABLE)
    summary = run("out", {"abc.table": "table", "sampler.budget": 3060}).summary
    assert summary["evaluations"] == 60 and summary["learned"]["held_out"] > 300


def test_too_few_simulations_that_work_give_no_draws(run):
    summary = run("out", {"model.python": "model.py:broken", "sampler.budget": 400}).summary
    assert not summary["draws"] and "too few of the 400 simulations" in summary["verdict"]


def test_a_model_without_noise_is_told_that_no_budget_will_help(run, hasty):
    summary = run("out", {"model.python": "model.py:exact", "sampler.budget": 400}).summary
    assert not summary["converged"] and "no noise, no budget will help" in summary["verdict"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sampler": {"method": "learned-likelihood"}}, "sampler.budget: is missing"),
        ({"sampler.budget": 50}, "at least 400"),
        ({"sampler.budget": 10**10}, "rank 0 holds them all"),
        ({"model": {"python": "model.py:exact", "stochastic": False}}, "this one has none"),
        ({"model.store": True}, "is not for learned-likelihood"),
        ({"evidence": {}}, "is not for learned-likelihood"),
        ({"parameters.a": {"start": [0, 1]}}, "is improper"),
    ],
)
def test_what_is_refused(project, run, settings, words):
    with pytest.raises(dream_mpi.InputError, match=words):
        run("out", settings)
    assert not project.out.exists()
