"""From a campaign file to its runs, their names and shares, and the cells of the table."""

import csv
import io
import json
import re
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dream_mpi.campaign import table
from dream_mpi.campaign.file import read_campaign
from dream_mpi.campaign.names import as_text, run_name
from dream_mpi.campaign.shares import find_share, form_teams
from dream_mpi.campaign.spreadsheet import cell, to_csv
from dream_mpi.errors import InputError

BASE = 'base = "run.toml"\n'
SEEDS = "[grid]\nseed = [1, 2]\n"


def read(project, text, name="campaign.toml"):
    return read_campaign(project.write(name, text))


def test_runs_are_crossed_with_the_grid_and_paths_follow_the_file_that_names_them(project):
    campaign = read(
        project,
        """
        base = "../run.toml"
        output = "results"
        [set]
        sampler.chains = 4
        model.options.k = 1
        data.file = "dry.csv"
        [grid]
        seed = [1, 2]
        [[run]]
        name = "dry"
        [[run]]
        name = "wet"
        set = { data.file = "wet.csv", model.options.k = 2, "parameters.v" = { min = 0, max = 1 } }
        """,
        "study/campaign.toml",
    )
    names = [run.name for run in campaign.runs]
    assert names == ["dry,seed=1", "dry,seed=2", "wet,seed=1", "wet,seed=2"]
    dry, wet, study = campaign.runs[0].tables, campaign.runs[3].tables, project.folder / "study"
    assert dry["sampler"] == {"method": "dream-zs", "chains": 4, "generations": 300}
    assert dry["model"] == {"python": f"{project.folder}/model.py:f", "options": {"k": 1}}
    assert (wet["seed"], wet["model"]["options"]) == (2, {"k": 2})
    assert [dry["data"]["file"], wet["data"]["file"]] == [f"{study}/dry.csv", f"{study}/wet.csv"]
    assert wet["parameters"]["v"] == {"min": 0, "max": 1} and dry["parameters"]["v"]["size"] == 2
    assert wet["output"] == f"{study}/results/runs/wet,seed=2"


def test_base_files_and_whole_tables_can_be_axes(project):
    project.write("other.toml", project.run_file.read_text().replace("seed = 1", "seed = 9"))
    text = """
        set.model.options.deep.k = 1
        [grid]
        "model.options.deep.j" = [5, 6]
        base = ["run.toml", "other.toml"]
        model = [{ python = "a.py:f", options = { deep = {} } }, { builtin = "hymod" }]
    """
    runs = read(project, text).runs
    assert [run.tables["seed"] for run in runs] == [1, 1, 9, 9] * 2
    assert runs[1].tables["model"] == {"builtin": "hymod", "options": {"deep": {"k": 1, "j": 5}}}
    assert [run.tables["model"]["options"]["deep"]["j"] for run in runs] == [5] * 4 + [6] * 4


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BASE, "lists no runs"),
        (SEEDS, "base: is missing"),
        (f'base = "gone.toml"\n{SEEDS}', "gone.toml: cannot read the run file"),
        (f"base = 3\n{SEEDS}", "base: must be a path"),
        (f"{BASE}[gird]\nseed = [1]", "gird: unknown key. Did you mean 'grid'"),
        (f"{BASE}seed = 1\n{SEEDS}", r"seed: unknown key. A run's settings belong under \[set\]"),
        (f"{BASE}ranks = 0\n{SEEDS}", "ranks: must be a whole number"),
        (f"{BASE}[grid]\nseed = 1", "grid.seed: must be a list"),
        (f"{BASE}[grid]\nseed = []", "grid.seed: must be a list"),
        (f"{BASE}[grid]\nseed = [1, 1]", "share the folder seed=1"),
        (f"{BASE}[grid]\nsampler.chain = [4, 8]", "Did you mean 'chains'"),
        (f'{BASE}{SEEDS}output = "x"', "grid.output: belongs at the top"),
        (f'{BASE}[grid]\na.b = [1]\n"a.b" = [2]', "given twice"),
        (f"{BASE}[grid]\n" + "".join(f"{k} = {[*range(20)]}\n" for k in "abcd"), "160,000 runs"),
        (f"{BASE}set.parameters.v = {{ min = 0, max = 1 }}\n{SEEDS}", "could replace"),
        (f'{BASE}[run]\nname = "a"', r"Begin each with \[\[run\]\]"),
        (f"{BASE}[[run]]\nset.seed = 1", r"run\[1\].name: must be text"),
        (f'{BASE}[[run]]\nnmae = "a"', "Did you mean 'name'"),
        (f'{BASE}[[run]]\nname = "a"\n[[run]]\nname = "A"', "share the folder"),
        (f'{BASE}{SEEDS}[[run]]\nname = "a"\nset.seed = 3', r"sets seed, and so does \[grid\]"),
        ("base = run.toml", "not valid TOML"),
    ],
    ids=lambda value: value[-24:],
)
def test_mistakes_are_named(project, text, said):
    with pytest.raises(InputError, match=f"campaign.toml: .*{said}"):
        read(project, text)


