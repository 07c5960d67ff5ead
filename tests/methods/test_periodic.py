"""Every method moves across the seam of a periodic parameter, and reports one mode there."""

import math

import numpy as np
import pytest
from driving import assert_any_order_gives_the_same, make_problem, make_sampler
from scipy import integrate, special, stats
from support import assert_same_result

import dream_mpi
from dream_mpi import InputError

TURN = 2 * math.pi
CIRCLE = {"min": 0, "max": TURN, "periodic": True}
PARAMETERS = {"a": CIRCLE, "b": {"min": 0, "max": 360, "periodic": True}}
slow = pytest.mark.slow


def circular_sd(*kappas):
    return math.sqrt(-2 * sum(math.log(special.i1e(k) / special.i0e(k)) for k in kappas))


def across_both_seams(x):
    return 100 * (np.cos(x[:, 0] - 0.05) - 1) + 400 * (np.cos(np.radians(x[:, 1]) - x[:, 0]) - 1)


def assert_estimates(found, mean, sd, period=TURN):
    gap = (found["mean"] - mean + period / 2) % period - period / 2
    assert abs(gap) < 4.5 * found["mcse_mean"] < sd
    assert abs(found["sd"] / sd - 1) < 4.5 / math.sqrt(min(found["ess_bulk"], found["ess_tail"]))


@pytest.mark.parametrize(
    "method",
    [
        "dream-mix",
        "smc",
        *(pytest.param(m, marks=slow) for m in ("dream-zs", "mt-dream-zs", "dream", "de-mc")),
        *(pytest.param(m, marks=slow) for m in ("am", "rwm", "emulator")),
    ],
)
def test_a_peak_across_the_seams(method):
    length = {"generations": 20_000} if method == "rwm" else {}
    given = {"vectorized": True, "evidence": {}, "seed": 11, "quiet": True}
    result = dream_mpi.sample(across_both_seams, PARAMETERS, method=method, **given, **length)
    summary = result.summary
    assert result.converged and summary["periodic"] == {"a": [0, TURN], "b": [0, 360]}
    assert_estimates(summary["parameters"]["a"], 0.05, circular_sd(100))
    assert_estimates(summary["parameters"]["b"], 2.865, math.degrees(circular_sd(100, 400)), 360)
    assert (
        0 <= result.posterior["a"].min() < 0.01
        and TURN - 0.01 < result.posterior["a"].max() <= TURN
    )
    log_z = math.log(special.i0e(100) * special.i0e(400))
    assert abs(summary["evidence"]["log_z"] - log_z) < 4.5 * summary["evidence"]["standard_error"]
    if "modes" in summary:
        [mode] = summary["modes"]["found"]
        assert abs(mode["mean"]["a"] - 0.05) < 0.02
    assert len(summary.get("emulator", {}).get("basins", [1])) == 1


@slow
@pytest.mark.parametrize("method", ["dream-mix", "smc", "emulator"])
def test_two_modes_of_which_one_lies_on_the_seam(method):
    def two(x):
        return np.logaddexp(60 * np.cos(x[:, 0]), 60 * np.cos(x[:, 0] - 3) + math.log(3))

    result = dream_mpi.sample(
        two, {"a": CIRCLE}, vectorized=True, method=method, seed=3, quiet=True
    )
    error = math.sqrt(3 / 16 / min(result.summary["parameters"]["a"]["ess_bulk"], 1000))
    assert result.converged and abs(np.mean(np.cos(result.posterior["a"]) > 0) - 0.25) < 4.5 * error


def bearing(x, rng):
    angles = x + 0.15 * rng.standard_normal(x.shape)
    return np.column_stack((np.cos(angles), np.sin(angles)))


@pytest.mark.parametrize(
    ("method", "adjust"),
    [("abc-pmc", False), ("abc-rejection", True), pytest.param("dream-abc", False, marks=slow)],
)
def test_abc(method, adjust):
    abc = {"observed": [1, 0], "epsilon": 0.1, "distance": "euclidean", "adjust": adjust}
    given = {"vectorized": True, "seed": 2, "quiet": True}
    given |= {"until": {}, "warmup": 2000} if method == "dream-abc" else {}
    result = dream_mpi.sample(bearing, {"a": CIRCLE}, abc=abc, method=method, **given)
    assert result.converged, result.summary["verdict"]
    assert_estimates(
        result.summary["parameters"]["a"], 0, math.sqrt(0.15**2 + 0.01 / 3 * (not adjust))
    )


