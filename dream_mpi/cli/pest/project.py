"""Writes the folder of a project that is imported from PEST, and says what the user must know."""

from __future__ import annotations

import os
import shlex
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from dream_mpi.cli.pest import priors, texts
from dream_mpi.cli.pest.control import ControlFile, read_control_file
from dream_mpi.cli.pest.sections import find_file
from dream_mpi.errors import InputError
from dream_mpi.models.external.workspace import MAX_BYTES, MAX_FILES
from dream_mpi.problem.layout import MAX_DIMENSIONS
from dream_mpi.text import plural

FOLDER = "model"
MANY_PARAMETERS = 100  # above this number, the import says how to have fewer
_RESULTS = (".jco", ".jcb", ".rec", ".rei", ".rmr", ".rns", ".rst")  # PEST's own, and often large


def import_project(source: Path, target: Path, free: Sequence[str], ties: bool) -> list[str]:
    """Writes a project for the control file `source` into `target`, and returns a report.

    Only the parameters or groups in `free` stay adjustable, if it has any. With `ties`, each group
    becomes one parameter. No file is overwritten.
    """
    control, home = read_control_file(source), source.parent
    parameters = priors.free_only(control.parameters, free) if free else control.parameters
    if ties or control.ties_by_group:
        parameters = priors.tie_groups(parameters)
    tables, equations = priors.make_priors(parameters, control.equations)
    fitted = sum(one.sigma is not None for one in control.observations)
    if not tables or not fitted:
        lacking = "observation with a weight" if tables else "adjustable parameter"
        raise InputError(f"{source} has no {lacking}, so there is nothing to infer. Add one.")

    names = ["run.toml", texts.OBSERVATIONS, *[texts.PRIOR] * bool(equations), FOLDER]
    if taken := [name for name in names if os.path.lexists(target / name)]:
        raise InputError(f"{target} already has {', '.join(taken)}. Choose another folder.")
    copies = _files_to_copy(home, target)
    files = {
        "model.templates": _place(control.templates, home, copies),
        "model.output.instructions": _place(control.instructions, home, copies),
    }
    command = texts.command_words(control.commands)
    model = {"command": command, "folder": FOLDER}
    written = {
        "run.toml": texts.run_file_text(model, files, parameters, tables, bool(equations)),
        texts.OBSERVATIONS: texts.observations_text(control.observations),
    }
    if equations:
        written[texts.PRIOR] = texts.prior_text(equations, parameters)
    _write(target, written, copies)

    kinds = [one.transform for one in parameters.values()]
    unweighted = len(control.observations) - fitted
    return [
        f"Wrote {', '.join(written)}, and copied {plural(len(copies), 'file')} to {FOLDER}/.",
        f"Parameters: {len(tables):,} adjustable, {kinds.count('tied'):,} tied, "
        f"{kinds.count('fixed'):,} fixed; {plural(len(control.equations), 'equation')} of prior "
        "information.",
        f"Observations: {fitted:,} with sigma = 1 / weight; {unweighted:,} without weight, which "
        "are predicted but not fitted.",
        "Left out:",
        *(f"  - {entry}" for entry in control.left_out),
        *(f"Warning: {text}" for text in _warnings(control, home, command)),
        *_advice(source, [one.group for one in parameters.values() if one.is_free]),
    ]


def _files_to_copy(home: Path, target: Path) -> dict[str, Path]:
    """Returns the files beside and below the control file, by their paths from its folder."""
    found, size, inside = {}, 0, target.resolve()
    for folder, folders, names in os.walk(home):
        here = Path(folder)
        links = [name for name in folders if (here / name).is_symlink()]
        folders[:] = [n for n in folders if n != ".git" and (here / n).resolve() != inside]
        for path in (here / name for name in (*names, *links)):
            if path.is_symlink() or (path.is_file() and path.suffix.lower() not in _RESULTS):
                found[path.relative_to(home).as_posix()] = path
                size += path.lstat().st_size
        if not (names or folders) and here != home:
            found[here.relative_to(home).as_posix()] = here  # a program may write into it
        if size > MAX_BYTES or len(found) > MAX_FILES:
            raise InputError(
                f"{home.absolute()} has over 2 GiB or {MAX_FILES:,} files to copy. Put the control "
                "file in a folder with only the model's files, or with links to large ones."
            )
    return found


def _place(pairs: Sequence[tuple[str, str]], home: Path, copies: dict[str, Path]) -> dict[str, str]:
    """Returns the model's file for each template or instruction file, by its path in the copy.

    A file that lies elsewhere, or that is used twice, is added to `copies` under a new name.
    """
    found: dict[str, str] = {}
    for ours, theirs in pairs:
        path = find_file(home, ours)
        name, number = os.path.relpath(path, home), 1
        while name in found or name.startswith("../") or (number > 1 and name in copies):
            number += 1
            name = f"{path.stem}.{number}{path.suffix}"
        if number > 1 and os.path.isfile(path):  # noqa: PTH113 - never raises
            copies[name] = path.resolve()
        found[name] = theirs.replace("\\", "/")
    return found


def _write(target: Path, written: dict[str, str], copies: dict[str, Path]) -> None:
    try:
        (target / FOLDER).mkdir(parents=True)
        for name, path in copies.items():
            (copy := target / FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
            if path.is_symlink():
                copy.symlink_to(os.path.realpath(path))
            elif path.is_dir():
                copy.mkdir(exist_ok=True)
            else:
                shutil.copy(path, copy)
        for name, text in written.items():
            (target / name).write_text(text, encoding="utf-8")
    except OSError as error:
        shutil.rmtree(target / FOLDER, ignore_errors=True)  # which was not there before
        where = error.filename or target
        raise InputError(f"Cannot write the project: {where}: {error.strerror}.") from None


def _warnings(control: ControlFile, home: Path, command: list[str]) -> Iterator[str]:
    """Yields what must be corrected before the project can run."""
    pairs = [*control.templates, *control.instructions]
    if absent := [name for name, _ in pairs if not os.path.isfile(find_file(home, name))]:  # noqa: PTH113
        yield f"these files were not found: {', '.join(absent)}. Put them in {FOLDER}/."
    targets = (os.path.normpath(name.replace("\\", "/")) for _, name in pairs)
    for name in (name for name in targets if name.startswith(("../", "/")) or name[1:2] == ":"):
        yield f"{name} lies outside the model's folder, so ranks would share it. Move it inside."
    program = command[0] if command else ""
    if program.lower().endswith((".bat", ".exe", ".cmd")):
        yield f"{program} is for Windows. Put a program for this system in model.command."
    elif not shutil.which(program) and not os.path.isfile(home / program):  # noqa: PTH113
        yield f"there is no program {program!r} here. Install it, or correct model.command."


def _advice(source: Path, groups: Sequence[str]) -> Iterator[str]:
    """Yields how to have fewer parameters, given the group of each adjustable one."""
    if len(groups) > MANY_PARAMETERS:
        limit = f"over the limit of {MAX_DIMENSIONS:,}"
        verdict = limit if len(groups) > MAX_DIMENSIONS else "more than sampling can usually afford"
        again = f"python -m dream_mpi init --from {shlex.quote(str(source))} NEW_DIR"
        yield f"Warning: {len(groups):,} parameters are {verdict}. Import fewer in one of two ways."
        yield f"  Tie each of the {len(set(groups)):,} groups into one parameter:"
        yield f"    {again} --tie-groups"
        yield "  Or free a few by name or group, with * as a wildcard, and fix the rest:"
        yield f"    {again} --free {shlex.quote(Counter(groups).most_common()[-1][0])}"
