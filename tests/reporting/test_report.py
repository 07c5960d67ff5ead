"""Reports and figures: for every kind of run, with users' text, and in a real browser."""

import base64
import html
import io
import os
import re
import shutil
import subprocess

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal
from support import EXAMPLES

import dream_mpi
from dream_mpi import InputError
from dream_mpi.methods.registry import METHODS, make_method
from dream_mpi.references import papers

NAMES = ["<b>&x", "$a^{$ _"]
TIME = np.arange(30.0)
OBSERVED = 1 + 0.5 * TIME + np.random.default_rng(1).normal(size=30)


def line(x):
    return x[0] + x[1] * TIME + (np.nan if x[0] > 2.5 else 0)


def mcmc(folder=None, **more):
    likelihood = {"kind": "gaussian", "sigma": {"min": 0.1, "max": 3}}
    more = {
        "generations": 600,
        "prediction": {"draws": 200},
        "evidence": {"evaluations": 300},
        "method": "dream-zs",
    } | more
    return dream_mpi.sample(
        line,
        dict.fromkeys(NAMES, (-3, 3)),
        observed=OBSERVED,
        likelihood=likelihood,
        output=folder,
        seed=1,
        quiet=True,
        **more,
    )


def sections(path):
    return re.findall(r'<section id="(\w+)"', path.read_text())


@pytest.mark.slow
def test_the_report_of_chains(tmp_path, project):
    result = mcmc(tmp_path / "<i>out")
    project.command("report", result.folder, "--figures", "pdf")
    text, names = (
        (result.folder / "report.html").read_text(),
        sections(result.folder / "report.html"),
    )
    assert " ".join(names) == (
        "marginals pairs fit residuals evidence traces ranks progress autocorrelation failures time"
    )
    assert "<b>" not in text and "<i>" not in text and "&lt;b&gt;&amp;x" in text
    assert html.unescape(text).index(result.summary["verdict"]) < text.index("<table")
    assert "Gaussian Mixture Importance" in text.title()
    assert not re.search(r'(src|href)="(?!data:|#)|<script', text)
    for png in re.findall(r'base64,([^"]+)', text):
        assert matplotlib.image.imread(io.BytesIO(base64.b64decode(png))).std() > 0.02
    assert all(
        (result.folder / f"figures/{name}.pdf").read_bytes()[:4] == b"%PDF" for name in names
    )


def test_figures_show_the_draws_also_of_a_run_that_kept_no_folder():
    result = mcmc()
    found = dream_mpi.figures(result, "pairs", "fit", "marginals", "factors")
    assert list(found) == ["pairs", "fit", "marginals"] and isinstance(found["fit"], Figure)
    np.testing.assert_array_equal(
        found["pairs"].axes[0].lines[0].get_xdata(), result.posterior[NAMES[0]].ravel()
    )
    np.testing.assert_array_equal(found["fit"].axes[0].lines[1].get_ydata(), OBSERVED)
    first = found["marginals"].axes[0]
    assert first.get_xlabel() == NAMES[0] and np.median(
        first.lines[0].get_ydata()
    ) == pytest.approx(1 / 6)
    with pytest.raises(InputError, match="Did you mean 'traces'"):
        dream_mpi.figures(result, "trace")
    with pytest.raises(InputError, match="Say where"):
        dream_mpi.report(result)


def test_traces_follow_eight_of_many_chains_including_the_lowest():
    result = mcmc(chains=30, generations=40, warmup=0, evidence=None, prediction=None)
    figure = dream_mpi.figures(result, "traces")["traces"]
    assert "8 of 30 chains" in figure.get_supxlabel()
    panel = next(ax for ax in figure.axes if ax.get_title("left") == "log posterior")
    shown = {tuple(line.get_ydata()) for line in panel.lines}
    traces = result.sample_stats["lp"]
    assert len(shown) == 8 and shown <= set(map(tuple, traces))
    assert tuple(traces[traces[:, 20:].mean(axis=1).argmin()]) in shown


