"""A frozen worker costs some time, and changes no draw."""

import os
import socket
import sys

import pytest
from support import Process, assert_same_result

from dream_mpi.mpi_library import library_name

pytestmark = pytest.mark.mpi

# One worker freezes at a call of the model, as the import, or when it is first asked to estimate.
MODEL = """
import os, signal, time
import numpy as np
from dream_mpi.engine.mpi import control, distributed, pool, stragglers

if "PATIENCE" in os.environ:
    patience = float(os.environ["PATIENCE"])
    stragglers.LEAST_PATIENCE = pool.LEAST_PATIENCE = control.LOADING_SECONDS = patience
rank = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK")
when, calls = os.environ.get("FREEZE") if rank == "2" else None, [0]

def freeze():
    if "SECONDS" in os.environ:
        return time.sleep(float(os.environ["SECONDS"]))
    os.kill(os.getpid(), signal.SIGSTOP)

if when == "import":
    freeze()
if when == "estimate":
    distributed._threads = freeze

def count():
    calls[0] += 1
    time.sleep(float(os.environ.get("NAP", 0)))
    if when == str(calls[0]):
        freeze()

def f(x):
    count()
    return -0.5 * float(np.sum((x - 1) ** 2))

def noisy(x, rng):
    count()
    return x + rng.normal(size=3)

def step(x, state, dt, rng):
    count()
    return rng.normal(x[0], 1)
"""
NOISY = "model.python=model.py:noisy"
STORED = NOISY, "model.store=true", "data.values=[1,0,2]", "likelihood={kind='gaussian', sigma=2}"
ABC = NOISY, "abc={observed=[1,1,1], epsilon=2}"
PIECEWISE = (
    *("model.python=model.py:step", "abc={observed=[0.5,1,1.5,1,2,0], epsilon=0.5}"),
    *("parameters={a={min=-3,max=3}}", "sampler={method='pw-abc', samples=200, iid=true}"),
)
slow = pytest.mark.slow


def run_frozen(project, when, *settings, is_needed=True, **environment):
    project.write("model.py", MODEL)
    environment = {"FREEZE": when, "PATIENCE": "1"} | environment
    done = project.run(*settings, ranks=4, env={k: v for k, v in environment.items() if v})
    if is_needed or "has not answered" in done.stderr:
        assert done.stderr.count("has not answered") >= 1 and "Warning: rank 2 " in done.stderr
    else:  # the run has ended before the answer was late
        assert "through MPI: rank 2 on " in done.stderr
    project.run(*settings, "output=alone")
    assert_same_result(project.out, project.folder / "alone")
    return done


@pytest.mark.openmpi
@slow
def test_sigstop_with_the_default_patience(project):
    run_frozen(project, "50", PATIENCE="")
    assert f"rank 2 on {socket.gethostname()} has not" in (project.out / "run.log").read_text()


@pytest.mark.parametrize(
    ("when", "settings"),
    [
        pytest.param("20", ("sampler={method='smc', samples=100, search=0}",), id="smc"),
        pytest.param("import", (), id="import", marks=slow),
        pytest.param("20", (*ABC, "sampler={method='abc-pmc', samples=99}"), id="pmc", marks=slow),
        pytest.param("estimate", PIECEWISE, id="estimates", marks=slow),
        pytest.param("5", ("sampler={method='emulator'}",), id="emulator", marks=pytest.mark.long),
    ],
)
def test_a_frozen_worker(project, when, settings):
    run_frozen(project, when, *settings)


@slow
def test_a_frozen_guess(project):
    settings = "sampler.chains=1", "sampler.generations=60"
    run_frozen(project, "9", *settings, is_needed=False, NAP="0.01")


@slow
def test_a_late_answer_is_dropped_and_its_worker_goes_on(project):
    done = run_frozen(project, "20", *STORED, SECONDS="2.5", NAP="0.006")
    assert "still inside" not in done.stderr


@pytest.mark.hpc
@pytest.mark.parametrize("parallel", ["auto", "true"])
def test_outputs_that_a_frozen_worker_holds_are_made_again(project, parallel):
    project.write("model.py", MODEL)
    keys = *STORED, "sampler.warmup=5"
    environment = {"FREEZE": "200", "PATIENCE": "1"}
    project.run(*keys, f"checkpoint.parallel={parallel}", ranks=4, env=environment)
    project.run(*keys, "output=alone")
    assert_same_result(project.out, project.folder / "alone")


@slow
def test_a_time_out_tells_of_a_frozen_worker_where_no_time_is_known(project):
    """The only batch of the first round goes to a rank that is frozen with its child at work."""
    project.write(
        "model.py",
        """
        import os, signal
        from dream_mpi.engine.mpi import pool, stragglers

        def f(x):
            if "FROZEN" in os.environ and not os.path.exists(os.environ["FROZEN"]):
                os.mkdir(os.environ["FROZEN"])
                pid = os.getpid()
                for _ in range(3):  # the guard, the helper, the rank
                    pid = int(open(f"/proc/{pid}/stat").read().rpartition(")")[2].split()[1])
                os.kill(pid, signal.SIGSTOP)
            return -x @ x
        """,
    )
    keys = "model.timeout=1s", "sampler.chains=1", "sampler.generations=20"
    done = project.run(*keys, ranks=3, env={"FROZEN": str(project.folder / "frozen")})
    assert "has not answered for 1" in done.stderr and project.summary()["failures"] == 0


@slow
def test_a_slow_clean_up_changes_no_status(project):
    project.write("files/input.txt", "1")
    project.write(
        "hooks/sitecustomize.py",
        """
        import os, shutil, time
        remove = shutil.rmtree
        def slowly(path, **more):
            time.sleep(5 * (os.environ["NODE"] in str(path) and os.path.isdir(f"{path}/folder")))
            remove(path, **more)
        shutil.rmtree = slowly
        """,
    )
    (node := project.folder / "node").mkdir()
    project.write(
        "model.py",
        f"import os\ndef f(x):\n    assert {str(node)!r} in os.getcwd()\n    return -x @ x",
    )
    paths = os.pathsep.join([str(project.folder / "hooks"), os.environ.get("PYTHONPATH", "")])
    environment = {"PYTHONPATH": paths, "NODE": str(node), "SLURM_TMPDIR": str(node)}
    done = project.run("model.folder=files", "sampler.generations=5", ranks=3, env=environment)
    assert "through MPI" not in done.stderr and not list(node.iterdir())
    assert project.summary()["failures"] == 0


def test_a_message_that_stops_halfway_holds_up_no_other(project):
    if "Intel" in library_name():
        pytest.skip("within a node, Intel MPI copies a message without its sender")
    script = """
        import os, signal, time
        from dream_mpi.engine.mpi.channel import Channel, Tag, find_communicator
        channel = Channel(find_communicator())
        if channel.rank == 1:
            channel.send(0, Tag.ANSWER, bytes(2**22))
            channel.send(0, Tag.ANSWER, "after")
            time.sleep(2)
        elif channel.rank == 2:
            time.sleep(1)
            channel.send(0, Tag.ANSWER, "other")
        else:
            found = []
            while len(found) < 3:
                if message := channel.poll():
                    found.append(len(message[2]) if message[0] == 1 else 0)
            print(found)
        channel.close()
    """
    # Without a direct copy between processes, a large message needs its sender all the way.
    environment = {"UCX_TLS": "self,posix", "MPIR_CVAR_CH4_CMA_ENABLE": "0"}
    command = [sys.executable, project.write("script.py", script)]
    done = Process(command, project.folder, 3, environment).wait(40)
    assert done.stdout.strip() == f"[0, {2**22}, 5]", done.stderr
