"""ABC from a run file: on any ranks, across stops, from a table, and with bad input."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from support import assert_same_result, contents, snapshot

import dream_mpi
from dream_mpi import InputError

MODEL = """
import os, signal, time
import numpy as np

left, delay = [int(os.environ.get("CALLS", -1))], float(os.environ.get("DELAY", 0))

def count():
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)

def f(x, rng):
    count()
    if delay:
        time.sleep(delay * (10 if x[0] > 1 else 1))
    return x + rng.standard_normal(2) * [1, 10] if x[1] > -25 else [np.nan, 0]

def rows(x, rng):
    count()
    return x + rng.standard_normal(x.shape) * [1, 10]

def by_globals(x):
    return x + np.random.standard_normal(2) * [1, 10]

def first(y):
    return y[0]

def nothing(y):
    return []

def gap(observed, simulated):
    return 1 / 0 if simulated[0] < -2 else np.abs(observed - simulated).max()
"""
RUN = """
seed = 1
model.python = "model.py:f"
[parameters]
a = { prior = "normal", mean = 0, sd = 1 }
b = { min = -30, max = 30 }
[abc]
observed = [2, 5]
epsilon = 0.6
scale = "mad"
[sampler]
method = "abc-pmc"
"""
BLOCKS = {"model.python": "model.py:rows", "model.vectorized": True, "model.block": 48}
REJECTION = {"sampler.method": "abc-rejection", "sampler.samples": 200}
CASES = {
    "pmc": {"sampler.samples": 200, "abc.adjust": True, "model.store": True},
    "pmc in blocks": {"sampler.samples": 200, "abc.kernel": "gaussian", **BLOCKS},
    "pmc with a screen": {"sampler.samples": 200, "sampler.screen": True, "abc.epsilon": 0.3},
    "rejection": {**REJECTION, "abc.keep_table": True, "prediction.draws": 100},
    "rejection in blocks": {**REJECTION, "abc.keep_table": True, **BLOCKS},
    "smc": {"sampler.method": "smc", "sampler.samples": 100, "sampler.max_moves": 10},
    "dream-abc": {"sampler.method": "dream-abc", "sampler.generations": 300},
}


@pytest.fixture
def abc(project, monkeypatch):
    project.write("model.py", MODEL)
    project.write("run.toml", RUN)
    monkeypatch.chdir(project.folder)
    return project


def run(settings, folder="out"):
    return dream_mpi.run("run.toml", settings | {"output": folder}, quiet=True)


def words(settings):
    return [f"{key}={str(value).lower()}" for key, value in settings.items()]


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * ("screen" in case)) for case in CASES]
)
def test_stops_in_the_pilot_and_within_populations_change_nothing(abc, monkeypatch, case):
    settings = CASES[case]
    total = run(settings, "unbroken").summary["evaluations"] // settings.get("model.block", 1)
    stops = 0
    for calls in (0, 5, *[max(total // 5, 20)] * 99):
        monkeypatch.setenv("CALLS", str(calls))
        if (result := run(settings)).status == "finished":
            break
        stops += 1
        assert not result.converged and str(dream_mpi.load("out"))
    assert stops > 4
    assert_same_result("out", "unbroken")


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case != "pmc")) for case in CASES]
)
def test_real_ranks_and_a_resume_on_others_change_nothing(abc, case):
    settings = CASES[case]
    total = run(settings, "alone").summary["evaluations"] // settings.get("model.block", 1)
    abc.run(*words(settings), ranks=4, env={"CALLS": str(total // 5)}, status=75)
    abc.run(*words(settings), ranks=3)
    assert_same_result("out", "alone")


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("method", ["abc-rejection", "abc-pmc"])
def test_a_model_that_is_ten_times_slower_on_one_side_does_not_shift_the_posterior(abc, method):
    settings = {"sampler.method": method, "abc.scale": "none", "sampler.samples": 400}
    abc.edit("run.toml", "epsilon = 0.6", 'epsilon = [0.7, 1000]\ndistance = "max"')
    abc.run(*words(settings), ranks=5, env={"DELAY": "0.0005"})
    found = run(settings, "quick").summary["parameters"]["a"]
    assert_same_result("out", "quick")
    exact = stats.truncnorm.mean(1.3 / math.sqrt(2), 2.7 / math.sqrt(2)) / math.sqrt(2)
    assert abs(found["mean"] - exact) < 5 * found["mcse_mean"]


def test_a_model_that_uses_the_global_generator_is_reproducible(abc):
    settings = {"model.python": "model.py:by_globals", "sampler.samples": 100}
    for folder in ("one", "other"):
        np.random.seed()
        run(settings, folder)
    assert_same_result("one", "other")


def test_rejection_tops_up_for_more_samples_and_a_smaller_tolerance(abc):
    run(REJECTION)
    more = REJECTION | {"sampler.samples": 300, "abc.epsilon": 0.5}
    run(more)
    run(more, "direct")
    assert_same_result("out", "direct")
    assert len(list(abc.out.glob("previous/*/result.nc"))) == 1
    before = snapshot("out")
    for key, value in (("abc.epsilon", 0.55), ("sampler.samples", 250), ("sampler.budget", 400)):
        with pytest.raises(InputError, match=f"{key}: was"):
            run(more | {key: value})
    assert snapshot("out") == before


def test_the_closest_share_of_a_budget(abc):
    abc.edit("run.toml", "epsilon = 0.6", "share = 0.02")
    result = run(
        {"sampler.method": "abc-rejection", "sampler.budget": 5000, "abc.keep_table": True}
    )
    table = contents("out")
    scaled = (table["reference_table/simulated"] - [2, 5]) / result.abc["scale"]
    distances = np.linalg.norm(scaled, axis=1)
    closest = np.sort(np.argsort(distances)[:100])
    assert len(distances) == 5000 and result.summary["abc"]["epsilon"] == pytest.approx(
        distances[closest].max()
    )
    np.testing.assert_array_equal(
        result.particles["point"], table["reference_table/point"][closest]
    )
    assert result.summary["failures"] == np.isnan(distances).sum() > 0


@pytest.mark.parametrize(
    "other", [{"abc.epsilon": 2.0}, pytest.param({"abc.observed": [-1, 0]}, marks=pytest.mark.slow)]
)
def test_a_table_serves_another_tolerance_or_other_data_with_no_simulation(abc, monkeypatch, other):
    plain = REJECTION | {"abc.scale": "none", "abc.epsilon": 3.0}
    run(plain | {"abc.keep_table": True, "sampler.samples": 400}, "table")
    wanted = plain | other | {"sampler.samples": 100}
    direct = run(wanted, "direct")
    monkeypatch.setenv("CALLS", "0")  # the first call would stop it
    reused = run(wanted | {"abc.table": "table"})
    assert reused.status == "finished"
    np.testing.assert_array_equal(reused.particles["point"], direct.particles["point"])
    with pytest.raises(InputError, match=r"another problem:\n  - parameters\.b\.max"):
        run(wanted | {"abc.table": "table", "parameters.b.max": 20}, "wrong")
    with pytest.raises(InputError, match="has only"):
        run(wanted | {"abc.table": "table", "sampler.samples": 10**6}, "wrong")
    with pytest.raises(InputError, match="has no reference table"):
        run(wanted | {"abc.table": "direct"}, "wrong")


@pytest.mark.parametrize(
    ("settings", "verdict", "has_draws"),
    [
        (
            REJECTION | {"sampler.budget": 3000},
            "TOLERANCE NOT MET: there is no posterior after 3,000",
            False,
        ),
        pytest.param(
            REJECTION | BLOCKS | {"model.block": 4096, "sampler.samples": 1000},
            "no posterior after 1,000,000 sim",
            False,
            marks=pytest.mark.slow,
        ),
        (
            {"sampler.budget": 5000, "sampler.samples": 100},
            "TOLERANCE NOT MET: the run ended at",
            True,
        ),
        pytest.param(
            {"sampler.min_acceptance": 0.1, "sampler.samples": 100},
            "The draws are for the wider tolerance",
            True,
            marks=pytest.mark.slow,
        ),
        (
            {"sampler.method": "dream-abc", "sampler.generations": 200},
            "no chain met the tolerance of 0.6",
            False,
        ),
        pytest.param(
            {"sampler.method": "smc", "sampler.samples": 100, "sampler.budget": 5000},
            "no particle met the tolerance",
            False,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"sampler.method": "smc", "sampler.samples": 100, "sampler.max_moves": 5},
            "no particle met the tolerance",
            False,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_tolerance_that_cannot_be_met(abc, settings, verdict, has_draws):
    result = run(settings | {"abc.observed": [0.5, 500], "abc.distance": "max"})
    assert result.status == "finished" and not result.converged and not result.summary["abc"]["met"]
    assert verdict in result.summary["verdict"] and "smallest distance" in result.summary["verdict"]
    assert bool(result.posterior) == has_draws and "evidence" not in result.summary
    assert result.summary["abc"]["unmet"][0]["summary"] == "value[1]"
    assert re.search(r"are too far: value\[1\] is \S+ \(observed: 500\)", str(result))


def test_the_users_own_summary_and_distance(abc):
    own = REJECTION | {
        "abc.summary": "model.py:first",
        "abc.distance": "model.py:gap",
        "abc.scale": "none",
    }
    result = run(own)
    np.testing.assert_allclose(
        result.particles["distance"], abs(result.particles["simulated"][:, 0] - 2)
    )
    log = (abc.out / "run.log").read_text()
    assert "ZeroDivisionError" in log and "the simulated summary[0] is NaN" in log
    assert result.summary["failures"] > 0 and "evidence" not in result.summary
    abc.edit("model.py", "return y[0]", "return y[1]")
    with pytest.raises(InputError, match=r"abc\.summary, the model's file"):
        run(own)


def test_a_table_is_refused_once_its_summary_function_has_changed(abc):
    own = REJECTION | {"abc.summary": "model.py:first", "abc.keep_table": True}
    run(own, "table")
    abc.edit("model.py", "return y[0]", "return 2 * y[0]")
    with pytest.raises(InputError, match="summary was edited"):
        run(own | {"abc.table": "table"})


def test_a_table_that_was_made_for_other_times_is_warned_about(abc):
    own = REJECTION | {"abc": {"epsilon": 3, "keep_table": True}, "data.values": [2, 5]}
    run(own | {"data.time": [0, 1]}, "table")
    for shift in (0, 1):
        times = {"data.time": [shift, shift + 1], "abc.table": "table"}
        warnings = run(own | times, f"out{shift}").summary["warnings"]
        assert any("other dates, times" in warning for warning in warnings) == shift


def test_a_program_as_the_simulator(abc):
    abc.edit("run.toml", 'model.python = "model.py:f"', 'model.command = ["echo", "{a}", "{b}"]')
    result = run(
        REJECTION
        | {"abc.scale": "none", "abc.epsilon": 20.0, "abc.summary": "mean", "sampler.samples": 20}
    )
    np.testing.assert_allclose(
        result.particles["simulated"][:, 0], result.particles["point"].mean(axis=1)
    )


def test_the_toolboxs_numbers(abc):
    abc.edit("run.toml", 'scale = "mad"', "")
    for kind, kernel in ((21, "gaussian"), (22, "box")):
        result = run(
            {"likelihood.kind": kind, "sampler.method": "dream", "sampler.generations": 20},
            str(kind),
        )
        assert result.settings["abc"]["kernel"] == kernel


def test_abort_stops_at_the_first_failure_by_number(abc):
    with pytest.raises(dream_mpi.DreamError, match="The model failed at"):
        run(REJECTION | {"model.on_error": "abort"})
    run(REJECTION)
    run(REJECTION, "direct")
    assert_same_result("out", "direct")


@pytest.mark.slow
def test_check_and_status_speak_of_distances(abc):
    assert "distance before scaling from" in abc.command("check", "run.toml").stdout
    abc.run(env={"CALLS": "3000"}, status=75)
    assert re.search(r"Stage \d+ \(tolerance .*particles", abc.command("status", "out").stdout)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"abc.observed": [1, 2, 3]}, r"returned shape \(2,\), and the observed have \(3,\)"),
        (
            {"abc.observed": [1, 2, 3], "abc.summary": "sort"},
            "have 2 summaries, and the observed 3",
        ),
        ({"abc.observed": "two"}, "abc.observed: must be a list of finite numbers"),
        ({"abc.epsilon": [1, 2, 3]}, "has 3 entries for 2 summaries"),
        ({"abc.epsilon": -1}, "abc.epsilon: must be a number from 0 up"),
        ({"abc.summary": "octile"}, "Did you mean 'octiles'"),
        ({"abc.summary": "model.py:nothing"}, "gave no values for the observations"),
        ({"abc.summary": "signatures"}, "data.inputs.rain"),
        ({"abc.summary": "autocovariance"}, "autocovariance_2 is not finite"),
        ({"abc.distance": "euclidian"}, "Did you mean 'euclidean'"),
        ({"abc.schedule": [1, 2]}, "abc.schedule: must fall"),
        ({"sampler.budget": 10}, "is below sampler.samples"),
        ({"sampler.method": "dream-abc", "abc.kernel": "gaussian"}, 'must be "box"'),
        ({"parameters.b": {"start": [0, 1]}}, "parameters.b: is improper"),
        ({"likelihood.kind": "gaussian"}, "is for diagnostic Bayes"),
        ({"abc": None}, "abc: is missing"),
    ],
)
def test_bad_input(abc, settings, message):
    with pytest.raises(InputError, match=message):
        run(settings)
    assert not (abc.out / "checkpoint/manifest.json").exists()


@pytest.mark.parametrize(("made", "read"), [(None, "n"), ("n", None), ("n", "other")])
def test_a_table_is_refused_once_its_outputs_would_be_matched_by_other_names(abc, made, read):
    abc.write("out.ins", "pif ~\nl1 !u! !v!\n")
    abc.write("data.csv", "n,other,y\nv,u,1\nu,v,2\n")
    output = {"instructions": {"out.ins": "out"}}
    model = {"command": ["sh", "-c", "echo $0 $1 > out", "{a}", "{b}"], "output": output}

    def settings(names, **own):
        data = {"file": "data.csv", "column": "y"} | ({"names": names} if names else {})
        sampler = {"method": "abc-rejection", "samples": 5, "budget": 20}
        return {"model": model, "data": data, "abc": own, "sampler": sampler}

    run(settings(made, keep_table=True), "table")
    assert run(settings(made, table="table"), "same").status == "finished"
    with pytest.raises(InputError, match="the names of the rows"):
        run(settings(read, table="table"))