VALUES = st.recursive(
    st.text() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def spelling(value):
    return unicodedata.normalize("NFC", as_text(value))


@pytest.mark.slow
@given(st.none() | st.text(), st.lists(VALUES, min_size=2, max_size=9, unique_by=spelling))
def test_names_are_safe_and_differ_for_different_values(label, values):
    names = [run_name(label, dict.fromkeys("abcde"[: len(values)], value)) for value in values]
    assert len(set(names)) == len(values)
    for name in (*names, run_name(label, {})):
        assert re.fullmatch(r"[\w+][\w.,=+-]{0,149}", name, re.ASCII)


def test_names_keep_when_the_grid_grows_or_is_reordered(project):
    small = read(project, f'{BASE}{SEEDS}data.file = ["in/a b.csv"]')
    large = read(project, f'{BASE}[grid]\ndata.file = ["c.csv", "in/a b.csv"]\nseed = [0, 2, 1]')
    folders = {run.folder: run.tables for run in large.runs}
    assert all(folders[run.folder] == run.tables for run in small.runs)
    # A change of the scheme would orphan users' folders.
    assert small.runs[0].name == "data.file=in_a_b.csv-efa24e2b,seed=1"


def test_a_name_is_shown_as_written_and_keeps_its_folder_however_accents_are_saved(project):
    one, other = (
        read(project, f'{BASE}[[run]]\nname = "{name}"').runs[0]
        for name in ("R\u00edo/2", "Ri\u0301o/2")
    )
    assert one.name == other.name and one.name.startswith("Rio_2-")
    assert one.varied == {"run": "R\u00edo/2"}


KEYS = st.sampled_from(["base", "output", "ranks", "set", "grid", "run", "name", "seed", "model"])
LOOSE = st.sampled_from(['"run.toml"', "1", "[]", "[1, 2]", "{}", '""', "[{}]", "1979-05-27"])


@given(lines=st.lists(st.tuples(st.lists(KEYS, min_size=1, max_size=3), LOOSE), max_size=4))
def test_any_file_gives_runs_or_a_message(tmp_path_factory, lines):
    path = tmp_path_factory.getbasetemp() / "loose.toml"
    path.with_name("run.toml").write_text("[model]\n[parameters]\n")
    settings = {"base": '"run.toml"', "grid.sampler.chains": "[4, 8]"}
    settings |= {".".join(key): value for key, value in lines}
    path.write_text("".join(f"{key} = {value}\n" for key, value in settings.items()))
    try:
        assert len(read_campaign(path).runs) >= 2
    except InputError as error:
        assert "loose.toml: " in str(error)


@given(st.integers(1, 300), st.integers(1, 100), st.none() | st.integers(1, 40))
def test_teams_do_not_overlap_and_leave_no_rank_out_while_runs_wait(ranks, runs, most):
    teams = form_teams(ranks, runs, most)
    members = [rank for team in teams for rank in team]
    assert all(teams) and members == sorted(set(members)) and members[-1] < ranks
    assert all(len(team) <= (most or ranks) and (team == (0,) or 0 not in team) for team in teams)
    assert len(teams) >= runs or len(members) >= ranks - 1


def test_teams_grow_when_runs_are_few():
    assert form_teams(4, 50, None) == [(0,), (1,), (2,), (3,)]
    assert form_teams(8, 2, None) == [(1, 2, 3, 4), (5, 6, 7)]
    assert form_teams(7, 50, 3) == [(1, 2, 3), (4, 5, 6)]


def test_tasks_that_are_run_again_keep_their_shares(tmp_path, monkeypatch):
    def share(number, first, last, count):
        for name, value in {"ID": number, "MIN": first, "MAX": last, "COUNT": count}.items():
            monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
        return find_share(None, None, tmp_path / "out/array.json")

    assert share(3, 3, 3, 1) == (0, 1)
    assert share(4, 1, 10, 10) == share(4, 4, 4, 1) == share(4, 2, 9, 3) == (3, 10)
    assert share(1, 1, 1, 1) == (0, 10) and share(4, 4, 5, 2) == (3, 10)
    assert share(4, 1, 5, 5) == share(4, 4, 4, 1) == (3, 5)  # a new division


def test_the_share_comes_from_the_flags_or_the_array(monkeypatch):
    assert find_share(None, None) == (0, 1) and find_share(2, 5) == (2, 5)
    for flags in ((5, 5), (-1, 5), (0, 0), (1, None), (None, 3)):
        with pytest.raises(InputError, match="--task"):
            find_share(*flags)
    for name, value in {"ID": 5, "MIN": 1, "MAX": 7, "COUNT": 4, "STEP": 2}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    assert [find_share(None, tasks) for tasks in (None, 1, 8)] == [(2, 4), (0, 1), (5, 8)]
    monkeypatch.setenv("SLURM_ARRAY_TASK_STEP", "1")  # as for --array=1,2,5,7
    with pytest.raises(InputError, match="without gaps"):
        find_share(None, None)


@pytest.mark.parametrize(
    "text",
    [
        *("=1+1", "+a", "-a", "@SUM(A1)", "\ta", "\ra", " =1", "#N/A", "'a"),
        *("007", "1e5", "-3", "1-2", "2024-01-05", "12:30", "MARCH1", "5%", "TRUE"),
    ],
)
def test_text_that_a_spreadsheet_would_interpret_is_marked(text):
    assert cell(text) == f"'{text}"


def test_numbers_and_plain_text_are_left_alone():
    values = [-3, -1.5e-9, True, None, "wet", "a-1", "may", "e1", [1, 2], "Ünï; x"]
    expected = ["-3", "-1.5e-09", "true", "", "wet", "a-1", "may", "e1", "[1, 2]", "Ünï; x"]
    assert list(map(cell, values)) == expected
    assert cell(2**62) == f"'{2**62}" and cell("a;=1") == "a;'=1"


@given(st.lists(st.text("=+-@\t\r\n ;,\"'a1é"), min_size=2, unique=True), st.sampled_from(",;"))
def test_no_cell_is_a_formula_and_no_text_is_lost(texts, separator):
    content = to_csv(texts, [{text: text for text in texts}])
    assert content.startswith(b"\xef\xbb\xbf")
    lines = io.StringIO(content.decode("utf-8-sig"), newline="")
    rows = list(csv.reader(lines, delimiter=separator))
    assert not any(found.startswith(tuple("=+-@")) for row in rows for found in row)
    if separator == ",":
        plain = [text.replace("'", "") for text in texts]
        assert [[found.replace("'", "") for found in row] for row in rows] == [plain, plain]


def finish(run, **more):
    summary = {"format_version": 1, "status": "finished", "parameters": {"-k": {"mean": -2.0}}}
    run.folder.mkdir(parents=True)
    (run.folder / "summary.json").write_text(json.dumps(summary | more))


def test_the_table_shows_evidence_and_tolerance_where_a_run_has_them(project):
    campaign = read(project, BASE + SEEDS)
    finish(campaign.runs[1], abc={"epsilon": 0.5, "met": False}, evidence={"log_z": -3.5})
    table.write_table(campaign)
    waiting, done = csv.DictReader((project.out / "campaign.csv").open(encoding="utf-8-sig"))
    columns = "status", "seed", "epsilon", "epsilon_met", "log_z", "'-k mean", "'-k rhat"
    assert [done[name] for name in columns] == ["finished", "2", "0.5", "false", "-3.5", "-2.0", ""]
    assert [waiting[name] for name in columns] == ["waiting", "1", "", "", "", "", ""]


def test_a_slow_writer_does_not_leave_its_stale_table_over_a_newer_one(project, monkeypatch):
    campaign, publish = read(project, BASE + SEEDS), table.publish

    def overtaken(*paths):
        monkeypatch.setattr(table, "publish", publish)
        finish(campaign.runs[0])
        table.write_table(campaign, settle=True)
        publish(*paths)

    monkeypatch.setattr(table, "publish", overtaken)
    table.write_table(campaign, settle=True)
    assert "seed=1,1,finished" in (project.out / "campaign.csv").read_text()
    assert sorted(path.name for path in project.out.iterdir()) == [table.CSV, table.JSON, "runs"]
