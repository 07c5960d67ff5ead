"""One writer to an output folder, on this node or another."""

import fcntl
import json
import os
import signal
import socket
import sys
import threading
import time

import pytest
from resuming import run
from support import MODEL, SLOW_MODEL, Process, snapshot

import dream_mpi
from dream_mpi.storage import lock


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_dead_one_leaves_nothing_to_clear(project):
    # The forked child outlives the kill, as a model's pool of helpers might.
    hang = (
        "import os, time\nif 'HANG' in os.environ:\n    f = lambda x: (os.fork(), time.sleep(60))"
    )
    project.write("model.py", f"{MODEL}\n{hang}")
    with project.start("run.toml", env={"HANG": "1"}) as first:
        status = project.run_file.with_name("out") / "status.json"
        first.wait_until(lambda: status.exists() and len(first.family()) == 2)
        for fresh in (False, True):
            with pytest.raises(dream_mpi.InputError, match=f"process {first.child.pid} on"):
                dream_mpi.run(project.run_file, fresh=fresh)
        parent, orphan = first.family()
        try:
            os.kill(parent, signal.SIGKILL)
            assert run(project).status == "finished"
        finally:
            os.kill(orphan, signal.SIGKILL)


@pytest.mark.parametrize("alive", [True, False])
def test_a_writer_on_another_node_is_known_by_its_heartbeat(tmp_path, monkeypatch, alive):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lock, "SILENT_SECONDS", 30 if alive else 0.3)
    path, done = tmp_path / ".lock", threading.Event()

    def beat():
        record = {"host": f"not-{socket.gethostname()}", "pid": 1, "time": time.time()}
        path.write_text(json.dumps(record))

    def keep_beating():
        while alive and not done.wait(0.05):
            beat()

    beat()
    threading.Thread(target=keep_beating).start()
    try:
        if alive:
            with pytest.raises(dream_mpi.InputError, match="Another run"):
                lock.Lock(path)
        else:
            taken = lock.Lock(path)
            assert lock.holder(path)["pid"] == os.getpid()
            taken.release()
    finally:
        done.set()


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lock, "SILENT_SECONDS", 0.3)


@pytest.mark.parametrize(
    "record",
    [
        {"host": "dead-node", "pid": 1, "time": 0},
        {"host": socket.gethostname(), "pid": 1, "started": "before a reboot", "time": 0},
        {},
    ],
    ids=["another node", "this node", "none"],
)
def test_a_lock_that_has_outlived_its_node_is_taken_over(project, quick, record):
    path = project.write("out/.lock", json.dumps(record))
    with path.open() as left:
        fcntl.flock(left, fcntl.LOCK_EX)  # as an NFSv3 server keeps it
        assert run(project, sampler__generations=20).status == "finished"


FROZEN = """
import os, signal, socket, sys
import dream_mpi
from dream_mpi.storage import lock

socket.gethostname = lambda: "frozen-node"
check, calls = lock.Lock.check, []

def freezing(self):
    if not (is_due := sys._getframe(1).f_locals.get("path", lock.Path()).name == "manifest.json"):
        return check(self)
    calls.append(1)
    if len(calls) == 2 and sys.argv[1] == "before":
        os.kill(os.getpid(), signal.SIGSTOP)
    check(self)
    if len(calls) == 2 and sys.argv[1] == "after":
        os.kill(os.getpid(), signal.SIGSTOP)

lock.Lock.check = freezing
dream_mpi.run("run.toml", {"checkpoint.every": 0.01})
"""


@pytest.mark.parametrize("when", [pytest.param("before", marks=pytest.mark.slow), "after"])
def test_a_writer_that_was_only_frozen_publishes_nothing_more(project, quick, when):
    """It freezes just before or after its last look at the lock, on the way to a commit."""
    project.write("model.py", SLOW_MODEL)
    script = project.write("script.py", FROZEN)
    with Process([sys.executable, script, when], project.folder) as frozen:
        frozen.wait_until(lambda: lock._describe_process(frozen.child.pid)[0] == "T")
        assert run(project).status == "finished"
        before = snapshot(project.out)
        frozen.child.send_signal(signal.SIGCONT)
        assert frozen.wait().status and "has lost its lock" in frozen.stderr
    after = snapshot(project.out)
    assert {path.name for path in {*before, *after} if before.get(path) != after.get(path)} == {
        "run.log"
    }
