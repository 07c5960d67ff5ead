"""A key of another method gives a warning, whichever method runs, and changes nothing."""

import re

import pytest
from support import assert_same_result

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.methods.registry import METHODS

MODEL = """
def f(x):
    return -x[0] ** 2

def simulate(x, rng):
    return x + rng.standard_normal(2)

def step(x, state, dt, rng):
    return x[0] + rng.standard_normal()
"""
CHAINS, SAMPLES = {"sampler.generations": 60}, {"sampler.samples": 100}
ABC = {"model.python": "model.py:simulate", "abc": {"observed": [0.5, 1], "epsilon": 2}}
PIECEWISE = {"model.python": "model.py:step", "sampler.iid": True, "sampler.refine": False}
LEARNED = "learned-likelihood"
BASE = dict.fromkeys(METHODS, CHAINS) | {
    "smc": SAMPLES | {"sampler.max_moves": 2},
    "emulator": {"sampler.batch": 64, "sampler.until.ess": 30},
    "dream-abc": ABC | CHAINS,
    "abc-rejection": ABC | SAMPLES,
    "abc-pmc": ABC | SAMPLES,
    "pw-abc": ABC | SAMPLES | PIECEWISE,
    LEARNED: ABC | SAMPLES | {"abc": {"observed": [0.5, 1]}, "sampler.budget": 400},
}
WITH_CHAINS = [name for name, settings in BASE.items() if "sampler.generations" in settings]
WITH_SAMPLES = [name for name, settings in BASE.items() if "sampler.samples" in settings]
WITH_JUMPS = [name for name in (*WITH_CHAINS, "smc") if name not in ("am", "rwm")]
# A value for each key, and the methods that read it.
KEYS = {
    "sampler.chains": (5, WITH_CHAINS),
    "sampler.generations": (1, WITH_CHAINS),
    "sampler.warmup": (7, WITH_CHAINS),
    "sampler.until": ({"ess": 10}, [*WITH_CHAINS, "emulator"]),
    "sampler.outlier": ("grubbs", WITH_CHAINS),
    "sampler.bounds": ("reflect", [*WITH_CHAINS, "smc"]),
    "sampler.pairs": (5, WITH_JUMPS),
    "sampler.snooker": (0.5, WITH_JUMPS),
    "sampler.tries": (3, ["mt-dream-zs"]),
    "sampler.proposal_sd": (0.1, ["am", "rwm"]),
    "sampler.archive_jumps": (0.9, ["dream", "de-mc"]),
    "sampler.samples": (500, WITH_SAMPLES),
    "sampler.budget": (
        10,
        ["abc-rejection", "abc-pmc", "pw-abc", "emulator", LEARNED],
    ),
    "sampler.batch": (16, ["emulator", LEARNED]),
    "sampler.search": (999, ["emulator", "dream-mix", "smc"]),
    "sampler.early_moves": (4, ["smc"]),
    "sampler.overlap": (1, ["emulator"]),
    "sampler.ess_share": (0.9, ["smc"]),
    "sampler.min_acceptance": (0.9, ["abc-pmc"]),
    "sampler.screen": (True, ["abc-pmc"]),
    "sampler.density": ("kernel", ["pw-abc"]),
    "abc.quantile": (0.1, ["abc-pmc"]),
    "abc.schedule": ([9, 8], ["abc-pmc"]),
    "abc.keep_table": (True, ["abc-rejection"]),
    "abc.adjust": (True, ["abc-rejection", "abc-pmc"]),
    "abc.noisy": (True, ["pw-abc"]),
    "abc.summary": ("mean", ["dream-abc", "abc-rejection", "abc-pmc", LEARNED]),
}


@pytest.fixture(autouse=True)
def small(project, monkeypatch):
    project.write("model.py", MODEL)
    project.write(
        "run.toml", 'seed = 1\nmodel.python = "model.py:f"\nparameters.a = {min=-3, max=3}'
    )
    monkeypatch.chdir(project.folder)


def warned_keys(capsys):
    return set(re.findall(r"Warning: (\S+) is for .* ignores it", capsys.readouterr().err))


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == LEARNED)) for name in BASE],
)
def test_keys_of_other_methods_are_named_and_change_nothing(capsys, method):
    own = BASE[method] | {"sampler.method": method}
    foreign = {
        key: value
        for key, (value, readers) in KEYS.items()
        if method not in readers and ("abc" in own or not key.startswith("abc."))
    }
    plain = dream_mpi.run("run.toml", own | {"output": "plain"})
    dream_mpi.run(plain.settings | {"output": "repeated"})
    assert not warned_keys(capsys)
    dream_mpi.run("run.toml", own | foreign)
    assert warned_keys(capsys) == foreign.keys()
    assert_same_result("out", "plain")
    dream_mpi.run("run.toml", own)  # following the advice must not hinder a resume
    assert "already finished" in capsys.readouterr().out


@pytest.mark.parametrize("command", [["check"], ["submit", "--dry-run", "--launcher=mpirun"]])
def test_the_warning_comes_before_the_queue_and_names_the_right_methods(capsys, command):
    assert main([*command, "run.toml", "--set", "sampler.proposal_sd=1"]) == 0
    warning = "Warning: sampler.proposal_sd is for am and rwm, so dream-mix ignores it. Remove it"
    assert warning in "".join(capsys.readouterr())


def test_times_are_for_every_method(capsys):
    settings = ABC | SAMPLES | {"sampler.method": "abc-rejection", "data.time": [1, 2]}
    assert dream_mpi.run("run.toml", settings).status == "finished"
    assert not warned_keys(capsys)


def test_a_model_that_only_another_method_can_run_is_refused():
    with pytest.raises(dream_mpi.InputError, match=r'builtin: is for sampler\.method = "pw-abc"'):
        dream_mpi.run("run.toml", {"model": {"builtin": "inar"}})


def test_a_default_that_follows_from_the_methods_own_keys_gives_no_warning(capsys):
    first = dream_mpi.run("run.toml", BASE["smc"] | {"sampler.method": "smc", "sampler.pairs": 5})
    dream_mpi.run(first.settings | {"output": "repeated"})
    assert first.settings["sampler"]["archive_start"] == 50 and not warned_keys(capsys)
