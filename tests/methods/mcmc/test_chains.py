"""The sampler as a state machine: order of arrival, saved state, tuning and starting points."""

import numpy as np
import pytest
from driving import assert_any_order_gives_the_same, drive, make_sampler
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dream_mpi import InputError
from dream_mpi.states import LOG_LIKELIHOOD

PARAMETERS = {"a": {"min": -1, "max": 3}, "b": {"prior": "t", "df": 3}}


def bowl(x):
    """With a hole, so that some starting points must be drawn again."""
    return np.where(x[:, 0] > 2, -np.inf, -2 * (x[:, 0] - x[:, 1]) ** 2)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.fixed_dictionaries(
        {
            "chains": st.integers(1, 5),
            "generations": st.sampled_from([45, 70, 200]),
            "warmup": st.integers(0, 40),
            "thin": st.integers(1, 4),
            "tries": st.integers(0, 3),
            "lag": st.integers(1, 12),
            "archive_every": st.integers(1, 7),
            "archive": st.sampled_from(["frozen", "growing"]),
        }
    ),
    st.integers(0, 1000),
)
def test_any_order_of_arrival_and_any_restarts_give_the_same_draws(options, shuffle):
    if not options["tries"]:  # with a warm-up long enough for several fits
        options |= {"method": "dream-mix", "tries": 1, "generations": 200, "chains": 5}
        options["warmup"] += 60
    streams = assert_any_order_gives_the_same(
        lambda: make_sampler(PARAMETERS, **options), bowl, shuffle
    )
    assert len(streams["draws"]) == (options["generations"] - options["warmup"]) // options["thin"]


def test_chains_run_ahead_of_a_slow_one_as_far_as_the_lag_allows():
    sampler = make_sampler({"a": {"start": [0, 1]}}, chains=3, lag=7, archive_every=5, snooker=0)
    start = sampler.ask()
    sampler.tell(start.tickets, np.zeros(3))
    first = sampler.ask()
    sampler.tell(first.tickets[1:], np.zeros(2))  # chain 0 never hears back
    while (requests := sampler.ask()).size:
        sampler.tell(requests.tickets, np.zeros(requests.size))
    assert (sampler.generation, sampler.furthest) == (0, 5 + 7 - 1)


def test_a_result_that_nothing_waits_for_is_refused():
    sampler = make_sampler({"a": {"start": [0, 1]}})
    sampler.tell(sampler.ask().tickets, np.zeros(8))
    tickets = sampler.ask().tickets
    sampler.tell(tickets[:1], np.zeros(1))
    with pytest.raises(ValueError, match="nothing is waiting"):
        sampler.tell(tickets[:1], np.zeros(1))


def test_stored_draws_are_states_and_a_constant_changes_nothing():
    plain = drive(make_sampler(PARAMETERS, generations=400, tries=2), bowl)["draws"]
    moved = drive(make_sampler(PARAMETERS, generations=400, tries=2), lambda x: bowl(x) - 1e5)
    assert np.array_equal(plain[..., :2], moved["draws"][..., :2])
    rows = plain.reshape(-1, plain.shape[-1])
    assert np.array_equal(rows[:, LOG_LIKELIHOOD], bowl(rows))
    assert 0.1 < np.mean(np.all(plain[1:] == plain[:-1], axis=2)) < 0.9  # rejections repeat


def test_no_point_outside_the_prior_reaches_the_model():
    seen = []
    sampler = make_sampler({"a": {"min": 0, "max": 1}, "b": {"prior": "expon"}}, generations=200)
    drive(sampler, lambda x: seen.append(x) or np.zeros(len(x)))
    points = np.concatenate(seen)
    assert points.min() >= 0 and points[:, 0].max() <= 1
    assert len(points) < 0.8 * 8 * 200


