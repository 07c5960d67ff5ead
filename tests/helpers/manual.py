"""Running what a page of the manual shows, and holding its output against the page.

With DREAM_MPI_REFRESH_DOCS set, as by `make docs-refresh`, the pages get the new output.
"""

import os
import re
from dataclasses import dataclass, field

from support import ROOT, Process

REFRESH = bool(os.environ.get("DREAM_MPI_REFRESH_DOCS"))
HOME = "/home/you"  # what the pages show in place of the test's folder


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def wording(line):
    """A line without what differs between machines: numbers, units of time, plurals and padding."""
    line = re.sub(r"-?\d[\d,.]*(e[-+]\d+)?( (us|ms|s|min)\b)?", "#", line)
    line = re.sub(r"\([\w. ]+; ", "(", line)  # which parameter mixed worst
    return re.sub(r"(# \w+?)s\b", r"\1", " ".join(line.split()))


@dataclass
class Step:
    command: str
    shown: list = field(default_factory=list)  # the numbers of the page's lines with its output


class Transcript:
    """The `console` blocks of a page. Commands start with `$`, and `...` is left-out output."""

    def __init__(self, page, folder, env=None):
        self.path, self.home, self.folder, self.env = ROOT / page, folder, folder, env
        self.lines, self.steps, is_inside = self.path.read_text().split("\n"), [], False
        for number, line in enumerate(self.lines):
            if line.startswith("```"):
                is_inside = line == "```console"
            elif is_inside and line.startswith("$ "):
                self.steps.append(Step(line[2:]))
            elif is_inside and line not in ("", "..."):
                self.steps[-1].shown.append(number)

    def run(self, step):
        """Runs a command in a shell, and checks that it prints the lines shown, in that order."""
        if step.command.startswith("cd "):
            self.folder /= step.command[3:]
            return
        done = Process(["bash", "-c", f"{step.command} 2>&1"], self.folder, env=self.env).wait()
        output = done.stdout.replace(str(self.home), HOME)
        print(f"$ {step.command}\n{output}")
        assert done.status == 0
        remaining = iter(output.splitlines())
        for number in step.shown:
            shown = self.lines[number]
            found = next((line for line in remaining if wording(line) == wording(shown)), None)
            assert found is not None, f"{self.path.name}:{number + 1} was not printed: {shown}"
            self.lines[number] = found
        if REFRESH:
            self.path.write_text("\n".join(self.lines))


def save_figure(figure, name):
    if REFRESH:
        figure.savefig(ROOT / "docs/images" / name, dpi=100)
