"""Runs `model.command` for one point. Only a child process of the rank ever does so."""

from __future__ import annotations

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.command_paths import is_code
from dream_mpi.errors import SettingError, suggest
from dream_mpi.models.base import Model, ModelFailure, ModelUnavailable, Remarks, draw_seed
from dream_mpi.models.external.output import Output
from dream_mpi.models.external.templates import (
    PestTemplate,
    Template,
    TemplateError,
    TemplateValues,
    parse_template,
)
from dream_mpi.models.external.workspace import FolderContents, Workspace, digest_file, inside
from dream_mpi.models.isolation.processes import describe_ending, end_descendants, quote_file
from dream_mpi.models.teams.launching import ATTEMPTS, TeamLauncher
from dream_mpi.models.teams.placement import ModelTeam
from dream_mpi.problem.definition import Problem
from dream_mpi.text import decode
from dream_mpi.user_code import UserCode

KEY = "model.command"
SHELL_OPERATORS = ("<", ">", ">>", "2>", "2>&1", "|", "&&", ";")


class Command:
    """Writes a program's input, runs it in a private folder, and reads its output."""

    def __init__(
        self, problem: Problem, code: UserCode, home: Path, team: ModelTeam | None = None
    ) -> None:
        """Checks the settings. Runs will write only to the folder `home`, which need not exist."""
        settings, layout = problem.model, problem.layout
        assert settings.command is not None
        self._problem, self._home = problem, home
        self._streams = home / "stdin", home / "stdout", home / "stderr"
        self._variables, self._labels = layout.of_x.variables, layout.of_x.labels
        self._scaled = self._find_scaled()
        known = self._values(np.full(len(self._labels), 0.5), seed=1), settings.literal
        self._arguments = [_parse(KEY, word, *known) for word in settings.command]
        self._stdin = (
            None if settings.stdin is None else _parse("model.stdin", settings.stdin, *known)
        )
        self._templates = {
            inside("model.templates", target): _load_template(Path(source), *known)
            for source, target in settings.templates.items()
        }
        self._share_widths()
        self._remarks = Remarks()
        for word in (word for word in settings.command if word in SHELL_OPERATORS):
            self._remarks.add(
                f"{KEY} is started without a shell, so the program gets {word!r} as an argument. "
                "Use model.stdin and model.output for its streams, or put the line in a script."
            )
        self._output = Output(problem, code, self._remarks)
        self._contents = FolderContents(settings, {*self._templates, *self._output.files})
        self._workspace = Workspace(self._contents, home / "folder")
        self._environment = {**os.environ, **settings.environment} if settings.environment else None
        self._launcher = None if team is None else TeamLauncher(team, settings)
        self._program = self._find_program(settings.command[0])

        templates = [*self._arguments, *(template for template, _ in self._templates.values())]
        used = {name for t in (*templates, self._stdin) if t for name in t.names}
        self._check_used(used | {self._scaled[name][0] for name in used & self._scaled.keys()})
        self._is_seeded = "seed" in used and "seed" not in self._labels

    def as_model(self) -> Model:
        stochastic = self._is_seeded or bool(self._problem.model.stochastic)
        return Model(self, KEY, False, self._is_seeded, stochastic, remarks=self._remarks)

    def digests(self) -> Iterator[tuple[str, str]]:
        """Yields the name and the digest of each file that defines the model."""
        settings = self._problem.model
        yield from self._contents.digests()
        instructions = settings.output.instructions if settings.output else {}
        words = enumerate(settings.command or ())
        named = (word for place, word in words if word.startswith("/") and is_code(place, word))
        for path in map(Path, (*settings.templates, *instructions, *named)):
            if path.is_file():
                yield path.name, digest_file(path)

    def __call__(self, x: Floats, rng: np.random.Generator | None = None) -> Any:
        values, folder = self._values(x, 0 if rng is None else draw_seed(rng)), self._workspace.path
        self._workspace.reset()
        for name, (template, encoding) in self._templates.items():
            (folder / name).write_bytes(template.fill(values).encode(encoding))
        stdin, stdout, stderr = self._streams
        if self._stdin is not None:
            stdin.write_text(self._stdin.fill(values).removesuffix("\n") + "\n", encoding="utf-8")
        words = [word for argument in self._arguments for word in argument.words(values)]
        status = self._run(words) if self._launcher is None else self._launch(words, self._launcher)
        if status:
            written = quote_file(stderr) or quote_file(stdout)
            message = f"the program {describe_ending(status)}.{written}"
            raise ModelFailure("crash" if status < 0 else "status", message)
        return self._output.read(folder, stdout)

    def _run(self, words: list[str]) -> int:
        """Runs the program, or the launcher if there is one, and returns its exit status."""
        stdin, stdout, stderr = self._streams
        with (
            (stdin if self._stdin else Path(os.devnull)).open("rb", buffering=0) as reading,
            stdout.open("wb", buffering=0) as writing,
            stderr.open("wb", buffering=0) as writing_errors,
        ):
            try:
                status = subprocess.call(
                    words,
                    executable=None if self._launcher else self._program,
                    cwd=self._workspace.path,
                    env=self._launcher.environment if self._launcher else self._environment,
                    stdin=reading,
                    stdout=writing,
                    stderr=writing_errors,
                )
            except OSError as error:
                raise ModelFailure(
                    "status",
                    f"{words[0]} cannot be started ({error.strerror}). If it is a script, "
                    "check its #! line, and that it does not have Windows line ends.",
                ) from None
        end_descendants()  # a process left behind could write into the next evaluation
        return status

    def _launch(self, words: list[str], launcher: TeamLauncher) -> int:
        """Runs the program on the team. Raises ModelUnavailable if the launcher cannot start it."""
        (marker := self._home / "started").unlink(missing_ok=True)
        for attempt in range(ATTEMPTS):
            time.sleep(attempt**2)
            status = self._run(launcher.command([self._program, *words[1:]], marker))
            if marker.exists():
                return status
        raise ModelUnavailable(launcher.explain(quote_file(self._home / "stderr")))

    def _values(self, x: Floats, seed: int) -> TemplateValues:
        """Returns the value of each name that a template may use."""
        numbers, whole = x.tolist(), self._problem.whole
        if whole:
            pairs = zip(numbers, self._labels, strict=True)
            numbers = [int(n) if label in whole else n for n, label in pairs]
        vectors = {v.name: numbers[v.columns] for v in self._variables if v.size}
        each = dict(zip(self._labels, numbers, strict=True))
        scaled = {
            name: each[p] * scale + offset for name, (p, scale, offset) in self._scaled.items()
        }
        return {"seed": seed, **self._problem.model.options, **vectors, **each, **scaled}

    def _find_scaled(self) -> dict[str, tuple[str, float, float]]:
        """Returns the parameter, the scale and the offset of each entry of `model.scaled`."""
        settings, labels, found = self._problem.model, set(self._labels), {}
        for name, table in settings.scaled.items():
            key, parameter = f"model.scaled.{name}", table.parameter or name
            if parameter not in labels:
                offer = suggest(parameter, self._labels)
                raise SettingError(key, f"{parameter!r} is not a parameter. {offer}")
            if name in settings.options or (name in labels and name != parameter):
                raise SettingError(
                    key, "the program already gets a value of this name. Remove one."
                )
            found[name] = parameter, table.scale, table.offset
        return found

    def _share_widths(self) -> None:
        """Narrows each parameter to its narrowest PEST field, so all files get the same digits."""
        pest = [t for t, _ in self._templates.values() if isinstance(t, PestTemplate)]
        for template in pest:
            for name in template.names:
                template.widths[name] = min(other.widths.get(name, 99) for other in pest)

    def _find_program(self, word: str) -> str:
        folder = self._problem.model.folder
        searched = (self._environment or os.environ).get("PATH")
        if "/" not in word and (found := shutil.which(word, path=searched)):
            return str(Path(found).absolute())
        path = Path(folder or "/nonexistent", word)
        if not path.is_file():
            raise SettingError(
                KEY,
                f"there is no program {word!r}. Build it, and give its path from the run file or "
                'from model.folder, such as "./model". No shell is used.',
            )
        if not os.access(path, os.X_OK):
            raise SettingError(KEY, f"{path} is not executable. Run chmod +x on it.")
        return str(self._workspace.path / word)

    def _check_used(self, used: set[str]) -> None:
        """Refuses parameters and data inputs that never reach the program."""
        for variable in (variable for variable in self._variables if variable.name not in used):
            for label in variable.labels:
                if label not in used and label not in self._problem.noise_parameters:
                    raise SettingError(
                        f"parameters.{variable.name}",
                        f"never reaches the program. Write {{{label}}} in model.command, in "
                        "model.stdin, or in one of model.templates.",
                    )
        for name in (*self._problem.observations.inputs, *self._problem.observations.key_inputs):
            raise SettingError(
                f"data.inputs.{name}",
                "cannot be passed to a program. Put its file in model.folder.",
            )


def _parse(key: str, text: str, known: TemplateValues, literal: list[str]) -> Template:
    try:
        return Template(text, known, literal)
    except TemplateError as error:
        raise SettingError(key, str(error).removeprefix("line 1: ")) from None


def _load_template(
    path: Path, known: TemplateValues, literal: list[str]
) -> tuple[Template | PestTemplate, str]:
    """Returns a template file, parsed, and its encoding. Line ends stay as they are."""
    try:
        text, encoding = decode(path.read_bytes())
        return parse_template(text, known, literal), encoding
    except OSError as error:
        problem = f"cannot read it ({error.strerror}). Check the path."
    except TemplateError as error:
        problem = str(error)
    raise SettingError("model.templates", f"{path}: {problem}")
