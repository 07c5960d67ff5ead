"""What `init` writes runs unchanged, and agrees with the README that comes with it."""

import re
import shlex
import subprocess
import tomllib

import pytest
from support import EXAMPLES, snapshot

import dream_mpi
from dream_mpi.cli import main
from dream_mpi.cli.init import STARTERS, available
from dream_mpi.cli.parser import parse
from dream_mpi.methods.mcmc.variants import VARIANTS

TRUTH = {
    "python": {"start": 10, "rate": 0.3},
    "executable": {"start": 10, "rate": 0.3},
    "abc": {"centre": 1, "spread": 0.5},
    "pw-abc": {"death": 0.25, "arrival": 2.26},
}
FOLDERS = {name: folder for name, folder in available().items() if name not in STARTERS}
RUN_FILES = sorted(
    f"{name}/{path.name}"
    for name, folder in FOLDERS.items()
    for path in folder.glob("*.toml")
    if path.stem != "campaign"
)
QUICK_RUN_FILES = {"abc_toy/run.toml", "lynx_hare/run.toml", "piecewise/run.toml"}
# Users' scripts rely on these names, and on the files in each copy.
PROMISED_FILES = {
    "abc_20d": "model.py run.toml",
    "abc_gaussian": "data.csv model.py run.toml",
    "abc_toy": "model.py run.toml",
    "campaign": "campaign.toml levels.csv model.py parabola.py run.toml",
    "g_and_k": "model.py run.toml synthetic.csv",
    "glue_predator_prey": "abundances.csv make_record.py run.toml",
    "hymod": "make_record.py run.toml synthetic.txt",
    "lynx_hare": "pelts.csv run.toml",
    "model_averaging": "make_ensemble.py run.toml synthetic.txt",
    "model_choice": "data.csv ma1.toml ma2.toml model.py",
    "moving_average": "data.csv model.py run.toml",
    "piecewise": (
        "binomial.csv binomial.toml cir.csv cir.toml inar.csv lotka_volterra.csv "
        "lotka_volterra.toml model.py run.toml"
    ),
    "pumping_test": (
        "Makefile aquifer.c confined.toml leaky.toml model/aquifer.in.tpl model/minutes.txt "
        "readings.csv run.toml"
    ),
    "shared_library": "CMakeLists.txt decay.c decay.csv decay.f90 run.toml",
    "soil_temperature": "make_record.py model.py run.toml temperatures.csv",
    "soil_water": (
        "CMakeLists.txt make_record.py model/soil.in.tpl model/weather.txt run.toml sensor.csv "
        "soil_water.c"
    ),
    "straight_line": "levels.csv model.py run.toml",
    "streamflow_signatures": "hmodel.toml run.toml synthetic.txt",
    "student_100": "model.py run.toml",
    "two_modes": "model.py run.toml",
    "two_moons": "model.py run.toml",
    "watershed_choice": "hmodel.toml hymod.toml sacsma.toml synthetic.txt",
    "well_field": "CMakeLists.txt drawdown.csv run.toml well_field.c",
}
# The real records, which a README tells its reader to fetch.
DOWNLOADS = {
    "03451500.dly",
    "air_pollution_bsas.csv",
    "bound.txt",
    "discharge_data.txt",
    "lvperfect.csv",
}


def build_steps(folder):
    if (folder / "CMakeLists.txt").exists():
        return [["cmake", "-S", ".", "-B", "build"], ["cmake", "--build", "build"]]
    return [["make"]] if (folder / "Makefile").exists() else []


def example_marks(run_file):
    if build_steps(FOLDERS[run_file.split("/")[0]]):
        return [pytest.mark.hpc]
    return [] if run_file in QUICK_RUN_FILES else [pytest.mark.slow]


def commands_in(readme, name):
    """Returns the words of each command in a README that is meant for the copy of one example."""
    commands, copy = [], None
    for block in re.findall(r"^```sh\n(.*?)^```", readme, re.M | re.S):
        for line in block.replace("\\\n", "").splitlines():
            words = shlex.split(line, comments=True)
            if words[:2] == ["dream-mpi", "init"]:
                copy = words[2]
            elif words and copy == name:
                commands.append(words)
    return commands


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "python")) for name in TRUTH],
)
def test_a_starter_converges_on_its_truth(project, name):
    assert main(["init", name, str(project.folder / "new")]) == 0
    result = dream_mpi.run(project.folder / "new/run.toml")
    assert result.converged and not result.summary["warnings"]
    for parameter, value in TRUTH[name].items():
        found = result.summary["parameters"][parameter]
        assert abs(found["mean"] - value) < 4 * found["sd"]


