"""`check`: its estimates, advice and warnings."""

import re

import pytest
from support import SLOW_MODEL

from dream_mpi.cli import main


def test_check_estimates_and_writes_nothing(project, capsys):
    project.write("model.py", SLOW_MODEL)
    assert main(["check", str(project.run_file), "--set", "sampler.method=mt-dream-zs"]) == 0
    report = capsys.readouterr().out
    assert "about 16,200 evaluations" in report and "31 are fully used" in report
    assert "Warning" not in report and not project.out.exists()


@pytest.mark.parametrize(
    ("ranks", "seconds", "method"),
    [
        (16, "0.01", "dream-mix"),
        pytest.param(2000, "0.1", "smc", marks=pytest.mark.slow),
        pytest.param(64, "0.4", "emulator", marks=pytest.mark.slow),
    ],
)
def test_check_recommends_settings_that_it_accepts(project, capsys, ranks, seconds, method):
    project.write("model.py", SLOW_MODEL.replace("0.001", seconds))
    assert main(["check", str(project.run_file), "--ranks", str(ranks)]) == 0
    advice = re.search(r"Recommended, for about .*: (--set .*)", capsys.readouterr().out)[1]
    assert f"sampler.method={method}" in advice
    assert main(["check", str(project.run_file), *advice.split()]) == 0
    assert int(re.search(r"Ranks: (\S+)", capsys.readouterr().out)[1].replace(",", "")) >= ranks


@pytest.mark.parametrize(
    ("body", "warning"),
    [
        ("x.sum(axis=1) * (1 + 1e-14 * len(x))", "by rounding"),
        ("x.sum(axis=1) - x.mean()", "by more than rounding"),
        ("np.random.default_rng().random(len(x))", "two different values"),
    ],
)
def test_check_warns_of_a_model_that_spoils_reproducibility(project, capsys, body, warning):
    project.write("model.py", f"import numpy as np\ndef f(x): return {body}")
    assert main(["check", str(project.run_file), "--set", "model.vectorized=true"]) == 0
    assert warning in capsys.readouterr().out


MOSTLY_NAN = """
import time
import numpy as np

def f(x, rng, edge, seconds=0):
    time.sleep(seconds)
    return x + 0.01 * rng.standard_normal() if x[0] > edge else np.nan * x

def step(x, state, dt, rng, edge):
    return f(x, rng, edge)[0]
"""
ABC_RUN = """
model = { python = "model.py:f", options.edge = 0.97 }
parameters.a = { min = 0, max = 1 }
abc = { observed = [0.99], epsilon = 0.05 }
"""


def statuses(project, seed, *settings):
    """Of `check` and of the run."""
    project.write("model.py", MOSTLY_NAN)
    project.write("run.toml", ABC_RUN)
    words = [
        str(project.run_file),
        "--set",
        f"seed={seed}",
        f"output={project.out}{seed}",
        *settings,
    ]
    return main(["check", *words]), main(words)


@pytest.mark.parametrize(
    "settings",
    [
        ["sampler={method='abc-rejection', samples=20}"],
        ["sampler={method='abc-pmc', samples=50}"],
        pytest.param(["sampler={method='smc', samples=1000, max_moves=2}"], marks=pytest.mark.slow),
        pytest.param(
            [
                "sampler={method='pw-abc', samples=100, iid=true, refine=false}",
                "model.python=model.py:step",
            ],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_check_accepts_simulations_that_are_mostly_nan_as_the_run_does(
    project, monkeypatch, settings
):
    monkeypatch.chdir(project.folder)
    for seed in range(4):  # in over half of them, the first 20 points all give NaN
        assert statuses(project, seed, *settings) == (0, 0)


def test_check_refuses_simulations_that_are_all_nan_as_the_run_does(project, capsys):
    assert statuses(project, 1, "sampler.method=abc-pmc", "model.options.edge=2") == (2, 2)
    assert capsys.readouterr().err.count("the first 1,000 evaluations all failed") == 2


def test_check_tries_the_very_points_that_chains_begin_with(project):
    settings = "sampler={method='dream-abc', generations=4}", "model.options.edge=0.96"
    found = [statuses(project, seed, *settings) for seed in range(12)]
    assert set(found) == {(0, 0), (2, 2)}


def test_check_gives_up_with_a_warning_on_a_slow_model_that_is_nan(project, capsys, monkeypatch):
    monkeypatch.setattr("dream_mpi.cli.check.TRIAL_SECONDS", 0.001)
    project.write("model.py", MOSTLY_NAN)
    project.write("run.toml", ABC_RUN)
    settings = "sampler.method=abc-pmc", "model.options={edge=2, seconds=0.001}"
    assert main(["check", str(project.run_file), "--set", *settings]) == 0
    assert "Warning: 20 of them failed" in capsys.readouterr().out


def test_check_refuses_a_model_that_is_nan_at_all_of_a_few_particles(project, capsys):
    assert statuses(project, 1, "sampler={method='smc', samples=100}", "model.options.edge=2") == (
        2,
        2,
    )
    said = capsys.readouterr().err
    assert "the first 100 evaluations all failed" in said and "the first 1,120 evaluations" in said
