"""Intervals, scores and pointwise values; and Bayesian model averaging."""

import arviz
import numpy as np
import pytest
from driving import make_problem
from scipy import stats
from support import assert_same_result, contents, snapshot

import dream_mpi
from dream_mpi.config.validate import validate
from dream_mpi.methods.registry import schema
from dream_mpi.problem.definition import define_problem

MODEL = """
import os, signal
import numpy as np

left = [int(os.environ.get("CALLS", -1))]

def f(x):
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)
    return np.full(408, x[0])
"""
OBSERVED = np.random.default_rng(1).normal(5, 2, 408)
RUN = f"""
seed = 1
model.python = "model.py:f"
parameters.mean = {{ start = [0, 10] }}
data = {{ values = {OBSERVED.tolist()}, training = 8 }}
likelihood.kind = "gaussian"
sampler = {{ method = "dream-zs", generations = 2000, warmup = 200 }}
"""


@pytest.fixture
def fit(project):
    project.write("model.py", MODEL)
    project.write("run.toml", RUN)
    return lambda **settings: dream_mpi.run(project.run_file, settings, quiet=True)


def test_intervals_and_scores_match_the_closed_form(project, fit):
    """With a normal's mean and sigma unknown, the mean and a new value are both Student t."""
    result = fit(prediction={"draws": 2000, "level": 0.8})
    centre, sd, later = OBSERVED[:8].mean(), OBSERVED[:8].std(ddof=1), OBSERVED[8:]
    mean, new = (stats.t(7, centre, sd * np.sqrt(share)) for share in (1 / 8, 9 / 8))
    for name, exact in (("simulation", mean), ("total", new)):
        ends = [result.prediction[f"{name}_{end}"].mean() for end in ("low", "high")]
        assert exact.cdf(ends) == pytest.approx([0.1, 0.9], abs=5 * np.sqrt(0.09 / 1000))

    found, (low, high) = result.summary["prediction"]["evaluation"][0], new.interval(0.8)
    assert (
        found["observations"] == 400
        and result.summary["prediction"]["training"][0]["observations"] == 8
    )
    assert found["total"]["coverage"] == pytest.approx(
        np.mean((later > low) & (later < high)), abs=0.03
    )
    assert found["total"]["width"] == pytest.approx(high - low, rel=0.04)
    assert found["rmse"] == pytest.approx(np.sqrt(np.square(later - centre).mean()), rel=0.01)
    assert found["log_score"] == pytest.approx(new.logpdf(later).mean(), abs=0.04)
    one, other = new.rvs((2, 500, 400), random_state=1)
    assert found["crps"] == pytest.approx(
        np.mean(abs(one - later) - abs(one - other) / 2), rel=0.02
    )
    assert "Evaluation: RMSE" in str(result)


def test_arviz_takes_the_pointwise_values(project, fit):
    result = fit(prediction={}, likelihood={"kind": "gaussian", "sigma": 2})
    draws = result.posterior["mean"][:, contents(project.out)["log_likelihood/draw"], None]
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(OBSERVED[:8], draws, 2))
    others = (OBSERVED[:8].sum() - OBSERVED[:8]) / 7
    exact = stats.norm.logpdf(OBSERVED[:8], others, 2 * np.sqrt(8 / 7)).sum()
    loo = arviz.loo(arviz.from_netcdf(project.out / "result.nc"), reff=1)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.2)


