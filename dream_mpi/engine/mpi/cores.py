"""Finds ranks that must share cores, which slows a job down without any error."""

from __future__ import annotations

import contextlib
import os
import socket
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from dream_mpi.text import plural


class CoreUse(NamedTuple):
    """Says on which cores one rank may run."""

    host: str
    bound_to: frozenset[int]  # empty if it may use all of the machine's
    allocated: int | None  # the cores that SLURM has given the job on this node

    @classmethod
    def here(cls) -> CoreUse:
        bound_to, allocated = frozenset[int](), os.environ.get("SLURM_CPUS_ON_NODE", "")
        with contextlib.suppress(AttributeError, OSError):
            own, available = frozenset(os.sched_getaffinity(0)), os.cpu_count() or 0
            with contextlib.suppress(OSError):  # a container has only its first process's cores
                available = len(os.sched_getaffinity(1))
            bound_to = own if len(own) < available else bound_to
        return cls(socket.gethostname(), bound_to, int(allocated) if allocated.isdigit() else None)


def core_warnings(ranks: Iterable[CoreUse]) -> list[str]:
    """Returns a warning about the first node on which ranks outnumber their cores."""
    by_host = defaultdict[str, list[CoreUse]](list)
    for rank in ranks:
        by_host[rank.host].append(rank)
    for host, own in by_host.items():
        if (allocated := own[0].allocated) and len(own) > allocated:
            return [
                f"{len(own):,} ranks run on {host}, where the allocation has "
                f"{plural(allocated, 'core')}. Start fewer ranks, or ask SLURM for more --ntasks."
            ]
        counts = Counter(rank.bound_to for rank in own if rank.bound_to)
        for cores in (*counts, frozenset[int]().union(*counts)):
            if (count := sum(n for mask, n in counts.items() if mask <= cores)) > len(cores):
                return [
                    f"{count:,} ranks on {host} are bound to the same {plural(len(cores), 'core')}"
                    ", and take turns. Start fewer ranks, or change the binding: --cpu-bind for "
                    "srun, or --bind-to for mpirun."
                ]
    return []