@slow
@pytest.mark.parametrize("density", ["mixture", "gaussian"])
def test_piecewise_abc(density):
    def count(x, state, dt, rng):
        return rng.poisson(
            np.exp(1 + np.cos(x[:, 0]) * 0.2 + np.sin(x[:, 0]) * np.array([1, 0])[:, None])
        ).T

    observed = count(np.full((25, 1), 0.05), None, 1, np.random.default_rng(1))
    grid = np.linspace(-math.pi, math.pi, 2001)[:-1]
    rates = np.exp(1 + np.cos(grid) * 0.2 + np.sin(grid) * np.array([1, 0])[:, None])
    logs = stats.poisson.logpmf(observed[..., None], rates).sum(axis=(0, 1))
    weights = special.softmax(logs + 2 * np.cos(grid))
    moment = weights @ np.exp(1j * grid)
    prior = {"prior": "vonmises", "kappa": 2, "min": 0, "max": TURN}
    given = {"method": "pw-abc", "iid": True, "density": density, "seed": 1, "quiet": True}
    result = dream_mpi.sample(count, {"a": prior}, observed=observed, vectorized=True, **given)
    found, sd = result.summary["parameters"]["a"], math.sqrt(-2 * math.log(abs(moment)))
    gap = (found["mean"] - np.angle(moment) + math.pi) % TURN - math.pi
    bias = 0.1 * sd * (density == "gaussian")  # which takes each broad factor for a normal
    assert abs(gap) < 4.5 * found["mcse_mean"] < sd
    assert abs(found["sd"] - sd) < 4.5 * found["mcse_sd"] + bias
    assert (
        0.05 < np.mean(result.posterior["a"] > math.pi) < 0.95 and result.posterior["a"].min() >= 0
    )


@pytest.mark.parametrize("method", ["dream-zs", pytest.param("emulator", marks=slow)])
def test_a_day_of_the_year(method):
    def season(x):
        assert (x % 1 == 0).all() and x.min() >= 0 and x.max() < 365
        return 2000 * np.cos(TURN * (x[:, 0] - 1) / 365)

    day = {"min": 0, "max": 365, "step": 1, "periodic": True}
    result = dream_mpi.sample(
        season, {"day": day}, vectorized=True, method=method, seed=1, quiet=True
    )
    assert result.converged and not result.summary["failures"]
    assert_estimates(result.summary["parameters"]["day"], 1, circular_sd(2000) * 365 / TURN, 365)


@pytest.mark.parametrize(
    ("table", "ends"),
    [
        ({"prior": "vonmises", "kappa": 1}, (-math.pi, math.pi)),
        ({"prior": "vonmises", "kappa": 1, "loc": 1, "scale": 2}, (1 - TURN, 1 + TURN)),
        ({"prior": "vonmises", "kappa": 1, "min": 0}, (0, TURN)),
        ({"prior": "vonmises", "kappa": 80, "min": 0, "max": 6.2832}, (0, 6.2832)),
        ({"prior": "vonmises", "kappa": 3, "loc": 350, **PARAMETERS["b"]}, (0, 360)),
        ({"prior": "wrapcauchy", "c": 0.5}, (0, TURN)),
    ],
)
def test_a_circular_prior_is_one_period(table, ends):
    prior = make_problem({"a": table}).prior()
    assert prior.circles.ends(["a"]) == {"a": pytest.approx(ends)}
    grid = np.linspace(*ends, 20_001)
    density = np.exp(prior.log_density(grid[:, None]))
    masses = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert masses[-1] == pytest.approx(1, abs=2e-4)
    draws = prior.draw(np.random.default_rng(0), 3000)[:, 0]
    assert stats.kstest(np.interp(draws, grid, masses), "uniform").pvalue > 1e-3
    if "loc" in table:
        assert grid[density.argmax()] == pytest.approx(table["loc"], abs=0.02)


@pytest.mark.parametrize("more", [{"min": -1, "max": 1}, {"periodic": False}])
def test_a_von_mises_prior_need_not_be_periodic(more):
    prior = make_problem({"a": {"prior": "vonmises", "kappa": 1, **more}}).prior()
    assert np.isfinite(prior.bounds).all() and not len(prior.circles.columns)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"periodic": True, "min": 0}, "needs min and max"),
        (CIRCLE | {"periodic": "yes"}, "true or false"),
        (CIRCLE | {"step": 1}, "must divide the period"),
        (CIRCLE | {"prior": "beta", "a": 2, "b": 2}, "reaches from min to max"),
    ],
)
def test_what_is_no_circle_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        make_problem({"a": table}).prior()


@pytest.mark.parametrize(
    "keys", [{"method": "dream-mix", "generations": 120}, {"method": "smc", "samples": 200}]
)
def test_any_order_of_arrival_and_any_restart_give_the_same(keys):
    assert_any_order_gives_the_same(lambda: make_sampler(PARAMETERS, **keys), across_both_seams, 1)


@slow
def test_the_emulator_resumes_after_it_has_moved_a_seam(tmp_path):
    def run(name, **keys):
        given = {"vectorized": True, "seed": 1, "quiet": True, "output": tmp_path / name}
        return dream_mpi.sample(
            across_both_seams, PARAMETERS, method="emulator", batch=60, **given, **keys
        )

    for budget in (180, 300, 420):
        assert not run("parts", budget=budget).converged
    assert run("parts").converged and run("whole").converged
    assert_same_result(tmp_path / "parts", tmp_path / "whole")


def test_until_the_diagnosis_and_the_figures_are_circular(tmp_path):
    given = {"vectorized": True, "seed": 1, "quiet": True, "output": tmp_path, "warmup": 500}
    result = dream_mpi.sample(across_both_seams, PARAMETERS, method="dream-zs", until={}, **given)
    assert result.converged and result.summary["generations"] < 5000
    assert "estimates of a, b are circular" in str(result)
    assert result.diagnose()["a"]["autocorrelation"][:, 1].min() > 0.5
    low, high = dream_mpi.figures(result, "marginals")["marginals"].axes[0].get_xlim()
    assert -1 < low < 0 < high < 1