def test_it_can_be_added_later_stopped_and_resumed(project, fit, monkeypatch):
    monkeypatch.setattr("dream_mpi.engine.serial.BATCH_SECONDS", 0)
    short = {"sampler.generations": 300}
    fit(prediction={"draws": 200}, output=project.folder / "unbroken", **short)
    before = fit(**short)
    assert before.prediction == {} and before.log_likelihood is None
    monkeypatch.setenv("CALLS", "120")
    assert fit(prediction={"draws": 200}, **short).status == "stopped"
    after = fit(prediction={"draws": 200}, **short)  # which would stop too, had it begun again
    assert (
        after.status == "finished" and after.summary["evaluations"] == before.summary["evaluations"]
    )
    assert_same_result(project.out, project.folder / "unbroken")
    files = snapshot(project.out)
    fit(prediction={"draws": 200}, **short)
    assert snapshot(project.out) == files
    monkeypatch.delenv("CALLS")
    mended = fit(
        prediction={"draws": 200}, **short, **{"data.values": [*OBSERVED[:8], *[99] * 400]}
    )
    assert mended.summary["prediction"]["evaluation"][0]["rmse"] > 90


@pytest.mark.mpi
@pytest.mark.slow
def test_it_is_the_same_on_ranks_and_from_stored_simulations(project, fit):
    short = {"sampler.generations": 300}
    stored = fit(**{"model.store": True, "output": project.folder / "stored"}, **short)
    fit(prediction={}, output=project.folder / "alone", **short)
    project.run("sampler.generations=300", "prediction={}", ranks=3)
    assert_same_result(project.out, project.folder / "alone")
    assert stored.summary["prediction"] == project.summary()["prediction"]


def averaging(distribution, members, observed, correct=False, **sizes):
    spreads = {name: {"min": 0, "max": 5, "size": size} for name, size in sizes.items()}
    return {
        "model": {
            "builtin": "bma",
            "options": {"distribution": distribution, "bias_correction": correct},
        },
        "parameters": {"weight": {"size": members.shape[1], "prior": "simplex"}, **spreads},
        "data": {"values": observed, "inputs": {"members": [1, 2, 3]}, "training": 40},
    }


@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.parametrize("distribution", ["normal", "heteroscedastic", "gamma"])
def test_model_averaging_against_scipy(project, distribution, correct):
    rng = np.random.default_rng(1)
    observed = rng.uniform(2, 9, 60)
    members = observed[:, None] * rng.uniform(0.6, 1.2, (60, 3))
    np.savetxt(project.folder / "members.txt", members)
    sizes = {"normal": {"sigma": 3}, "heteroscedastic": {"b": 1}, "gamma": {"b": 3, "c": 1}}
    tables = averaging(distribution, members, observed, correct, **sizes[distribution])
    tables["data"]["file"] = str(project.folder / "members.txt")
    problem = define_problem(validate(tables, schema()))
    if correct:
        lines = [np.polyfit(member[:40], observed[:40], 1) for member in members.T]
        members = np.column_stack(
            [np.polyval(*pair) for pair in zip(lines, members.T, strict=True)]
        )

    weights, spreads = np.array([0.2, 0.5, 0.3]), np.array([0.3, 0.9, 0.5, 0.1])
    variances = 0.1 + spreads[:3] * members
    exact = {
        "normal": stats.norm(members, spreads[:3]),
        "heteroscedastic": stats.norm(members, 0.3 * members),
        "gamma": stats.gamma(members**2 / variances, scale=variances / members),
    }[distribution]
    point = np.append(weights, spreads)[None, : problem.layout.dimensions]
    output = problem.likelihood.mean(point)
    terms = np.log(exact.pdf(observed[:, None]) @ weights)
    assert output[0] == pytest.approx(members @ weights)
    assert problem.likelihood(output, point)[0] == pytest.approx(terms[:40].sum())
    scatter = problem.likelihood.scatter(output[0], point[0], rng)
    assert scatter.log_densities(observed) == pytest.approx(terms)
    shares = [exact.cdf(scatter.draw(rng)[:, None]) @ weights for _ in range(200)]
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-5


def test_an_informal_likelihood_has_no_errors_to_add():
    tables = {"likelihood": {"kind": 31}, "data": {"values": [1, 2, 4]}}
    likelihood = make_problem({"a": {"min": 0, "max": 1}}, **tables).likelihood
    assert likelihood.scatter(np.ones(3), np.ones(1), None) is None
