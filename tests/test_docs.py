"""The manual and the layout stay true."""

import re
import shlex

import pytest
from support import EXAMPLES, ROOT

import dream_mpi
from dream_mpi.cli.parser import COMMANDS
from dream_mpi.config.validate import known_keys
from dream_mpi.methods.registry import schema


def page(name):
    return (ROOT / name).read_text()


def snippets(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.S)


def test_the_run_file_reference_lists_every_key_and_no_other():
    text, keys = page("docs/run-file.md"), set(known_keys(schema()))
    tables = set(re.findall(r"^## \[(\w+)\]", text, re.M))
    listed = set(re.findall(r"^\| `(\w+\.[\w.]+|seed|output|progress)` \|", text, re.M))
    shared = {key.replace("data.", "model.output.") for key in listed} & keys
    assert shared | {key for key in listed if not key[0].isdigit()} | tables == keys


def test_every_command_and_public_name_is_in_the_manual():
    text = page("docs/commands.md") + page("docs/python.md")
    for name in (set(COMMANDS) - {"run"}) | set(dream_mpi.__all__):
        assert f"`{name}" in text


@pytest.mark.slow
@pytest.mark.mpi
def test_the_commands_and_snippets_of_the_readme_run(project, monkeypatch):
    make, *blocks = snippets("README.md", "sh")
    for line in make.splitlines():
        assert f"\n{line.split()[1]}:" in page("Makefile")
    project.write("model.py", *snippets("README.md", "python"))
    project.write("run.toml", *snippets("README.md", "toml"))
    project.write("levels.csv", (EXAMPLES / "straight_line/levels.csv").read_text())
    for words in (
        shlex.split(line, comments=True) for block in blocks for line in block.splitlines()
    ):
        if words[0] != "source":
            ranks, arguments = (
                min(int(words[2]), 4) if words[0] == "mpirun" else 0,
                words[words.index("dream_mpi") + 1 :],
            )
            project.command(*arguments, *["--dry-run"] * (arguments[0] == "submit"), ranks=ranks)
    assert abs(project.summary()["parameters"]["slope"]["mean"] - 0.5) < 0.2
    monkeypatch.chdir(project.folder)
    exec(*snippets("docs/reports.md", "python"), {})
    assert (project.out / "report.html").exists() and (project.folder / "marginals.pdf").exists()


def test_the_python_example_runs(capsys):
    exec(*snippets("docs/python.md", "python"), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("True ")


def test_every_link_leads_somewhere():
    for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *EXAMPLES.glob("*/*.md")):
        for target, _, anchor in (
            link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", path.read_text())
        ):
            found = path.parent / target if target else path
            assert found.exists(), (path, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", found.read_text(), re.M)
                assert anchor in {
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                }, (path, anchor)
