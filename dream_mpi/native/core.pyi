"""All arrays are C-contiguous; results go into the last ones."""

from dream_mpi.arrays import Floats, Ints

def log_uniform(seed: int, purpose: int, chain: Ints, generation: Ints, out: Floats, /) -> None:
    """The log of the first uniform number at each address."""

def jump(
    seed: int,
    purpose: int,
    first_slot: int,
    tuning: tuple[int, float, float, float, float],  # pairs, jitter, scale, unit jump, snooker
    chain: Ints,  # (n,)
    generation: Ints,  # (n,)
    epoch: Ints,  # (n,): the row of `span` and `crossover` that each step uses
    origin: Floats,  # (n, at least d)
    archive: Floats,  # (m, d)
    span: Ints,  # (epochs, 2): the archive rows in use, as start and stop
    crossover: Floats,  # (epochs, crossover values)
    noise: Floats,  # (d,)
    out: Floats,  # (n, tries, at least d)
    log_factor: Floats,  # (n, tries)
    kind: Ints,  # (n,)
    /,
) -> None:
    """DREAM(ZS) candidates around each origin, their log Hastings factors and the move used."""

def log_prior(constant: float, table: Floats, x: Floats, out: Floats, /) -> None:
    """`table` has one row of family, low, high, centre and spread for each dimension."""

def hymod(x: Floats, rain: Floats, evaporation: Floats, out: Floats, /) -> None: ...
def lotka_volterra(x: Floats, times: Floats, out: Floats, /) -> None: ...
