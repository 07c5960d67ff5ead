"""Derived quantities are stored with their own draws, and never cost a second model run."""

import signal

import arviz
import numpy as np
import pytest
from support import assert_same_result

import dream_mpi
from dream_mpi import InputError
from dream_mpi.cli import main

PARAMETERS = {"a": (-3, 3), "v": {"size": 2, "prior": "normal", "mean": 0, "sd": 1}}
DERIVED = {"ratio": "a / (1 + v[0] ** 2)", "twice": "2 * v", "above": "ratio > 0", "f": np.sum}
SHORT = {"method": "dream-zs", "generations": 60, "seed": 1, "quiet": True}
ABC = {"abc": {"observed": [0.5], "epsilon": 0.5}}
METHODS = {
    "dream-mix": {"generations": 300, "search": 800},
    "mt-dream-zs": {"generations": 60, "thin": 3},
    "dream": {"generations": 100},
    "smc": {"samples": 200},
    "emulator": {"batch": 60, "until": {"ess": 50}},
    "abc-rejection": {"samples": 100, **ABC},
    "abc-pmc": {"samples": 100, **ABC},
    "dream-abc": {"generations": 100, **ABC},
}


class Counted:
    """Returns its point among the derived quantities, and asks for a stop after some calls."""

    def __init__(self, is_abc=False, stop_at=None):
        self.calls, self.is_abc, self.stop_at = 0, is_abc, stop_at

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.stop_at:
            signal.raise_signal(signal.SIGUSR1)
        return [x[0]] if self.is_abc else -2 * (x[0] - 0.5) ** 2, {"peak": x.max(), "copy": x}


