"""The search finds every mode and its mass, whatever the order of answers or the restarts."""

import numpy as np
import pytest
from driving import assert_any_order_gives_the_same, make_problem, make_sampler
from scipy.special import logsumexp

from benchmarks.verdicts.targets import target
from dream_mpi.arrays import Streams
from dream_mpi.methods.modes.found import STREAM, FoundModes
from dream_mpi.methods.modes.newton import NewtonStep
from dream_mpi.methods.modes.runner import SearchRunner

BOX = {"x": {"size": 4, "min": -10, "max": 10}}


def normals(centres, sds, weights):
    def log_likelihood(x):
        terms = [
            np.log(w)
            - np.square((x - c) / sd).sum(axis=1) / 2
            - x.shape[1] * np.log(sd * 2.5066283)
            for c, sd, w in zip(centres, sds, weights, strict=True)
        ]
        return logsumexp(terms, axis=0)

    return log_likelihood


NARROW_AND_WIDE = normals([7, -2], [0.4, 1.5], [0.7, 0.3])  # the first basin is 0.7% of the box


def banana(x):
    """Its integral is (2 pi)^2 / 4."""
    z = x - np.column_stack((0 * x[:, 0], 0.7 * x[:, 0] ** 2 - 5, 0 * x[:, 2:]))
    return -np.square(z * [1, 4, 1, 1]).sum(axis=1) / 2


def funnel(x):
    """Its integral is (2 pi)^2 0.3^3. The density is highest far down the neck."""
    return (
        -(x[:, 0] ** 2 + np.square(x[:, 1:] / 0.3).sum(axis=1) / np.exp(2 * x[:, 0])) / 2
        - 3 * x[:, 0]
    )


def make_runner(seed, parameters=BOX, size=2000):
    prior = make_problem(parameters).prior()
    return SearchRunner(prior, prior.draw, size, seed)


def finish(runner, log_likelihood, rounds=10**6):
    streams = Streams()
    for _ in range(rounds):
        if not (requests := runner.unanswered().join(runner.ask(streams))).size:
            return FoundModes.unpack(streams.drain()[STREAM])
        runner.tell(requests.tickets, log_likelihood(requests.points))
    return None


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_mode_in_a_small_basin_is_found_and_weighed(seed):
    found = finish(make_runner(seed), NARROW_AND_WIDE)
    # Each mass is a mean of at least 67 weights, whose relative sd is below 0.4.
    assert np.exp(found.log_masses) * 20**4 == pytest.approx([0.7, 0.3], rel=0.2)
    assert found.is_complete and found.runs < 20_000


@pytest.mark.parametrize(("log_likelihood", "integral"), [(banana, 1 / 4), (funnel, 0.3**3)])
def test_a_bend_or_a_funnel_is_fitted_closely(log_likelihood, integral):
    for seed in range(3):
        found = finish(make_runner(seed), log_likelihood)
        mass = np.exp(logsumexp(found.log_masses)) * 20**4
        assert mass == pytest.approx((2 * np.pi) ** 2 * integral, rel=0.2)
        assert found.acceptances[0] > 0.6  # a normal reaches less than 0.35


@pytest.mark.parametrize("seed", range(3))
def test_newtons_step_reaches_the_peak_of_a_thin_ridge_from_anywhere(seed):
    rng, prior = np.random.default_rng(seed), make_problem(BOX).prior()
    centre, whiten = rng.uniform(-9, 9, 4), np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1, 2, 9, 40]

    def ridge(x):
        return -np.square((x - centre) @ whiten).sum(axis=1) / 2

    points = prior.draw(rng, 1000)
    for start in (*points[:5], np.full(4, 9.9999)):
        task = NewtonStep(prior, points)(start, ridge(start[None])[0])
        with pytest.raises(StopIteration) as end:
            asked = next(task)
            while np.all(np.abs(asked) < 10):
                asked = task.send(ridge(asked))
        assert end.value.value[0] == pytest.approx(centre, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [169, 1032], ids=["a bend that climbs stray from", "a normal in a small basin"]
)
def test_modes_in_many_dimensions_are_not_lost_to_broader_ones(number):
    own = target(number)
    for seed in (1, 2, number):
        found = finish(make_runner(seed, own.parameters(), 4000), own.log_likelihood)
        drawn = found.proposal.draw(np.random.default_rng(0), 200)
        assert set(own.log_terms(drawn).argmax(axis=0)) == set(range(len(own.modes)))


@pytest.mark.parametrize("seed", range(4))
def test_the_model_gets_no_absurd_values(seed):
    def recording(x):
        largest.append(x.max())
        return -np.square(x[:, 0] * x[:, 1] - 3) * 50

    largest = []
    finish(make_runner(seed, {"x": {"size": 2, "prior": "halfnormal", "sd": 2}}), recording)
    # Fits along this flat ridge reach some hundreds. A step without a limit reaches 1e20.
    assert max(largest) < 2000


@pytest.mark.parametrize("floor", [-np.inf, -1e100])
def test_points_that_the_model_rules_out_are_passed_over(floor):
    assert finish(make_runner(1), lambda x: np.full(len(x), floor)).proposal is None
    found = finish(make_runner(1), lambda x: np.where(x[:, 0] < -8, floor, NARROW_AND_WIDE(x)))
    assert np.exp(found.log_masses) * 20**4 == pytest.approx([0.7, 0.3], rel=0.2)


def test_a_search_with_more_modes_than_it_can_find_says_so():
    def lattice(x):
        return 30 * np.cos(2 * x).sum(axis=1)

    assert not finish(make_runner(1, size=800), lattice).is_complete


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_a_search_that_its_limit_ends_in_a_wave_does_not_pass_for_complete(seed):
    centres = np.random.default_rng(0).uniform(-8, 8, (55, 6))
    runner = make_runner(seed, {"x": {"size": 6, "min": -10, "max": 10}}, 600)
    found = finish(runner, normals(centres, [0.3] * 55, [1] * 55))
    assert len(found.parts) < 55 and not found.is_complete


def test_a_resumed_search_drops_the_answers_from_a_round_that_came_out_differently():
    finish(stopped := make_runner(1), NARROW_AND_WIDE, rounds=10)
    state = stopped.state()
    state["checksums"][1] += 1
    state["answers"][2000:] = 99
    (resumed := make_runner(1)).restore(state, None)
    expected = finish(make_runner(1), NARROW_AND_WIDE)
    np.testing.assert_array_equal(finish(resumed, NARROW_AND_WIDE).pack(), expected.pack())


@pytest.mark.parametrize("shuffle", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "sampler",
    [
        {"method": "dream-mix", "chains": 6, "generations": 300},
        {"method": "smc", "samples": 200, "early_moves": 4},
    ],
    ids=["dream-mix", "smc"],
)
def test_neither_order_nor_restarts_change_a_run_with_a_search(sampler, shuffle):
    def make():
        return make_sampler({"x": {"size": 2, "min": -10, "max": 10}}, search=200, **sampler)

    streams = assert_any_order_gives_the_same(make, NARROW_AND_WIDE, shuffle)
    assert len(FoundModes.unpack(streams[STREAM]).parts) == 2
