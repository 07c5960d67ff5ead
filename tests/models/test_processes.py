"""A model may start processes of its own, and use libraries that compile or keep threads."""

import sys

import pytest
from support import Process, assert_same_result

import dream_mpi

TERMS = "def term(a):\n    return -0.25 * (a - 1) ** 2\n"
MODELS = {
    "pool": """
import multiprocessing
def f(x):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(term, [x[0], x[0]]))
""",
    "spawned executor": """
import concurrent.futures, functools, multiprocessing
@functools.cache
def pool():
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
def f(x):
    return sum(pool().map(term, [x[0], x[0]]))
""",
    "joblib": """
from joblib import Parallel, delayed
def f(x):
    return sum(Parallel(2)(delayed(term)(x[0]) for _ in range(2)))
""",
    "numba": """
import numba
compiled = numba.njit(cache=True)(term)
def f(x):
    return 2 * compiled(x[0])
""",
}
JAX = """
import jax, jax.numpy as jnp
square = jax.jit(lambda a: (jnp.full(200_000, a - 1) ** 2).mean())
square(0.0).block_until_ready()  # which starts JAX's threads
def f(x):
    return -0.5 * float(square(float(x[0])))
def allowed(x):
    return x[0] > -9
"""
SHORT = "sampler.generations=10", "sampler.chains=4"


@pytest.mark.parametrize(
    ("kind", "ranks", "isolate"),
    [
        ("pool", 0, "false"),
        ("spawned executor", 0, "false"),
        *(pytest.param(kind, 0, "false", marks=pytest.mark.slow) for kind in ("joblib", "numba")),
        *(
            pytest.param(kind, 3, isolate, marks=[pytest.mark.slow, pytest.mark.mpi])
            for kind in MODELS
            for isolate in ("false", "true")
        ),
    ],
)
def test_the_draws_are_those_of_the_plain_function(project, kind, ranks, isolate):
    project.write("model.py", TERMS + "def f(x):\n    return 2 * term(x[0])")
    dream_mpi.run(
        project.run_file,
        {"output": project.folder / "plain", "sampler.generations": 10, "sampler.chains": 4},
    )
    project.write("model.py", TERMS + MODELS[kind])
    for _ in range(1 + (kind == "numba")):  # the second run reads the cache
        project.command(
            "run.toml", "--fresh", "--set", *SHORT, f"model.isolate={isolate}", ranks=ranks
        )
        assert_same_result(project.out, project.folder / "plain")
    assert kind != "numba" or list(project.folder.glob("__pycache__/*.nbi"))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, pytest.param(3, marks=pytest.mark.mpi)])
def test_jax_with_a_timeout_after_rank_0_has_imported_it(project, ranks):
    project.write("model.py", JAX)
    project.run(*SHORT, "model.timeout=20s", "prior.constraints=model.py:allowed", ranks=ranks)
    assert not project.summary()["failures"]


@pytest.mark.slow
def test_a_live_jax_function_with_a_timeout(project):
    script = """
import dream_mpi
keys = {"method": "dream-zs", "generations": 10, "model": {"timeout": 20}, "output": "out"}
dream_mpi.sample(f, {"a": (-5, 5)}, **keys)
"""
    done = Process(
        [sys.executable, project.write("script.py", JAX + script)], project.folder
    ).wait()
    assert done.status == 0 and not project.summary()["failures"], done.stderr


@pytest.mark.parametrize(
    ("name", "text"),
    [("json", "import json\nVALUE = json.loads('-1.0')"), ("model", "from .helper import VALUE")],
)
def test_a_file_that_cannot_be_a_module_of_its_name_still_loads(project, name, text):
    project.write("helper.py", "VALUE = -1.0")
    path = project.write(f"{name}.py", f"{text}\ndef f(x):\n    return VALUE * x @ x")
    changes = {"model.python": f"{path}:f", "sampler.generations": 4}
    assert not dream_mpi.run(project.run_file, changes, quiet=True).summary["failures"]
    assert "model" not in sys.modules and hasattr(sys.modules["json"], "loads")
