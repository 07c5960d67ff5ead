"""Implements DREAM (Vrugt et al. 2009) and DE-MC (ter Braak 2006).

Their chains jump by differences between each other's present states. Moving all chains at once
would not keep the target. So one half moves while the other, which gives the differences, stands
still. With such jumps alone, the last chain in a mode could never leave it, and no chain could
enter an empty mode. That would overweight small modes, so some unit jumps use an archive instead.
docs/methods.md lists the departures from the papers.
"""

from __future__ import annotations

from dream_mpi.engine.sampler import NOTHING, Requests
from dream_mpi.methods.mcmc.chains import Chains
from dream_mpi.methods.mcmc.moves.archive import Archive

# The share of warm-up from which unit jumps may use the archive. Until then no mode can be emptied,
# so the archive gets points from all of them.
FIRST_ARCHIVE_JUMP = 0.9


class ArchiveForHops(Archive):
    """Serves only the unit jumps between modes. Other jumps use the other half of the chains."""

    def numbers(self) -> dict[str, int]:
        pairs = min(self._settings.pairs, self._settings.chains // 4)
        first_hop = int(FIRST_ARCHIVE_JUMP * (self._settings.warmup or 0))
        return super().numbers() | {"in_halves": 1, "pairs": pairs, "first_hop": first_hop}


class InHalves(Chains):
    """Moves the first half of the chains, and then the second, in each generation."""

    def _advance(self, horizon: int) -> tuple[Requests, bool]:
        population, count = self._population, len(self._population.current)
        while not population.is_waiting:
            population.advance(0)  # decides the steps of the half that was under way
            first, second = population.generations[[0, -1]].tolist()
            if second >= horizon:
                return NOTHING, True
            requests, _ = population.advance(second + 1, count // 2 if first == second else count)
            if requests.size:
                return requests, False
        return NOTHING, False
