"""Computes digests of a model's source, by which a resumed run notices a changed model."""

from __future__ import annotations

import ast
import contextlib
import datetime
import enum
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from dream_mpi.user_code import LIVE, UserCode

DEPTH = 10  # to which nested arguments are compared
_PLAIN = (int, float, complex, str, bytes, range, PurePath, datetime.date, enum.Enum)


def source_digests(code: UserCode, reference: str) -> dict[str, str]:
    """Returns a digest of the function's file, and of each of the user's modules that it imports.

    Comments, docstrings and layout do not count.
    """
    if reference.startswith(LIVE):
        return {"the function": _digest_function(code.live[reference.removeprefix(LIVE)])}
    where = reference.rpartition(":")[0]
    if where.endswith(".py"):
        first, root, package = Path(where), Path(where).parent, ""
    else:
        file = code.file_of(where)
        if not file.endswith(".py"):
            return {}
        first, package = Path(file), where.partition(".")[0]
        root = first.parents[where.count(".") + (first.stem == "__init__")]
        if root == Path.cwd():
            package = ""

    digests = {}
    waiting, seen = [first], {first}
    while waiting:
        path = waiting.pop()
        name = "the model's file" if path == first else path.relative_to(root).as_posix()
        source = path.read_bytes()
        try:
            tree = ast.parse(source)
        except (SyntaxError, ValueError):  # imported in a branch that this Python never takes
            digests[name] = _digest(source)
            continue
        digests[name] = _digest_tree(tree)
        for found in _imported_files(tree, path, root):
            own = found.is_relative_to(root / package) and found.is_file()
            if own and found not in seen:
                seen.add(found)
                waiting.append(found)
    return digests


def digest_arguments(function: object) -> str | None:
    """Returns a digest of the arguments that functools.partial has bound, or None without any."""
    if not isinstance(function, functools.partial):
        return None
    bound = function.args, function.keywords, digest_arguments(function.func)
    return _digest(_describe(bound, DEPTH).encode())


def _describe(value: Any, depth: int) -> str:
    """Returns text that is the same for equal values, also in another process.

    An object counts by its public attributes, and a function by its source.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, type) or inspect.ismodule(value):
        return value.__name__
    if isinstance(value, functools.partial) or inspect.isroutine(value):
        return f"{_digest_function(value)} {digest_arguments(value)}"
    parts: Any = ()
    if isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: _describe(item[0], 2))
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(_describe(entry, depth - 1) for entry in value)
    elif hasattr(value, "__array__"):
        with contextlib.suppress(Exception):  # as of a tensor on another device
            array = np.asarray(value)
            if array.dtype != object:
                return f"{array.shape} {array.dtype} {_digest(array.tobytes())}"
            parts = array.tolist() if array.ndim else ()
    else:
        parts = sorted(item for item in getattr(value, "__dict__", {}).items() if item[0][0] != "_")
    inside = (_describe(part, depth - 1) for part in parts) if depth > 0 else ()
    return f"{type(value).__name__}({', '.join(inside)})"


def _imported_files(tree: ast.AST, path: Path, root: Path) -> Iterator[Path]:
    """Yields every file that an import statement could mean, also inside a function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            base, names = root, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[min(node.level, len(path.parents)) - 1] if node.level else root
            names = [f"{node.module or ''}.{alias.name}".strip(".") for alias in node.names]
        else:
            continue
        for name in names:
            folder = base
            for part in name.split("."):
                yield folder / f"{part}.py"
                folder /= part
                yield folder / "__init__.py"


def _digest_function(function: Any) -> str:
    """Returns a digest of a function's source, or of its bytecode or name if it has no source."""
    while isinstance(function, functools.partial):
        function = function.func
    target = function if inspect.isroutine(function) else type(function)
    try:
        return _digest_tree(ast.parse(textwrap.dedent(inspect.getsource(target))))
    except (OSError, TypeError, SyntaxError):
        code = getattr(target, "__code__", None)
        if code is None:
            return _digest(getattr(target, "__qualname__", "").encode())
        constants = [c for c in code.co_consts if isinstance(c, int | float | str)]
        return _digest(code.co_code + repr((constants, code.co_names)).encode())


def _digest_tree(tree: ast.AST) -> str:
    return _digest(_dump(tree).encode())


def _dump(node: Any) -> str:
    """Dumps a tree like ast.dump, but without docstrings or the empty fields of newer Pythons."""
    if isinstance(node, list):
        return f"[{','.join(filter(None, map(_dump, node)))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return ""
    fields = [(name, value) for name, value in ast.iter_fields(node) if value not in (None, [])]
    return f"{type(node).__name__}({','.join(f'{name}={_dump(v)}' for name, v in fields)})"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
