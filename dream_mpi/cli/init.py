"""Runs the command `init [EXAMPLE] DIR`, which writes a project or imports one from PEST."""

from __future__ import annotations

import re
import shlex
from argparse import Namespace
from pathlib import Path

from dream_mpi.errors import FINISHED, InputError, suggest

STARTERS = ("python", "executable", "abc", "pw-abc")
_PACKAGE = Path(__file__).parents[1]
_GENERATED = re.compile(r"out.*|build|__pycache__")  # what running an example in place leaves
_BORROWED = re.compile(rb'"\.\./([\w-]+)/([\w.-]+)')  # a path into another example


def main(arguments: Namespace) -> int:
    if arguments.control_file is not None:
        return _import_from_pest(arguments)
    if arguments.free or arguments.tie_groups:
        raise InputError("--free and --tie-groups are for an import. Add --from CASE.pst.")
    *chosen, folder = arguments.words or [None]
    if folder is None or len(chosen) > 1:
        examples = ", ".join(name for name in available() if name not in STARTERS)
        raise InputError(
            f"Write `init [EXAMPLE] DIR`. The starters are {', '.join(STARTERS)}; the "
            f"examples, {examples}."
        )
    name = chosen[0] if chosen else folder if folder in available() else STARTERS[0]
    written = copy_project(name, Path(folder))
    print(f"Wrote {', '.join(written)}. To run it:\n  cd {shlex.quote(folder)}")
    if "CMakeLists.txt" in written:
        print("  cmake -S . -B build && cmake --build build")
    if "campaign.toml" in written:
        print("  python -m dream_mpi campaign campaign.toml\n  python -m dream_mpi report out")
    elif "run.toml" in written:
        print("  python -m dream_mpi run.toml\n  python -m dream_mpi report out")
    else:
        run_files = [file for file in written if file.endswith(".toml")]
        print("\n".join(f"  python -m dream_mpi {file}" for file in run_files))
    return FINISHED


def _import_from_pest(arguments: Namespace) -> int:
    from dream_mpi.cli.pest.project import import_project  # which `--help` should not wait for

    if len(arguments.words) != 1:
        raise InputError("Write `init --from CASE.pst DIR`, with one folder for the new project.")
    source, [folder] = Path(arguments.control_file), arguments.words
    print(*import_project(source, Path(folder), arguments.free, arguments.tie_groups), sep="\n")
    print(f"To try it:\n  cd {shlex.quote(folder)}\n  python -m dream_mpi check run.toml")
    return FINISHED


def available() -> dict[str, Path]:
    """Returns the folder of each starter and each example, by name."""
    if not (examples := _PACKAGE / "examples").is_dir():
        examples = _PACKAGE.parent / "examples"  # in a checkout, they lie beside the package
    found = {folder.name: folder for folder in sorted(examples.glob("*/")) if folder.is_dir()}
    return {name: _PACKAGE / "starters" / name for name in STARTERS} | found


def copy_project(name: str, target: Path) -> list[str]:
    """Copies a starter or an example to `target`, and returns the names of the files.

    Files that it borrows from another example are copied too. No file is overwritten.
    """
    if (source := (known := available()).get(name)) is None:
        raise InputError(f"There is no starter or example {name!r}. {suggest(name, known)}")
    files = _files_in(source)
    for file in [file for file in files if file.endswith(".toml")]:
        for match in _BORROWED.findall(files[file]):
            folder, borrowed = map(bytes.decode, match)
            theirs = _files_in(known[folder])
            files |= theirs if borrowed.endswith(".toml") else {borrowed: theirs[borrowed]}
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
    """Returns the content of a project's files by relative path, without generated files."""
    paths = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    return {
        path.as_posix(): (folder / path).read_bytes()
        for path in paths
        if not _GENERATED.fullmatch(path.parts[0])
    }