@pytest.mark.parametrize(
    ("run_file", "settings", "expected"),
    [
        pytest.param(
            "abc_toy/run.toml",
            {"prediction": {}, "abc.epsilon": 0.2},
            "marginals summaries p_values stages time",
            marks=pytest.mark.slow,
        ),
        (
            "abc_toy/run.toml",
            {"abc.observed": [99.0], "sampler": {"method": "dream-abc", "generations": 50}},
            "traces progress time",
        ),
        ("piecewise/binomial.toml", {"sampler.samples": 300}, "marginals factors time"),
    ],
)
def test_other_methods(tmp_path, run_file, settings, expected):
    dream_mpi.run(EXAMPLES / run_file, settings | {"output": tmp_path}, quiet=True)
    assert " ".join(sections(dream_mpi.report(tmp_path))) == expected


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        (2, []),
        (400, ["traces", "progress"]),
        pytest.param(1300, ["marginals", "ranks"], marks=pytest.mark.slow),
    ],
)
def test_an_unfinished_run(project, calls, expected):
    stop = (
        "import itertools, signal\ncalls = itertools.count()\ng = f\ndef f(x):\n    if "
        f"next(calls) == {calls}:"
    )
    project.write(
        "model.py",
        f"{(project.folder / 'model.py').read_text()}{stop}\n        "
        "signal.raise_signal(signal.SIGUSR1)\n    return g(x)\n",
    )
    assert dream_mpi.run(project.run_file).status == "stopped"
    path = dream_mpi.report(project.out)
    assert set(expected) <= set(sections(path)) and "as of its last checkpoint" in path.read_text()


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    """Two wells that are read on alternate days, with errors that follow a known AR(1)."""
    rng, folder = np.random.default_rng(2), tmp_path_factory.mktemp("wells")
    errors = signal.lfilter([1], [1, -0.95], rng.normal(size=(2, 500)))[:, 100:]
    rows = (f"{'AB'[day % 2]},{day},{errors[day % 2, day]}\n" for day in range(400))
    (folder / "wells.csv").write_text("well,day,head\n" + "".join(rows))
    (folder / "model.py").write_text("def level(x):\n    return [x[0]] * 400")

    def fit(likelihood):
        data = {"file": folder / "wells.csv", "column": "head", "time": "day", "group": "well"}
        tables = {
            "model": {"python": f"{folder}/model.py:level"},
            "parameters": {"level": {"min": -1e-6, "max": 1e-6}},
            "data": data | {"match": "position"},
            "likelihood": likelihood,
            "sampler": {"method": "dream-zs", "generations": 40},
            "prediction": {"draws": 80},
        }
        return dream_mpi.run(tables, {"output": folder / likelihood["kind"], "seed": 1}, quiet=True)

    return (
        errors,
        fit({"kind": "gaussian", "sigma": 3}),
        fit({"kind": "ar1", "sigma": 1, "phi": 0.95}),
    )


def test_the_residuals_show_what_the_likelihood_leaves_unexplained(correlated):
    errors, independent, autoregressive = correlated
    plain, whitened = (dream_mpi.figures(r, "residuals")["residuals"].axes for r in correlated[1:])
    assert plain[2].patches[0].get_height() > 0.7  # 0.9, although every other row is empty
    assert abs(whitened[2].patches[0].get_height()) < 4 / np.sqrt(200)
    assert (plain[0].get_ylabel(), whitened[0].get_ylabel()) == (
        "standardised residual",
        "innovation",
    )
    own = errors[0, ::2]
    exact = (own[1:] - 0.95**2 * own[:-1]) / np.sqrt(1 + 0.95**2)
    np.testing.assert_allclose(autoregressive.prediction["innovation"][2::2, 0], exact, atol=1e-5)
    assert "innovation" not in independent.prediction


