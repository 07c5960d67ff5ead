"""Runs the command `schema`, which prints the JSON schema of a run file for editors.

The keys, types and limits come from the classes that validate a run file. Their descriptions come
from the manual's page on the run file, so that each is written only once.
"""

from __future__ import annotations

import json
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dream_mpi import __version__
from dream_mpi.errors import FINISHED
from dream_mpi.methods import registry
from dream_mpi.problem.likelihoods.kinds import KINDS, SPELLINGS

Schema = dict[str, Any]

_PACKAGE = Path(__file__).parents[1]
# Pydantic leaves a limit under its own name if it is on a type that has a validator.
_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
# The tables that have keys of another table, under whose name the manual describes them.
_DESCRIBED_AS = {"model.output.": "data.", "likelihood.series.": "likelihood."}


def main(arguments: Namespace) -> int:
    print(json.dumps(described_schema(), indent=2))
    return FINISHED


def bare_schema() -> Schema:
    """Returns the schema of a run file without descriptions, as one tree with no references."""
    generated = registry.schema().model_json_schema()
    tree = _simplified(generated, generated.pop("$defs"))
    keys = dict(dotted_keys(tree))
    keys["sampler.method"]["enum"] = list(registry.METHODS)
    for key in ("likelihood.kind", "likelihood.series.kind"):
        keys[key]["anyOf"] = [{"enum": [*KINDS, *SPELLINGS]}, {"type": "integer"}]
    return tree


def described_schema() -> Schema:
    """Returns the whole schema of a run file, with a description of each key."""
    tree, descriptions = bare_schema(), _descriptions()
    for key, node in dotted_keys(tree):
        aliases = (key.replace(table, other) for table, other in _DESCRIBED_AS.items())
        node["description"] = next(descriptions[k] for k in (key, *aliases) if k in descriptions)
    tree["properties"]["parameters"]["additionalProperties"] = _parameter()
    title = f"A run file of dream_mpi {__version__}"
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": title, **tree}


def dotted_keys(
    node: Schema, prefix: str = "", in_entries: bool = True
) -> Iterator[tuple[str, Schema]]:
    """Yields each key below a node, tables included, with its dotted name and its own schema.

    With `in_entries`, that includes the keys of a list's entries and of tables that the user names.
    """
    for name, child in node.get("properties", {}).items():
        yield prefix + name, child
        yield from dotted_keys(child, f"{prefix}{name}.", in_entries)
    for entry in (node.get("items"), node.get("additionalProperties")):
        if in_entries and isinstance(entry, dict):
            yield from dotted_keys(entry, prefix)


def _simplified(node: Schema, definitions: Schema) -> Schema:
    """Resolves the references of pydantic's schema, and drops null, which TOML does not have."""
    node = dict(node)
    if forms := node.pop("anyOf", None) or node.pop("allOf", None):
        (form,) = (form for form in forms if form != {"type": "null"})
        node |= form
    if reference := node.pop("$ref", None):
        node |= definitions[reference.rpartition("/")[2]]
    if not isinstance(node.get("default"), str | int | float):
        node.pop("default", None)
    for key in ("items", "additionalProperties"):
        if isinstance(node.get(key), dict):
            node[key] = _simplified(node[key], definitions)
    if children := node.get("properties"):
        node["properties"] = {k: _simplified(child, definitions) for k, child in children.items()}
    return {_LIMITS.get(k, k): v for k, v in node.items() if k not in ("title", "description")}


def _parameter() -> Schema:
    """Returns the schema of one parameter. Each prior adds keys, so unknown ones are allowed."""
    from dream_mpi.problem.marginals import prior_names  # completion should not wait for SciPy

    numbers = {"type": ["number", "array"]}
    keys: Schema = {
        "prior": {"enum": prior_names()},
        **dict.fromkeys(("min", "max", "step", "value"), numbers),
        "size": {"type": "integer", "minimum": 1},
        "start": {"type": "array"},
        "periodic": {"type": ["boolean", "array"]},
    }
    return {"type": "object", "properties": keys}


def _descriptions() -> dict[str, str]:
    """Returns what the manual says of each key in its row, and of each table under its heading."""
    if not (page := _PACKAGE / "docs/run-file.md").exists():
        page = _PACKAGE.parent / "docs/run-file.md"  # in a checkout, it lies beside the package
    text = re.sub(r"\[([^][]+)\]\([^)]+\)", r"\1", page.read_text("utf-8"))  # unlinks
    tables = re.findall(r"^## \[(\w+)\]\n\n(.+?)\n\n", text, re.MULTILINE | re.DOTALL)
    found = {name: " ".join(paragraph.split()) for name, paragraph in tables}
    for key, default, meaning in re.findall(r"^\| `([\w.]+)` \|(.*?)\| (.+) \|$", text, re.M):
        sentences = [meaning.replace(r"\|", "|").rstrip(".")]
        sentences += [f"Default: {default.strip()}"] if default.strip() else []
        found[key] = ". ".join(sentences) + "."
    return found