def test_moves_come_at_their_set_frequencies():
    """Told apart from outside: in 60 dimensions each moves its own share of the coordinates."""
    chains, d = 4000, 60
    start = np.random.default_rng(0).random((chains, d))
    options = {"generations": 1, "warmup": 0, "snooker": 0.25, "unit_jump": 0.2, "crossovers": 2}
    sampler = make_sampler({"x": {"size": d, "start": [0, 1]}}, initial=start.tolist(), **options)
    sampler.tell(sampler.ask().tickets, np.zeros(chains))
    jumps = sampler.ask().points - start
    whole, size = (jumps != 0).all(axis=1), np.sqrt(np.square(jumps).mean(axis=1))
    unit = np.mean(whole & (size > 0.25))  # sqrt(1 / 6) = 0.41; no other move reaches 0.25
    for found, expected in ((np.mean(~whole), 0.75 * 0.8 / 2), (unit, 0.75 * 0.2)):
        assert abs(found - expected) < 5 * np.sqrt(expected * (1 - expected) / chains)
    # The jump rate is 2.38 / sqrt(2 pairs d*), so a subspace jump's square is 2.38^2 variances.
    assert np.square(jumps[~whole]).sum(axis=1).mean() * 12 == pytest.approx(2.38**2, rel=0.05)


def test_crossover_is_tuned_in_warm_up_only_and_keeps_a_floor():
    def ridge(x):  # only a move of all coordinates at once can follow it
        return -0.5 * (np.square(x - x.mean(axis=1, keepdims=True)).sum(axis=1) / 1e-4)

    options = {"generations": 6000, "warmup": 4000, "archive": "growing"}
    box = {"x": {"size": 6, "min": 0, "max": 1}}
    table = drive(make_sampler(box, **options), ridge)["crossover"]
    assert np.allclose(table.sum(axis=1), 1) and table.min() >= 0.1 / 3 - 1e-12
    assert table[-1, 2] > 0.5
    assert (table[399:] == table[-1]).all() and (table[300] != table[-1]).any()
    fixed = drive(make_sampler(box, adapt_crossover=False, **options), ridge)["crossover"]
    assert (fixed == 1 / 3).all()


def test_the_archive_stops_growing_with_warm_up_unless_told_otherwise():
    options = {"chains": 4, "generations": 400, "warmup": 109, "archive_start": 20}
    assert len(drive(make_sampler(PARAMETERS, **options), bowl)["archive"]) == 20 + 4 * 10
    growing = drive(make_sampler(PARAMETERS, archive="growing", **options), bowl)
    assert len(growing["archive"]) == 20 + 4 * 40


def first_points(parameters, initial, chains=2000):
    return make_sampler(parameters, initial=initial, chains=chains, generations=2).ask().points


def test_latin_start_puts_one_chain_in_each_stratum():
    parameters = {"a": {"start": [-5, 15]}, "b": {"prior": "normal", "mean": 1, "sd": 2}}
    points = first_points(parameters, "latin", chains=50)
    for shares in ((points[:, 0] + 5) / 20, stats.norm(1, 2).cdf(points[:, 1])):
        assert sorted(np.floor(shares * 50)) == list(range(50))


@pytest.mark.parametrize(
    ("table", "initial", "exact"),
    [
        ({"prior": "expon", "start": [1, 3]}, "uniform", stats.uniform(1, 2)),
        ({"prior": "expon", "max": 4}, "uniform", stats.uniform(0, 4)),
        ({"prior": "expon", "start": [1, 3]}, "prior", stats.expon()),
        ({"start": [0, 6]}, "normal", stats.norm(3, 1)),
        ({"min": 0}, {"mean": [0], "sd": 2}, stats.halfnorm(scale=2)),
        ({"min": 0}, {"mean": [0], "cov": [[4]]}, stats.halfnorm(scale=2)),
    ],
)
def test_start_distributions(table, initial, exact):
    assert stats.kstest(first_points({"a": table}, initial)[:, 0], exact.cdf).pvalue > 1e-5


def test_given_points_are_used_and_redrawn_only_where_the_likelihood_is_zero():
    sampler = make_sampler(PARAMETERS, initial=[[0, 0.5], [2.5, 0], [1, 1]], generations=2)
    first = sampler.ask()
    assert first.points.tolist() == [[0, 0.5], [2.5, 0], [1, 1]]
    sampler.tell(first.tickets, bowl(first.points))
    assert sampler.ask().tickets.tolist() == [3 + 1]


def test_a_likelihood_that_is_zero_everywhere_is_refused():
    sampler = make_sampler({"a": {"start": [0, 1]}}, start_budget=5000)
    with pytest.raises(InputError, match="none of 5,000 first points has a likelihood above zero"):
        drive(sampler, lambda x: np.full(len(x), -np.inf))
