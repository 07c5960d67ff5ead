"""All arrays are C-contiguous; results go into the last ones."""

from dream_mpi.arrays import Arrays, Floats, Ints

def bind(numbers: dict[str, float], arrays: Arrays, /) -> object:
    """A handle on the arrays of a `Population`, which must then only be changed in place."""

def advance(handle: object, horizon: int, stop: int, /) -> tuple[int, bool]:
    """How many points the chains before `stop` newly ask for, and if the horizon held one back."""

def foresee(
    handle: object, chain: int, generation: int, slot: int, origin: bytes, /
) -> tuple[int, bytes, int, float] | None:
    """A future try from `origin`: its ticket, point and kind of move, and the log of the uniform
    that would judge it. None if the model would not be run."""

def to_coordinates(
    axes: Floats, bends: Floats, x: Floats, y: Floats, log_jacobian: Floats, /
) -> None: ...
def from_coordinates(axes: Floats, bends: Floats, y: Floats, /) -> None:
    """In place."""

def tell(handle: object, tickets: Ints, log_likelihoods: Floats, /) -> None: ...
def uniforms(seed: int, purpose: int, chain: int, generation: int, out: Floats, /) -> None:
    """The stream at an address, for holding this generator against NumPy's."""

def guard_exit(on: bool, /) -> None:
    """While on, C's exit() gives a message and status 1: its 0 would pass for a finished run."""

def log_prior(constant: float, table: Floats, x: Floats, out: Floats, /) -> None:
    """`table` has one row of family, low, high, centre and spread for each dimension."""

def gaussian(
    constant: float,
    logs: bool,
    errors: Floats,  # (series, 2): where each sigma comes from, and its value or index
    observed: Floats,  # (rows, series)
    simulated: Floats,  # (n, rows * series)
    x: Floats,
    out: Floats,
    /,
) -> None: ...
def whiten(
    first_spread: float,
    phi: Floats,
    values: Floats,
    spreads: Floats,
    innovations: Floats,
    scales: Floats,
    /,
) -> None: ...
def watershed(
    name: str, x: Floats, rain: Floats, evaporation: Floats, out: Floats, ledgers: Floats, /
) -> None:
    """A row of `ledgers` is the water lost, stored and made."""

def flow_signatures(discharge: Floats, sorted_logs: Floats, out: Floats, /) -> None:
    """The baseflow index, and alpha and n of the flow duration curve."""

def lotka_volterra(x: Floats, times: Floats, out: Floats, /) -> None: ...
def gillespie(
    most_events: int,
    seed: int,
    duration: float,
    terms: Ints,
    changes: Floats,
    rates: Floats,
    start: Floats,
    out: Floats,
    /,
) -> int:
    """As in gillespie.h."""