@pytest.mark.parametrize(
    "run_file", [pytest.param(file, marks=example_marks(file)) for file in RUN_FILES]
)
def test_a_copy_of_every_example_runs(tmp_path, run_file):
    example, name = run_file.split("/")
    assert main(["init", example, str(tmp_path)]) == 0
    for step in build_steps(tmp_path):
        subprocess.run(step, cwd=tmp_path, check=True, timeout=100)
    tables = tomllib.loads((tmp_path / name).read_text())
    method = tables.get("sampler", {}).get("method", "dream-mix")
    small = {
        "sampler.generations": 16,
        "sampler.warmup": 8,
        "prediction": {"draws": 0} if "data" in tables else None,
    }
    if method not in VARIANTS:
        small = {"sampler.samples": 100, "sampler.max_moves": 2}
    if method in ("abc-rejection", "abc-pmc", "pw-abc"):
        small |= {"sampler.budget": 1000, "sampler.refine": method != "pw-abc"}
    if method == "emulator":  # whose examples start a program or an MPI job for each evaluation
        small = {"sampler": {"method": "dream-zs", "chains": 3, "generations": 4}}
    result = dream_mpi.run(tmp_path / name, small, quiet=True)
    assert (
        result.status == "finished"
        and result.summary["evaluations"] > 3 * result.summary["failures"]
    )


def test_init_overwrites_nothing_and_names_what_there_is(project, capsys):
    before = snapshot(project.folder)
    assert (
        main(["init", str(project.folder)]) == main(["init"]) == main(["init", "hymodd", "x"]) == 2
    )
    errors = capsys.readouterr().err
    assert (
        "already has model.py, run.toml" in errors
        and "lynx_hare" in errors
        and "Did you mean 'hymod'" in errors
    )
    assert snapshot(project.folder) == before


def test_init_alone_lists_each_name_with_a_description(capsys):
    main(["init"])
    listed = re.findall(r"^  (\S+)  +\w.*", capsys.readouterr().err, re.M)
    assert listed == list(available())


@pytest.mark.parametrize("name", PROMISED_FILES)
def test_a_name_keeps_its_files(tmp_path, name):
    assert main(["init", name, str(tmp_path)]) == 0
    copied = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    assert copied == {"README.md", *PROMISED_FILES[name].split()}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_copy_has_its_own_readme_and_init_prints_the_first_commands(tmp_path, capsys, name):
    assert main(["init", name, str(tmp_path)]) == 0
    readme = (tmp_path / "README.md").read_text()
    owner = FOLDERS[name].relative_to(EXAMPLES).parts[0]
    assert readme == (EXAMPLES / owner / "README.md").read_text()
    lines = capsys.readouterr().out.splitlines()
    cd, *printed = (shlex.split(line, comments=True) for line in lines if line.startswith("  "))
    assert cd == ["cd", str(tmp_path)]
    assert printed and printed == commands_in(readme, name)[1 : 1 + len(printed)]
    steps = build_steps(tmp_path)
    assert printed[0][0] == (steps[0][0] if steps else "dream-mpi")


@pytest.mark.parametrize("name", FOLDERS)
def test_the_commands_in_a_readme_name_what_the_copy_has(tmp_path, name):
    assert main(["init", name, str(tmp_path)]) == 0
    outputs = set()
    for words in commands_in((tmp_path / "README.md").read_text(), name):
        if "dream-mpi" not in words:
            continue
        words = words[words.index("dream-mpi") + 1 :]
        command, line = parse(words).command, " ".join(words)
        files = re.findall(r"[\w./-]+\.(?:toml|py|csv|txt|dly)\b", line)
        assert all(file in DOWNLOADS or (tmp_path / file).exists() for file in files), line
        if command in ("run", "campaign"):
            usual = tomllib.loads((tmp_path / files[0]).read_text()).get("output", "out")
            outputs |= set(re.findall(r" output=(\S+)", line) or [usual])
        assert {word for word in words if re.fullmatch(r"out[\w-]*", word)} <= outputs, line
