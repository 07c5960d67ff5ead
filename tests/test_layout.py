"""The package keeps the layout that docs/architecture.md describes."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter

import pytest
from support import ROOT

from dream_mpi.methods.registry import METHODS

PACKAGE = ROOT / "dream_mpi"
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if "starters" not in path.parts
}
TREES = {name: ast.parse(path.read_text()) for name, path in FILES.items()}
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "arrays errors hdf5 mpi_library mpi_waiting native randomness repeating states text user_code",
    "references",
    *["stats", "config", "tables", "problem", "models", "storage", "engine"],
    "settings",  # of the families, which the registry needs for the schema
    *["methods", "results", "marginal_likelihood", "driver", "campaign", "reporting"],
    "methods.modes",
    *["methods.mcmc", "methods.smc", "methods.emulator", "methods.abc", "methods.piecewise"],
    "methods.learned",
    "api cli __init__ __main__",
]


def part_of(module):
    package, *rest = module.split(".")
    if package == "methods" and rest and (PACKAGE / package / rest[0]).is_dir():
        return "settings" if rest[1:] == ["settings"] else f"methods.{rest[0]}"
    return package


def layer_of(module):
    return next(n for n, layer in enumerate(LAYERS) if part_of(module) in layer.split())


def imports_of(module):
    """Every module that it imports, also inside a function or only for type checking."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name.removeprefix("dream_mpi.") in FILES else node.module


IMPORTS = {
    module: {
        name.removeprefix("dream_mpi.")
        for name in imports_of(module)
        if name.startswith("dream_mpi.")
    }
    for module in FILES
}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_imports_point_down():
    assert len(EDGES) > 1000
    assert [(module, other) for module, other in EDGES if layer_of(other) > layer_of(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_only_the_registry_leads_to_a_family():
    inward = [(module, other) for module, other in EDGES if not module.startswith("methods")]
    assert [edge for edge in inward if part_of(edge[1]).startswith(("methods.", "settings"))] == []


def test_a_family_knows_no_driver_and_only_its_figures_know_the_report():
    for module, other in (edge for edge in EDGES if edge[0].startswith("methods")):
        assert part_of(other) not in ("driver", "campaign"), module
        assert part_of(other) != "reporting" or module.endswith(".figures"), module


def test_the_engine_knows_no_hdf5_writer():
    writers = {"h5py", "h5netcdf", "dream_mpi.storage.collective", "dream_mpi.storage.checkpoint"}
    for module in (name for name in FILES if name.startswith("engine")):
        assert not writers & set(imports_of(module)), module


def test_few_files_outside_methods_spell_the_name_of_one():
    name = re.compile(rf"(?<![\w-])({'|'.join(METHODS)})(?![\w-])")
    outside = {module: path for module, path in FILES.items() if not module.startswith("methods")}
    spelling = [module for module, path in outside.items() if name.search(path.read_text())]
    assert "config.schema" in spelling and len(spelling) <= 3, spelling


def test_no_folder_holds_more_than_twenty_modules():
    folder, count = Counter(path.parent for path in FILES.values()).most_common(1)[0]
    assert count <= 20, folder


def test_every_module_and_class_has_a_docstring_and_no_two_classes_share_a_name():
    classes = [
        (m, node)
        for m, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    ]
    assert [module for module, tree in TREES.items() if not ast.get_docstring(tree)] == []
    assert [(module, node.name) for module, node in classes if not ast.get_docstring(node)] == []
    assert [name for name, n in Counter(node.name for _, node in classes).items() if n > 1] == []


def test_the_manual_names_every_folder_and_only_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    for folder in {path.parent for path in FILES.values()} - {PACKAGE}:
        assert f"{folder.name}/" in text, folder
    for name in re.findall(r"`([\w/]+/(?:\w+\.(?:py|c|h))?)`", text):
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_a_family_is_imported_only_when_it_is_asked_for():
    code = "from dream_mpi.methods import registry\nregistry.schema()\n"
    loaded = loaded_after(f"{code}registry.make_method({{'method': 'dream'}})")
    assert {name for name in loaded if name.endswith(".method")} == {
        "dream_mpi.methods.mcmc.method"
    }
    assert "matplotlib" not in loaded


def test_status_needs_no_method(project):
    project.run()
    loaded = loaded_after(f"from dream_mpi.cli import main\nmain(['status', {str(project.out)!r}])")
    assert "Finished." in loaded and not {"scipy", "dream_mpi.methods.base"} & loaded


@pytest.mark.parametrize("modules", ["abc.likelihood.comparison", "piecewise.stepping"])
def test_what_a_worker_loads_of_a_family_needs_neither_scipy_nor_hdf5(modules):
    loaded = loaded_after(f"import dream_mpi.driver.execute, dream_mpi.methods.{modules}")
    assert "dream_mpi.engine.mpi.worker" in loaded and not {"scipy", "h5py"} & loaded
