"""Fitting the proposal. A poor fit cannot make a chain wrong, only slow; these guard the speed."""

import numpy as np
import pytest
from scipy import stats

from dream_mpi.stats.mixtures.coordinates import Coordinates, bent, unbounded, warped
from dream_mpi.stats.mixtures.covariance import cross_validated
from dream_mpi.stats.mixtures.flow import TERMS, Flow
from dream_mpi.stats.mixtures.from_values import refitted
from dream_mpi.stats.mixtures.packed import FencedMixture, Proposal
from dream_mpi.stats.mixtures.proposal import Draws, fit_proposal
from dream_mpi.stats.mixtures.regression import FlowStudent, Values, refit
from dream_mpi.stats.mixtures.student import MixtureSearch

N = 3000


def open_space(d):
    return np.tile([-np.inf, np.inf], (d, 1))


def search(y):
    found = MixtureSearch(y, len(y), 32)
    while not found.ended:
        found.grow()
    return found.best.mixture


def test_the_jacobian_is_that_of_the_map():
    axes = np.array(
        [
            [0, 5, 0.2, 1.5, 0.4, 0.7],
            [1, np.inf, 0, 2, 0, 1],
            [-np.inf, 4, 1, 0.5, -0.3, 1],
            [-np.inf, np.inf, 3, 2, 0, 0.5],
        ]
    )
    coordinates = Coordinates(axes, np.array([[0.3, 1, 1, 0, 0, 0.2, -0.2, 0.5, 0]]))
    for x in np.random.default_rng(0).uniform(1.5, 3.5, (10, 4)):
        slopes = (
            coordinates(x + 1e-6 * np.eye(4))[0] - coordinates(x - 1e-6 * np.eye(4))[0]
        ) / 2e-6
        assert coordinates(x[None])[1][0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)


def test_bic_finds_one_normal_and_three_modes_that_differ_in_one_dimension():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((N, 6))
    assert len(search(y).weights) == 1
    y[:, 3] += rng.choice([-12, 0, 12], N, p=[0.2, 0.3, 0.5])
    mixture = search(y)
    assert mixture.weights[mixture.means[:, 3].argsort()] == pytest.approx(
        [0.2, 0.3, 0.5], abs=0.05
    )


def test_heavy_tails_get_few_degrees_of_freedom():
    assert search(stats.multivariate_t(np.zeros(5), df=3).rvs(N, random_state=1)).freedom == 3


def test_coordinates_make_a_skewed_axis_and_a_rotated_ridge_normal():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((N, 5))
    plain = unbounded(z, open_space(5), N)
    assert warped(plain, z, N) is None and bent(plain, z, N) is None

    skewed = np.column_stack((rng.gumbel(size=N), rng.lognormal(size=N)))
    bounds = np.array([[-np.inf, np.inf], [0, 1e6]])
    y = warped(unbounded(skewed, bounds, N), skewed, N)(skewed)[0]
    assert np.abs(stats.skew(y)).max() < 0.25 < stats.skew(skewed).min()

    z[:, 1] += 8 * z[:, 0] ** 2
    ridge = z @ stats.ortho_group.rvs(5, random_state=1)
    y, log_jacobian = bent(unbounded(ridge, open_space(5), N), ridge, N)(ridge)
    # As narrow as the unit normal that it was made from.
    assert abs(np.linalg.slogdet(np.cov(y.T))[1] / 2 - log_jacobian.mean()) < 0.15


def test_cross_validation_undoes_the_spread_of_sample_eigenvalues():
    z = np.repeat(np.random.default_rng(0).standard_normal((80, 40)), 10, axis=0)  # sticky chains
    values = cross_validated(z, np.arange(800) // 100, np.ones(40))
    # Each is a variance from 80 draws, whose logarithm has an sd of sqrt(2 / 80).
    assert np.abs(np.log(values)).max() < 4.5 * np.sqrt(2 / 80)
    assert np.log(np.linalg.eigvalsh(np.cov(z.T)).min()) < -10 * np.sqrt(2 / 80)


def test_degenerate_draws_give_no_mixture_or_a_finite_one():
    rng, folds = np.random.default_rng(0), np.arange(200) % 4
    line = rng.standard_normal((200, 1)) * [1, 2, 3]
    for points in (np.ones((200, 3)), line, np.repeat(line[:2], 100, axis=0), line * 1e200):
        proposal = fit_proposal(Draws(points, folds, 100), open_space(3))
        assert proposal is None or not np.isnan(proposal.pack()).any()


def random_flow(rng, d=5):
    effects, shears = rng.normal(0, 0.15, (3, TERMS, d)), rng.normal(0, 0.15, (2, d, d))
    effects *= np.arange(d) > np.arange(3)[:, None, None]
    effects[0, 3:6] = 0
    k, i, j = np.indices(shears.shape)
    whiten = np.eye(d) + rng.normal(0, 0.2, (d, d))
    return Flow(rng.normal(size=d), whiten, effects, shears * (k < i) * (i < j))


@pytest.mark.parametrize("seed", range(3))
def test_a_flow_is_undone_by_back_and_has_the_jacobian_that_it_reports(seed):
    flow = random_flow(rng := np.random.default_rng(seed))
    z, log_jacobian = flow(y := rng.normal(size=(1, 5)))
    np.testing.assert_allclose(flow.back(z), y, atol=1e-10)
    slopes = (flow(y + 1e-6 * np.eye(5))[0] - flow(y - 1e-6 * np.eye(5))[0]) / 2e-6
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-6)


