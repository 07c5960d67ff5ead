"""A likelihood that is zero nearly everywhere is searched for, and one find is enough."""

import math

import numpy as np
import pytest
from driving import assert_any_order_gives_the_same, make_sampler
from support import assert_same_result

import dream_mpi
from dream_mpi import InputError

CUBE = {"v": {"size": 3, "min": 0, "max": 1}}
HALF = 0.025  # so that 1 in 8,000 draws is inside


def box(x, half=HALF):
    return np.where(np.abs(x - 0.5).max(axis=1) < half, 0.0, -np.inf)


@pytest.mark.parametrize("method", ["dream-mix", "smc", "dream-zs", "dream"])
def test_the_posterior_fills_a_small_box(method):
    result = dream_mpi.sample(box, CUBE, vectorized=True, method=method, seed=5, quiet=True)
    assert result.converged and "some may have been missed" in result.summary["warnings"][0]
    for found in result.summary["parameters"].values():
        assert abs(found["mean"] - 0.5) < 4.5 * found["mcse_mean"]
        assert abs(found["sd"] * math.sqrt(3) / HALF - 1) < 2 / math.sqrt(found["ess_bulk"])
    if evidence := result.summary.get("evidence"):
        assert abs(evidence["log_z"] - 3 * math.log(2 * HALF)) < 4.5 * evidence["standard_error"]


def test_the_search_is_wider_than_the_chains_and_one_find_gives_them_distinct_starts():
    sampler, widest, finds = make_sampler(CUBE, chains=8, start_budget=20_000), 0, []
    while sampler.start is not None and (requests := sampler.ask()).size and sampler.start:
        values = box(requests.points, 0.05)
        if sampler.progress().get("support", {}).get("drawn", 0) < 8000:
            values[np.flatnonzero(values == 0)[0 if finds else 1 :]] = -np.inf  # hides the others
            finds += requests.points[values == 0].tolist()
        widest, rows = max(widest, requests.size), sampler.start.rows
        sampler.tell(requests.tickets, values)
    assert widest > 1000 and len(finds) == 1
    assert len(np.unique(rows[:, :3], axis=0)) == 8 and not box(rows[:, :3], 0.05).any()


def test_chains_keep_their_own_finds_where_those_are_cheap():
    def islands(x):
        return np.where(np.abs(np.abs(x[:, 0]) - 0.5) < 0.002, 0.0, -np.inf)

    given = {"vectorized": True, "chains": 20, "generations": 40, "seed": 1, "quiet": True}
    result = dream_mpi.sample(islands, {"a": (-1, 1)}, method="dream-zs", **given)
    assert set(np.sign(result.posterior["a"]).ravel()) == {-1, 1}
    assert not any("missed" in warning for warning in result.summary["warnings"])


def test_discrete_parameters_and_a_simplex_stay_valid_near_a_find():
    def rare(x):
        assert (x[:, 0] % 1 == 0).all() and np.allclose(x[:, 1:].sum(axis=1), 1)
        return np.where((np.abs(x[:, 0] - 40) < 2) & (x[:, 1] > 0.93), 0.0, -np.inf)

    tables = {"n": {"min": 0, "max": 99, "step": 1}, "w": {"size": 3, "prior": "simplex"}}
    result = dream_mpi.sample(rare, tables, vectorized=True, generations=400, seed=1, quiet=True)
    assert not result.summary["failures"] and set(result.posterior["n"].ravel()) == {39, 40, 41}


@pytest.mark.parametrize("keys", [{"generations": 30}, {"method": "smc", "samples": 100}])
def test_any_order_of_arrival_and_any_restart_give_the_same(keys):
    def make():
        return make_sampler(CUBE, start_budget=6000, **keys)

    assert "support" in assert_any_order_gives_the_same(make, lambda x: box(x, 0.04), 2).names()


@pytest.mark.parametrize("method", ["dream-zs", "smc"])
def test_a_search_in_vain_ends_at_its_budget(method):
    with pytest.raises(InputError, match=r"start_budget: none of 5,000 first points"):
        dream_mpi.sample(
            box,
            CUBE,
            options={"half": 0},
            vectorized=True,
            method=method,
            start_budget=5000,
            quiet=True,
        )


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_share_the_search_and_show_its_progress(project):
    project.write(
        "model.py",
        """
        import math, time
        def f(x):
            time.sleep(1e-4)
            return (0.0 if abs(x[0] - 1) < 0.002 else -math.inf), {"twice": 2 * x[0]}
        """,
    )
    done = project.run("progress=0.1", "model.store=true", ranks=3)
    assert (
        "(0%, searching for a likelihood above zero): " in done.stdout
        and " found in " in done.stdout
    )
    project.run("output=alone", "model.store=true")
    assert_same_result(project.out, project.folder / "alone")
