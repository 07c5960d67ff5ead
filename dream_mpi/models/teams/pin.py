"""Moves one process of a team to its rank's cores, and then becomes the program.

The launcher starts it as `python -I -S pin.py MARKER MASKS PROGRAM ...`, so it may import only the
standard library. Left to itself, a launcher would put every team on the same cores.
"""

import contextlib
import os
import signal
import sys
import time

_RANKS = (
    *("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "PALS_RANKID"),
    *("PMIX_RANK", "SLURM_PROCID"),
)


def main(marker: str, masks: str, *words: str) -> None:
    """Makes the file `marker`, to show that the launcher worked. `masks` has each rank's cores."""
    rank = int(next((os.environ[name] for name in _RANKS if name in os.environ), 0))
    with contextlib.suppress(OSError, IndexError):  # as where the site forbids it
        if mask := int(masks.split(",")[rank], 16):
            os.sched_setaffinity(0, [n for n in range(mask.bit_length()) if mask >> n & 1])
    with contextlib.suppress(OSError):  # another node may not see the folder
        os.close(os.open(marker, os.O_CREAT | os.O_WRONLY))
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the scheduler's warning is for the run
    if {"I_MPI_HYDRA_UUID", "PMI_FD"} <= os.environ.keys() and (child := os.fork()):
        sys.exit(_report_failure(child, int(os.environ["PMI_FD"])))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        os.execvp(words[0], words)
    except OSError as error:
        sys.exit(f"{words[0]} cannot be started ({error.strerror}).")


def _report_failure(child: int, launcher: int) -> int:
    """Returns the program's status, and has Intel's launcher end the team if that is not 0.

    That launcher overlooks a process that dies before MPI has started, and waits for ever.
    """
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status := status if status >= 0 else 128 - status:
        time.sleep(0.1)  # for the launcher to pass the last output on
        with contextlib.suppress(OSError):
            os.write(launcher, f"cmd=abort exitcode={status}\n".encode())
    return status


if __name__ == "__main__":
    main(*sys.argv[1:])
