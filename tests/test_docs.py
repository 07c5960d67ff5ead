"""The manual and the layout stay true."""

import ast
import re

from support import EXAMPLES, ROOT

import dream_mpi
from dream_mpi.cli.parser import COMMANDS
from dream_mpi.config.validate import known_keys


def page(name):
    return (ROOT / name).read_text()


def snippets(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.S)


def test_the_run_file_reference_lists_every_key_and_no_other():
    text, keys = page("docs/run-file.md"), set(known_keys())
    tables = set(re.findall(r"^## \[(\w+)\]", text, re.M))
    listed = set(re.findall(r"^\| `(\w+\.[\w.]+|seed|output|progress)` \|", text, re.M))
    shared = {key.replace("data.", "model.output.") for key in listed} & keys
    assert shared | {key for key in listed if not key[0].isdigit()} | tables == keys


def test_every_command_and_public_name_is_in_the_manual():
    text = page("docs/commands.md")
    for name in (set(COMMANDS) - {"run"}) | set(dream_mpi.__all__):
        assert f"`{name}" in text


def test_the_examples_in_the_manual_run(project, capsys):
    project.write("model.py", *snippets("README.md", "python"))
    project.write("run.toml", *snippets("README.md", "toml"))
    project.write("levels.csv", (EXAMPLES / "straight_line/levels.csv").read_text())
    assert abs(dream_mpi.run(project.run_file).posterior["slope"].mean() - 0.5) < 0.2
    exec(*snippets("docs/commands.md", "python"), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("True ")


def test_imports_point_one_way():
    order = ["native", *re.findall(r"^\| `(\w+)`", page("docs/architecture.md"), re.M)[:12]]
    for rank, package in enumerate(order):
        for path in (ROOT / "dream_mpi" / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("dream_mpi."):
                    assert node.module.split(".")[1] not in order[rank + 1 :], path
