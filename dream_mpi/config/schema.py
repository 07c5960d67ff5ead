"""Defines the keys of a run file, with their types and defaults.

The keys of [sampler] that belong to one family are in that family's settings.py. Values whose form
varies (priors, nuisance variables, starts) are checked where they are used.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from dream_mpi.config import values as checked

Tables = dict[str, Any]  # a run file or a part of it, as TOML or JSON has it
BuiltinName = Literal[
    "hymod", "hmodel", "sacsma", "lotka_volterra", "bma", "binomial", "cir", "inar", "gillespie"
]
Share = Annotated[float, Field(ge=0, le=1)]
_SOURCE_FORMS = checked.written_as("string", "integer", "array", "object")


class Table(BaseModel):
    """Is the base of every table. It refuses unknown keys, and converts no value silently."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def replace(self, **values: object) -> Self:
        """Returns a copy with these values, which are not validated."""
        return self.model_copy(update=values)

    def with_defaults(self, defaults: Mapping[str, object]) -> Self:
        """Returns a copy with these values for the keys that the user did not give."""
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        return self.replace(**{key: value for key, value in defaults.items() if key not in given})


class FileSettings(Table):
    """Holds the keys that say how to read columns from a table file."""

    file: str | None = None
    column: checked.Columns = None
    scale: float = 1.0
    missing: checked.MissingCodes = []
    rows: checked.RowRange = []
    date: checked.Columns = None
    dates: checked.DateRange = []
    date_format: str | None = None
    time: checked.Columns = None
    names: checked.Columns = None
    format: Literal["mopex"] | None = None
    widths: list[Annotated[int, Field(ge=1)]] = []
    variable: str | None = None
    transpose: bool = False
    sheet: checked.Sheet = None
    header: bool | None = None
    skip: checked.Whole = Field(default=0, ge=0)
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None

    @property
    def missing_numbers(self) -> list[float]:
        return [code for code in self.missing if not isinstance(code, str)]


class OutputSettings(FileSettings):
    """Holds [model.output], which says how to read what a command has written."""

    instructions: checked.Files = {}
    python: str | None = None


class ScaledSettings(Table):
    """Holds an entry of [model.scaled]: a value for a program, which follows a parameter."""

    parameter: str | None = None  # by default, the one that has the entry's own name
    scale: float = 1.0
    offset: float = 0.0


class ModelSettings(Table):
    """Holds [model], which names the model and says how to run it."""

    python: str | None = None
    command: checked.Words | None = None
    library: str | None = None
    builtin: BuiltinName | None = None
    url: str | None = None
    name: str | None = None  # of the model on the server at `url`
    named: bool = False
    ranks: checked.Whole | None = Field(default=None, ge=1, le=10**6)
    launcher: checked.Words | None = None
    vectorized: bool = False
    options: Tables = {}
    stochastic: bool | None = None
    block: checked.Whole = Field(default=16, ge=1)
    on_error: Literal["reject", "abort"] = "reject"
    store: bool = False
    timeout: checked.Duration | None = Field(default=None, gt=0)
    isolate: bool | None = None
    retries: checked.Whole = Field(default=0, ge=0, le=100)
    folder: str | None = None
    templates: checked.Files = {}
    literal: checked.Texts = []
    scaled: dict[str, ScaledSettings] = {}
    link: checked.Texts = []
    exclude: checked.Texts = []
    stdin: str | None = None
    environment: dict[str, str] = {}
    scratch: checked.Scratch = None
    output: OutputSettings | None = None


class PriorSettings(Table):
    """Holds [prior], which has the user's own density, its sampler and any constraints."""

    python: str | None = None
    draw: str | None = None
    constraints: checked.Texts = []


class SourceSettings(FileSettings):
    """Holds a table in `data.inputs` or `data.column`, which names columns of another file."""

    sum: checked.Columns = None


def _source(value: object) -> object:
    """Checks a column of `data.file`, a sum of such columns, or the table of another file."""
    if not isinstance(value, dict):
        return checked.columns(value)
    if "file" not in value and set(value) != {"sum"}:
        raise ValueError('a table here must be { sum = [columns] }, or have file = "name".')
    source = SourceSettings.model_validate(value)
    if source.sum is not None and source.column is not None:
        raise ValueError("give either column or sum, not both.")
    return value


def _series(value: object) -> object:
    if isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
        return [_source(entry) for entry in value]
    return _source(value)


class DataSettings(FileSettings):
    """Holds [data], which gives the observations and the model's inputs."""

    column: Annotated[Any, PlainValidator(_series), _SOURCE_FORMS] = None
    values: Any = None
    inputs: dict[str, Annotated[Any, PlainValidator(_source), _SOURCE_FORMS]] = {}
    time: Any = None  # a method may also take a list of the times themselves
    group: checked.Columns = None
    match: Literal["exact", "day", "position"] = "exact"
    spinup: checked.Whole = Field(default=0, ge=0)
    training: checked.Whole | None = Field(default=None, ge=1)


