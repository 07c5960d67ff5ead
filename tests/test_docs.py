"""The manual and the layout stay true."""

import re
import shutil

import nbformat
import pytest
from manual import REFRESH, Transcript, snippets, wording
from nbclient import NotebookClient
from support import EXAMPLES, ROOT

import dream_mpi
from dream_mpi.cli.parser import COMMANDS
from dream_mpi.config.validate import known_keys
from dream_mpi.methods.registry import schema


def page(name):
    return (ROOT / name).read_text()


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
def test_the_readme_runs_as_shown(tmp_path, monkeypatch):
    for line in snippets("README.md", "sh")[0].splitlines():
        assert f"\n{line.split()[1]}:" in page("Makefile")
    (tmp_path / "model.py").write_text(*snippets("README.md", "python"))
    (tmp_path / "run.toml").write_text(*snippets("README.md", "toml"))
    shutil.copy(EXAMPLES / "straight_line/levels.csv", tmp_path)
    transcript = Transcript("README.md", tmp_path)
    for step in transcript.steps:
        transcript.run(step)
    assert abs(dream_mpi.load(tmp_path / "out").posterior["slope"].mean() - 0.5) < 0.2
    monkeypatch.chdir(tmp_path)
    exec(*snippets("docs/reports.md", "python"), {})
    assert (tmp_path / "marginals.pdf").exists()


@pytest.mark.slow
def test_the_notebook_prints_and_draws_what_it_shows(tmp_path):
    def outputs(notebook):
        found = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return [wording(one["text"]) if "text" in one else sorted(one["data"]) for one in found]

    path = ROOT / "docs/notebook.ipynb"
    shown, notebook = (nbformat.read(path, as_version=4) for _ in range(2))
    NotebookClient(notebook, timeout=200, record_timing=False, coalesce_streams=True).execute(
        cwd=tmp_path
    )
    if REFRESH:
        del notebook.metadata["language_info"]["version"]
        nbformat.write(shown := notebook, path)
    assert outputs(notebook) == outputs(shown) and ["image/png", "text/plain"] in outputs(shown)


def test_the_python_example_runs(capsys):
    exec(*snippets("docs/python.md", "python"), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("True ")


def test_every_link_leads_somewhere():
    for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *EXAMPLES.rglob("*.md")):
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
