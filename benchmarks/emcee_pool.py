"""Runs emcee on an MPI pool with uneven run times, and prints how busy the workers are."""

import time

import numpy as np

from benchmarks.targets import g10_uneven


def timed(x: np.ndarray) -> tuple[float, float]:
    began = time.perf_counter()
    return g10_uneven(x, 0.1), time.perf_counter() - began


if __name__ == "__main__":
    import emcee
    from mpi4py import MPI
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        sampler = emcee.EnsembleSampler(62, 10, timed, pool=pool)
        state = sampler.run_mcmc(np.random.default_rng(1).uniform(-5, 15, (62, 10)), 1)
        spent = []

        class Counting:
            def map(self, function, points):
                results = list(pool.map(function, points))
                spent.extend(seconds for _, seconds in results)
                return results

        sampler.pool = Counting()
        began = time.perf_counter()
        sampler.run_mcmc(state, 25)
        print(sum(spent) / (time.perf_counter() - began) / (MPI.COMM_WORLD.size - 1))
