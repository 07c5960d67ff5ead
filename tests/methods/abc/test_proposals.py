"""PMC drops some proposals unsimulated, and must give the same posterior for all that."""

import math
import signal

import numpy as np
import pytest
from driving import make_problem
from scipy import stats

import dream_mpi
from dream_mpi.methods.abc import pmc, screen
from dream_mpi.methods.abc.importance import Importance

LIMIT = 5  # standard errors
NORMAL = {"prior": "normal", "mean": 0, "sd": 1}


def sample(function, parameters, abc, seed=1, **more):
    settings = {"method": "abc-pmc", "vectorized": True, "seed": seed, "quiet": True} | more
    return dream_mpi.sample(function, parameters, abc=abc, **settings)


def error(result, function, mean, sd):
    """The error of a weighted mean over the particles, in standard errors."""
    weights, values = result.particles["weight"], function(result.particles["point"])
    return abs(weights @ values - mean) / sd / math.sqrt(weights @ weights)


def noisy(x, rng):
    return x + rng.standard_normal(x.shape)


WIDE = noisy, {"x": NORMAL | {"size": 10}}, {"observed": [1.0] * 10, "kernel": "gaussian"}


@pytest.mark.slow
def test_ten_dimensions_keep_their_effective_size_and_their_posterior():
    result = sample(*WIDE[:2], WIDE[2] | {"epsilon": 1})
    share = 1 / 3  # of the observed in the mean, and one less the variance

    def standard(x):
        return (x - share) / math.sqrt(1 - share)

    assert result.summary["abc"]["ess"] > 300 and result.converged
    assert error(result, lambda x: standard(x).sum(axis=1), 0, math.sqrt(10)) < LIMIT
    assert error(result, lambda x: np.square(standard(x)).sum(axis=1), 10, math.sqrt(20)) < LIMIT


def test_the_density_of_a_proposal_allows_for_the_draws_that_it_drops():
    rng, count, target = np.random.default_rng(0), 40_000, stats.norm(0.3, 0.2)
    prior = make_problem({"x": NORMAL | {"size": 20}}).prior()
    proposal = Importance(target.rvs((1000, 20), rng), np.ones(1000), prior, may_drop=True)
    points = proposal.draw(rng, count)
    kept = points[proposal.keeps(rng, points)]
    weights = np.exp(target.logpdf(kept).sum(axis=1) - proposal.log_density(kept))
    assert len(kept) < 0.8 * count
    assert abs(weights.sum() - count) < LIMIT * math.sqrt(weights @ weights)


def test_a_stage_from_before_proposals_were_dropped_ends_as_it_began(monkeypatch, tmp_path):
    def model(x, rng):
        calls.append(len(x))
        if len(calls) == stop:
            signal.raise_signal(signal.SIGUSR1)
        return noisy(x, rng)

    def run(folder):
        abc = WIDE[2] | {"schedule": [3, 2, 1.5, 1.2, 1]}
        own = {"samples": 300, "model": {"block": 64}, "output": tmp_path / folder}
        return sample(model, WIDE[1], abc, **own)

    calls, stop, state = [], 0, pmc.PMC.state
    with monkeypatch.context() as patch:
        patch.setattr(pmc.PMC._begin_stage, "__defaults__", (0,))
        patch.setattr(
            pmc.PMC,
            "state",
            lambda self: {k: v for k, v in state(self).items() if k != "may_drop"},
        )
        whole = run("whole")
        calls, stop = [], len(calls) - 10
        assert run("cut").status == "stopped"
    stop = 0
    for name in ("point", "weight"):
        assert np.array_equal(run("cut").particles[name], whole.particles[name])
    assert not np.array_equal(run("new").particles["point"], whole.particles["point"])


def radius(x, rng):
    return np.column_stack((np.linalg.norm(x, axis=1), np.full(len(x), 7)))


@pytest.mark.slow
def test_a_screen_finds_a_thin_shell_with_a_fraction_of_the_simulations():
    prior = {"x": NORMAL | {"size": 5, "mean": [0.5, 0, 0, 0, 0]}}
    abc = {"observed": [2, 7], "epsilon": 0.005, "quantile": 0.25}
    plain, screened = (sample(radius, prior, abc, screen=own) for own in (False, True))
    assert screened.converged
    assert screened.summary["evaluations"] < plain.summary["evaluations"] / 4
    first = np.linspace(-2, 2, 2001)
    density = np.exp(first / 2) * (4 - first**2)  # of the first coordinate, on the sphere
    for power in (1, 2):
        mean = np.average(first**power, weights=density)
        sd = math.sqrt(np.average((first**power - mean) ** 2, weights=density))
        assert error(screened, lambda x, p=power: x[:, 0] ** p, mean, sd) < LIMIT


def test_a_screen_that_is_wrong_leaves_the_posterior_right(monkeypatch):
    monkeypatch.setattr(screen.Screen, "fit", lambda *_: None)
    monkeypatch.setattr(screen.Screen, "chances", lambda _, x: np.where(x[:, 0] > 1, 0.2, 1))
    abc = {"observed": [2.0], "kernel": "gaussian", "epsilon": 0.05}
    result = sample(noisy, {"x": NORMAL}, abc, screen=True, samples=2000)
    assert np.mean(result.particles["point"] > 1) < 0.4
    assert error(result, lambda x: x[:, 0] > 2 / (2 + 0.05**2), 0.5, 0.5) < LIMIT


@pytest.mark.slow
def test_a_screen_takes_noise_counts_failures_and_discrete_parameters():
    def successes(x, rng):
        return np.where(x[:, 1] > 0.8, np.nan, rng.binomial(x[:, 0].astype(int), x[:, 1]))

    parameters = {"n": {"min": 1, "max": 30, "step": 1}, "p": (0, 1)}
    result = sample(successes, parameters, {"observed": 6, "epsilon": 0}, screen=True)
    n, p = np.meshgrid(np.arange(1, 31), (np.arange(800) + 0.5) / 1000)
    weights = stats.binom.pmf(6, n, p)
    for column, values in enumerate((n, p)):
        mean = np.average(values, weights=weights)
        sd = math.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert error(result, lambda x, j=column: x[:, j], mean, sd) < LIMIT


def test_the_remembered_simulations_do_not_depend_on_how_they_arrive(monkeypatch):
    monkeypatch.setattr(screen, "NEAREST", 20)
    monkeypatch.setattr(screen, "LATEST", 30)
    rng, states = np.random.default_rng(1), []
    distances, points = rng.integers(50, size=500).astype(float), rng.random((500, 1))
    prior = type("Prior", (), {"marginals": [None]})
    for size in (500, 1, 7, 64):
        own = screen.Screen(prior, np.zeros(1))
        for first in range(0, 500, size):
            part = slice(first, first + size)
            own.add(first, distances[part], points[part], points[part])
        states.append(own.state()["own"])
    assert 40 < len(states[0]) <= 50 and all(np.array_equal(own, states[0]) for own in states)


def test_a_screen_refuses_too_many_summaries():
    with pytest.raises(dream_mpi.InputError, match="screen: takes up to 64 summaries, not 65"):
        sample(noisy, {"x": NORMAL}, {"observed": [0] * 65, "epsilon": 1}, screen=True)
