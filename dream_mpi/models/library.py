"""Calls a model in a shared library. docs/coupling.md has the function's C signature."""

from __future__ import annotations

import ctypes
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.errors import SettingError
from dream_mpi.models.base import Model, ModelFailure, draw_seed
from dream_mpi.problem.definition import Problem

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

KEY = "model.library"


def library_path(reference: str) -> Path:
    """Returns the file in a reference such as "libmodel.so:function", and checks that it exists."""
    file, _, name = reference.rpartition(":")
    if not file or not name:
        raise SettingError(KEY, f'{reference!r} names no function. Write "libmodel.so:function".')
    if not Path(file).is_file():
        raise SettingError(KEY, f"there is no file {file}. Build it, and check the path.")
    return Path(file)


def load_library(reference: str, problem: Problem, comm: Intracomm | None = None) -> Model:
    """Loads a library's function as a model. A returned status other than 0 is a failure.

    In a team, the function also gets the communicator, as the integer handle that Fortran uses.
    """
    path, name = library_path(reference), reference.rpartition(":")[2]
    try:
        function = ctypes.CDLL(str(path))[name]
    except OSError as error:
        raise SettingError(KEY, f"cannot load it ({error}). Build it on this machine.") from None
    except AttributeError:
        raise SettingError(
            KEY,
            f"{path} has no function {name!r}. Check the name, and declare the function with "
            'bind(c) in Fortran or extern "C" in C++.',
        ) from None
    handle = [] if comm is None else [comm.py2f()]
    integers = (ctypes.c_int64,) * (1 + len(handle))
    function.argtypes = (ctypes.c_int64, ctypes.c_void_p) * 3 + integers
    for option in problem.model.options:
        raise SettingError(f"model.options.{option}", "cannot be passed to a library. Remove it.")

    shape, columns = problem.plain_shape, problem.observations.inputs.values()
    inputs = np.concatenate([np.empty(0), *(column.T.ravel() for column in columns)])
    # Asking an array for its address takes longer than the call, so these three are reused.
    arrays = np.empty(problem.layout.of_x.dimensions), inputs, np.empty(math.prod(shape))
    arguments = [number for array in arrays for number in (array.size, array.ctypes.data)]

    def call(x: Floats, rng: np.random.Generator) -> Floats:
        arrays[0][:], arrays[2][:] = x, np.nan
        if status := function(*arguments, draw_seed(rng), *handle):
            raise ModelFailure("status", f"the function returned status {status}.")
        return arrays[2].reshape(shape)

    return Model(call, KEY, takes_rng=True, stochastic=bool(problem.model.stochastic))
