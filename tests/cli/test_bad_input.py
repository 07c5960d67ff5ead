"""Each mistake gives one message with the file, the key and the fix, and leaves no output."""

import pytest

from dream_mpi.cli import main

GAUSSIAN = ["likelihood.kind=gaussian", "data.file=flow.csv", "data.column=flow"]
HYMOD_NAMES = ("cmax", "b", "alpha", "rs", "rq")
HYMOD = [
    *GAUSSIAN,
    "model={builtin='hymod'}",
    "data.inputs={rain='day', evaporation='day'}",
    "parameters={}",
    *(f"parameters.{name}={{min=0.1,max=1}}" for name in HYMOD_NAMES),
]

CASES = [
    (["sampler.chain=4"], "sampler.chain", "Did you mean 'chains'?"),
    (["sampelr.chains=4"], "sampelr", "Did you mean 'sampler'?"),
    (["sampler.seed=4"], "sampler.seed", "at the top of the file"),
    (["chains=4"], "chains", "under [sampler]"),
    (["model.vectorised=true"], "model.vectorised", "'vectorized'"),
    (["sampler.chains=many"], "sampler.chains", "a whole number, not 'many'"),
    (["sampler.chains=2.5"], "sampler.chains", "a whole number"),
    (["sampler.chains=true"], "sampler.chains", "a whole number"),
    (["sampler.chains=0"], "sampler.chains", "at least 1"),
    (["sampler.snooker=nan"], "sampler.snooker", "a finite number"),
    (["seed=-1"], "seed", "at least 0"),
    (["seed.x=1"], "seed.x", "not a table"),
    (["sampler.method=dreamzs"], "sampler.method", "Did you mean 'dream-zs'?"),
    (["sampler.warmup=300"], "sampler.generations", "includes warm-up"),
    (["sampler.until={rhat=1}"], "sampler.until.rhat", "above 1"),
    (["sampler.until={rht=1.1}"], "sampler.until.rht", "Did you mean 'rhat'?"),
    (["checkpoint.parallel=yes"], "checkpoint.parallel", '"auto", true or false'),
    (["sampler.archive_start=5"], "sampler.archive_start", "at least 7"),
    (["sampler.initial=lattin"], "sampler.initial", "Did you mean 'latin'?"),
    (["sampler.initial=[[0, 0]]"], "sampler.initial", "list of 3 numbers"),
    (["sampler.initial=[[0, 0, 0], [1, 1, 1]]"], "sampler.initial", "2 points for 6 chains"),
    (["sampler.initial=[[9, 0, 0]]"], "sampler.initial", "a = 9"),
    (["sampler.initial={mean=[0,0,0], cov=[[1]]}"], "sampler.initial.cov", "3 by 3"),
    (["checkpoint.every=soon"], "checkpoint.every", '"60s"'),
    (["parameters={}"], "parameters", "Add lines like"),
    (["parameters.a=3"], "parameters.a", "must be a table"),
    (["parameters.a={min=2, max=1}"], "parameters.a", "not below"),
    (["parameters.a={min=0}"], "parameters.a", "start = [low, high]"),
    (["parameters.a.mx=3"], "parameters.a.mx", "Did you mean 'max'?"),
    (["parameters.a.min=low"], "parameters.a.min", "a number"),
    (["parameters.a.start=2"], "parameters.a.start", "a range"),
    (["parameters.a.start=[7, 8]"], "parameters.a.start", "outside"),
    (["parameters.v.prior=normall"], "parameters.v.prior", "Did you mean 'normal'?"),
    (["parameters.v.sd=0"], "parameters.v.sd", "cannot be 0"),
    (["parameters.v.mean=[1, 2, 3]"], "parameters.v.mean", "list of 2"),
    (["parameters.v.size=0"], "parameters.v.size", "at least 1"),
    (["parameters.v.size=1000000000"], "parameters", "limit"),
    (["parameters.a={prior='normal', mean=0}"], "parameters.a.sd", "needs mean and sd"),
    (["parameters.a={prior='gamma', a=-1}"], "parameters.a", "does not allow a = -1"),
    (["parameters.a={prior='gamma', a=1, max=-1}"], "parameters.a", "no mass"),
    (["parameters.a={prior='loguniform', min=0, max=1}"], "parameters.a", "above 0"),
    (["parameters.draw={min=0, max=1}"], "parameters.draw", "Rename"),
    (["parameters.'a/b'={min=0, max=1}"], "parameters.a/b", "Rename"),
    (["parameters.'likelihood.b'={min=0, max=1}"], "parameters.likelihood.b", "Rename"),
    (["model.builtin=hymod"], "model", "exactly one"),
    (["model.python=model.py"], "model.python", "model.py:function"),
    (["model.python=absent.py:f"], "model.python", "no file"),
    (["model.python=absent.module:f"], "model.python", "no module"),
    (["model.python=model.py:ff"], "model.python", "Did you mean 'f'?"),
    (["model.python=broken.py:f"], "model.python", "No module named 'absent'"),
    (["model.python=other.py:two"], "model.python", "model.options"),
    (["model.python=other.py:nothing"], "model.python", "returned NoneType"),
    (["model.python=other.py:raises"], "model.python", 'other.py", line 3, in raises'),
    (["model.python=other.py:nan"], "model.python", "returned NaN"),
    (["model.vectorized=true"], "model.python", "for each row of x"),
    (["model.options.k=1"], "model.options.k", "no such argument"),
    (["likelihood.kind=density"], "model.python", "log-likelihood of nan"),
    (["likelihood.kind=gaussian"], "data", "Add [data]"),
    (["likelihood.sigma=1"], "likelihood.sigma", "gaussian"),
    (GAUSSIAN[1:], "likelihood.kind", "gaussian"),
    (GAUSSIAN[:2], "data.column", "2 columns"),
    (GAUSSIAN, "model.python", "a single number, where shape (3,) is needed"),
    ([*GAUSSIAN, "data.file=absent.csv"], "data.file", "absent.csv: cannot read"),
    ([*GAUSSIAN, "data.column=flw"], "data.column", "Did you mean 'flow'?"),
    ([*GAUSSIAN, "data.column=0"], "data.column", "counted from 1"),
    ([*GAUSSIAN, "data.column=3"], "data.column", "from 1 to 2"),
    ([*GAUSSIAN, "data.spinup=3"], "data.spinup", "no observation"),
    ([*GAUSSIAN, "likelihood.sigma=-1"], "likelihood.sigma", "above 0"),
    ([*GAUSSIAN, "likelihood.sigma={min=2, max=1}"], "likelihood.sigma", "not below"),
    ([*GAUSSIAN, "likelihood.sigma={parameter='aa'}"], "likelihood.sigma", "Did you mean 'a'?"),
    ([*GAUSSIAN, "likelihood.kind=lognormal"], "likelihood.kind", "data row 2"),
    ([*HYMOD, "data.inputs={rain='day'}"], "data.inputs.evaporation", "needs this"),
    ([*HYMOD, "data.inputs.rain=flow"], "data.inputs.rain", "row 2 is negative"),
    ([*HYMOD, "parameters.k={min=0, max=1}"], "parameters.k", "used by nothing"),
    ([*HYMOD, "parameters={b={min=0, max=1}}"], "parameters.Cmax", "is missing"),
    (["sampler.method=dream", "sampler.chains=3"], "sampler.chains", "at least 4"),
    (["sampler.method=de-mc", "sampler.chains=5"], "sampler.chains", "at least 6, twice the"),
    (["sampler.outlier=iqr", "sampler.chains=2"], "sampler.chains", "for an outlier test"),
    (["sampler.outlier=grubs"], "sampler.outlier", "Did you mean 'grubbs'?"),
    (["parameters.a.step=0"], "parameters.a.step", "above 0"),
    (["parameters.a.step=8"], "parameters.a.step", "fewer than two values"),
    (["parameters.a.step=2", "sampler.initial=[0, 0, 0]"], "sampler.initial", "a = 0"),
    (["parameters.a={prior='poisson', mu=2, step=2}"], "parameters.a.step", "a step of 1"),
    (["parameters.a={prior='simplex'}"], "parameters.a.size", "for a vector"),
    (
        ["parameters.v={size=2, prior='simplex'}", "sampler.initial=[0, 1, 1]"],
        "sampler.initial",
        "parameters.v",
    ),
    (["parameters.v.prior=multivariate_normal"], "parameters.v.sd", "unknown key"),
    (
        ["parameters.v={size=2, prior='multivariate_t', loc=0, df=3, shape=[[1,2],[2,1]]}"],
        "parameters.v.shape",
        "positive definite",
    ),
    (["prior.constraints=aa < 1"], "prior.constraints", "Did you mean 'a'?"),
    (["prior.constraints=a + 1"], "prior.constraints", "not a condition"),
    (["prior.constraints=a > 7"], "sampler.initial", "Check that they can be met"),
    (["prior.python=other.py:raises"], "prior.python", "KeyError"),
    (["prior.python=model.py:f", "sampler={method='smc'}"], "prior.draw", "is missing"),
    (["prediction={}"], "prediction", "Remove"),
    ([*GAUSSIAN, "likelihood.kind=18"], "likelihood.kind", "toolbox's numbers"),
    ([*GAUSSIAN, "likelihood.kind=laplase"], "likelihood.kind", "Did you mean 'laplace'?"),
    ([*GAUSSIAN, "likelihood.kind=12"], "likelihood.sigma", "is missing"),
    ([*GAUSSIAN, "likelihood={kind=11, sigma=1}"], "likelihood.kind", "use 12"),
    ([*GAUSSIAN, "likelihood={kind=13, sigma=1}"], "likelihood.phi", "the ar1 likelihood needs it"),
    ([*GAUSSIAN, "likelihood={kind=13, sigma=1, phi=1}"], "likelihood.phi", "between -1 and 1"),
    ([*GAUSSIAN, "likelihood.nu=4"], "likelihood.nu", "skewed-student"),
    ([*GAUSSIAN, "likelihood={kind=14, sigma=1, boxcox=0.5}"], "likelihood.kind", "boxcox_shift"),
    ([*GAUSSIAN, "likelihood={kind=31, shaping={min=1, max=2}}"], "likelihood.shaping", "a number"),
    ([*GAUSSIAN, "likelihood.kind=poisson"], "likelihood.kind", "data row 1 is 2.5"),
    ([*GAUSSIAN, "likelihood.kind=23"], "likelihood.limit", "is missing"),
    ([*GAUSSIAN, "likelihood.kind=15", "data.missing=-1"], "likelihood.kind", "without gaps"),
    ([*GAUSSIAN, "likelihood.sigma={column='flow'}"], "likelihood.sigma", "data row 2"),
    ([*GAUSSIAN, "likelihood.sigma={column='sd'}"], "likelihood.sigma", "no column 'sd'"),
    ([*GAUSSIAN, "likelihood.sigma=[1, 2]"], "likelihood.sigma", "each of the 3 rows"),
    ([*GAUSSIAN, "likelihood.series=[{}, {}]"], "likelihood.series", "2 tables for 1 series"),
    (
        [*GAUSSIAN, "likelihood.series=[{sigm=1}]"],
        "likelihood.series.sigm",
        "Did you mean 'sigma'?",
    ),
    ([*GAUSSIAN, "data.training=4"], "data.training", "from 1 to 3"),
    ([*HYMOD, "model.options.b=1"], "model.options.b", "no prior for it"),
    ([*GAUSSIAN[1:], "model={builtin='bma'}"], "data.inputs.members", "forecasts' columns"),
    (
        [*GAUSSIAN[1:], "model={builtin='bma'}", "data.inputs.members=[1, 2]"],
        "parameters.weight",
        "simplex",
    ),
    (["model={command=['./absent']}"], "model.command", "no program './absent'"),
    (["model={command='./flow.csv'}"], "model.command", "chmod +x"),
    (["model={command=['echo', '{a}']}"], "parameters.v", "Write {v[0]}"),
    (["model={command=['echo', '{a}', '{v[2]}']}"], "model.command", "Did you mean"),
    (["model={command=['echo', '{a:q}', '{v}']}"], "model.command", "no format"),
    (["model={command=['false', '{a}', '{v}'], folder='.'}"], "model.folder", "copied into itself"),
    (
        ["model={command=['echo', '{a}', '{v}'], scratch='$UNSET_HERE'}"],
        "model.scratch",
        "is not a folder",
    ),
    (["model={command=['echo'], templates='absent.tpl'}"], "model.templates", "cannot read"),
    (["model={command=['echo'], output={file='../x'}}"], "model.output.file", "ranks would share"),
    (
        ["model={command=['echo'], output={instructions='flow.csv'}}"],
        "model.output.instructions",
        "pif",
    ),
    (["model={library='flow.csv:f'}"], "model.library", "cannot load"),
    (["model.stdin=a"], "model.stdin", "is for a model.command"),
    (["model.timeout=0"], "model.timeout", "above 0"),
    (["model.timeout=5", "model.isolate=false"], "model.isolate", "Remove it"),
    (["model.isolate=true", "model.python=broken.py:f"], "model.python", "No module named"),
    (["parameters.v.size=4000", "sampler.chains=100000"], "sampler.chains", "the limit is 16"),
    (["output=flow.csv"], "output", "cannot write"),
]


