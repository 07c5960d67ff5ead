"""Gives other samplers one signature. Each returns chains as (draw, chain, parameter)."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.targets import Floats

Density = Callable[[Floats], Any]
Start = Callable[[int], Floats]  # draws this many starting points
Peer = Callable[[Density, Start, int, int], Floats]  # the integers are the model runs and the seed


def _emcee(differential: bool) -> Peer:
    def run(density: Density, start: Start, evaluations: int, seed: int) -> Floats:
        import emcee

        np.random.seed(seed)
        points = start(max(32, 2 * start(1).shape[1]))
        moves = emcee.moves.DEMove() if differential else None
        sampler = emcee.EnsembleSampler(*points.shape, density, moves=moves)
        sampler.run_mcmc(points, evaluations // len(points), skip_initial_state_check=True)
        return sampler.get_chain()

    return run


def _bumps(chains_per_parameter: int) -> Peer:
    def run(density: Density, start: Start, evaluations: int, seed: int) -> Floats:
        from bumps.dream.core import Dream

        np.random.seed(seed)
        d = start(1).shape[1]
        bounds = np.outer([-np.inf, np.inf], np.ones(d))
        labels = [f"x{j}" for j in range(d)]
        model = SimpleNamespace(
            bounds=bounds, labels=labels, map=lambda points: np.array([density(x) for x in points])
        )
        population = start(max(chains_per_parameter * d, 10))[None]
        dream = Dream(model=model, population=population, draws=evaluations, alpha=0)
        dream.monitor = lambda *_: True
        return dream.sample().chains()[1]

    return run


class _Flat:
    """Gives PyDREAM a flat prior that only says where to start.

    The functions cannot be pickled, so PyDREAM's forked workers find them on this class.
    """

    density: Density
    start: Start

    def __init__(self) -> None:
        self.dsize = _Flat.start(1).shape[1]

    def random(self, reseed: bool = False) -> Floats:
        return _Flat.start(1)[0]

    def prior(self, _: Floats) -> float:
        return 0.0

    def interval(self, alpha: float = 1) -> Floats:
        return np.outer([-np.inf, np.inf], np.ones(self.dsize))


def _flat_density(x: Floats) -> float:
    return float(_Flat.density(x))


def _pydream(density: Density, start: Start, evaluations: int, seed: int) -> Floats:
    from pydream.core import run_dream

    _Flat.density, _Flat.start = density, start
    with contextlib.redirect_stdout(io.StringIO()):
        chains, _ = run_dream(
            _Flat(),
            _flat_density,
            nchains=5,
            niterations=min(evaluations, 200_000) // 5,
            start=list(start(5)),
            start_random=False,
            hardboundaries=False,
            save_history=False,
            verbose=False,
        )
    return np.stack(chains, axis=1)


PEERS = {
    "emcee": _emcee(differential=False),
    "emcee, DEMove": _emcee(differential=True),
    "bumps, d chains": _bumps(1),
    "bumps, 10 d chains": _bumps(10),
    "PyDREAM": _pydream,
}
