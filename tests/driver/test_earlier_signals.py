"""A signal that stops one run of a script is not lost on the next."""

import sys

import pytest
from support import Process

import dream_mpi

# Three runs, of which the first `times` send a signal to the process that runs the model.
LOOP = """
import os, signal, sys
import dream_mpi

number, times = getattr(signal, sys.argv[1]), int(sys.argv[2])
calls = []

def f(x):
    calls.append(x)
    if len(calls) == 100 and run < times:
        signal.raise_signal(number)
    return -x @ x

with open(f"log-{os.getpid()}", "w") as log:
    for run in range(3):
        calls.clear()
        try:
            result = dream_mpi.sample(
                f, {"a": (-3, 3)}, chains=4, generations=60, seed=1, output=f"out{run}", quiet=True
            )
            print(result.status, file=log)
        except KeyboardInterrupt:
            print("raised", file=log)
            break
"""


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.mpi)])
@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("SIGTERM", 1, "stopped stopped stopped"),
        pytest.param("SIGINT", 2, "stopped raised", marks=pytest.mark.slow),
        pytest.param("SIGINT", 1, "stopped finished finished", marks=pytest.mark.slow),
        pytest.param("SIGUSR1", 2, "stopped stopped finished", marks=pytest.mark.slow),
    ],
)
def test_every_rank_remembers_sigterm_and_ctrl_c(project, ranks, name, times, expected):
    project.write("loop.py", LOOP)
    with Process([sys.executable, "loop.py", name, str(times)], project.folder, ranks) as job:
        job.wait()
        assert job.status == 0, job.stderr
    logs = [path.read_text().split() for path in project.folder.glob("log-*")]
    assert logs == [expected.split()] * max(ranks, 1)
    if "raised" in expected:
        assert dream_mpi.load(project.folder / "out1").summary["evaluations"] > 0
