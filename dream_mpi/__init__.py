"""Bayesian sampling for expensive simulators, from a laptop to an MPI cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dream_mpi.errors import DreamError, InputError

if TYPE_CHECKING:
    from dream_mpi.api import (
        Ranking,
        Result,
        compare,
        evidence,
        figures,
        load,
        report,
        run,
        sample,
        streamflow_signatures,
    )

__version__ = "0.1.0"
__all__ = [
    "DreamError",
    "InputError",
    "Ranking",
    "Result",
    "compare",
    "evidence",
    "figures",
    "load",
    "report",
    "run",
    "sample",
    "streamflow_signatures",
]


def __getattr__(name: str) -> Any:
    # Imported late: the command must limit BLAS threads before NumPy is loaded.
    if name in __all__:
        from dream_mpi import api

        return getattr(api, name)
    raise AttributeError(f"module 'dream_mpi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
