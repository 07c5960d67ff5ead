"""Finds a user's Python functions: in a file, in an installed module, or passed in as objects."""

from __future__ import annotations

import importlib.util
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dream_mpi.errors import SettingError, suggest

Function = Callable[..., Any]
LIVE = "live:"  # in the settings, this and a key of `UserCode.live` refer to a function object

_PACKAGE = "_dream_mpi_model"
_OUR_FOLDER = str(Path(__file__).parent)


class UserCode(ExitStack):
    """Loads each of the user's files once, and keeps it loaded until the `with` block ends."""

    def __init__(self, live: Mapping[str, Function] | None = None) -> None:
        super().__init__()
        self.live = live or {}
        self._modules: dict[str, types.ModuleType] = {}
        self._folder = Path.cwd()  # kept, since a model may move to its copy of `model.folder`

    @property
    def has_imported(self) -> bool:
        """Says whether any of the user's files has run in this process."""
        return bool(self._modules)

    def function(self, key: str, reference: str) -> Function:
        """Finds the function "file.py:name" or "package.module:name". Errors name `key`."""
        if reference.startswith(LIVE):
            if (function := self.live.get(reference.removeprefix(LIVE))) is None:
                raise SettingError(
                    key, "was given as a function object. Pass the function again, on every rank."
                )
            return function
        where, _, name = reference.rpartition(":")
        if not where or not name:
            raise SettingError(key, f'{reference!r} names no function. Write "model.py:function".')
        if where not in self._modules:
            self._modules[where] = self._load(key, where)
        found: Any = self._modules[where]
        for part in name.split("."):
            if not hasattr(found, part):
                names = [n for n, value in vars(found).items() if callable(value) and n[0] != "_"]
                offer = suggest(part, names) if names else "Define it there."
                raise SettingError(key, f"{where} has no function {name!r}. {offer}")
            found = getattr(found, part)
        if not callable(found):
            raise SettingError(key, f"{name!r} in {where} cannot be called. Name a function.")
        return found  # type: ignore[no-any-return]

    def file_of(self, module: str) -> str:
        """Returns a module's file without importing it: an isolated model must not load here."""
        if module in sys.modules:
            return getattr(sys.modules[module], "__file__", None) or ""
        with _on_path(self._folder):
            found = importlib.util.find_spec(module)
        return (found and found.origin) or ""

    def _load(self, key: str, where: str) -> types.ModuleType:
        if where.endswith(".py"):
            if not Path(where).is_file():
                raise SettingError(key, f"there is no file {where}. Check the path.")
            self.enter_context(_importable(Path(where).parent))
        else:
            self.enter_context(_on_path(self._folder))  # as `python -m` does
        try:
            return self._run_file(Path(where)) if where.endswith(".py") else _import(key, where)
        except SettingError:
            raise
        except (Exception, SystemExit) as error:
            raise SettingError(
                key, f"importing {where} failed. Fix this error:\n{user_traceback(error)}"
            ) from None

    def _run_file(self, path: Path) -> types.ModuleType:
        """Runs a file as the module of its name, by which other processes can import it.

        If another module has that name, or the file has relative imports, it goes in a package.
        """
        source, name, earlier = path.read_bytes(), path.stem, sys.modules.get(path.stem)
        is_taken = earlier is not None and getattr(earlier, "__file__", None) != str(path)
        if is_taken or "." in name or re.search(rb"^\s*from\s+\.", source, re.MULTILINE):
            package = sys.modules.setdefault(_PACKAGE, types.ModuleType(_PACKAGE))
            package.__path__ = [str(path.parent), *getattr(package, "__path__", ())]
            name = f"{_PACKAGE}.{name.replace('.', '_')}"
        elif earlier is not None:  # the caller has imported this file, perhaps before an edit
            self.callback(sys.modules.__setitem__, name, earlier)
        specification = importlib.util.spec_from_file_location(name, path)
        assert specification is not None
        module = sys.modules[name] = importlib.util.module_from_spec(specification)
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        return module


def user_traceback(error: BaseException) -> str:
    """Formats a traceback without the leading frames of this package and of importlib."""
    frames = error.__traceback__
    while frames is not None:
        file = frames.tb_frame.f_code.co_filename
        if not file.startswith((_OUR_FOLDER, "<frozen importlib", importlib.__path__[0])):
            break
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def _import(key: str, name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise SettingError(
            key, f'there is no module {name!r}. Install it, or give a file: "model.py:function".'
        ) from None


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
    """Lets a model import the modules beside it, and unloads them so the next run gets its own."""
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
