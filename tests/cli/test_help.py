import shlex

import pytest
from typer.main import get_command

from orpd_hybrid.cli import app
from orpd_hybrid.cli.help import EXAMPLES, GROUPS
from tests.formats.matpower.tiny_case import as_text

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_has_every_option_in_a_group_and_ends_with_examples(cli, name):
    outcome = cli(name, "--help")
    assert outcome.status == 0
    options = [each.opts[0] for each in COMMANDS[name].params if each.param_type_name == "option"]
    assert [each for each in options if f"\n  {each} " not in outcome.out] == []
    assert "\nOutput:\n" in outcome.out
    assert outcome.out.endswith("".join(f"  {each}\n" for each in EXAMPLES[name]))
    assert all(each.startswith(f"orpd {name}") for each in EXAMPLES[name])


def test_the_groups_list_each_option_once():
    options = {each.name for own in COMMANDS.values() for each in own.params if each.param_type_name == "option"}
    assert sorted(name for names in GROUPS.values() for name in names) == sorted({*options, "help"})


@pytest.mark.slow
def test_the_examples_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.m").write_text(as_text(), encoding="utf-8")
    for example in (each for examples in EXAMPLES.values() for each in examples):
        outcome = cli(*shlex.split(example)[1:])
        # The base case of ieee30 violates limits, which is an answer with status 1.
        assert outcome.status == (1 if example == "orpd check ieee30" else 0), example
