"""Builds the command that starts a program on a team, with srun, mpirun or the user's launcher."""

from __future__ import annotations

import os
import shutil
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from dream_mpi.config.schema import ModelSettings
from dream_mpi.errors import SettingError
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.mpi_library import find_mpirun, find_srun, library_name

KEY = "model.launcher"
ATTEMPTS = 3  # to start a team, since a busy scheduler may refuse a step
# These describe the whole job, and a launcher would apply them to the team.
_OF_THE_JOB = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_NNODES", "SLURM_JOB_NUM_NODES", "SLURM_TASKS_PER"),
    *("SLURM_CPU_BIND", "SLURM_DISTRIBUTION", "SLURM_HOSTFILE", "SLURM_MEM_BIND"),
)
_SCHEDULERS = ("SLURM_", "PBS_", "LSB_")


class TeamLauncher:
    """Holds the words that go before a program, and the environment in which to run them."""

    def __init__(self, team: ModelTeam, settings: ModelSettings) -> None:
        self._team = team
        hidden: tuple[str, ...] = _OF_THE_JOB
        is_local, mpirun = len(team.hosts) == 1, find_mpirun()
        wants_srun = "SLURM_JOB_ID" in os.environ and (team.has_ranks or mpirun is None)
        if settings.launcher is not None:
            self._words = [self._fill(word) for word in settings.launcher]
        elif wants_srun and (srun := find_srun()):
            self._words = [*srun, *self._srun_options()]
        else:
            self._words = [mpirun or "mpirun", *self._mpirun_options()]
            hidden = _SCHEDULERS if is_local else ()  # or it would spread over the allocation
        if not shutil.which(self._words[0]):
            raise SettingError(
                KEY,
                f"there is no program {self._words[0]!r} to start a team with. Load the site's MPI "
                'module, or give one here, like ["mpiexec", "-n", "{ranks}"].',
            )
        kept = {name: value for name, value in os.environ.items() if not name.startswith(hidden)}
        self.environment = kept | {"SLURM_OVERLAP": "1"} | settings.environment

    def command(self, words: Sequence[str], marker: Path) -> list[str]:
        """Returns the command for a program. The file `marker` appears once it has been started."""
        masks = (f"{sum(1 << core for core in place.cores):x}" for place in self._team.places)
        pin = [sys.executable, "-I", "-S", str(Path(__file__).with_name("pin.py"))]
        return [*self._words, *pin, str(marker), ",".join(masks), *words]

    def explain(self, written: str) -> str:
        """Says that the launcher did not start the team. `written` quotes what it wrote."""
        launcher = " ".join(self._words)
        return f"`{launcher}` did not start the team. Set a command that works in {KEY}.{written}"

    def _fill(self, word: str) -> str:
        nodes = ",".join(place.node for place in self._team.places)
        return word.replace("{ranks}", str(len(self._team.places))).replace("{hosts}", nodes)

    def _srun_options(self) -> list[str]:
        places = self._team.places
        # The run's own step holds the whole allocation, so this one must overlap it.
        words = [f"--ntasks={len(places)}", "--overlap", "--whole", "--cpu-bind=none"]
        words += ["--kill-on-bad-exit=1", "--export=ALL"]
        if len(self._team.hosts) > 1:
            return [*words, "--distribution=arbitrary", self._fill("--nodelist={hosts}")]
        return [*words, "--nodes=1", f"--nodelist={places[0].node}"]

    def _mpirun_options(self) -> list[str]:
        counts, words = Counter(place.host for place in self._team.places), []
        hosts = ",".join(f"{host}:{count}" for host, count in counts.items())
        if "Open MPI" in library_name():
            words += ["--oversubscribe", "--bind-to", "none"]
            words += ["--allow-run-as-root"] * (os.geteuid() == 0)
            words += ["--host", hosts] * (len(counts) > 1)
        elif len(counts) > 1:
            words += ["-hosts", hosts]
        return [*words, "-n", str(len(self._team.places))]
