"""A SLURM of our own with three nodes, in a private folder and on the loopback address.

Each node has a host name of its own, which takes root.
"""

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
# PMIx makes a folder of the same name on each node.
TmpFS={folder}/tmp-%n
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
NODE = "NodeName={} NodeAddr=127.0.0.1 Port={} CPUs=16 RealMemory=1000"
NODES = ("node1", "node2", "node3")
# Runs a command under a host name, with a list of hosts that only it sees.
BECOME = 'mount --bind hosts /etc/hosts && hostname "$0" && exec "$@"'
AS_HOST = "unshare", "--uts", "--mount", "sh", "-c", BECOME
# Ranks on different nodes talk over TCP. Open MPI's own would listen on every address.
NETWORK = {
    "OMPI_MCA_pml": "ucx",
    "OMPI_MCA_pml_ucx_tls": "any",
    "OMPI_MCA_pml_ucx_devices": "any",
    "UCX_TLS": "self,tcp",
    "UCX_NET_DEVICES": "lo",
}


class Slurm:
    def __init__(self, folder):
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")} | NETWORK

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
        for name in ("state", *(f"{use}-{node}" for use in ("spool", "tmp") for node in NODES)):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        nodes = "\n".join(NODE.format(node, _free_port()) for node in NODES)
        text = CONFIGURATION.format(
            host=host, port=_free_port(), nodes=nodes, user=user, folder=folder
        )
        (folder / "slurm.conf").write_text(text)
        (folder / "hosts").write_text(f"127.0.0.1 localhost {host} {' '.join(NODES)}\n")
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

        def start(program, *flags, host=None):
            command = [shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"), *flags]
            if host is not None:
                command[:0] = *AS_HOST, host
            return stack.enter_context(Process(command, folder, env=slurm.env))

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        munge = start(
            "munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files
        )
        munge.wait_until((folder / "munge.socket").exists)
        daemons = [start("slurmctld", "-D")]
        daemons += [start("slurmd", "-D", "-N", node, host=node) for node in NODES]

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
