"""The emulator's weights and saved state by themselves, on random inputs."""

import dataclasses
import math

import numpy as np
import pytest
from driving import make_problem

from dream_mpi.methods.emulator.basins.basin import Basin
from dream_mpi.methods.emulator.basins.search import most_isolated
from dream_mpi.methods.emulator.basins.valleys import nearest_part
from dream_mpi.methods.emulator.runs import Runs
from dream_mpi.methods.emulator.space import ContinuousSpace, Whitening
from dream_mpi.methods.emulator.surrogate.regression import Tuning
from dream_mpi.methods.emulator.surrogate.training import candidate_coordinates
from dream_mpi.methods.emulator.weighting.cross_check import lost_tail
from dream_mpi.methods.emulator.weighting.pooling import pool_runs, tail_shape


def test_any_basin_survives_the_round_trip_through_its_state():
    rng = np.random.default_rng(0)
    makers = {
        bool: lambda: bool(rng.integers(2)),
        int: lambda: int(rng.integers(-1, 2**40)),
        float: lambda: float(rng.choice([rng.normal(), 1e-300, math.inf, -math.inf])),
    }
    for _ in range(50):
        d = rng.integers(1, 5)
        basin = Basin(rng.normal(size=(rng.integers(1, 9), d)))
        for field in dataclasses.fields(basin):
            for kind, make in makers.items():
                if field.type == kind.__name__:
                    setattr(basin, field.name, make())
        if rng.integers(2):
            basin.tuning = Tuning(rng.normal(size=(d, d)), *rng.random(3).tolist())
        before, after = vars(basin), vars(Basin.from_state(basin.state()))
        np.testing.assert_equal(after, before)
        assert list(map(type, after.values())) == list(map(type, before.values()))


def test_a_stray_run_joins_the_part_on_its_own_side_of_the_valley():
    rng, sides = np.random.default_rng(0), np.repeat([0, 1], 200)
    clouds = [rng.normal(centre, 1, (60, 10)) for centre in (-5, 5)]
    strays = rng.normal(10 * sides[:, None] - 5, 3, (len(sides), 10))
    # Whitened together, the clouds are two sds apart, which is less than their own width.
    frame = Whitening.of(np.vstack(clouds))
    assert nearest_part(frame, clouds, strays).tolist() == sides.tolist()


def test_a_poor_draw_in_a_basin_of_its_own_is_the_most_isolated():
    x = np.append(np.linspace(-10, 10, 41), 7.7)[:, None]
    runs = Runs(np.empty((0, 4)))
    runs.add(x, np.zeros(42), 0, np.append(np.full(41, np.nan), 0))  # an emulator proposed the last
    values = np.maximum(-np.square(x[:, 0] + 5), -50 - 100 * np.square(x[:, 0] - 8))
    runs.values[:], runs.known = np.append(values[:41], -40), 42
    assert x[most_isolated(runs, [10], lambda positions: positions)[0]] == 8


@pytest.mark.parametrize("shape", [0.5, 0.9])
def test_the_blur_leaves_the_shape_of_a_heavy_tail(shape):
    rng = np.random.default_rng(0)
    found = [tail_shape(rng.random(4000) ** -shape) for _ in range(30)]
    # The estimator's prior pulls it toward 0.5, by a twentieth of the gap at this size.
    assert abs(np.mean(found) - shape) < 4 * np.std(found) / math.sqrt(30) + 0.02


def test_a_few_weights_of_twice_the_rest_are_no_heavy_tail():
    rng = np.random.default_rng(0)
    assert tail_shape(np.append(1 + 1e-4 * rng.random(590), 1 + rng.random(10))) < 0.4


def weighted_runs(*fits):
    """Each fit is the log weights of its runs."""
    logs = np.concatenate(fits)
    runs = Runs(np.empty((0, 4)))
    runs.add(np.random.default_rng(0).normal(size=(len(logs), 1)), np.zeros_like(logs), 0, 0, 0)
    runs.values[:], runs.known = logs, len(logs)
    return runs, np.cumsum([0, *map(len, fits[:-1])])


def test_fits_are_pooled_only_while_their_evidence_agrees():
    earlier, later = 0.1 * np.random.default_rng(0).normal(size=(2, 300))
    assert len(pool_runs(*weighted_runs(earlier, later), 400).tickets) == 600
    # The earlier proposal reached only 80% of the mass.
    pooled = pool_runs(*weighted_runs(earlier + math.log(0.8), later), 400)
    assert pooled.tickets.tolist() == list(range(300, 600)) and not pooled.suffices(400)


def test_a_large_weight_in_the_latest_fit_always_counts():
    earlier, later = 0.1 * np.random.default_rng(0).normal(size=(2, 600))
    later[7] = 6
    pooled = pool_runs(*weighted_runs(earlier, later), 400)
    assert 607 in pooled.tickets and not pooled.suffices(400)


def test_with_overlap_a_large_weight_counts_until_a_fit_has_learned_from_it():
    fits = 0.1 * np.random.default_rng(0).normal(size=(3, 300))
    fits[0, 7] = 6
    pools = (pool_runs(*weighted_runs(*fits), 400, overlap) for overlap in range(4))
    assert [7 in pooled.tickets for pooled in pools] == [False, False, True, True]


def test_a_large_weight_that_is_left_out_of_the_posterior_still_counts_for_the_evidence():
    earlier, later = np.zeros(300), np.zeros(600)
    earlier[7] = math.log(31)
    pooled = pool_runs(*weighted_runs(earlier, later), 400)
    assert len(pooled.tickets) == 600 and pooled.log_z == pytest.approx(math.log(930 / 900))


def test_particles_are_blamed_only_for_a_tail_that_they_lack():
    for rng in map(np.random.default_rng, range(20)):
        points, particles = 1.3 * rng.normal(size=(3000, 5)), rng.normal(size=(400, 5))
        logs = np.square(points).sum(axis=1) * (1 / 1.3**2 - 1) / 2 + 5 * math.log(1.3)
        assert lost_tail(particles, 0.0, points, logs) is None
        # Runs that reached only a far tail say nothing against the particles.
        assert (
            lost_tail(particles, 0.0, points, np.where(points[:, 0] > 2.5, logs, -np.inf)) is None
        )
        tail = lost_tail(particles[particles[:, 3] < 0.84], math.log(0.8), points, logs)
        assert tail[:2] == (3, True) and 0.17 < tail.share < 0.3
        logs[0] = 10  # one huge weight must not hide that tail
        assert lost_tail(particles[particles[:, 3] < 0.84], math.log(0.8), points, logs)


def test_the_logarithm_of_a_parameter_that_leans_on_zero_keeps_that_bound_near():
    space = ContinuousSpace(make_problem({"rate": {"min": 0, "max": 1}}).prior())
    cloud = np.random.default_rng(0).exponential(1e-3, (2000, 1))
    logarithm = candidate_coordinates(space, cloud)[1]
    bound, far = Whitening.of(logarithm(cloud))(logarithm(np.array([[0.0], [0.5]]))).ravel()
    assert -3 < bound < 0 and 3 < far < 10  # without a logarithm, `far` would be 500
