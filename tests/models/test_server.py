"""A model behind the UM-Bridge package's own server, on the loopback address."""

import socket
import sys
import time

import pytest
from support import Process, assert_same_result

import dream_mpi
from dream_mpi import DreamError, InputError
from dream_mpi.models import server

SERVER = """
import functools, os, pathlib, sys
import umbridge
from aiohttp import web

# The package would listen on every interface.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")

class Normal(umbridge.Model):
    calls = 0
    def get_input_sizes(self, config): return [1, 2]
    def get_output_sizes(self, config): return [2, 2] if config.get("series") else [1]
    def supports_evaluate(self): return True
    def __call__(self, vectors, config):
        (a,), v = vectors
        self.calls += 1
        if self.calls == 50 and (marker := pathlib.Path("crash")).exists():
            marker.unlink()
            os._exit(1)
        if a > config.get("most", 9):
            raise RuntimeError
        if config.get("series"):
            return [[a, 2 * a], v]
        return [[-0.5 * sum((x - 1) ** 2 for x in (a, *v))]]

umbridge.serve_models([Normal(name) for name in sys.argv[2:]], int(sys.argv[1]))
"""


class Server:
    def __init__(self, project):
        with socket.create_server(("127.0.0.1", 0)) as taken:
            self.port = taken.getsockname()[1]
        self._project, self.process = project, None
        project.write("server.py", SERVER)
        project.edit("run.toml", 'python = "model.py:f"', f'url = "http://127.0.0.1:{self.port}/"')
        project.edit("run.toml", "generations = 300", "generations = 30")

    def start(self, *names):
        command = [sys.executable, "server.py", self.port, *(names or ["forward"])]
        self.process = Process(command, self._project.folder)
        self.process.wait_until(self._answers)

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture
def served(project, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield (own := Server(project))
    if own.process is not None:
        own.process.kill()


def assert_equals_the_function(project):
    project.write("model.py", "def f(x): return -0.5 * sum((a - 1) ** 2 for a in x.tolist())")
    plain = {
        "model": {"python": f"{project.folder}/model.py:f"},
        "output": project.folder / "plain",
    }
    dream_mpi.run(project.run_file, plain, quiet=True)
    draws = [dream_mpi.load(project.folder / name).posterior["v"] for name in ("out", "plain")]
    assert (draws[0] == draws[1]).all()


@pytest.mark.mpi
@pytest.mark.slow
def test_a_server_is_sampled_from_several_ranks(project, served):
    served.start()
    project.run(ranks=3)
    assert_equals_the_function(project)


def test_each_output_vector_is_a_series_and_options_are_the_config(project, served):
    served.start("coarse", "fine")
    keys = {"model.name": "fine", "model.options": {"series": True, "most": 4}, "model.store": True}
    keys |= {"data.values": [[1, 0], [2, 0]], "likelihood": {"kind": "gaussian", "sigma": 3}}
    result = dream_mpi.run(project.run_file, keys, quiet=True)
    assert (result.simulations[..., 1, 0] == 2 * result.posterior["a"]).all()
    assert (result.simulations[..., 1] == result.posterior["v"]).all()
    assert result.summary["failures_by_cause"]["status"] and result.posterior["a"].max() <= 4
    for changes, message in (
        ({}, "model.name: is missing. Choose from: coarse, fine"),
        ({"model.name": "fine", "parameters.b": {"value": 1}}, "have 4 values.* takes 3"),
    ):
        with pytest.raises(InputError, match=message):
            dream_mpi.run(project.run_file, changes)


def test_an_unreachable_server_is_named_at_once(project, served):
    started = time.monotonic()
    with pytest.raises(
        InputError, match=f"no UM-Bridge server answers at http://127.0.0.1:{served.port} "
    ):
        dream_mpi.run(project.run_file)
    assert time.monotonic() - started < server.RETURN_SECONDS and not project.out.exists()
    with pytest.raises(InputError, match="is not a web address"):
        dream_mpi.run(project.run_file, {"model.url": "localhost:4242"})


@pytest.mark.slow
def test_a_server_that_comes_back_costs_one_retry(project, served):
    project.write("crash", "")
    served.start()
    with project.start("run.toml", "--set", "model.retries=1") as run:
        served.process.wait()
        served.start()
        assert run.wait().status == 0
    assert (project.summary()["retries"], project.summary()["failures"]) == (1, 0)
    assert_equals_the_function(project)


@pytest.mark.parametrize("isolate", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_server_that_stays_lost_stops_the_run_and_fails_no_point(
    project, served, monkeypatch, isolate
):
    monkeypatch.setattr(server, "RETURN_SECONDS", 0.2)
    project.write("crash", "")
    served.start()
    with pytest.raises(DreamError, match="was lost, and has not come back"):
        dream_mpi.run(project.run_file, {"model.isolate": isolate}, quiet=True)
    served.start()
    dream_mpi.run(project.run_file, quiet=True)
    dream_mpi.run(project.run_file, {"output": project.folder / "unbroken"}, quiet=True)
    assert_same_result(project.out, project.folder / "unbroken")
