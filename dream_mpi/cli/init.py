"""Runs the command `init [EXAMPLE] DIR`, which writes a project or imports one from PEST."""

from __future__ import annotations

import re
import shlex
from argparse import Namespace
from pathlib import Path

from dream_mpi.errors import FINISHED, InputError, suggest

_STARTER_TITLES = {
    "python": "A Python function (the default)",
    "executable": "A program that reads and writes files",
    "abc": "A random simulator that has no likelihood",
    "pw-abc": "A random simulator that steps from one observation to the next",
}
STARTERS = tuple(_STARTER_TITLES)
_README = "README.md"
_PACKAGE = Path(__file__).parents[1]
_GENERATED = re.compile(r"out.*|build|__pycache__")  # what running an example in place leaves
_BORROWED = re.compile(rb'"\.\./([\w-]+)/([\w.-]+)')  # a path into another example


def main(arguments: Namespace) -> int:
    """Writes the project that the arguments name, and prints the commands that run it."""
    if arguments.control_file is not None:
        return _import_from_pest(arguments)
    if arguments.free or arguments.tie_groups:
        raise InputError("--free and --tie-groups are for an import. Add --from CASE.pst.")
    *chosen, folder = arguments.words or [None]
    if folder is None or len(chosen) > 1:
        raise InputError(f"Write `init [EXAMPLE] DIR`, with one of these names.\n\n{_listing()}")
    name = chosen[0] if chosen else folder if folder in available() else STARTERS[0]
    written = copy_project(name, Path(folder))
    commands = [f"cd {shlex.quote(folder)}", *_first_commands(name)]
    print(f"Wrote {', '.join(written)}. To run it:", *commands, sep="\n  ")
    if _README in written:
        print(f"{_README} says how long it takes and what to expect.")
    return FINISHED


def _import_from_pest(arguments: Namespace) -> int:
    from dream_mpi.cli.pest.project import import_project  # which `--help` should not wait for

    if len(arguments.words) != 1:
        raise InputError("Write `init --from CASE.pst DIR`, with one folder for the new project.")
    source, [folder] = Path(arguments.control_file), arguments.words
    print(*import_project(source, Path(folder), arguments.free, arguments.tie_groups), sep="\n")
    print(f"To try it:\n  cd {shlex.quote(folder)}\n  dream-mpi check run.toml")
    return FINISHED


def available() -> dict[str, Path]:
    """Returns the folder of each starter and each example, by name.

    A subfolder with its own run.toml is a second example that teaches the same thing as the first.
    The two share one README.
    """
    if not (examples := _PACKAGE / "examples").is_dir():
        examples = _PACKAGE.parent / "examples"  # in a checkout, they lie beside the package
    folders = {path.parent for path in (*examples.glob("*/*.toml"), *examples.glob("*/*/run.toml"))}
    found = {folder.name: folder for folder in sorted(folders)}
    return {name: _PACKAGE / "starters" / name for name in STARTERS} | found


def copy_project(name: str, target: Path) -> list[str]:
    """Copies a starter or an example to `target`, and returns the names of the files.

    Files that it borrows from another example are copied too. No file is overwritten.
    """
    if (source := (known := available()).get(name)) is None:
        raise InputError(f"There is no starter or example {name!r}. {suggest(name, known)}")
    files = _files_in(source)
    if readme := _readme_of(source):
        files[_README] = readme.encode()
    for file in [file for file in files if file.endswith(".toml")]:
        for match in _BORROWED.findall(files[file]):
            folder, borrowed = map(bytes.decode, match)
            theirs = _files_in(known[folder])
            # A borrowed run file needs the files beside it, but must not replace the README.
            files = (theirs if borrowed.endswith(".toml") else {borrowed: theirs[borrowed]}) | files
        files[file] = _BORROWED.sub(rb'"\2', files[file])
    if taken := [file for file in files if (target / file).exists()]:
        raise InputError(f"{target} already has {', '.join(taken)}. Choose another folder.")
    try:
        for file, content in files.items():
            (target / file).parent.mkdir(parents=True, exist_ok=True)
            (target / file).write_bytes(content)
    except OSError as error:
        message = f"Cannot write to {target} ({error.strerror}). Choose another folder."
        raise InputError(message) from None
    return sorted(files)


def _files_in(folder: Path) -> dict[str, bytes]:
    """Returns a project's files by relative path, without generated files or a second example."""
    second_examples = {path.parent.name for path in folder.glob("*/run.toml")}
    paths = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    return {
        path.as_posix(): (folder / path).read_bytes()
        for path in paths
        if not _GENERATED.fullmatch(path.parts[0]) and path.parts[0] not in second_examples
    }


def _is_second_case(folder: Path) -> bool:
    return any(folder.parent.glob("*.toml"))


def _readme_of(folder: Path) -> str:
    """Returns the text of an example's own or shared README. For a starter, the text is empty."""
    owner = folder.parent if _is_second_case(folder) else folder
    return path.read_text("utf-8") if (path := owner / _README).exists() else ""


def _first_commands(name: str) -> list[str]:
    """Returns the commands that follow `init NAME` and `cd` in the README, or the usual ones."""
    block = rf"^dream-mpi init {re.escape(name)} .+\ncd .+\n([^`]+)"
    found = re.search(block, _readme_of(available()[name]), re.MULTILINE)
    return found[1].splitlines() if found else ["dream-mpi run.toml", "dream-mpi report out"]


def _title(folder: Path) -> str:
    if _is_second_case(folder):
        return f"A second case for {folder.parent.name}"
    return _readme_of(folder).partition("\n")[0].removeprefix("# ")


def _listing() -> str:
    """Lists each starter and each example, with a few words. An example has its README's title."""
    titles = {name: _title(folder) for name, folder in available().items() if name not in STARTERS}
    width = max(map(len, [*_STARTER_TITLES, *titles]))
    groups = {"Starters, to edit for your own model:": _STARTER_TITLES, "Examples:": titles}
    return "\n\n".join(
        "\n".join([heading, *(f"  {name:{width}}  {title}" for name, title in group.items())])
        for heading, group in groups.items()
    )
