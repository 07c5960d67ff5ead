"""A run keeps the modes of its search, lists them, and is judged by them."""

import re

import numpy as np
import pytest
from driving import make_problem
from resuming import STOPPING
from support import assert_same_result

import dream_mpi
from dream_mpi.arrays import Streams
from dream_mpi.methods.modes.found import FoundModes
from dream_mpi.methods.modes.runner import SearchRunner
from dream_mpi.methods.modes.weights import WeighedModes
from dream_mpi.storage.history import History, WithDraws

MODEL = f"""{STOPPING}
def two_modes(x):
    count()
    narrow = np.log(0.7 / 0.4**4) - np.square((x - 7) / 0.4).sum(axis=-1) / 2
    return np.logaddexp(narrow, np.log(0.3 / 1.5**4) - np.square((x + 2) / 1.5).sum(axis=-1) / 2)
"""
BOX = {"size": 4, "min": -10, "max": 10}
exec(MODEL, namespace := {})


def sample(seed=1, box=BOX, **keys):
    if keys.get("method") != "smc":
        keys = {"generations": 2000} | keys
    return dream_mpi.sample(
        namespace["two_modes"], {"x": box}, vectorized=True, seed=seed, quiet=True, **keys
    )


@pytest.mark.parametrize("method", ["dream-mix", "smc"])
def test_the_summary_lists_a_heavy_mode_in_a_small_basin(method):
    result = sample(method=method)
    narrow, wide = result.summary["modes"]["found"]
    assert result.converged and narrow["standard_error"] < 0.016
    assert abs(narrow["weight"] - 0.7) < 4 * narrow["standard_error"]
    assert [narrow["mean"]["x[0]"], wide["mean"]["x[3]"]] == pytest.approx([7, -2], abs=0.4)
    assert re.search(r"mode +weight +error +x\[0\].*\n1 +0\.[67]", str(result))
    assert "found 2 modes" in str(result) and "could have missed a basin" in str(result)


@pytest.mark.parametrize(
    "keys",
    [{"search": 0}, {"initial": [[0.0] * 4]}, {"method": "dream-zs"}, {"generations": 400}],
    ids=str,
)
def test_there_is_no_search_where_none_is_wanted(keys):
    summary = sample(**keys).summary
    assert "modes" not in summary and summary["evaluations"] <= 8 * (summary["generations"] + 1)


def test_the_search_keeps_to_the_starting_ranges():
    result = sample(box=BOX | {"start": [-5, 1]})
    assert len(result.summary["modes"]["found"]) == 1 and result.posterior["x"].max() < 6


def test_a_search_that_cannot_climb_is_refused():
    with pytest.raises(dream_mpi.InputError, match=r"sampler\.search.*discrete parameters"):
        sample(box=BOX | {"step": 1}, search=1000)


def close_modes(x):
    """The heavier is 8 sds from the other, where its fit's heavy tails still have some density."""
    near = np.log(0.7) - np.square(x - 4).sum(axis=-1) / 2
    return np.logaddexp(near, np.log(0.3) - np.square(x).sum(axis=-1) / 2)


@pytest.mark.slow
def test_the_weights_of_modes_can_become_as_precise_as_a_large_goal_asks():
    result = sample(generations=20_000, warmup=1000, until={"ess": 12_000})
    assert result.converged and result.summary["modes"]["found"][0]["standard_error"] < 0.003


def test_draws_that_avoid_a_mode_close_by_are_noticed():
    class Avoiding(WithDraws):
        def read(self, stream):
            return found.pack()

    prior = make_problem({"x": BOX}).prior()
    runner, streams = SearchRunner(prior, prior.draw, 2000, 1), Streams()
    while (requests := runner.ask(streams)).size:
        runner.tell(requests.tickets, close_modes(requests.points))
    found, x = runner.found, np.random.default_rng(0).standard_normal((20_000, 4))
    history = Avoiding(History())
    history.draws = np.column_stack((x, prior.log_density(x), close_modes(x), x[:, 0]))[:, None]
    (finding,) = WeighedModes(history, 400).findings("")
    assert "avoid a mode" in finding.text


def test_draws_that_avoid_a_mode_of_the_search_have_not_converged(monkeypatch):
    def fenced_off(self):
        narrow, wide = self.parts
        nowhere = narrow._replace(fence=narrow.fence * 0)
        return proposal.fget(self._replace(parts=[nowhere, wide]))

    proposal = FoundModes.proposal
    monkeypatch.setattr(FoundModes, "proposal", property(fenced_off))
    result = sample(initial=[[0.0] * 4], search=2000)
    assert not result.converged and "avoid a mode" in result.summary["verdict"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "sampler",
    ["generations = 300", 'method = "smc"\nsamples = 200'],
)
@pytest.mark.slow
def test_a_search_that_is_stopped_goes_on_alike_on_other_ranks(project, sampler):
    project.write("model.py", MODEL)
    box = "parameters.x = { size = 4, min = -10, max = 10 }"
    tables = f'seed = 1\nmodel.python = "model.py:two_modes"\n{box}'
    project.write("run.toml", f'output = "out"\n{tables}\n[sampler]\nsearch = 800\n{sampler}')
    dream_mpi.run(project.run_file, {"output": project.folder / "straight"}, quiet=True)
    project.command("run.toml", env={"CALLS": "1000"}, status=75)
    assert "searching for modes" in project.command("status", "out").stdout
    project.command("run.toml", ranks=3)
    assert_same_result(project.folder / "straight", project.out)
    assert np.isfinite(project.summary()["modes"]["evaluations"])
