"""Piecewise ABC from a run file: on any ranks, across stops and top-ups, and with bad input."""

import itertools
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from support import assert_same_result, contents

import dream_mpi
from dream_mpi import InputError
from dream_mpi.methods.abc.likelihood.distances import Norm
from dream_mpi.methods.piecewise import balls
from dream_mpi.methods.piecewise.reactions import Network

MODEL = """
import os, signal

left = [int(os.environ.get("CALLS", -1))]

def walk(x, state, dt, rng):
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGUSR1)
    return state + x[..., 0] * dt + x[..., 1] * dt**0.5 * rng.standard_normal(x.shape[:-1])

def rising(x, state, dt, rng):
    return state + rng.poisson(x[:, 1] * dt)

def pair(x, state, dt, rng):
    return x
"""
RUN = """
seed = 1
model = { python = "model.py:walk", vectorized = true, block = 200 }
parameters = { drift = { prior = "normal", mean = 0, sd = 1 }, noise = { min = 0.1, max = 3 } }
data = { file = "walk.csv", column = "level", time = "t" }
abc.epsilon = 0.3
sampler = { method = "pw-abc", samples = 300 }
"""
DATA = "t,level\n0,0.1\n1,0.9\n2.5,1.2\n3,2.4\n4,NA\n5,3.1\n7,5.6\n"


@pytest.fixture
def walk(project, monkeypatch):
    for name, text in (("model.py", MODEL), ("run.toml", RUN), ("walk.csv", DATA)):
        project.write(name, text)
    monkeypatch.chdir(project.folder)
    return project


def run(settings=(), folder="out"):
    return dream_mpi.run("run.toml", dict(settings) | {"output": folder}, quiet=True)


def test_stops_in_the_pilot_and_after_it_change_nothing(walk, monkeypatch):
    run({}, "unbroken")
    stages = set()
    monkeypatch.setenv("CALLS", "1200")  # across the gap, each simulation takes a call of its own
    for _ in range(99):
        if (result := run()).status == "finished":
            break
        stages.add(result.summary["generations"])
        assert not result.posterior
    assert len(stages) > 1
    assert_same_result("out", "unbroken")


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=pytest.mark.long)])
def test_real_ranks_and_a_resume_on_others_change_nothing(walk, plain):
    if plain:
        walk.edit("run.toml", "vectorized = true", "vectorized = false")
    run({}, "alone")
    walk.run(ranks=3, env={"CALLS": "3000" if plain else "60"}, status=75)
    walk.run(ranks=4)
    assert_same_result("out", "alone")


@pytest.mark.slow
def test_more_samples_and_a_smaller_tolerance_top_up(walk):
    run()
    more = run({"sampler.samples": 400, "abc.epsilon": 0.2})
    dream_mpi.run(more.settings | {"output": "direct"}, quiet=True)
    assert more.settings["abc"]["pilot_epsilon"] == 0.3
    assert_same_result("out", "direct")
    with pytest.raises(InputError, match=r"sampler\.samples: must be at least 400"):
        run()


@pytest.mark.slow
def test_the_advice_raises_a_budget_that_holds_a_factor_back(walk):
    summary = run({"sampler.samples": 100, "sampler.budget": 1000}).summary
    advice = re.search(r"--set sampler.samples=(\d+) sampler.budget=(\d+)$", summary["verdict"])
    assert int(advice[1]) > 100 and int(advice[2]) == pytest.approx(10 * int(advice[1]), rel=0.15)


@pytest.mark.slow
def test_a_transition_that_cannot_happen_is_named_and_the_others_are_kept(walk):
    walk.write("walk.csv", "t,level\n0,1\n1,3\n2,2\n3,4\n4,5\n")
    settings = {"model.python": "model.py:rising", "abc.epsilon": 0, "sampler.budget": 20_000}
    first = run(settings)
    verdict, made = first.summary["verdict"], first.factors["simulations"]
    shortage = "has 0 samples after 20,000 simulations, the nearest at a distance of 1"
    assert f"data row 3 (time 2) {shortage}" in verdict
    assert "--set abc.row_epsilon.3=2;" in verdict and not first.posterior and not first.converged
    second = run(settings | {"abc.row_epsilon": {"3": 2}})
    assert second.posterior and second.factors["epsilon"].tolist() == [0, 2, 0, 0]
    assert (
        second.summary["evaluations"] - first.summary["evaluations"]
        == second.factors["simulations"][1]
    )
    assert (second.factors["simulations"] == made).tolist() == [True, False, True, True]


@pytest.mark.slow
def test_noisy_abc_moves_each_observation_within_its_tolerance(walk):
    run({}, "plain")
    run({"abc.noisy": True})
    assert not np.array_equal(*(contents(name)["factors/point"] for name in ("out", "plain")))
    with pytest.raises(InputError, match=r"abc\.epsilon: was 0\.3"):
        run({"abc.noisy": True, "abc.epsilon": 0.2})


@given(
    st.sampled_from([1, 1.5, 2, math.inf]),
    st.floats(0, 3),
    st.lists(st.sampled_from([0.5, 1, 2]), min_size=1, max_size=3),
)
def test_a_discrete_ball_has_the_points_that_it_accepts(power, radius, scales):
    points = np.array(list(itertools.product(range(-6, 7), repeat=len(scales))))
    inside = Norm(power)(points / scales) <= radius * balls.EDGE_SLACK
    assert balls.log_volume(
        Norm(power), radius, np.array(scales), Norm(power)(points / scales)[inside]
    ) == pytest.approx(math.log(inside.sum()))


