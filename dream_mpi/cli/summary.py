"""Runs the command `summary OUT`, which prints the table of estimates."""

from __future__ import annotations

from argparse import Namespace

from dream_mpi.errors import FINISHED
from dream_mpi.results.result import load
from dream_mpi.storage.files import to_json


def main(arguments: Namespace) -> int:
    result = load(arguments.folder)
    if arguments.json:
        print(to_json(result.summary))
        return FINISHED
    print(result)
    if result.status != "finished":
        print("The run is unfinished. These estimates are from its last checkpoint.")
    return FINISHED