def test_a_fit_to_values_recovers_a_flow_from_a_disturbed_start():
    rng = np.random.default_rng(0)
    true = FlowStudent(flow := random_flow(rng), 8.0, 3.0)
    y, fresh = (flow.back(true.base.draw(rng, 3000)) for _ in range(2))
    start = flow._replace(
        centre=flow.centre + 0.2, effects=flow.effects / 2, shears=flow.shears / 2
    )
    fitted = refit(FlowStudent(start, 30.0, 0.0), Values(y, true(y)))
    assert np.median(np.abs(fitted(fresh) - true(fresh))) < 0.02


def flow_part(flow):
    d = len(flow.centre)
    plain = Coordinates.of_axes(np.tile([-np.inf, np.inf, 0, 1, 0, 1], (d, 1)))
    base = FlowStudent(flow, 20.0, 0.0).base
    return FencedMixture.of(np.tile([-50.0, 50.0], (d, 1)), plain._replace(flow=flow), [base])


def test_a_mode_is_fitted_anew_to_the_values_of_its_draws_unless_that_is_no_better():
    rng, effects = np.random.default_rng(0), np.zeros((1, TERMS, 3))
    effects[0, 0, 1] = 0.5
    straight = Flow.linear(np.zeros(3), np.eye(3))
    true, poor = flow_part(straight._replace(effects=effects)), flow_part(straight)
    x, fresh = true.draw(rng, 1000), true.draw(rng, 1000)
    (new,) = refitted(Proposal.single(poor), x, true.log_density(x), open_space(3)).parts
    before, after = (np.std(true.log_density(fresh) - q.log_density(fresh)) for q in (poor, new))
    assert after < before / 3
    assert refitted(Proposal.single(true), x, true.log_density(x), open_space(3)).parts[0] is true


def test_no_draw_is_returned_from_where_rounding_has_displaced_it():
    effects = np.zeros((1, TERMS, 2))
    effects[0, [0, 7], 1] = 0.3, -100  # from a driver of 1 on, the spread is below rounding
    part = flow_part(Flow.linear(np.full(2, 0.1), np.eye(2) + 0.3)._replace(effects=effects))
    x = part.draw(np.random.default_rng(0), 5000)
    kept = x[~np.isnan(x[:, 0])]
    assert len(kept) > 2500 and np.abs(part.coordinates(kept)[0]).max() < 10


def test_a_proposal_survives_packing_and_its_draws_have_its_density():
    rng = np.random.default_rng(1)
    axes, fence = np.tile([-np.inf, np.inf, 0, 1, 0, 1], (5, 1)), np.tile([-3.0, 4.0], (5, 1))
    base = FlowStudent(flow := random_flow(rng), 8.0, 0.0).base
    plain = Coordinates.of_axes(axes)
    parts = [FencedMixture.of(fence, own, [base]) for own in (plain._replace(flow=flow), plain)]
    packed = Proposal(parts, np.array([0.7, 0.3])).pack()
    proposal = Proposal.unpack(np.append(packed, [9, 9]), 5)
    np.testing.assert_array_equal(proposal.pack(), packed)
    # Weighted by a narrower normal over their density, draws have a mean weight of 1.
    x = proposal.draw(rng, 100_000)
    normal = -np.square(x / 0.6).sum(axis=1) / 2 - 5 * np.log(0.6 * np.sqrt(2 * np.pi))
    weights = np.nan_to_num(np.exp(normal - proposal.log_density(x)))
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(x)) < 0.06
