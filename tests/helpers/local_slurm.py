"""A SLURM of our own, in a private folder and on the loopback address."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from support import Process

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# A requeued job waits until its old credential has expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
TmpFS={folder}
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
MailProg=/bin/true
KillOnBadExit=1
{nodes}
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=other Nodes=ALL MaxTime=INFINITE State=UP
"""
NODE = "NodeName={} NodeHostname={} NodeAddr=127.0.0.1 Port={} CPUs=16 RealMemory=1000"
NODES = ("node1", "node2", "node3")


class Slurm:
    def __init__(self, folder):
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")}

    def __call__(self, *command):
        done = subprocess.run(
            command, env=os.environ | self.env, capture_output=True, text=True, timeout=60
        )
        return done.stdout

    def job(self, number):
        pairs = (word.partition("=") for word in self("scontrol", "show", "job", number).split())
        return {key: value for key, _, value in pairs}


def wait_for(condition, explain, timeout=180):
    give_up = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < give_up, explain()
        time.sleep(0.3)


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def cluster():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        slurm, user = Slurm(folder), getpass.getuser()
        for name in ("state", *(f"spool-{node}" for node in NODES)):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        nodes = "\n".join(NODE.format(node, host, _free_port()) for node in NODES)
        text = CONFIGURATION.format(
            host=host, port=_free_port(), nodes=nodes, user=user, folder=folder
        )
        (folder / "slurm.conf").write_text(text)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

        def start(program, *flags):
            path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
            return stack.enter_context(Process([path, *flags], folder, env=slurm.env))

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        munge = start(
            "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files
        )
        munge.wait_until((folder / "munge.socket").exists)
        daemons = start("slurmctld", "-D"), *(start("slurmd", "-D", "-N", own) for own in NODES)

        def logs():
            return "\n".join(daemon.stdout + daemon.stderr for daemon in daemons)

        wait_for(
            lambda: set(slurm("sinfo", "--noheader", "--format=%T").split()) == {"idle"}, logs, 60
        )
        try:
            yield slurm
        finally:
            slurm("scancel", f"--user={user}")  # of this private cluster only
            wait_for(lambda: not slurm("squeue", "--noheader"), logs, 60)