@pytest.fixture
def refusal(project, monkeypatch, capsys):
    monkeypatch.chdir(project.folder)
    project.write("flow.csv", "day,flow\n1,2.5\n2,-1\n3,4\n")
    project.write("broken.py", "import absent")
    project.write(
        "other.py",
        "def two(x, k): return 0\ndef nothing(x): pass\ndef raises(x): return {}[1]\n"
        "def nan(x): return float('nan')",
    )

    def refusal(*arguments):
        assert main(arguments) == 2
        message = capsys.readouterr().err
        assert message.startswith("Error: ") and "dream_mpi/" not in message
        assert {path.name for path in project.out.glob("*")} <= {"run.log", ".lock"}
        return message

    return refusal


@pytest.mark.parametrize(("settings", "key", "fix"), CASES, ids=[c[0][-1][:40] for c in CASES])
def test_a_bad_setting(refusal, settings, key, fix):
    for command in ("run",) if key == "output" else ("run", "check"):
        message = refusal(command, "run.toml", "--set", *settings)
        assert message.startswith("Error: run.toml") and f": {key}: " in message and fix in message


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [
        (["absent.toml"], "absent.toml: cannot read"),
        (["model.py"], "model.py: not valid TOML"),
        (["sumary", "out"], "Did you mean 'summary'?"),
        (["summary", "out"], "holds no summary.json"),
        (["report", "run.toml"], "is a run file"),
        (["status", "out"], "`squeue` shows"),
        (["run.toml", "--set", "parameters.yield={min=0,max=1}", "derived.d=2*yield"], "reserved"),
        (["run.toml", "--set", "chains"], "key=value"),
        (["run.toml", "--set", "parameters.a={min=0"], "not valid TOML"),
        (["run.toml", "--frsh"], "--help"),
        ([], "name a run file"),
    ],
)
def test_a_bad_command(refusal, arguments, fix):
    assert fix in refusal(*arguments)


def test_a_corrected_model_runs_without_clearing_anything(project, refusal):
    refusal("run.toml", "--set", "model.python=other.py:raises")
    assert main(["run.toml"]) == 0
