"""Parameters may be fixed, and may reach a function by name."""

import numpy as np
import pytest
from driving import make_problem
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES

import dream_mpi
from dream_mpi import InputError
from dream_mpi.problem.layout import Layout, make_layout
from dream_mpi.storage.identity import as_json

SHORT = {"method": "dream-zs", "generations": 40, "seed": 1, "quiet": True}
MIXED = {
    "a": (0, 1),
    "k": {"value": 7},
    "v": {"size": 2, "min": 0, "max": 1},
    "w": {"value": [0.5, 2]},
}


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([None, 1, 3])), max_size=6))
def test_x_has_every_parameter_in_its_place_also_after_a_round_trip(kinds):
    tables, expected, point = {}, [], []
    for number, (is_fixed, size) in enumerate([*kinds, (False, None)]):
        values = [10.0 * number + entry for entry in range(size or 1)]
        fixed = {"value": values if size else values[0]}
        tables[f"p{number}"] = fixed if is_fixed else {"size": size} if size else {}
        expected, point = expected + values, point + values * (not is_fixed)
    layout = make_layout(tables).followed_by({"likelihood.sigma": None})
    for own in (layout, Layout.from_record(as_json(layout.as_record()))):
        assert own.x(np.array([[*point, -1]] * 2)).tolist() == [expected] * 2


@pytest.mark.parametrize("isolate", [False, True])
def test_a_fixed_parameter_changes_no_draw_of_the_others(isolate):
    def with_fixed(x):
        assert x[[1, 4, 5]].tolist() == [7, 0.5, 2]
        return -x[0] - x[2:4] @ x[2:4]

    free = {name: MIXED[name] for name in "av"}
    plain = dream_mpi.sample(
        lambda x: -x[0] - x[1:] @ x[1:], free, prior={"constraints": "a < 0.7"}, **SHORT
    )
    prior = {"constraints": ["a < k / 10", "w[1] > 1", lambda x: x[1] == 7]}
    found = dream_mpi.sample(with_fixed, MIXED, prior=prior, model={"isolate": isolate}, **SHORT)
    assert list(found.posterior) == ["a", "v"] and not found.summary["failures"]
    np.testing.assert_array_equal(found.posterior["v"], plain.posterior["v"])


@pytest.mark.parametrize("vectorized", [False, True])
def test_by_name(vectorized):
    def f(w, v, scale, n, a, k, rng):
        lead = np.shape(a)
        assert np.shape(v) == np.shape(w) == (*lead, 2) and len(lead) == vectorized and scale == 3
        assert np.asarray(n).dtype.kind == np.asarray(k).dtype.kind == "i" and np.all(k == 7)
        return -a * scale

    tables = MIXED | {"n": {"min": 1, "max": 4, "step": 1}}
    given = {"vectorized": vectorized, "options": {"scale": 3}, "model": {"named": True}}
    prior = {"constraints": [lambda a, n: a < n / 4, lambda x: x[1] == 7]}
    result = dream_mpi.sample(
        f, tables, prior=prior, derived={"d": lambda k, a: k * a}, **given, **SHORT
    )
    draws = result.posterior
    assert not result.summary["failures"] and (draws["a"] < draws["n"] / 4).all()
    np.testing.assert_array_equal(result.sample_stats["total_log_likelihood"], -3 * draws["a"])
    np.testing.assert_array_equal(draws["d"], 7 * draws["a"])


def test_a_parameter_that_only_the_likelihood_reads_need_be_no_argument():
    given = {"observed": [1, 2], "model": {"named": True}, **SHORT}
    by_reference = {"kind": "gaussian", "sigma": {"parameter": "s"}}
    fixed = dream_mpi.sample(
        lambda a: [a, a], {"s": {"value": 0.5}, "a": (0, 3)}, likelihood=by_reference, **given
    )
    plain = dream_mpi.sample(
        lambda a: [a, a], {"a": (0, 3)}, likelihood={"kind": "gaussian", "sigma": 0.5}, **given
    )
    np.testing.assert_array_equal(fixed.posterior["a"], plain.posterior["a"])


def test_given_starts_and_an_own_prior_keep_to_x():
    tables = {"k": {"value": 7}, "a": {"start": [0, 1]}}
    prior = {"python": lambda x: -0.5 * (x[1] - x[0]) ** 2, "draw": lambda rng: [7, rng.normal(7)]}
    result = dream_mpi.sample(lambda x: 0.0, tables, prior=prior, method="smc", seed=1, quiet=True)
    assert abs(result.summary["parameters"]["a"]["mean"] - 7) < 4.5 / np.sqrt(1000)
    for initial in (
        [[7, 0.25], [7, 0.5], [7, 0.75]],
        {"mean": [7, 0.5], "cov": [[1, 0], [0, 0.001]]},
    ):
        seen = []
        dream_mpi.sample(
            lambda x, seen=seen: seen.append(x[1]) or 0.0, tables, initial=initial, **SHORT
        )
        assert abs(np.mean(seen[:3]) - 0.5) < 0.1


def test_a_program_and_a_built_in_model_get_fixed_values(project):
    project.write("solver.sh", '[ "$1 $3" = "7 0.5" ] && echo -$2')
    tables = {"parameters": {"k": {"value": 7}, "a": {"min": 0, "max": 1}, "c": {"value": 0.5}}}
    tables |= {"model": {"command": ["sh", str(project.folder / "solver.sh"), "{k}", "{a}", "{c}"]}}
    tables |= {"sampler": {"method": "dream-zs", "generations": 4}, "output": project.out}
    assert not dream_mpi.run(tables, quiet=True).summary["failures"]
    changes = {
        "output": project.folder / "hymod",
        "parameters.b": {"value": 0.4},
        "sampler.generations": 20,
    }
    found = dream_mpi.run(EXAMPLES / "hymod/run.toml", changes, quiet=True)
    assert "b" not in found.posterior and not found.summary["failures"]


def test_a_resume_notices_another_value(tmp_path):
    dream_mpi.sample(lambda x: -x[0], MIXED, output=tmp_path, **SHORT)
    with pytest.raises(InputError, match=r"parameters\.k\.value: was 7, is now 8"):
        dream_mpi.sample(lambda x: -x[0], MIXED | {"k": {"value": 8}}, output=tmp_path, **SHORT)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"a": {"value": 1}}, "are all fixed"),
        ({"a": {}, "b": {"value": 1, "min": 0}}, "so min has no use"),
        ({"a": {}, "b": {"value": "high"}}, "must be a finite number"),
        ({"a": {}, "b": {"value": []}}, "must be a finite number"),
        ({"a": {}, "b": {"value": [1, 2], "size": 3}}, "a list of 3"),
    ],
)
def test_a_bad_value_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        make_problem(tables)


@pytest.mark.parametrize(
    ("function", "model", "message"),
    [
        (lambda slop: 0, {"named": True}, r"parameters\.slope: .* Did you mean 'slop'"),
        (lambda slope, other: 0, {"named": True}, "by name: missing a required argument: 'other'"),
        (lambda slope: 0, {"named": True, "options": {"slope": 1}}, "already gets this name"),
        (lambda offset, slope: 0, {}, r"set model\.named = true"),
        (lambda x, comm: 0, {}, r"set model\.ranks"),
    ],
)
def test_a_function_that_does_not_fit_is_told_why(function, model, message):
    with pytest.raises(InputError, match=message):
        dream_mpi.sample(function, {"slope": (0, 1)}, model=model, **SHORT)
