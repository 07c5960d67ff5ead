"""Completion in a real shell."""

import shlex
import subprocess

import pytest

from dream_mpi.cli.parser import COMMANDS
from dream_mpi.methods.registry import METHODS

# Calls the function that the printed code registers, as bash does for a press of Tab.
PRESS_TAB = """
eval "$(dream-mpi completion bash)"
read -r _ _ function _ < <(complete -p dream-mpi | grep -o 'nospace -F .*')
COMP_LINE={line} COMP_POINT=${{#COMP_LINE}} COMP_WORDBREAKS=' ='
$function dream-mpi
printf '%s\\n' "${{COMPREPLY[@]}}"
"""


def offers(project, line):
    script = PRESS_TAB.format(line=shlex.quote(f"dream-mpi {line}"))
    done = subprocess.run(
        ["bash", "-c", script], cwd=project.folder, capture_output=True, text=True, timeout=60
    )
    assert not done.stderr
    return {offer.strip() for offer in done.stdout.splitlines() if offer}


def test_the_first_word_is_a_command_or_a_run_file(project):
    assert offers(project, "") == {*COMMANDS, "run.toml"}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("run.toml --f", {"--fresh"}),
        ("submit run.toml --dr", {"--dry-run"}),
        ("check ", {"run.toml", "results/"}),
        ("report ", {"results/"}),
        ("report results --figures p", {"png", "pdf"}),
        ("init lynx", {"lynx_hare"}),
        ("run.toml --set seed=1 sampler.until", {"sampler.until.rhat=", "sampler.until.ess="}),
        ("run.toml --set sampler.method=", set(METHODS)),
        ("run.toml --set data.file=mo", {"model.py"}),
        ("check run.toml --set model.store=t", {"true"}),
        ("run.toml --set likelihood.kind=neg", {"negative-binomial"}),
    ],
)
def test_flags_files_keys_and_values(project, line, expected):
    (project.folder / "results").mkdir()
    assert offers(project, line) == expected


def test_a_file_name_stays_text(project):
    project.write("a $(touch made).toml", "")
    assert [shlex.split(offer) for offer in offers(project, "check a")] == [
        ["a $(touch made).toml"]
    ]
    assert not (project.folder / "made").exists()