@pytest.mark.parametrize("power", [1, 2, 3, math.inf])
def test_noise_is_uniform_in_its_ball(power):
    rng, norm, scales = np.random.default_rng(1), Norm(power), np.array([1.0, 2.0])
    smooth, whole = (
        np.array([balls.draw_within(norm, 1.2, scales, kind, rng) for _ in range(1500)])
        for kind in (False, True)
    )
    assert stats.kstest((norm(smooth / scales) / 1.2) ** 2, "uniform").pvalue > 1e-5
    counts = np.unique(whole, axis=0, return_counts=True)[1]
    assert len(counts) == round(math.exp(balls.log_volume(norm, 1.2, scales, norm(whole / scales))))
    assert stats.chisquare(counts).pvalue > 1e-5


def test_gillespie_follows_the_master_equation():
    reactions = {"in": "-> a", "pair": "2 a -> b", "split": "a + b -> 2a", "out": "b -> 0"}
    network, rates, size = Network(reactions, ["a", "b"], 2), [2.0, 0.7, 0.3, 1.1], 18
    generator = np.zeros((size,) * 4)
    for a, b in itertools.product(range(size - 1), repeat=2):
        moves = ((1, 0, 1), (-2, 1, a * (a - 1) / 2), (1, -1, a * b), (0, -1, b))
        for rate, (up, over, ways) in zip(rates, moves, strict=True):
            generator[a, b, a + up, b + over] += rate * ways
            generator[a, b, a, b] -= rate * ways
    exact = 200_000 * linalg.expm(1.3 * generator.reshape(size**2, -1))[5 * size + 1]
    states = network.simulate(np.tile(rates, (200_000, 1)), [5, 1], 1.3, 1000, 1)[0]
    counts, common = np.bincount((states @ [size, 1]).astype(int), minlength=size**2), exact > 10
    squares = np.square(counts - exact)[common] / exact[common]
    assert stats.chi2.sf(squares.sum(), common.sum()) > 1e-5 and counts[~common].sum() < 200


def test_gillespie_waits_exponentially_into_the_far_tail():
    decay = Network({"r": "a ->"}, [], 1)
    for duration in (0.003, 0.5, 3.0, 8.5):
        left = decay.simulate(np.ones((400_000, 1)), 1, duration, 10, 2)[0].sum()
        assert stats.binomtest(int(left), 400_000, math.exp(-duration)).pvalue > 1e-5


def test_gillespie_caps_its_events_and_a_row_does_not_depend_on_the_others():
    growth = Network({"r": "a -> 2 a"}, [], 1)
    rates = np.array([[1.0], [50.0], [-1.0], [0.0], *[[1.0]] * 20])
    states = growth.simulate(rates, 3, 1.0, 500, 3)[0][:, 0]
    assert np.isnan(states).tolist() == [False, True, True] + [False] * 21 and states[3] == 3
    np.testing.assert_array_equal(
        growth.simulate(np.ones((24, 1)), 3, 1.0, 500, 3)[0][4:, 0], states[4:]
    )


GILLESPIE = {
    "builtin": "gillespie",
    "options": {"reactions": {"drift": "a -> 2 a", "noise": "a ->"}},
}


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({}, "t,level\n0,1.5\n2,1\n1,3\n", "goes from 2 to 1 in data row 3. Sort"),
        ({}, "t,level\n0,1.5\nNA,1\n1,3\n", "data.time: is missing in data row 2"),
        ({}, "t,level\n0,1.5\n1,NA\n", "gives 0 factors"),
        ({"abc": {}}, DATA, "only whole numbers can be matched exactly"),
        ({"parameters.drift": {"start": [0, 1]}}, DATA, "parameters.drift: is improper"),
        ({"parameters.noise.step": 0.1}, DATA, "parameters.noise: is discrete"),
        ({"abc.distance": "kl"}, DATA, "for pw-abc, must be"),
        ({"abc.row_epsilon": {"1": 2}}, DATA, "is not a data row that a factor matches"),
        ({"model.python": "model.py:pair"}, DATA, "Return the next state for each row of x"),
        ({"model": {"python": lambda x: x}}, DATA, r"f\(x, state, dt, rng"),
        ({"model": GILLESPIE}, DATA, "gives whole numbers from 0 up"),
        (
            {"model": GILLESPIE, "model.options.reactions.drift": "a => b"},
            "t,level\n0,1\n1,2\n",
            "where a species",
        ),
        (
            {"model": GILLESPIE, "model.options.reactions.drift": "a -> b"},
            "t,level\n0,1\n1,2\n",
            "must be observed",
        ),
        ({"model": {"builtin": "inar"}}, "t,level\n0,1\n1,2\n", "alpha, log_alpha or logit_alpha"),
    ],
)
def test_bad_input(walk, settings, data, message):
    walk.write("walk.csv", data)
    with pytest.raises(InputError, match=message):
        run(settings)
    assert not (walk.out / "checkpoint/manifest.json").exists()
