"""The evidence against closed forms, and the comparison of models."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, assert_same_result

import dream_mpi
from benchmarks import evidence as families
from dream_mpi import InputError
from dream_mpi.cli import main
from dream_mpi.marginal_likelihood import estimators, forest, game

LIMIT = 5  # reported errors
QUICK = {"chains": 16, "generations": 600, "method": "dream-zs", "quiet": True, "seed": 1}


def score(found, exact):
    return abs(found["log_z"] - exact) / found["standard_error"]


@pytest.mark.parametrize("d", [2, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", families.FAMILIES)
def test_the_papers_families(make, d):
    error, summary = families.run(make(d), d, 1, generations=150 * d + 300)
    found = summary["evidence"]
    assert found["evaluations"] <= 5000 and found["standard_error"] < 0.02 and abs(error) < 0.03
    for name in ("bridge", "geometric", "importance", "reciprocal"):
        assert score(found["estimates"][name], make(d).log_z(d)) < LIMIT, name
    assert not summary["warnings"]


def sticky_chains(rng, chains=4, length=1500, memory=0.9):
    """Of a gamma and a normal, each an autoregression behind the scenes."""
    z = rng.standard_normal((length, chains, 2))
    for t in range(1, length):
        z[t] = memory * z[t - 1] + math.sqrt(1 - memory**2) * z[t]
    return np.stack((stats.gamma.isf(stats.norm.sf(z[..., 0]), 2), z[..., 1]), axis=2).swapaxes(
        0, 1
    )


def skewed(x):
    return np.log(x[..., 0]) - x[..., 0] - x[..., 1] ** 2 / 2 - math.log(2 * math.pi) / 2 - 10_000


def coverage(seeds, name="bridge"):
    found = []
    for seed in seeds:
        x = sticky_chains(np.random.default_rng(seed))
        each = dream_mpi.evidence(
            x,
            skewed(x),
            skewed,
            bounds=[(0, np.inf), (-np.inf, np.inf)],
            vectorized=True,
            seed=seed,
            evaluations=500,
        )
        found.append(score(each["estimates"][name], -10_000))
    return np.mean(np.array(found) < 2)


def test_the_reciprocals_error_covers_92_in_100_where_the_draws_leave_out_part_of_the_mixture():
    scores, flat = [], np.zeros((4, 500))
    for seed in range(100):  # the mixture is uniform, and the posterior is 3 x^2
        x = np.random.default_rng(seed).random(flat.shape) ** (1 / 3)
        log_z, error = estimators.reciprocal(np.log(3 * x**2), flat, flat[0], flat[0] == 0)
        scores.append(abs(log_z) / error)
    assert np.mean(np.array(scores) < 2) >= 0.92


@pytest.mark.slow
def test_errors_allow_for_autocorrelation_and_this_check_can_fail(monkeypatch):
    assert coverage(range(25), "reciprocal") >= 0.8
    for module in (estimators, game):
        monkeypatch.setattr(module, "effective_size_of_mean", np.size)
    assert coverage(range(25), "reciprocal") < 0.8


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("method", ["dream-mix", "dream-zs"])  # the second does not converge here
def test_the_truth_is_within_two_errors_in_at_least_92_runs_of_100(method):
    runs = [
        families.run(families.twisted(3), 3, seed, chains=16, generations=1000, method=method)
        for seed in range(100, 200)
    ]
    scores = np.array([error / summary["evidence"]["standard_error"] for error, summary in runs])
    print(f"{np.sum(abs(scores) < 2)} of 100")
    assert np.sum(abs(scores) < 2) >= 92
    if method == "dream-mix":
        assert np.mean(scores**2) > 0.35
    else:
        assert all(summary["warnings"] for _, summary in runs)


def regression(columns, rows=40, seed=1, **more):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, 3))
    y = design @ [1, -0.7, 0] + rng.normal(size=rows)
    x, priors = (
        design[:, :columns],
        {"beta": {"size": columns, "prior": "normal", "mean": 0, "sd": 2}},
    )
    result = dream_mpi.sample(
        lambda beta: beta @ x.T,
        priors,
        vectorized=True,
        observed=y,
        likelihood={"kind": "gaussian", "sigma": 1},
        **{"evidence": {}, **QUICK, **more},
    )
    gram = np.eye(columns) + 4 * x.T @ x
    squares = y @ y - 4 * (y @ x) @ np.linalg.solve(gram, y @ x)
    return result, -(rows * math.log(2 * math.pi) + np.linalg.slogdet(gram)[1] + squares) / 2, x, y


@pytest.mark.parametrize(
    ("rows", "more"),
    [
        (40, {"evidence": {"criterion": "variance"}}),
        pytest.param(7000, {"generations": 3000}, marks=pytest.mark.slow),
        (40, {"method": "smc"}),
    ],
)
def test_a_linear_regression(rows, more):
    result, exact, *_ = regression(3, rows, **more)
    found = result.summary["evidence"]
    assert score(found, exact) < LIMIT and found["standard_error"] < 0.02
    assert all(score(estimate, exact) < LIMIT for estimate in found["estimates"].values())
    assert rows == 40 or abs(exact + 10_000) < 300


@pytest.mark.slow
def test_bounds_and_constraints_take_their_share_of_the_prior():
    parameters = {
        "v": {
            "size": 2,
            "prior": "multivariate_normal",
            "mean": 0,
            "cov": [[1, 0], [0, 1]],
            "min": 0,
        }
    }
    result = dream_mpi.sample(
        lambda x: -0.5 * x @ x,
        parameters,
        prior={"constraints": "v[0] > v[1]"},
        evidence={},
        **QUICK,
    )
    for name in ("bridge", "reciprocal"):  # an eighth of the prior is left, by symmetry
        assert score(result.summary["evidence"]["estimates"][name], math.log(0.5)) < LIMIT


def test_discrete_parameters_and_a_simplex():
    parameters = {"n": {"min": 0, "max": 9, "step": 1}, "w": {"size": 3, "prior": "simplex"}}
    result = dream_mpi.sample(
        lambda x: -x[0] / 2 + 3 * math.log(x[1]), parameters, evidence={}, **QUICK
    )
    assert (
        score(result.summary["evidence"], math.log(np.exp(-np.arange(10) / 2).mean() / 10)) < LIMIT
    )


@pytest.mark.parametrize("kernel", [pytest.param("box", marks=pytest.mark.slow), "gaussian"])
def test_abc_by_chains(kernel):
    abc = {"observed": 1.0, "epsilon": 0.5, "kernel": kernel}
    result = dream_mpi.sample(
        lambda x, rng: rng.normal(x), {"a": stats.norm()}, abc=abc, evidence={}, **QUICK
    )
    exact = (
        stats.norm.pdf(1, 0, 1.5)
        if kernel == "gaussian"
        else np.ptp(stats.norm.cdf([0.5, 1.5], 0, 2**0.5))
    )
    assert score(result.summary["evidence"], math.log(exact)) < LIMIT


def test_warnings():
    x = np.random.default_rng(1).normal(size=(4, 1000))
    apart = x + np.arange(4)[:, None]
    assert (
        "have not converged" in dream_mpi.evidence(apart, stats.norm.logpdf(apart))["warnings"][0]
    )
    # Draws that are far narrower than their density.
    found = dream_mpi.evidence(
        x, stats.norm.logpdf(x, 0, 30), stats.norm(0, 30).logpdf, vectorized=True
    )
    assert "heavy-tailed" in found["warnings"][0] and "disagree" in found["warnings"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((5, 2)), np.zeros(4)), "draws have shape"),
        ((np.arange(9.0), np.zeros(9)), "too few"),
        ((np.zeros(99), np.zeros(99)), "hardly moved"),
        ((np.arange(99.0), np.full(99, np.nan)), "must be finite"),
        ((np.arange(99.0), np.zeros(99), lambda x: 1.0), "must be the same density"),
    ],
)
def test_bad_draws(arguments, message):
    with pytest.raises(InputError, match=message):
        dream_mpi.evidence(*arguments)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"parameters": {"a": {"start": [0, 1]}}}, "parameters.a: is improper"),
        ({"observed": [1, 2], "likelihood": 31}, "informal"),
        (
            {"observed": [1, 2], "likelihood": "gaussian"},
            "sigma is integrated out under an improper prior",
        ),
        ({"bounds": "reflect"}, "distorts"),
    ],
)
def test_what_has_no_evidence_is_refused_before_sampling(more, message):
    with pytest.raises(InputError, match=message):
        dream_mpi.sample(lambda x: 1 / 0, **{"parameters": {"a": (0, 1)}, "evidence": {}} | more)


@pytest.mark.slow
@pytest.mark.mpi
def test_the_command_adds_the_stage_across_a_stop_and_on_any_ranks(project):
    stopping = (
        "import os, signal\nleft = [int(os.environ.get('CALLS', -1))]\ndef f(x):\n    "
        "left[0] -= 1\n"
    )
    project.write(
        "model.py",
        f"{stopping}    if left[0] == -1:\n        signal.raise_signal(signal.SIGUSR1)\n    "
        "return -x @ x\n",
    )
    assert "holds no checkpoint" in project.command("evidence", "run.toml", status=2).stderr
    dream_mpi.run(project.run_file, {"evidence": {}, "output": project.folder / "direct"})
    dream_mpi.run(project.run_file)
    project.command("evidence", "run.toml", ranks=3, env={"CALLS": "2000"}, status=75)
    done = project.command("evidence", "run.toml", ranks=4)
    assert int(done.stdout.split("Running ")[1].split()[0].replace(",", "")) < 5000 - 200
    assert_same_result(project.out, project.folder / "direct")
    assert "evidence" in dream_mpi.run(project.run_file).summary


@pytest.mark.slow
def test_compare(tmp_path, project):
    runs = {k: regression(k, prediction={}, output=tmp_path / f"m{k}") for k in (1, 2, 3)}
    ranking = dream_mpi.compare({str(k): run[0] for k, run in runs.items()})
    exact = np.array([run[1] for run in runs.values()])
    assert [model["name"] for model in ranking.models] == [str(k + 1) for k in np.argsort(-exact)]
    for model in ranking.models:
        _, log_z, x, y = runs[k := int(model["name"])]
        assert model["probability"] == pytest.approx(
            math.exp(log_z) / np.exp(exact).sum(), rel=0.05
        )
        assert model["log_bayes_factor"] == pytest.approx(log_z - exact.max(), abs=0.05)
        least = -2 * stats.norm.logpdf(y - x @ np.linalg.lstsq(x, y)[0]).sum()
        assert model["aic"] == pytest.approx(least + 2 * k, abs=0.3)
        assert model["aicc"] - model["aic"] == pytest.approx(2 * k * (k + 1) / (39 - k))
        assert model["bic"] - model["aic"] == pytest.approx(k * (math.log(40) - 2))
        assert model["dic"] == pytest.approx(least + 2 * k, abs=1.5)
        precision = np.linalg.inv(np.eye(40) + 4 * x @ x.T)
        each = stats.norm.logpdf(precision @ y / np.diag(precision), 0, np.diag(precision) ** -0.5)
        assert model["loo"] == pytest.approx(each.sum(), abs=0.8)
    printed = json.loads(
        project.command("compare", *(tmp_path / f"m{k}" for k in runs), "--json").stdout
    )
    assert [model["log_z"] for model in printed["models"]] == [
        model["log_z"] for model in ranking.models
    ]
    with pytest.raises(InputError, match="fitted to different data"):
        dream_mpi.compare([runs[1][0], regression(1, seed=2)[0]])


def test_compare_warns_of_what_cannot_be_compared():
    def abc(**more):
        table = {"observed": [0.0, 1.0], "epsilon": 0.5} | more
        return dream_mpi.sample(
            lambda x, rng: rng.normal(x, 1, 2),
            {"a": (-3, 3)},
            abc=table,
            method="abc-rejection",
            samples=100,
            quiet=True,
        )

    assert "not comparable" in str(dream_mpi.compare([abc(), abc(summary="mean")]))
    assert "not comparable" not in str(dream_mpi.compare([abc(), abc()]))
    plain = dream_mpi.sample(
        lambda x: np.repeat(x, 2),
        {"a": (-3, 3)},
        observed=[0.0, 1.0],
        likelihood="gaussian",
        **QUICK,
    )
    assert "lacks its constants" in str(dream_mpi.compare([plain]))


@pytest.mark.slow
def test_the_forests_probability_and_errors_are_those_of_two_normals():
    rng = np.random.default_rng(1)
    tables = {str(mean): rng.normal(mean, 1, (1500, 1)) for mean in (0, 2)}
    found = forest.choose_model(tables, np.array([2.0]), "prior predictive")
    assert found["chosen"] == "2" and found["probability"] == pytest.approx(
        1 / (1 + math.exp(-2)), abs=0.15
    )
    wrong = 1 - np.trace(found["confusion"]) / 3000
    assert stats.norm.sf(1) - 0.03 < wrong < stats.norm.sf(1) + 0.06


@pytest.mark.long
def test_the_forest_and_loo_prefer_ma2_on_its_own_data(tmp_path):
    def runs(name, settings):
        files = {model: EXAMPLES / f"model_choice/{model}.toml" for model in ("ma1", "ma2")}
        return {
            m: dream_mpi.run(file, settings | {"output": tmp_path / name / m}, quiet=True)
            for m, file in files.items()
        }

    table = {
        "sampler": {"method": "abc-rejection", "samples": 100, "budget": 5000},
        "abc.keep_table": True,
    }
    for kind, settings in (("prior", table), ("posterior", {})):
        ranking = dream_mpi.compare(runs(kind, settings), forest=kind)
        print(ranking)
        assert ranking.forest["chosen"] == "ma2" and ranking.forest["probability"] > 0.6
    assert ranking.models[0]["name"] == "ma2" and ranking.models[1]["loo_difference"] < -1


def with_own_prior(**tables):
    """A standard normal prior of the user's own, and one observation of 1 with an sd of 1."""
    prior = {"python": lambda x: -0.5 * x[0] ** 2 - 0.5 * math.log(2 * math.pi)}
    tables = {"likelihood": {"kind": "gaussian", "sigma": 1}} | tables
    parameters = {"a": {"start": [-2, 2]}} | tables.pop("parameters", {})
    return dream_mpi.sample(
        lambda x: x[:1], parameters, observed=[1.0], prior=prior, evidence={}, **tables, **QUICK
    )


