"""SIGKILL at any moment, of any rank, costs nothing but time.

`make test-kills` is the long version, with DREAM_MPI_KILLS for each family of methods.
"""

import contextlib
import itertools
import json
import os
import random
import shutil
import signal
import time
from collections import Counter

import pytest
from support import assert_same_result

import dream_mpi
from dream_mpi.storage.files import read_json

KILLS = int(os.environ.get("DREAM_MPI_KILLS", 0))

MODEL = """
import os, time
import numpy as np

open(f"{os.path.dirname(__file__)}/pid-{os.getpid()}", "w").close()
if NAP := float(os.environ.get("NAP", 0)):
    from dream_mpi.storage import merging
    merging.FAN_IN = 2

def exact(x):
    time.sleep(NAP * os.urandom(1)[0] / 128)
    if x[1] < -3:
        raise ValueError("too small")
    return x

def noisy(x, rng):
    return exact(x) + rng.normal(0, 0.5, 3)

def step(x, state, dt, rng):
    return noisy(x, rng).sum()
"""
FITTED = """
data.values = [1.0, 0.0, 2.0]
likelihood = { kind = "gaussian", sigma = 1 }
model.store = true
"""
# For each family: its function, the seconds for which that sleeps, and the rest of its run file.
FAMILIES = {
    "chains": (
        "noisy",
        4e-3,
        FITTED + 'sampler = {method="mt-dream-zs", tries=2, generations=200}',
    ),
    "smc": ("exact", 5e-4, FITTED + 'sampler = {method="smc", samples=200, search=100}'),
    "emulator": ("exact", 1e-2, FITTED + 'sampler = {method="emulator", batch=60}'),
    "abc": (
        "noisy",
        1e-3,
        'abc = {observed=[1,0,2], epsilon=1}\nsampler = {method="abc-pmc", samples=200}',
    ),
    "piecewise": (
        "step",
        5e-4,
        'abc = {observed=[1,0,2], epsilon=1}\nsampler = {method="pw-abc", samples=200, iid=true}',
    ),
}
RUN = """
seed = 1
model.python = "model.py:{}"
checkpoint.every = "0.02s"
parameters.a = {{ min = -1, max = 6 }}
parameters.v = {{ size = 2, prior = "normal", mean = 0, sd = 3 }}
{}
"""
MOMENTS = {"at random": None, "in a write": "*.tmp", "in a merge": "segment-*-*.tmp"}


def kill_once(project, ranks, victim, moment, seconds, nap):
    """Starts the run and kills it. Returns False if it was finished first."""
    checkpoint, status = project.out / "checkpoint", project.out / "status.json"
    for path in [*project.folder.glob("pid-*"), status]:
        path.unlink(missing_ok=True)
    with project.start("run.toml", ranks=ranks, env={"NAP": str(nap)}) as job:
        job.wait_until(lambda: status.exists() or job.child.poll() is not None)
        time.sleep(seconds)
        while moment and job.child.poll() is None and not any(checkpoint.glob(moment)):
            pass
        if first := (read_json(project.out / ".lock") or {}).get("pid"):
            everyone = [int(path.name[4:]) for path in project.folder.glob("pid-*")]
            workers = [pid for pid in everyone if pid != first]
            for pid in {"rank 0": [first], "a worker": workers[:1], "all": everyone}[victim]:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        assert job.wait().status != 2 and "Falling back" not in job.stderr, job.stderr
        assert first or job.status == 0, job.stderr
    return job.status != 0


@pytest.mark.mpi
@pytest.mark.timeout(300 + 30 * KILLS)
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "chains" else pytest.mark.long)
        for name in FAMILIES
    ],
)
def test_kills(project, family):
    function, nap, tables = FAMILIES[family]
    project.write("model.py", MODEL)
    project.write("run.toml", RUN.format(function, tables))
    dream_mpi.run(project.run_file, {"output": project.folder / "unbroken", "checkpoint.every": 60})
    rng, ranks, tally, reached = random.Random(KILLS), 0, Counter(), [0]
    checkpoint, wanted = project.out / "checkpoint", KILLS or (6 if family == "chains" else 3)

    def compare():
        assert_same_result(project.out, project.folder / "unbroken")
        assert not list(project.out.rglob("*.tmp"))
        shutil.rmtree(project.out)
        tally["runs"] += 1

    for moment in itertools.cycle(MOMENTS.values()):
        if tally["kills"] == wanted:
            break
        ranks = rng.choice([count for count in (0, 2, 3, 4) if count != ranks])
        victim = rng.choice(["rank 0", "a worker", "all"]) if ranks else "all"
        if not kill_once(project, ranks, victim, moment, rng.uniform(0, 0.5), nap):
            compare()
            reached.append(0)
            continue
        tally.update(name for name, own in MOMENTS.items() if own and any(checkpoint.glob(own)))
        tally.update(["kills", victim])
        if (checkpoint / "manifest.json").exists():
            saved = json.loads((checkpoint / "manifest.json").read_text())["evaluations"]
            assert saved >= reached[-1]
            reached.append(saved)
    project.run(ranks=3 if ranks != 3 else 2)
    compare()
    print(f"{family}: {dict(tally)}; {len(set(reached)) - 1} different checkpoints")
    assert len(set(reached)) > 1
