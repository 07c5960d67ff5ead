"""A generator of the model's own is noticed, and so are changed arguments of a partial."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest

import dream_mpi
from dream_mpi import InputError
from dream_mpi.models.fingerprint import digest_arguments

SHORT = {"method": "dream-zs", "generations": 6, "seed": 1, "quiet": True}
GENERATORS = {
    "noise": "noise = np.random.default_rng(1)\ndef f(x): return -x @ x + noise.normal()",
    "old": "old = np.random.RandomState(1)\ndef f(x): return -x @ x + old.normal()",
    "own": "own = random.Random(1)\ndef f(x): return -x @ x + own.random()",
    "helper.noise": "import helper\ndef f(x): return -x @ x + helper.noise.normal()",
    "self.noise": (
        "class Model:\n    def __init__(self): self.noise = np.random.default_rng(1)\n"
        "    def __call__(self, x): return -x @ x + self.noise.normal()\nf = Model()"
    ),
    None: (
        "unused = np.random.default_rng(1)\nDATA = unused.normal(size=3)\n"
        "def f(x, rng): return -x @ DATA + rng.normal() + np.random.normal()"
    ),
}


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("isolate", [False, True])
def test_a_generator_that_is_drawn_from_is_named(project, name, isolate):
    project.write("helper.py", "import numpy as np\nnoise = np.random.default_rng(1)")
    project.write("model.py", f"import random\nimport numpy as np\n{GENERATORS[name]}")
    keys = {"sampler.generations": 4, "model.isolate": isolate}
    warnings = dream_mpi.run(project.run_file, keys, quiet=True).summary["warnings"]
    assert len(warnings) == (name is not None)
    assert all(f"of its own, {name}." in text and "argument rng" in text for text in warnings)


@dataclasses.dataclass
class Site:
    area: float


def shifted(x, data):
    return -x @ x


@pytest.mark.parametrize(
    "make",
    [
        float,
        str,
        Site,
        lambda n: np.append(np.zeros(5000), n),
        lambda n: {"levels": [1, {"deep": n}], 3: {n, 9}},
        lambda n: pd.DataFrame({"site": ["a", "b"], "q": [0, n]}),
        lambda n: functools.partial(shifted, data=n),
    ],
)
def test_arguments_count_by_their_values(make):
    digests = [digest_arguments(functools.partial(shifted, data=make(n))) for n in (1, 1, 2)]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("where", ["model", "prior"])
def test_a_resume_with_other_arguments_is_refused(tmp_path, where):
    def run(data, **more):
        bound = functools.partial(shifted, data=data)
        model, prior = (bound, None) if where == "model" else (np.sum, {"python": bound})
        return dream_mpi.sample(model, {"a": (0, 1)}, prior=prior, output=tmp_path, **SHORT, **more)

    run(np.ones(3))
    assert run(np.ones(3)).status == "finished"
    with pytest.raises(InputError, match=r"arguments of functools\.partial \(changed\)"):
        run(np.zeros(3))
    assert run(np.zeros(3), accept_model_change=True).status == "finished"


def test_so_is_one_whose_file_has_bound_other_data(project):
    project.write(
        "model.py",
        """
        import functools, pathlib
        centre = float(pathlib.Path(__file__).with_name("centre.txt").read_text())
        f = functools.partial(lambda x, centre: -((x[0] - centre) ** 2), centre=centre)
        """,
    )
    keys = {"sampler.generations": 4, "model.isolate": True}
    project.write("centre.txt", "1")
    dream_mpi.run(project.run_file, keys, quiet=True)
    project.write("centre.txt", "2")
    with pytest.raises(InputError, match=r"arguments of functools\.partial \(changed\)"):
        dream_mpi.run(project.run_file, keys, quiet=True)
