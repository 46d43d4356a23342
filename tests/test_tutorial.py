"""The tutorial's commands run, and print what it shows, but for the figures."""

import re
import shlex
from pathlib import Path

import pytest

from segjax.cli.main import main

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"


def pattern(shown):
    """Any number stands for any other, and `...` for any lines."""
    lines = (
        r"(?:.*\n)*?"
        if line == "..."
        else r"-?[\d.]+".join(map(re.escape, re.split(r"-?\d[\d.]*", line))) + r"\n"
        for line in shown.splitlines()
    )
    return "".join(lines)


@pytest.mark.slow
def test_the_tutorial_runs_as_it_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    session = "".join(re.findall(r"```console\n(.*?)```", PAGE.read_text(), re.DOTALL))
    errors = []
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", session, re.MULTILINE):
        program, *arguments = shlex.split(command)
        if program == "head":
            lines = Path(arguments[1]).read_text().splitlines(keepends=True)
            printed = "".join(lines[: -int(arguments[0])])
        else:
            assert main(arguments) == 0, command
            captured = capsys.readouterr()
            printed = captured.err + captured.out
        assert re.fullmatch(pattern(shown), printed), f"$ {command}\n{printed}"
        errors += map(float, re.findall(r"word error ([\d.]+)%", printed))
    monophones, adapted = errors
    assert adapted < monophones < 5
    assert Path("aligned/voice08-000.TextGrid").is_file()