def assert_belong_to_their_draws(draws):
    a, v = draws["a"], draws["v"]
    x = np.dstack((a, v))
    np.testing.assert_array_equal(draws["copy"], x)
    np.testing.assert_array_equal(draws["peak"], x.max(axis=2))
    np.testing.assert_array_equal(draws["twice"], 2 * v)
    np.testing.assert_array_equal(draws["above"], a > 0)
    np.testing.assert_allclose(draws["ratio"], a / (1 + v[..., 0] ** 2))
    np.testing.assert_allclose(draws.get("f", x.sum(axis=2)), x.sum(axis=2))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_stores_them_through_a_stop(tmp_path, method):
    def run(model, name):
        given = {"seed": 1, "quiet": True, "output": tmp_path / name, **METHODS[method]}
        return dream_mpi.sample(model, PARAMETERS, derived=DERIVED, method=method, **given)

    is_abc = "abc" in METHODS[method]
    result = run(model := Counted(is_abc), "whole")
    assert_belong_to_their_draws(result.posterior)
    unused = result.summary["time"]["lookahead_unused"]
    assert model.calls <= result.summary["evaluations"] + unused
    found = result.summary["parameters"]
    assert list(found)[3:] == result.summary["derived"]
    assert found["copy[0]"] == found["a"] and list(found)[3:6] == ["ratio", "twice[0]", "twice[1]"]

    assert run(Counted(is_abc, model.calls * 4 // 5), "parts").status == "stopped"
    if draws := dream_mpi.load(tmp_path / "parts").posterior:
        assert_belong_to_their_draws(draws)
    run(Counted(is_abc), "parts")
    assert_same_result(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_reports_them(tmp_path, method):
    model, derived = Counted("abc" in METHODS[method]), DERIVED | {"gaps": "log(v[0])"}
    given = {"seed": 1, "quiet": True, "output": tmp_path, **METHODS[method]}
    result = dream_mpi.sample(model, PARAMETERS, derived=derived, method=method, **given)
    assert "could not be drawn" not in dream_mpi.report(result).read_text()
    labels = [
        axes.get_xlabel() for axes in dream_mpi.figures(result, "marginals")["marginals"].axes
    ]
    assert {"a", "ratio", "peak", "copy[2]"} <= set(labels) and "gaps" not in labels


def test_warm_up_has_them_too_and_arviz_reads_them(tmp_path):
    dream_mpi.sample(Counted(), PARAMETERS, derived=DERIVED, output=tmp_path, **SHORT)
    data = arviz.from_netcdf(tmp_path / "result.nc")
    for group in (data.posterior, data.warmup_posterior):
        assert_belong_to_their_draws({name: own.values for name, own in group.data_vars.items()})


def test_they_are_added_to_a_finished_run_without_a_model_run(tmp_path):
    dream_mpi.sample(Counted(), PARAMETERS, output=tmp_path, **SHORT)
    for text, factor in (
        ("2 * a", 2),
        ("3 * a", 3),
        (lambda x: 4 * x[0], 4),
        (lambda x: 5 * x[0], 5),
    ):
        model = Counted()
        draws = dream_mpi.sample(
            model, PARAMETERS, derived={"d": text}, output=tmp_path, **SHORT
        ).posterior
        assert not model.calls and (draws["d"] == factor * draws["a"]).all() and "peak" in draws
    assert "d" not in dream_mpi.sample(Counted(), PARAMETERS, output=tmp_path, **SHORT).posterior


def test_they_do_not_count_as_parameters_in_a_comparison(tmp_path):
    for name, derived in (("with", DERIVED), ("without", {})):
        dream_mpi.sample(
            lambda x: -x @ x, PARAMETERS, derived=derived, output=tmp_path / name, **SHORT
        )
    assert [
        model["parameters"]
        for model in dream_mpi.compare([tmp_path / "with", tmp_path / "without"]).models
    ] == [3, 3]


def test_a_vectorised_model_with_labelled_output(tmp_path):
    def line(x):
        return {"time": np.array([2, 1]), "y": x[:, :1] * [2, 1]}, {"top": 2 * x[:, 0]}

    tables = {
        "model": {"python": line, "vectorized": True},
        "parameters": {"a": {"min": 0, "max": 2}},
    }
    tables |= {
        "data": {"values": [1, 2], "time": [1, 2]},
        "likelihood": {"kind": "gaussian", "sigma": 0.1},
    }
    result = dream_mpi.run(
        tables | {"output": tmp_path, "sampler": {"generations": 200}, "seed": 1}, quiet=True
    )
    assert (result.posterior["top"] == 2 * result.posterior["a"]).all()
    assert abs(result.posterior["a"].mean() - 1) < 0.05


def test_what_is_missing_or_fails_is_nan_and_loses_nothing():
    def model(x):
        return -x @ x, {"sometimes": x[0]} if x[0] > 0 else {}

    derived = {"fragile": lambda x: 1 / float(x[0] > 0), "broken": lambda x: "text"}
    result = dream_mpi.sample(model, PARAMETERS, derived=derived, **SHORT)
    draws, warnings = result.posterior, " ".join(result.summary["warnings"])
    for name in ("sometimes", "fragile"):
        np.testing.assert_array_equal(np.isnan(draws[name]), draws["a"] <= 0)
    assert "ZeroDivisionError" in warnings and "derived.broken failed" in warnings
    assert "is not finite in some draws" in warnings and "broken" not in draws


@pytest.mark.parametrize(
    ("returned", "derived", "message"),
    [
        ({}, {"a": "2 * a"}, "has the name of a parameter"),
        ({}, {"chain": "2 * a"}, "is already used"),
        ({}, {"d": "2 * b"}, r"derived\.d: .* 'b' is not a parameter"),
        ({}, {"d": "a +"}, "is not an expression"),
        ({}, {"d": "__import__('os')"}, "is not a function"),
        ({"a": 1}, {}, "'a' has the name of a parameter"),
        ({"d": 1}, {"d": "a"}, "or of an entry in"),
        ({"in/out": 1}, {}, "may not contain '/'"),
        ({"note": "fine"}, {}, "the derived quantity 'note' as 'fine'"),
    ],
)
def test_bad_ones_are_named(returned, derived, message):
    with pytest.raises(InputError, match=message):
        dream_mpi.sample(lambda x: (0.0, returned), PARAMETERS, derived=derived, **SHORT)


MODEL = """
import time
def f(x):
    time.sleep(0.003)
    return -0.5 * x @ x, {"first": x[0]}
def size(x):
    return abs(x).max()
"""


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_look_ahead_and_isolation_change_nothing(project, capsys, monkeypatch):
    project.write("model.py", MODEL)
    keys = "sampler.chains=2", "sampler.generations=80", "derived.size=model.py:size"
    project.run(*keys, "model.isolate=true", ranks=5)
    assert project.summary()["time"]["lookahead_unused"]
    project.run(*keys, "output=alone")
    assert_same_result(project.out, project.folder / "alone")
    draws = dream_mpi.load(project.out).posterior
    assert (draws["first"] == draws["a"]).all() and (draws["size"] >= abs(draws["a"])).all()
    monkeypatch.chdir(project.folder)
    assert main(["check", "run.toml", "--set", *keys]) == 0
    assert "Derived at the first point: size = " in capsys.readouterr().out


def test_they_go_with_an_inferred_sigma():
    result = dream_mpi.sample(
        lambda x: [x[0]] * 3,
        {"a": (0, 1)},
        observed=[0.2, 0.5, 0.6],
        likelihood={"kind": "gaussian", "sigma": {"min": 0.1, "max": 1}},
        derived={"twice": "2 * a"},
        generations=40,
        seed=1,
        quiet=True,
    )
    np.testing.assert_array_equal(result.posterior["twice"], 2 * result.posterior["a"])
