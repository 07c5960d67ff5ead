"""The Python interface."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from dream_mpi.config.run_file import split_key
from dream_mpi.engine.stop import Stop
from dream_mpi.errors import InputError, SettingError
from dream_mpi.job.execute import execute
from dream_mpi.job.request import Request
from dream_mpi.job.result import Result, load

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

__all__ = ["Result", "load", "run", "sample"]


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

    Under `mpirun`, call it on every rank of `comm` (by default, all ranks). Each gets the result,
    or the same error.

    Args:
        overrides: Values by dotted key, as `--set` gives them.
        fresh: Start again, and move earlier output aside.
        accept_model_change: Resume although the model's source has changed.
        quiet: Print warnings only.
    """
    if not isinstance(path_or_settings, str | os.PathLike | Mapping):
        raise InputError("run() takes a path or a dictionary. For a function, use sample().")
    pairs = []
    for dotted, value in (overrides or {}).items():
        if not (key := split_key(dotted)):
            raise InputError(f'{dotted!r} is not a key. Write it like "sampler.chains".')
        pairs.append((key, value))
    request = Request(path_or_settings, pairs, None, fresh, accept_model_change, quiet)
    return _execute(request, comm)


def sample(
    function: Callable[..., Any],
    parameters: Mapping[str, Any],
    *,
    observed: Any = None,
    likelihood: str | Mapping[str, Any] = "log",
    vectorized: bool = False,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    model: Mapping[str, Any] | None = None,
    checkpoint: Mapping[str, Any] | None = None,
    fresh: bool = False,
    accept_model_change: bool = False,
    quiet: bool = False,
    comm: Intracomm | None = None,
    **sampler: Any,
) -> Result:
    """Samples the posterior of a Python function; otherwise like `run`.

    Args:
        function: Called as `function(x, **options)`.
        parameters: By name: a table as in a run file, `(min, max)`, or a frozen SciPy
            distribution.
        observed: The data, for a likelihood that compares the model with them.
        likelihood: A kind, or the whole [likelihood] table.
        output: A folder for checkpoints and results. Without one, nothing is left on disk.
        model: Further keys of the [model] table.
        checkpoint: The [checkpoint] table.
        **sampler: The keys of the [sampler] table, such as `method` and `generations`.
    """
    if not callable(function) or not isinstance(parameters, Mapping):
        raise InputError('sample() takes a function and a dictionary such as {"a": (0, 1)}.')
    tables: dict[str, Any] = {
        "seed": seed,
        "model": {"vectorized": vectorized, "options": options or {}, **(model or {})},
        "parameters": {name: _as_table(name, prior) for name, prior in parameters.items()},
        "likelihood": {"kind": likelihood} if isinstance(likelihood, str) else likelihood,
        "sampler": sampler,
        "checkpoint": checkpoint or {},
    }
    if observed is not None:
        tables["data"] = {"values": observed}
    if output is not None:
        tables["output"] = output
    request = Request(tables, (), function, fresh, accept_model_change, quiet, output is None)
    return _execute(request, comm)


def _execute(request: Request, comm: Intracomm | None) -> Result:
    _, result = execute(request, Stop(), comm)
    assert result is not None
    return result


def _as_table(name: str, prior: Any) -> Any:
    if isinstance(prior, tuple | list) and len(prior) == 2:
        return {"min": prior[0], "max": prior[1]}
    if not (hasattr(prior, "dist") and hasattr(prior, "kwds")):
        return prior
    from scipy import stats

    family = prior.dist
    if not isinstance(getattr(stats, family.name, None), stats.rv_continuous):
        raise SettingError(f"parameters.{name}", "must be a continuous scipy.stats distribution.")
    words = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(words, prior.args, strict=False)) | prior.kwds
    return {"prior": family.name, "loc": 0, **given}
