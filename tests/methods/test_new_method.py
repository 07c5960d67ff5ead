"""A method in one file, registered in one line, gets everything that the others have."""

import json
import math
import signal
import sys

import pytest
from support import ROOT, Process, assert_same_result, contents

from dream_mpi.storage.files import read_json

PROGRAM = """
import sys

from importance import ImportanceSettings

from dream_mpi.cli import main
from dream_mpi.methods.registry import METHODS, Entry

METHODS["importance"] = Entry("importance:Importance", ImportanceSettings)
sys.exit(main())
"""
MODEL = """
import os, time

def f(x):
    time.sleep(float(os.environ.get("SECONDS_PER_CALL", 0)))
    return x
"""
RUN = """
seed = 1
model.python = "model.py:f"
parameters.a = { prior = "normal", mean = 0, sd = 1 }
data.values = [1.0]
likelihood = { kind = "gaussian", sigma = 1 }
sampler = { method = "importance", samples = 3000, resampled = 500 }
checkpoint.every = 0.1
prediction.draws = 100
"""


@pytest.fixture
def start(project):
    for name, text in (("program.py", PROGRAM), ("model.py", MODEL), ("run.toml", RUN)):
        project.write(name, text)

    def start(*words, ranks=0, **environment):
        environment["PYTHONPATH"] = str(ROOT / "tests/helpers")
        return Process([sys.executable, "program.py", *words], project.folder, ranks, environment)

    return start


def output_of(process):
    assert process.wait().status == 0, process.stderr
    return process.stdout


@pytest.mark.mpi
@pytest.mark.slow
def test_it_runs_is_killed_resumes_on_other_ranks_and_is_reported(project, start):
    output_of(start("run.toml", "--set", "output=unbroken"))
    manifest = project.out / "checkpoint/manifest.json"
    with start("run.toml", SECONDS_PER_CALL="0.02") as running:
        running.wait_until(lambda: (read_json(manifest) or {}).get("evaluations"))
    assert running.status == -signal.SIGKILL and 0 < read_json(manifest)["evaluations"] < 3000
    assert "Ended without a clean stop" in output_of(start("status", "out"))

    assert "Resuming from stage 1" in output_of(start("run.toml", ranks=3))
    assert_same_result(project.out, project.folder / "unbroken")
    summary, arrays = project.summary(), contents(project.out)
    assert summary["evaluations"] == 3000 and arrays["sampler/weight"].shape == (3000,)
    assert summary["converged"] and summary["prediction"]["draws"] == 100
    # The posterior is normal, with a mean of 0.5 and a variance of 0.5.
    error = math.sqrt(0.5 / 500 + 0.5 / 2000)
    assert abs(summary["parameters"]["a"]["mean"] - 0.5) < 5 * error

    output_of(start("report", "out"))
    page = (project.out / "report.html").read_text()
    assert "Sorted weights" in page and "Marginals" in page and "the weights are worth" in page


@pytest.mark.slow
def test_its_keys_are_checked_recorded_and_known_to_be_its_own(project, start):
    assert "importance, 1 parameter, 3,000 particles" in output_of(start("check", "run.toml"))
    refused = start("run.toml", "--set", "sampler.resampld=9").wait()
    assert refused.status == 2 and "Did you mean 'resampled'?" in refused.stderr
    other = output_of(start("check", "run.toml", "--set", "sampler.method=smc"))
    assert "sampler.resampled is for importance, so smc ignores it" in other

    output_of(start("run.toml"))
    assert json.loads(output_of(start("summary", "out", "--json")))["draws"] == 500
    refused = start("run.toml", "--set", "sampler.resampled=9").wait()
    assert refused.status == 2 and "sampler.resampled: was 500, is now 9" in refused.stderr