def test_the_groups_of_a_long_table_are_named_and_lack_nothing(correlated):
    result = correlated[1]
    assert "\nFit of B: " in str(result)
    assert "400 observations; 0 missing" in (result.folder / "run.log").read_text()


@pytest.mark.parametrize(
    ("likelihood", "label"),
    [
        ({"sigma": {"Flow (m3/s)": {"min": 1, "max": 3}, "Level": 1}}, "sigma_Flow_m3_s"),
        ({"sigma": [{"min": 1, "max": 3}, 1]}, "likelihood.sigma_1"),
        ({"sigma": 1, "series": [{"sigma": {"min": 1, "max": 3}}, {}]}, "likelihood.sigma_1"),
    ],
)
def test_a_sigma_of_one_series_is_drawn_with_its_prior(project, likelihood, label):
    table = project.write("two.csv", "Flow (m3/s),Level\n1,2\n2,3\n")
    project.write("model.py", "def f(x):\n    return [[x[0], x[1]]] * 2")
    settings = {
        "data": {"file": table, "column": ["Flow (m3/s)", "Level"]},
        "likelihood": {"kind": "gaussian", **likelihood},
        "sampler.generations": 20,
    }
    result = dream_mpi.run(project.run_file, settings, quiet=True)
    panel = dream_mpi.figures(result, "marginals")["marginals"].axes[-1]
    assert panel.get_xlabel() == label and panel.lines[0].get_ydata().max() == pytest.approx(0.5)


def test_a_report_names_the_papers_for_what_the_run_used(tmp_path):
    def cited(subject):
        text = dream_mpi.report(subject, tmp_path / "report.html").read_text()
        return set(re.findall(r"@\w+\{(\w+),", text)) - {"dream_mpi"}, text

    settings = {
        "output": tmp_path / "out",
        "sampler": {"method": "am", "generations": 20},
        "likelihood": {"kind": 14, "sigma": 1},
        "prediction.draws": 0,
    }
    result = dream_mpi.run(EXAMPLES / "hymod/run.toml", settings, quiet=True)
    keys, text = cited(result)
    assert keys == {"haario2001", "boyle2001", "schoups2010", "vehtari2021"}
    assert "https://doi.org/10.1029/2009WR008933" in text
    assert "schwarz1978" in (keys := cited(dream_mpi.compare({"a": result, "b": result}))[0])
    assert not keys & {"kass1995", "vehtari2017", "pudlo2016"}


@pytest.mark.parametrize("has_abc", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_has_papers(name, has_abc):
    settings = {"abc": {}, "sampler": {}, "model": {}}
    keys = make_method({"method": name}, has_abc).papers(settings, {})
    assert keys and set(keys) <= papers().keys()


def test_a_report_replaces_only_html(tmp_path):
    mcmc(tmp_path, generations=40, evidence=None)
    with pytest.raises(InputError, match=r"End it in \.html"):
        dream_mpi.report(tmp_path, tmp_path / "result.nc")


@pytest.mark.long
def test_a_comparison_and_a_campaign(project):
    project.command("init", "campaign", "many")
    project.command("campaign", "many/campaign.toml")
    project.command("report", "many/out")
    page = project.folder / "many/out/report.html"
    assert sections(page) == ["estimates"] and "Runs: 8 converged." in page.read_text()
    runs = sorted(path.parent for path in page.parent.rglob("result.nc"))
    project.command("compare", runs[0], runs[4], "--report")
    assert sections(project.folder / "compare.html") == ["ranking"]


@pytest.mark.hpc
def test_a_browser_shows_names_as_typed(tmp_path):
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync"
    )
    browser = [
        shutil.which("chromium"),
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path}/profile",
    ]
    page = dream_mpi.report(mcmc(), tmp_path / "report.html").as_uri()
    shown = subprocess.run(
        [*browser, "--dump-dom", page], capture_output=True, text=True, timeout=100
    ).stdout
    assert "<td>&lt;b&gt;&amp;x</td>" in shown and "<b>" not in shown and shown.count("<img") == 11
