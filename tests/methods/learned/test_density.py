"""The parts of the learned density, against calculus and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dream_mpi.methods.abc.networks.layers import new_layers
from dream_mpi.methods.learned.density import training
from dream_mpi.methods.learned.density.mixture import TAIL_SHARE, Mixture
from dream_mpi.methods.learned.density.targets import Targets
from dream_mpi.methods.learned.features import Features
from dream_mpi.methods.learned.reduction import Reduction
from dream_mpi.methods.learned.simulations import SimulatedPoints


def test_the_gradients_are_those_of_the_loss():
    rng, mixture = np.random.default_rng(0), Mixture(3, 4)
    layers = new_layers(2, np.zeros(mixture.outputs + 1), rng)
    weights = [own + rng.normal(0, 0.02, own.shape) for own in (*layers, mixture.first_shears())]
    batch = rng.normal(size=(2, 30)), rng.random(30) < 0.8, rng.standard_t(2, (3, 30))
    for number, gradient in enumerate(training._gradients(weights, mixture, *batch)):
        step, losses = 1e-6 * rng.normal(size=gradient.shape), []
        for sign in (1, -1):
            moved = [own + sign * step if n == number else own for n, own in enumerate(weights)]
            losses.append(training._loss(moved, mixture, *batch))
        assert (losses[0] - losses[1]) / 2 == pytest.approx((gradient * step).sum(), rel=1e-4)


def test_the_density_integrates_to_one():
    rng, mixture, axis = np.random.default_rng(1), Mixture(2, 3), np.linspace(-25, 25, 500)
    grid = np.reshape(np.meshgrid(axis, axis), (2, -1))
    outputs = np.repeat(rng.normal(0, 0.4, (mixture.outputs, 1)), grid.shape[1], axis=1)
    shape = mixture.shape(outputs, rng.normal(0, 0.5, (6, 2)))
    total = np.exp(mixture.terms(shape, grid).log_density).sum() * (axis[1] - axis[0]) ** 2
    assert total == pytest.approx(1 + TAIL_SHARE, abs=1e-5)


def test_counts_and_a_point_mass_become_normal_scores_in_their_order():
    rng = np.random.default_rng(2)
    values = np.column_stack((rng.poisson(0.7, 4000), rng.normal(size=4000).clip(0)))
    targets = Targets(values, np.ones(4000, bool), values[0])
    scores = targets.within(targets.ranges(values), rng.random(values.shape))
    for own, column in zip(scores, values.T, strict=True):
        assert stats.kstest(own, "norm").pvalue > 1e-3
        assert (np.diff(column[np.argsort(own)]) >= 0).all()


@given(st.integers(25, 700), st.integers(1, 3), st.integers(1, 9))
def test_features_have_the_same_bits_in_any_group_of_rows(rows, series, cut):
    outputs = np.random.default_rng(rows).lognormal(size=(10, rows * series))
    outputs[3, -1] = np.inf
    features = Features([str(n) for n in range(rows * series)], (rows, series), 2)
    whole = features(outputs)
    assert whole.shape == (10, len(features.labels)) and len(features.labels) < 330
    assert np.isnan(whole).all(axis=1).tolist() == [n == 3 for n in range(10)]
    np.testing.assert_array_equal(whole, np.vstack([features(p) for p in np.split(outputs, [cut])]))


def test_a_regression_seems_no_better_on_its_own_rows_than_on_new_ones():
    rng = np.random.default_rng(3)
    points = rng.normal(size=(4400, 1))
    features = 0.1 * points + rng.normal(size=(4400, 200))
    reduce = Reduction(
        SimulatedPoints(points[:400], features[:400], np.ones(400, bool)),
        points[:400],
        np.ones(200, bool),
        rng,
    )
    own = np.corrcoef(reduce.simulations.summaries[:, 0], points[:400, 0])[0, 1]
    new = np.corrcoef(reduce(features[400:])[:, 0], points[400:, 0])[0, 1]
    assert new > 0.7 and abs(own - new) < 3.5 * (1 - new**2) / 400**0.5


def test_values_add_no_noise_to_a_feature_that_says_it_all():
    rng = np.random.default_rng(5)
    points = rng.normal(size=(1000, 1))
    values = points + rng.normal(size=(1000, 200))
    features = np.column_stack((values, values.mean(axis=1)))
    simulations = SimulatedPoints(points, features, np.ones(1000, bool))
    found = Reduction(simulations, points, np.arange(201) == 200, rng).simulations.summaries[:, 0]
    loss = 1 - np.corrcoef(found, features[:, -1])[0, 1] ** 2
    assert loss < 0.05 / 200  # of the posterior's variance, which is 1 / 200


def test_two_regressions_do_not_give_away_the_parameters_by_their_difference():
    rng = np.random.default_rng(6)
    points = rng.normal(size=(2000, 1))
    features = points + rng.normal(size=(2000, 1))
    simulations = SimulatedPoints(points, features, np.arange(2000) < 1000)
    found = Reduction(simulations, points, np.ones(1, bool), rng).simulations.summaries
    misses = [
        np.linalg.lstsq(np.c_[x, np.ones(2000)][:1000], points[:1000])[1] for x in (features, found)
    ]
    assert misses[1] > 0.97 * misses[0]


def test_a_parameter_whose_sign_is_lost_is_summarised_by_its_square():
    rng = np.random.default_rng(4)
    points = rng.normal(size=(1000, 1))
    features = points**2 + rng.normal(size=(1000, 40))
    found = Reduction(
        SimulatedPoints(points, features, np.ones(1000, bool)), points, np.ones(40, bool), rng
    )
    assert np.corrcoef(found.simulations.summaries[:, 1], points[:, 0] ** 2)[0, 1] > 0.95
