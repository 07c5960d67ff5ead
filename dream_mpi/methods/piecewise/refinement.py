"""Ends a round of piecewise ABC's pilot, by choosing what the next round draws from."""

from __future__ import annotations

import math

from threadpoolctl import threadpool_limits

from dream_mpi.engine.mpi.distributed import DistributedObjects
from dream_mpi.methods.piecewise.factors.share import FactorSettings
from dream_mpi.methods.piecewise.product import Product
from dream_mpi.methods.piecewise.sampler import DISTANCE, Piecewise
from dream_mpi.randomness import Purpose, generator

MOST_PILOT_MISFIT = 0.03


def fewest_samples(dimensions: int) -> int:
    """Returns the fewest samples from which a factor can be estimated at all."""
    return max(40, 4 * math.comb(dimensions + 2, 2))


def end_pilot_round(sampler: Piecewise, distributed: DistributedObjects, seed: int) -> None:
    """Fits the next pseudo-prior, and begins the sampler's next stage with it.

    It leaves out any factor on which the model nearly always fails.
    """
    fewest = fewest_samples(len(sampler.pseudo.prior.marginals))
    sampler.place_seams()
    cut, each = sampler.pseudo.cut, enumerate(sampler.samples())
    samples = {n: cut.wrap(rows[:, :DISTANCE]) for n, rows in each if len(rows) >= fewest}
    mixture, is_settled = sampler.pseudo.mixture, True
    if samples:
        settings = FactorSettings(mixture, cut.seams, "mixture", None, seed, sampler.stage)
        product = Product(distributed, sampler.pseudo, settings, samples)
        # Estimates that miss some modes would lead away from them, so a misfit ends the pilot.
        with threadpool_limits(1):
            if product.misfit() < MOST_PILOT_MISFIT:
                rng = generator(seed, Purpose.PRODUCT, 0, sampler.stage)
                mixture, is_settled = product.next_pseudo_prior(rng)
    sampler.begin_next_stage(mixture, not is_settled)
