"""Runs the command `summary OUT`, which prints the table of estimates."""

from __future__ import annotations

import sys
from argparse import Namespace

from dream_mpi.campaign.spreadsheet import to_csv
from dream_mpi.errors import FINISHED, InputError
from dream_mpi.results.result import load
from dream_mpi.storage.files import to_json


def main(arguments: Namespace) -> int:
    result = load(arguments.folder)
    if arguments.json:
        print(to_json(result.summary))
        return FINISHED
    if arguments.csv:
        rows = [{"parameter": name, **own} for name, own in result.summary["parameters"].items()]
        if not result.summary["draws"]:
            raise InputError(f"{arguments.folder} has no draws yet. Let the run go on.")
        sys.stdout.buffer.write(to_csv(list(rows[0]), rows))
        return FINISHED
    print(result)
    if result.status != "finished":
        print("The run is unfinished. These estimates are from its last checkpoint.")
    return FINISHED
