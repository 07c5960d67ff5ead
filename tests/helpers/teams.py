"""Models that run on teams, for the tests under mpirun and under SLURM."""

import shutil
import subprocess
import sys
from pathlib import Path

from support import EXAMPLES

MPICC = shutil.which("mpicc", path=Path(sys.executable).parent) or shutil.which("mpicc")

# `trouble` is what the last process of the team does once, while the others wait for it.
FUNCTION = """
import os, pathlib, signal, time

def f(x, comm, trouble=None):
    assert comm.size == 2
    marker = pathlib.Path(__file__).with_name("trouble")
    if trouble and comm.rank == 1 and x[0] > 1 and not marker.exists():
        marker.write_text(str(os.getpid()))
        exec(trouble)
    total = comm.reduce(-0.25 * float(((x - 1) ** 2).sum()))
    return (total, {"processes": comm.size}) if comm.rank == 0 else None
"""
ALONE = "def f(x): return -0.5 * float(((x - 1) ** 2).sum()), {'processes': 2}"
# The second process of one evaluation is killed before it joins the others.
CRASH_ONCE = """
rank=${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-$SLURM_PROCID}}
if [ "$rank" = 1 ] && mkdir "$CRASHED" 2>/dev/null; then
    kill -SEGV $$
fi
exec "$@"
"""
FEW_RUNS = "sampler={method='dream-zs', chains=4, generations=12}"


def well_field(project):
    """Copies and builds the example, and has one of its processes crash once."""
    shutil.copytree(EXAMPLES / "well_field", project.folder, dirs_exist_ok=True)
    (project.folder / "build").mkdir(exist_ok=True)
    command = [MPICC, "-O2", "well_field.c", "-o", "build/well_field", "-lm"]
    subprocess.run(command, cwd=project.folder, check=True, timeout=60)
    project.write("crash.sh", CRASH_ONCE)
    project.edit("run.toml", '"./build/', '"sh", "crash.sh", "{here}/build/')
    crashed = project.folder / "crashed"
    project.edit("run.toml", "retries = 1", f'retries = 1\nenvironment.CRASHED = "{crashed}"')


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
