import re
import shlex

import pytest
from typer.main import get_command

from klspec.cli import app
from klspec.cli.help_page import OPENINGS
from klspec.errors import InputError

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_examples_that_parse_and_then_the_everyday_options(name, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    examples, everyday = OPENINGS[name]
    shown = re.sub(r"\x1b\[[0-9;]*m", "", cli(name, "--help").out)
    opening, _, options = shown.partition("─ Options ")
    for example in examples:
        assert f"klspec {name} {example}" in opening
        COMMANDS[name].make_context(name, shlex.split(example))
    listed = re.findall(r"^│[ *]{1,6}(--[a-z-]+)", options, re.MULTILINE)
    assert listed[: len(everyday.split())] == everyday.split()
    assert "…" not in shown


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_drops_one_of_two_values(name):
    command = COMMANDS[name]
    for option in command.params:
        if option.param_type_name != "option" or option.multiple or (option.is_flag and not option.secondary_opts):
            continue
        first, last = option.opts[0], [*option.opts, *option.secondary_opts][-1]
        words = [first, last] if option.is_flag else [first, "1", f"{last}=2"]
        with pytest.raises(InputError, match=f"{first} .*was given 2 times"):
            command.make_context(name, words)


def test_a_column_cannot_be_asked_for_two_values(cli):
    words = ("estimate", "wedge.csv", "--kvp", 80, "--where", "run=1", "--where", "run=2")
    assert "'run' two values" in cli(*words, status=1).err
