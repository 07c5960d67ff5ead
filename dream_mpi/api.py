"""Defines the Python functions that make a run and report on it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dream_mpi.config.run_file import FUNCTIONS, split_key, takes_functions
from dream_mpi.config.schema import Tables
from dream_mpi.driver.earlier_signals import EarlierSignals
from dream_mpi.driver.execute import execute
from dream_mpi.driver.request import RunRequest
from dream_mpi.engine.mpi.channel import find_communicator
from dream_mpi.errors import InputError, SettingError
from dream_mpi.results.result import Result
from dream_mpi.user_code import LIVE, Function

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm

    from dream_mpi.reporting.write import Subject

_signals = EarlierSignals()


def run(
    path_or_settings: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    fresh: bool = False,
    accept_model_change: bool = False,
    quiet: bool = False,
    comm: Intracomm | None = None,
) -> Result:
    """Runs or resumes a run file, or the same tables as a dictionary.

    Under `mpirun`, call this function on every rank of `comm`. Each rank gets the result, or the
    same error.

    Parameters
    ----------
    path_or_settings : str, os.PathLike or mapping
        The path of a run file, or its tables. The keys are listed in :doc:`run-file`.
    overrides : mapping, optional
        Values that replace some of the settings, as `--set` does. Each key is dotted, as in
        `{"sampler.chains": 8}`.
    fresh : bool, optional
        Whether to start again, and move earlier output aside.
    accept_model_change : bool, optional
        Whether to resume although the model's source has changed.
    quiet : bool, optional
        Whether to print only warnings.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the run. By default, these are all ranks of the job.

    Returns
    -------
    Result
        The draws and the summary. After a stop, such as by Ctrl-C, its `status` is "stopped".

    Raises
    ------
    KeyboardInterrupt
        At the second Ctrl-C in this process, once the run is saved.
    InputError
        If a setting, the data, the model or the output folder cannot be used.
    DreamError
        If the run cannot continue for another reason.

    References
    ----------
    The methods are described in :doc:`methods`, and their papers are listed in :doc:`references`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import dream_mpi
    >>> _ = Path("bell.py").write_text("def log_density(x): return -0.5 * (x[0] - 3) ** 2")
    >>> settings = {
    ...     "seed": 1,
    ...     "output": "out",
    ...     "model": {"python": "bell.py:log_density"},
    ...     "parameters": {"a": {"min": -10, "max": 10}},
    ...     "sampler": {"chains": 4, "generations": 500},
    ... }
    >>> dream_mpi.run(settings, quiet=True).status
    'finished'

    A second call with more generations continues the same run.

    >>> result = dream_mpi.run(settings, {"sampler.generations": 1000}, quiet=True)
    >>> result.summary["generations"]
    1000
    """
    if not isinstance(path_or_settings, str | os.PathLike | Mapping):
        raise InputError("run() takes a path or a dictionary. For a function, use sample().")
    pairs = []
    for dotted, value in (overrides or {}).items():
        if not (key := split_key(dotted)):
            raise InputError(f'{dotted!r} is not a key. Write it like "sampler.chains".')
        pairs.append((key, value))
    live: dict[str, Function] = {}
    source = _name_functions(path_or_settings, (), live)
    pairs = [(key, _name_functions(value, key, live)) for key, value in pairs]
    request = RunRequest(source, pairs, live, fresh, accept_model_change, quiet)
    return _execute(request, comm)


def sample(
    function: Callable[..., Any],
    parameters: Mapping[str, Any],
    *,
    observed: Any = None,
    likelihood: str | int | Mapping[str, Any] = "log",
    abc: Mapping[str, Any] | None = None,
    vectorized: bool = False,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    model: Mapping[str, Any] | None = None,
    prior: Mapping[str, Any] | None = None,
    derived: Mapping[str, str | Callable[..., Any]] | None = None,
    prediction: Mapping[str, Any] | None = None,
    evidence: Mapping[str, Any] | None = None,
    checkpoint: Mapping[str, Any] | None = None,
    fresh: bool = False,
    accept_model_change: bool = False,
    quiet: bool = False,
    comm: Intracomm | None = None,
    **sampler: Any,
) -> Result:
    """Samples the posterior of a Python function.

    The arguments make up the tables of a run file, and the run then proceeds as with `run`, also
    under `mpirun`. Where a run file names a function, these tables may hold the function itself.
    Their keys are listed in :doc:`run-file`.

    Parameters
    ----------
    function : callable
        The model. It is called as `function(x, **options)`, where `x` is a vector of the parameters
        in their order. It returns the log-likelihood, or a simulation of `observed`.
    parameters : mapping
        The prior of each parameter, by name: a table as in a run file, `(min, max)`, or a frozen
        SciPy distribution.
    observed : array_like, optional
        The data, if the likelihood or ABC compares the model's output with them.
    likelihood : str, int or mapping, optional
        The kind of likelihood, or the whole `[likelihood]` table. With the default, "log", the
        function returns the log-likelihood itself.
    abc : mapping, optional
        The `[abc]` table, for approximate Bayesian computation.
    vectorized : bool, optional
        Whether the function takes many points at once, one per row.
    options : mapping, optional
        Further keyword arguments for the function.
    seed : int, optional
        The seed of all random numbers. By default, one is drawn and recorded in the summary.
    output : str or os.PathLike, optional
        A folder for checkpoints and results. Without one, nothing is left on disk.
    model : mapping, optional
        Further keys of the `[model]` table.
    prior : mapping, optional
        The `[prior]` table, for constraints or a prior density of your own.
    derived : mapping, optional
        The `[derived]` table, with an expression or a function of `x` for each further quantity
        to report.
    prediction : mapping, optional
        The `[prediction]` table. Pass `{}` for predictive intervals with the default settings.
    evidence : mapping, optional
        The `[evidence]` table. Pass `{}` for the marginal likelihood with the default settings.
    checkpoint : mapping, optional
        The `[checkpoint]` table, which says when to save and when to stop.
    fresh : bool, optional
        Whether to start again, and move earlier output aside.
    accept_model_change : bool, optional
        Whether to resume although the model's source has changed.
    quiet : bool, optional
        Whether to print only warnings.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the run. By default, these are all ranks of the job.
    **sampler
        The keys of the `[sampler]` table, such as `method` and `generations`.

    Returns
    -------
    Result
        The draws and the summary. After a stop, such as by Ctrl-C, its `status` is "stopped".

    Raises
    ------
    KeyboardInterrupt
        At the second Ctrl-C in this process, once the run is saved.
    InputError
        If a setting, the data, the model or the output folder cannot be used.
    DreamError
        If the run cannot continue for another reason.

    References
    ----------
    The methods are described in :doc:`methods`, and their papers are listed in :doc:`references`.

    Examples
    --------
    This posterior is normal, with a mean of 3 and a standard deviation of 1.

    >>> import dream_mpi
    >>> result = dream_mpi.sample(
    ...     lambda x: -0.5 * (x[0] - 3) ** 2,
    ...     {"a": (-10, 10)},
    ...     chains=4, generations=1000, seed=1, quiet=True,
    ... )
    >>> result.posterior["a"].shape  # chains, and draws after warm-up
    (4, 500)
    >>> round(result.summary["parameters"]["a"]["mean"])
    3
    """
    if not callable(function) or not isinstance(parameters, Mapping):
        raise InputError('sample() takes a function and a dictionary such as {"a": (0, 1)}.')
    model_keys = {"vectorized": vectorized, "options": options or {}, **(model or {})}
    tables: Tables = {
        "seed": seed,
        "model": {**model_keys, "python": function},
        "parameters": {name: _as_table(name, entry) for name, entry in parameters.items()},
        "prior": prior or {},
        "derived": derived or {},
        "likelihood": likelihood if isinstance(likelihood, Mapping) else {"kind": likelihood},
        "abc": abc,
        "prediction": prediction,
        "evidence": evidence,
        "sampler": sampler,
        "checkpoint": checkpoint or {},
    }
    if observed is not None:
        tables["data"] = {"values": observed}
    if output is not None:
        tables["output"] = output
    live: dict[str, Function] = {}
    tables = _name_functions(tables, (), live)
    request = RunRequest(tables, (), live, fresh, accept_model_change, quiet, output is None)
    return _execute(request, comm)


def report(
    subject: Subject,
    path: str | os.PathLike[str] | None = None,
    *,
    figures: str | Sequence[str] = (),
) -> Path:
    """Writes one HTML file with the verdict, the tables and the figures.

    Parameters
    ----------
    subject : Result, Ranking, str or os.PathLike
        A result, a ranking, or the output folder of a run or a campaign. The run may be unfinished.
    path : str or os.PathLike, optional
        The file to write, which must end in .html or .htm. By default, it is report.html in the
        output folder, or compare.html in the working directory for a ranking.
    figures : str or sequence of str, optional
        The formats in which to save each figure too: "png", "pdf" or "svg". The files go into the
        folder `figures` beside the report.

    Returns
    -------
    pathlib.Path
        The path of the report.

    Raises
    ------
    InputError
        If the folder holds no run, or if the path or a format is not allowed. A run without an
        output folder also raises this error if it was stopped, or if no `path` is given.
    DreamError
        If a file cannot be written.

    Examples
    --------
    >>> import dream_mpi
    >>> result = dream_mpi.sample(
    ...     lambda x: -0.5 * (x[0] - 3) ** 2,
    ...     {"a": (-10, 10)},
    ...     chains=4, generations=1000, seed=1, quiet=True,
    ... )
    >>> path = dream_mpi.report(result, "bell.html")
    >>> path.name, path.exists()
    ('bell.html', True)
    """
    from dream_mpi.reporting.write import write_report  # loads matplotlib, so only when needed

    return write_report(subject, path, [figures] if isinstance(figures, str) else figures)


def figures(subject: Subject, *names: str) -> dict[str, Figure]:
    """Draws the figures of a report, so that you can change and save them.

    Parameters
    ----------
    subject : Result, Ranking, str or os.PathLike
        A result, a ranking, or the output folder of a run or a campaign. The run may be unfinished.
    *names : str
        The figures to draw, by default all. Their names are listed in :doc:`reports`.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures by name. A figure that does not apply to the subject is left out.

    Raises
    ------
    InputError
        If a name is unknown, if the folder holds no run, or if the run was stopped and kept no
        folder.

    Examples
    --------
    There is no figure of pairs here, because there is only one parameter.

    >>> import dream_mpi
    >>> result = dream_mpi.sample(
    ...     lambda x: -0.5 * (x[0] - 3) ** 2,
    ...     {"a": (-10, 10)},
    ...     chains=4, generations=1000, seed=1, quiet=True,
    ... )
    >>> drawn = dream_mpi.figures(result, "marginals", "pairs")
    >>> list(drawn)
    ['marginals']
    >>> drawn["marginals"].savefig("marginals.png")
    """
    from dream_mpi.reporting.write import draw_figures

    return draw_figures(subject, names)


def _execute(request: RunRequest, comm: Intracomm | None) -> Result:
    stop = _signals.make_stop()
    try:
        _, result = execute(request, stop, comm)
    except BaseException:
        _signals.record(stop.signals)
        raise
    # All ranks must act alike, though a signal may have reached only one of them.
    comm = find_communicator() if comm is None else comm
    _signals.record(*([stop.signals] if comm is None else comm.allgather(stop.signals)))
    assert result is not None
    return result


def _name_functions(value: Any, key: tuple[str, ...], live: dict[str, Function]) -> Any:
    """Returns a copy of `value` with a name in place of each function, and adds those to `live`.

    Names can be sent to other ranks, and functions cannot. `key` says where `value` is in the
    settings.
    """
    if isinstance(value, Mapping) and any(key == known[: len(key)] for known in FUNCTIONS):
        return {name: _name_functions(entry, (*key, name), live) for name, entry in value.items()}
    if takes_functions(key) and isinstance(value, list | tuple):
        return [_name_functions(entry, key, live) for entry in value]
    if takes_functions(key) and callable(value):
        name = ".".join(key)
        while name in live:
            name += "+"
        live[name] = value
        return LIVE + name
    return value


def _as_table(name: str, prior: Any) -> object:
    """Turns `(min, max)` or a frozen SciPy distribution into a table, and leaves all else alone."""
    if isinstance(prior, tuple | list) and len(prior) == 2:
        return {"min": prior[0], "max": prior[1]}
    if not (hasattr(prior, "dist") and hasattr(prior, "kwds")):
        return prior
    from scipy import stats

    family = prior.dist
    known = getattr(stats, family.name, None)
    if not isinstance(known, stats.rv_continuous | stats.rv_discrete):
        raise SettingError(f"parameters.{name}", "must be a distribution from scipy.stats.")
    keywords = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(keywords, prior.args, strict=False)) | prior.kwds
    return {"prior": family.name, "loc": 0, **given}
