"""What a site gives a job: cores, shells, scratch folders, and the modules that ranks share."""

import os
import sys
from types import SimpleNamespace

import pytest
from support import Process

from dream_mpi.engine.mpi.cores import CoreUse, core_warnings
from dream_mpi.models.isolation import scratch
from dream_mpi.models.teams.placement import Location, ModelTeam


@pytest.mark.parametrize(
    ("masks", "allocated", "words"),
    [
        ([(), (), ()], None, None),
        ([(0,), (1,), (2, 3), (2, 3)], 4, None),
        ([(0,), (0,), (1, 2, 3)], None, "2 ranks on node are bound to the same 1 core"),
        ([(0, 1), (1, 2), (0, 2), (0, 1)], None, "4 ranks on node are bound to the same 3 cores"),
        ([(), (), ()], 2, "3 ranks run on node, where the allocation has 2 cores"),
    ],
)
def test_ranks_that_share_cores(masks, allocated, words):
    ranks = [CoreUse("node", frozenset(mask), allocated) for mask in masks]
    found = core_warnings([CoreUse("other", frozenset([0]), 1), *ranks])
    assert [words in warning for warning in found] == [True] * bool(words)


@pytest.mark.mpi
def test_ranks_on_one_core_are_warned_of_and_workers_read_few_modules(project):
    if len(cores := os.sched_getaffinity(0)) < 2:
        pytest.skip("this machine has one core")
    project.write(
        "model.py",
        """
        import inspect, os, numpy
        from dream_mpi.engine.mpi import worker
        if (os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]) != "0":
            assert {type(m.__loader__).__name__ for m in (numpy, worker)} == {"_SentCode"}
            assert "class Worker" in inspect.getsource(worker)
        def f(x):
            return -x @ x
        """,
    )
    bind = {"preexec_fn": lambda: os.sched_setaffinity(0, [min(cores)])}
    done = project.run("sampler.generations=5", ranks=3, **bind)
    assert done.stderr.count("are bound to the same 1 core") == 1


@pytest.mark.parametrize(
    ("shell", "typed", "expected"),
    [
        (["bash"], "", "None"),
        (["bash", "-l"], "PMI_RANK=0 PMI_SIZE=2", "size=2"),  # as mpirun sets them
        (["bash", "typed.sh"], "", "size=4"),  # a script that srun has started on every task
    ],
)
def test_a_command_that_is_typed_into_the_shell_of_a_step_runs_alone(
    project, shell, typed, expected
):
    code = "from dream_mpi.engine.mpi.launcher import find_launch; print(find_launch())"
    project.write("typed.sh", f"SLURM_TASK_PID=$$ {typed} '{sys.executable}' -c '{code}'; true")
    step = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}
    command = ["sh", "-c", 'exec "$@" < typed.sh', "sh", *shell]
    assert expected in Process(command, project.folder, env=step).wait().stdout


@pytest.mark.parametrize(
    ("variables", "setting", "hosts", "expected"),
    [
        ({}, None, "a", "out"),
        ({"TMPDIR": "/tmp"}, None, "a", "out"),
        ({"TMPDIR": "job", "SLURM_TMPDIR": "local"}, None, "a", "local"),
        ({"TMPDIR": "job", "SLURM_TMPDIR": "absent"}, None, "a", "job"),
        ({"TMPDIR": "job"}, False, "a", "out"),
        ({"TMPDIR": "job"}, None, "ab", "out"),
    ],
)
def test_copies_go_where_the_site_says(tmp_path, monkeypatch, variables, setting, hosts, expected):
    for name in scratch.NODE_LOCAL:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(tmp_path / value))
    for name in ("job", "local"):
        (tmp_path / name).mkdir()
    problem = SimpleNamespace(model=SimpleNamespace(scratch=setting), output=tmp_path / "out")
    team = ModelTeam(tuple(Location(host, host, frozenset()) for host in hosts))
    assert scratch.scratch_folder(problem, team) == tmp_path / expected