class SeriesSettings(Table):
    """Holds the kind of likelihood of one series, and its nuisance variables."""

    kind: Any = "log"
    sigma: Any = None
    sigma_slope: Any = None
    sigma_of: Literal["simulated", "observed"] | None = None
    phi: Any = None
    phi2: Any = None
    phi3: Any = None
    phi4: Any = None
    beta: Any = None
    xi: Any = None
    nu: Any = None
    bias: Any = None
    boxcox: Any = None
    boxcox_shift: Any = None
    dispersion: Any = None
    limit: Any = None
    limit_slope: Any = None
    shaping: Any = None


class LikelihoodSettings(SeriesSettings):
    """Holds [likelihood], which may have a table of its own for each series."""

    series: list[SeriesSettings] | None = None


class AbcSettings(Table):
    """Holds [abc], which says how simulations are compared with the data."""

    observed: Any = None
    summary: checked.Texts = Field(default=["identity"], min_length=1)
    levels: list[Share] = Field(default=[0.1, 0.25, 0.5, 0.75, 0.9], min_length=1)
    lags: checked.Whole = Field(default=2, ge=1)
    distance: str | None = None
    covariance: Any = None
    scale: Literal["none", "mad"] = "none"
    epsilon: checked.Tolerance = None
    kernel: Literal["box", "gaussian", "laplace"] | None = None
    schedule: list[Annotated[float, Field(ge=0)]] = []
    quantile: float = Field(default=0.5, gt=0, lt=1)
    share: float | None = Field(default=None, gt=0, le=1)
    adjust: bool = False
    keep_table: bool = False
    table: str | None = None
    row_epsilon: dict[str, Annotated[float, Field(ge=0)]] = {}
    pilot_epsilon: float | None = Field(default=None, ge=0)
    noisy: bool = False


class UntilSettings(Table):
    """Holds the criteria of convergence. The defaults are those of Vehtari et al. (2021)."""

    rhat: float = Field(default=1.01, gt=1)
    ess: float = Field(default=400.0, ge=0)


class SamplerSettings(Table):
    """Is the base of the [sampler] table. Each family of methods adds its own keys to it."""

    method: str = "dream-mix"

    def filled(self, dimensions: int, earlier: Tables) -> Self:
        """Fills in the defaults that depend on the problem or on a checkpoint's [sampler]."""
        return self


class ParticleSettings(SamplerSettings):
    """Holds the keys of all methods that make a set number of samples."""

    samples: checked.Whole | None = Field(default=None, ge=1, le=10**7)
    budget: checked.Whole | None = Field(default=None, ge=1, le=2**35)

    simulations_per_sample: ClassVar[int] = 10**4  # in the default budget

    @property
    def most_simulations(self) -> int:
        """Returns the budget, or its default if none is given."""
        usual = self.simulations_per_sample * (self.samples or 0)
        return self.budget or min(max(10**7, usual), 2**35)


class PredictionSettings(Table):
    """Holds [prediction]: the number of draws to use, and the level of the intervals."""

    draws: checked.Whole = Field(default=1000, ge=0, le=10**6)
    level: float = Field(default=0.95, gt=0, lt=1)


class EvidenceSettings(Table):
    """Holds [evidence], which says how to estimate the marginal likelihood."""

    estimator: Literal["bridge", "geometric", "importance", "reciprocal", "laplace"] = "bridge"
    evaluations: checked.Whole = Field(default=5000, ge=100, le=10**7)
    criterion: Literal["bic", "variance"] = "bic"
    omega: float = Field(default=0.5, gt=0, lt=1)


class CheckpointSettings(Table):
    """Holds [checkpoint], which says when and how a run is saved, and when it must stop."""

    every: checked.Duration = 60.0
    walltime: checked.Duration | None = None
    parallel: checked.AutoOrBool = "auto"


class Settings(Table):
    """Holds a whole run file."""

    seed: checked.Whole | None = Field(default=None, ge=0, lt=2**63)
    output: str = "out"
    progress: checked.Duration | None = None
    model: ModelSettings
    parameters: dict[str, Tables]
    derived: dict[str, str] = {}
    prior: PriorSettings = PriorSettings()
    data: DataSettings | None = None
    likelihood: LikelihoodSettings = LikelihoodSettings()
    abc: AbcSettings | None = None
    sampler: SamplerSettings = SamplerSettings()
    prediction: PredictionSettings | None = None
    evidence: EvidenceSettings | None = None
    checkpoint: CheckpointSettings = CheckpointSettings()
