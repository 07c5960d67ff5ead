"""Has rank 0 read the Python modules that every rank needs, and send their code to the others.

Otherwise each rank would make thousands of calls to a shared file system before its first model
run. Nothing here may import more than the standard library and MPI.
"""

from __future__ import annotations

import contextlib
import importlib
import marshal
import sys
from collections.abc import Sequence
from importlib.machinery import (
    EXTENSION_SUFFIXES,
    ExtensionFileLoader,
    ModuleSpec,
    SourceFileLoader,
)
from importlib.util import MAGIC_NUMBER, spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import TYPE_CHECKING

from dream_mpi.mpi_waiting import wait

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# By module: its file, where its submodules are, and its marshalled code unless it is compiled C.
Modules = dict[str, tuple[str, list[str] | None, bytes | None]]


def import_together(comm: Intracomm, names: Sequence[str]) -> bytes:
    """Makes the files of these modules, and of all that they import, known to every rank.

    It returns what `use_modules` needs to do the same in another process.
    """
    content = bytearray(_read_modules(names) if comm.rank == 0 else 0)
    wait(comm.Ibcast(size := bytearray(len(content).to_bytes(8))))
    content = content or bytearray(int.from_bytes(size))
    wait(comm.Ibcast(content), size=len(content))
    if comm.rank != 0:
        use_modules(content)
    return bytes(content)


def _read_modules(names: Sequence[str]) -> bytes:
    earlier, modules = set(sys.modules), Modules()
    with contextlib.suppress(Exception):  # every rank will meet that error by itself
        for name in names:
            importlib.import_module(name)
        for name in sys.modules.keys() - earlier:
            spec = getattr(sys.modules[name], "__spec__", None)
            if spec is None or spec.name != name or spec.origin is None:
                continue
            folders = spec.submodule_search_locations
            where = spec.origin, None if folders is None else list(folders)
            # By the file and not by the loader, which an editable install wraps.
            if spec.origin.endswith(".py") and Path(spec.origin).is_file():
                code = SourceFileLoader(name, spec.origin).get_code(name)
                modules[name] = *where, marshal.dumps(code)
            elif spec.origin.endswith(tuple(EXTENSION_SUFFIXES)):
                modules[name] = *where, None
    return _installation() + marshal.dumps(modules)


def _installation() -> bytes:
    return MAGIC_NUMBER + repr((sys.prefix, sys.flags.optimize)).encode()


def use_modules(content: bytes | bytearray) -> None:
    """Has this process import from what rank 0 has read, if both run the same Python."""
    if content.startswith(head := _installation()):
        sys.meta_path.insert(0, _SentModules(marshal.loads(content[len(head) :])))


class _SentModules:
    """Finds each module that was sent, once, without a look at any file."""

    def __init__(self, modules: Modules) -> None:
        self._modules = modules

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        path, folders, code = self._modules.pop(name)
        loader = ExtensionFileLoader(name, path) if code is None else _SentCode(name, path, code)
        return spec_from_file_location(
            name, path, loader=loader, submodule_search_locations=folders
        )


class _SentCode(SourceFileLoader):
    """Loads a module from code that was sent. Its source and its data still come from files."""

    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType | None:
        code, self._code = self._code, b""
        return marshal.loads(code) if code else super().get_code(fullname)
