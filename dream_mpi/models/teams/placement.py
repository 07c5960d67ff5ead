"""Divides the workers of a run into teams, on one node where they fit."""

from __future__ import annotations

import os
import socket
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dream_mpi.text import plural


class Location(NamedTuple):
    """Says where one rank runs."""

    host: str
    node: str  # the scheduler's name for the host
    cores: frozenset[int]  # empty if the system does not say

    @classmethod
    def here(cls) -> Location:
        host = socket.gethostname()
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return cls(host, os.environ.get("SLURMD_NODENAME", host), frozenset(cores))


class ModelTeam(NamedTuple):
    """Lists where the processes of one evaluation run. The first runs on the leader's cores."""

    places: tuple[Location, ...]
    has_ranks: bool = True  # False if no ranks are set aside for the team, as without mpirun

    @classmethod
    def local(cls, size: int) -> ModelTeam:
        """Returns a team whose processes share the cores of this one."""
        return cls((Location.here(),) * size, has_ranks=False)

    @property
    def hosts(self) -> list[str]:
        return list(dict.fromkeys(place.host for place in self.places))


def assign_teams(workers: Mapping[int, Location], size: int) -> dict[int, ModelTeam]:
    """Returns each team by its leader's rank. Ranks left over on several nodes form more teams."""
    by_host, teams, rest = defaultdict[str, list[int]](list), [], []
    for rank in sorted(workers):
        by_host[workers[rank].host].append(rank)
    for ranks in by_host.values():
        whole = len(ranks) // size * size
        teams += [ranks[first : first + size] for first in range(0, whole, size)]
        rest.append(ranks[whole:])
    # The largest remainders come first, so that teams span few nodes.
    spare = [rank for ranks in sorted(rest, key=len, reverse=True) for rank in ranks]
    teams += [spare[first : first + size] for first in range(0, len(spare) - size + 1, size)]
    # mpirun may hand its own environment to all ranks, and with it the name of its own node.
    is_named = len({place.node for place in workers.values()}) == len(by_host)
    places = {n: p if is_named else p._replace(node=p.host) for n, p in workers.items()}
    return {team[0]: ModelTeam(tuple(places[rank] for rank in team)) for team in sorted(teams)}


def describe_teams(teams: Sequence[ModelTeam]) -> str:
    """Returns a sentence on the number and the size of the teams, for the log."""
    text = f"The workers form {plural(len(teams), 'team')} of {len(teams[0].places):,}"
    if spanning := sum(len(team.hosts) > 1 for team in teams):
        return f"{text}, {spanning:,} of them on more than one node."
    return f"{text}."
