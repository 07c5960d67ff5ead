"""A user's Python function, from a file, from an installed module, or live."""

from __future__ import annotations

import functools
import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model
from dream_mpi.problem.definition import Problem

KEY = "model.python"
_PACKAGE = "_dream_mpi_model"
_OUR_FOLDER = str(Path(__file__).parent.parent)


def adapt_function(function: Callable[..., Any], problem: Problem) -> Model:
    settings, inputs = problem.model, problem.observations.inputs
    for name in settings.options.keys() & {*inputs, "rng"}:
        raise SettingError(f"model.options.{name}", "the model already gets this name. Rename it.")
    for column in inputs.values():
        column.flags.writeable = False  # an edit in place would differ from rank to rank
    keywords = {**settings.options, **inputs}
    takes_rng = _check_signature(function, keywords, set(inputs))
    stochastic = takes_rng if settings.stochastic is None else settings.stochastic
    if takes_rng and not stochastic:
        raise SettingError("model.stochastic", "is false, but the function takes rng. Remove one.")
    return Model(
        functools.partial(function, **keywords) if keywords else function,
        KEY,
        vectorized=settings.vectorized,
        takes_rng=takes_rng,
        stochastic=stochastic,
        block=settings.block if settings.vectorized and stochastic else None,
        wants_many=settings.vectorized,
    )


@contextmanager
def imported(reference: str) -> Iterator[Callable[..., Any]]:
    """The function that "file.py:name" or "package.module:name" refers to."""
    where, _, name = reference.rpartition(":")
    if not where or not name:
        raise SettingError(KEY, f'{reference!r} names no function. Write "model.py:function".')
    with ExitStack() as stack:
        if where.endswith(".py"):
            if not Path(where).is_file():
                raise SettingError(KEY, f"there is no file {where}. Check the path.")
            stack.enter_context(_importable(Path(where).parent))
        else:
            stack.enter_context(_on_path(Path.cwd()))  # as `python -m` does, for `dream-mpi` too
        try:
            found: Any = _run_file(Path(where)) if where.endswith(".py") else _import(where)
        except SettingError:
            raise
        except (Exception, SystemExit) as error:
            raise SettingError(
                KEY, f"importing {where} failed. Mend this error:\n{user_traceback(error)}"
            ) from None
        for part in name.split("."):
            if not hasattr(found, part):
                names = [n for n, value in vars(found).items() if callable(value) and n[0] != "_"]
                offer = suggest(part, names) if names else "Define it there."
                raise SettingError(KEY, f"{where} has no function {name!r}. {offer}")
            found = getattr(found, part)
        if not callable(found):
            raise SettingError(KEY, f"{name!r} in {where} cannot be called. Name a function.")
        yield found


def user_traceback(error: BaseException) -> str:
    """The traceback without our own frames, nor those of the import machinery."""
    frames = error.__traceback__
    while frames is not None:
        file = frames.tb_frame.f_code.co_filename
        if not file.startswith((_OUR_FOLDER, "<frozen importlib", importlib.__path__[0])):
            break
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def _import(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise SettingError(
            KEY, f'there is no module {name!r}. Install it, or give a file: "model.py:function".'
        ) from None


def _run_file(path: Path) -> types.ModuleType:
    """Runs the file inside a package of its own, so that its name shadows no other module."""
    package = types.ModuleType(_PACKAGE)
    package.__path__ = [str(path.parent)]
    module = types.ModuleType(f"{_PACKAGE}.{path.stem}")
    module.__file__, module.__package__ = str(path), _PACKAGE
    sys.modules.update({_PACKAGE: package, module.__name__: module})
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _on_path(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if str(folder) in sys.path:
            sys.path.remove(str(folder))


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Lets a model import its neighbours, and forgets them after: the next run has its own."""
    before = set(sys.modules)
    try:
        with _on_path(folder):
            yield
    finally:
        for name in set(sys.modules) - before:
            top = name.partition(".")[0]
            file = str(vars(sys.modules[name]).get("__file__") or "") if sys.modules[name] else ""
            beside = file.endswith(".py") and file.startswith(str(folder / top))
            if top == _PACKAGE or (beside and top not in before):
                del sys.modules[name]


def _check_signature(
    function: Callable[..., Any], keywords: dict[str, Any], inputs: set[str]
) -> bool:
    """Refuses keywords that the function cannot take or must have. Says if it takes `rng`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function
        return False
    names = list(signature.parameters)[1:]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    for name in keywords:
        if name not in names and not takes_any:
            key = f"data.inputs.{name}" if name in inputs else f"model.options.{name}"
            raise SettingError(key, f"the function has no such argument. {suggest(name, names)}")
    takes_rng = "rng" in names
    try:
        signature.bind(None, **keywords, **({"rng": None} if takes_rng else {}))
    except TypeError as error:
        raise SettingError(
            KEY,
            f"cannot call the function as f(x, **options): {error}. Its first argument is the "
            "vector of all parameters; give the others in model.options or data.inputs.",
        ) from None
    return takes_rng
