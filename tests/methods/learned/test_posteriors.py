"""Learned posteriors against exact ones, and verdicts on fits and data that are wrong."""

import numpy as np
import pytest
from scipy import stats

import dream_mpi
from dream_mpi.methods.learned.density import ensemble
from dream_mpi.methods.learned.density.mixture import Mixture
from dream_mpi.methods.learned.verdict import MOST_DISAGREEMENT

slow, long = pytest.mark.slow, pytest.mark.long
BOX = {"x": {"size": 2, "min": -5, "max": 5}}
# In probability. The draws alone give 0.045 once in a thousand times, and the fit adds its share.
LARGEST_GAP = 0.08


def sample(model, parameters, observed, budget=3000, **more):
    settings = {"method": "learned-likelihood", "vectorized": True, "seed": 1, "quiet": True} | more
    abc = {"observed": list(map(float, observed))}
    return dream_mpi.sample(model, parameters, abc=abc, budget=budget, **settings)


def gap(draws, grid, density):
    """The largest difference from the distribution function that has this density on a grid."""
    found = np.searchsorted(np.sort(draws.ravel()), grid, "right") / draws.size
    return np.abs(found - np.cumsum(density) / density.sum()).max()


def shifted(x, rng):
    return x + rng.normal(0, 0.5, x.shape)


def test_a_normal_posterior_at_a_bound():
    result, grid = sample(shifted, BOX, [1, 4.8], 1200), np.linspace(-5, 5, 2000)
    assert result.converged, result.summary["verdict"]
    for draws, observed in zip(result.posterior["x"][0].T, (1, 4.8), strict=True):
        assert gap(draws, grid, stats.norm.pdf(grid, observed, 0.5)) < LARGEST_GAP


@slow
def test_two_modes_get_the_weights_of_their_prior():
    prior = {"x": {"prior": "normal", "mean": 0.5, "sd": 1.5}}
    result, grid = sample(lambda x, rng: shifted(x * x, rng), prior, [4]), np.linspace(-4, 4, 4000)
    density = stats.norm.pdf(grid, 0.5, 1.5) * stats.norm.pdf(4, grid**2, 0.5)
    assert result.converged and gap(result.posterior["x"], grid, density) < LARGEST_GAP


@slow
def test_counts_beside_constant_and_repeated_summaries():
    def model(x, rng):
        counts = rng.poisson(x * [1, 0.1, 3])
        return np.column_stack((counts, np.full(len(x), 7), counts[:, 0]))

    result = sample(model, {"x": {"prior": "loguniform", "min": 0.01, "max": 100}}, [2, 0, 4, 7, 2])
    grid = np.linspace(0.01, 10, 4000)
    assert result.converged and result.summary["learned"]["summaries"] == 4
    assert gap(result.posterior["x"], grid, stats.gamma.pdf(grid, 6, scale=1 / 4.1)) < LARGEST_GAP


@slow
def test_the_chance_of_a_failure_is_part_of_the_likelihood():
    def model(x, rng):
        return np.where(
            rng.random(x.shape) < stats.norm.cdf(2 * x), x + rng.normal(size=x.shape), np.nan
        )

    result, grid = sample(model, {"x": (-5, 5)}, [0]), np.linspace(-5, 5, 2000)
    density = stats.norm.pdf(grid) * stats.norm.cdf(2 * grid)
    assert result.converged and gap(result.posterior["x"], grid, density) < LARGEST_GAP


@long
def test_discrete_periodic_and_constrained_parameters():
    def model(x, rng):
        angle, level, size = x.T
        return shifted(np.column_stack((np.cos(angle), np.sin(angle), level % 3, size)), rng)

    parameters = {
        "angle": {"min": 0, "max": 2 * np.pi, "periodic": True},
        "level": {"min": 0, "max": 4, "step": 1},
        "size": {"min": -3, "max": 3},
    }
    result = sample(model, parameters, [1, 0, 1.2, 0], 6000, prior={"constraints": ["size > 0"]})
    angles, levels, sizes = np.linspace(0, 2 * np.pi, 999), np.arange(5), np.linspace(0, 3, 999)
    exact = {
        "angle": (angles, np.exp(4 * np.cos(angles))),
        "level": (levels, stats.norm.pdf(1.2, levels % 3, 0.5)),
        "size": (sizes, stats.norm.pdf(sizes, 0, 0.5)),
    }
    assert result.converged
    assert max(gap(result.posterior[name], *own) for name, own in exact.items()) < LARGEST_GAP


