"""Declares the C core. All arrays are C-contiguous, and results are written to the last ones."""

from dream_mpi.arrays import Arrays, Floats, Ints

def bind(numbers: dict[str, float], arrays: Arrays, /) -> object:
    """Returns a handle on the arrays of a `Population`, which must then only change in place."""

def advance(handle: object, horizon: int, stop: int, /) -> tuple[int, bool]:
    """Advances the chains before `stop` until they need results or reach generation `horizon`.

    Returns how many new points they ask for, and whether the horizon held a chain back.
    """

def foresee(
    handle: object, chain: int, generation: int, slot: int, origin: bytes, /
) -> tuple[int, bytes, int, float] | None:
    """Returns the try that a chain would make from `origin` in a future generation.

    The result holds its ticket, point and kind of move, and the log of the uniform number that
    would accept or reject it. It is None if the model would not be run.
    """

def to_coordinates(
    axes: Floats, bends: Floats, x: Floats, y: Floats, log_jacobian: Floats, /
) -> None:
    """Writes the points `x` in the fitted coordinates to `y`, and log |dy/dx| to `log_jacobian`."""

def from_coordinates(axes: Floats, bends: Floats, y: Floats, /) -> None:
    """Maps the points `y` back from the fitted coordinates, in place."""

def tell(handle: object, tickets: Ints, log_likelihoods: Floats, /) -> None:
    """Gives the chains the log-likelihoods of points that they asked for."""

def uniforms(seed: int, purpose: int, chain: int, generation: int, out: Floats, /) -> None:
    """Writes the uniform numbers at an address, so that tests can compare them with NumPy's."""

def guard_exit(on: bool, /) -> None:
    """Makes C's exit() print a message and give status 1, as its 0 would look like success."""

def watch_for_deadlock(
    mpi: tuple[int, int, int, int], seconds: float, looks: int, status: int, message: str, /
) -> None:
    """Looks at the stack each time that the process has computed for so many seconds.

    If it is within the MPI library at so many looks in a row, the process writes the message and
    aborts the job with the status. `mpi` is an `MpiLibrary`.
    """

def end_deadlock_watch() -> None:
    """Ends what `watch_for_deadlock` began."""

def log_prior(constant: float, table: Floats, x: Floats, out: Floats, /) -> None:
    """Writes the log prior density of each row of `x`.

    `table` has one row per dimension: family, low, high, centre and spread.
    """

def gaussian(
    constant: float,
    logs: bool,
    errors: Floats,  # (series, 2): where each sigma comes from, and its value or index
    observed: Floats,  # (rows, series)
    simulated: Floats,  # (n, rows * series)
    x: Floats,
    out: Floats,
    /,
) -> None:
    """Writes the log-likelihood of each simulation under independent normal errors."""

def whiten(
    first_spread: float,
    phi: Floats,
    values: Floats,
    spreads: Floats,
    innovations: Floats,
    scales: Floats,
    /,
) -> None:
    """Writes the standardised innovations of an autoregression with gaps, and their scales."""

def watershed(
    name: str, x: Floats, rain: Floats, evaporation: Floats, out: Floats, ledgers: Floats, /
) -> None:
    """Writes the daily discharge for each row of `x`, and the water lost, stored and made."""

def flow_signatures(discharge: Floats, sorted_logs: Floats, out: Floats, /) -> None:
    """Writes the baseflow index, and alpha and n of the flow duration curve."""

def lotka_volterra(x: Floats, times: Floats, out: Floats, /) -> None:
    """Writes the prey and the predators at each time, for each row of `x`."""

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
    """Writes the state of a reaction network after `duration`, for each row of `rates`.

    Returns the number of events. gillespie.h describes the arguments.
    """
