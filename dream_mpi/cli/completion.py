"""Runs the command `completion SHELL`, and answers a shell that asks how a line could go on.

The shell calls the program again for each press of Tab, so its offers are never out of date.
"""

from __future__ import annotations

import argparse
import json
import os
import re
from typing import Any

import argcomplete
from argcomplete.completers import DirectoriesCompleter, FilesCompleter

from dream_mpi.cli.init import available
from dream_mpi.cli.parser import COMMANDS, build_parser
from dream_mpi.errors import FINISHED

_TOML_FILES, _FOLDERS = FilesCompleter(("toml",)), DirectoriesCompleter()


def main(arguments: argparse.Namespace) -> int:
    print(argcomplete.shellcode(["dream-mpi"], shell=arguments.shell))
    return FINISHED


def complete() -> None:
    """Writes the completions of the line that the shell has passed on, and ends the process."""
    line, cursor = os.environ["COMP_LINE"], int(os.environ["COMP_POINT"])
    program = rf"\s*(?:\S+\s+){{{int(os.environ['_ARGCOMPLETE'])}}}"  # this many words start it
    if (first := re.match(rf"{program}(\S+)\s", line[:cursor])) and first[1] not in COMMANDS:
        os.environ["COMP_LINE"] = f"{line[: first.start(1)]}run {line[first.start(1) :]}"
        os.environ["COMP_POINT"] = str(cursor + len("run "))
    _Finder()(build_parser(), always_complete_options=False, default_completer=_offers)  # type: ignore[arg-type]


class _Finder(argcomplete.CompletionFinder):
    """Finds completions as argcomplete does, and offers run files in place of a command too."""

    def collect_completions(
        self, active_parsers: list[argparse.ArgumentParser], parsed_args: Any, cword_prefix: str
    ) -> list[str]:
        found = super().collect_completions(active_parsers, parsed_args, cword_prefix)
        return [*found, *(_TOML_FILES(cword_prefix) if len(active_parsers) == 1 else ())]


def _offers(prefix: str, action: argparse.Action, **_: object) -> list[str]:
    """Returns the possible values of an argument that has no fixed choices."""
    match action.dest:
        case "overrides":
            return _settings(prefix)
        case "run_file" | "campaign_file":
            return list(_TOML_FILES(prefix))
        case "folder" | "folders":
            return list(_FOLDERS(prefix))
        case "words":
            return list(available())
        case "control_file":
            return list(FilesCompleter(("pst",))(prefix))
    return []


def _settings(prefix: str) -> list[str]:
    """Returns the keys for `--set`, or after an equals sign the values of that key."""
    from dream_mpi.cli.schema import bare_schema, dotted_keys

    keys = dict(dotted_keys(bare_schema(), in_entries=False))
    key, equals, begun = prefix.partition("=")
    if not equals:
        return [f"{name}=" for name, node in keys.items() if "properties" not in node]
    if key.endswith(".file"):
        return [f"{key}={path}" for path in FilesCompleter()(begun)]
    node = keys.get(key, {})
    values = [value for form in node.get("anyOf", [node]) for value in form.get("enum", ())]
    values += [True, False] if node.get("type") == "boolean" else []
    return [f"{key}={v if isinstance(v, str) else json.dumps(v)}" for v in values]