CUT_PAIR = {
    "size": 2,
    "prior": "multivariate_normal",
    "mean": [0, 0],
    "cov": [[1, 0.5], [0.5, 1]],
    "min": 0,
}


@pytest.mark.parametrize(
    "more", [{}, {"a": (-9, 9)}, {"v": CUT_PAIR}], ids=["free", "bounded", "cut"]
)
def test_a_prior_of_the_users_own_needs_no_draws(more):
    result = with_own_prior(parameters=more)
    assert score(result.summary["evidence"], stats.norm.logpdf(1, 0, math.sqrt(2))) < LIMIT
    assert "the evidence takes prior.python to be normalised." in result.summary["warnings"]
    assert ("integrate to 1 within the bounds" in str(result)) == bool(more)


def test_a_prior_of_the_users_own_does_not_cover_an_improper_sigma():
    with pytest.raises(InputError, match=r"likelihood\.sigma: is improper"):
        with_own_prior(likelihood={"kind": "gaussian", "sigma": {"min": 0.1, "start": [1, 2]}})


def test_the_command_warns_that_figures_need_a_report(tmp_path, capsys):
    regression(1, output=tmp_path, evidence=None)
    assert main(["compare", str(tmp_path), "--figures", "png"]) == 0
    assert "Add --report" in capsys.readouterr().err