@long
def test_a_long_output_is_reduced_and_keeps_what_it_knows():
    def model(x, rng):
        return rng.normal(x[:, :1], x[:, 1:], (len(x), 400))

    observed = np.random.default_rng(5).normal(1, 2, 400)
    result = sample(model, {"mean": (-10, 10), "sd": (0.1, 10)}, observed, 6000)
    mean, squares = observed.mean(), 400 * observed.var()
    means, sds = mean + np.linspace(-1, 1, 2000), np.linspace(1.5, 2.5, 2000)
    of_mean = stats.t.pdf(means, 398, mean, (squares / 400 / 398) ** 0.5)
    of_sd = np.exp(-399 * np.log(sds / 2) - squares / 2 / sds**2)
    assert result.converged and result.summary["learned"]["summaries"] <= 6
    assert gap(result.posterior["mean"], means, of_mean) < LARGEST_GAP
    assert gap(result.posterior["sd"], sds, of_sd) < LARGEST_GAP


def twice(x, rng):
    return shifted(np.hstack((x, x)), rng)


@pytest.mark.parametrize(
    ("model", "observed", "words"),
    [
        pytest.param(twice, [2, 0, -2, 0], "look like none of the", id="at odds"),
        pytest.param(shifted, [9, 0], "value[0] is ", id="out of reach", marks=slow),
        pytest.param(
            lambda x, rng: shifted(x, rng).round(), [1, 0.5], "never gives", id="half", marks=slow
        ),
        pytest.param(
            lambda x, rng: shifted(x, rng) * [1, 0],
            [1, 1],
            "never gives",
            id="constant",
            marks=long,
        ),
        pytest.param(
            lambda x, rng: rng.normal(x[:, :1], 1, (len(x), 200)),
            np.sort(np.random.default_rng(6).normal(size=200)),
            "look like none of the",
            id="a trend that the regression drops",
            marks=slow,
        ),
    ],
)
def test_data_that_the_model_cannot_produce_never_converge(model, observed, words):
    result = sample(model, BOX, observed, 1200)
    assert not result.converged and words in result.summary["verdict"]


@long
def test_impossible_data_do_not_hide_among_the_draws_from_a_wide_prior():
    def model(x, rng):
        noise = rng.normal(size=len(x))
        return np.column_stack((shifted(x, rng), noise, rng.normal(noise, 0.05)))

    result = sample(model, {"x": {"size": 2, "min": -200, "max": 200}}, [1, 0, 0.25, -0.25], 6000)
    assert not result.converged and "look like none of the" in result.summary["verdict"]


@slow
@pytest.mark.parametrize("factor", [0.6, 1.8])
def test_a_density_of_the_wrong_width_fails_the_coverage(monkeypatch, factor):
    shape = Mixture.shape

    def wrong(self, outputs, shears):
        found = shape(self, outputs, shears)
        return found._replace(factors=found.factors / factor)

    def train(*arguments, train=ensemble.train):
        monkeypatch.setattr(Mixture, "shape", shape)
        member = train(*arguments)
        monkeypatch.setattr(Mixture, "shape", wrong)
        return member

    monkeypatch.setattr(ensemble, "train", train)
    result = sample(shifted, BOX, [1, 0], 4000)
    assert not result.converged and "% intervals of " in result.summary["verdict"]


@slow
def test_fits_that_differ_fail_the_agreement(monkeypatch):
    def train(examples, mixture, steps, rng, train=ensemble.train):
        member = train(examples, mixture, steps, rng)
        member.layers[-1][0, -1] += rng.choice([-0.5, 0.5])
        return member

    monkeypatch.setattr(ensemble, "train", train)
    summary = sample(shifted, BOX, [1, 0], 1200).summary
    gaps = summary["learned"]["disagreement"]
    assert gaps["x[1]"] < MOST_DISAGREEMENT < gaps["x[0]"]
    assert not summary["converged"] and "fits differ on x[0]" in summary["verdict"]
