"""The flags, names and fields of commit 4ee44d4 still exist."""

import argparse
from dataclasses import fields

import pytest
from helpers import ROOT, read

import vlphys
from vlphys.cli.main import build_parser
from vlphys.modeling.registry import METHODS
from vlphys.training.arguments import RunArguments

RELEASED = read(ROOT / "tests/released.json")


def test_the_public_names():
    assert [name for name in RELEASED["names"] if name not in vlphys.__all__ or not getattr(vlphys, name)] == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_the_flags_of_a_command(command):
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    assert set(RELEASED["commands"][command].split()) <= set(commands.choices[command]._option_string_actions)


@pytest.mark.parametrize("method", RELEASED["settings"])
def test_a_stored_setting_keeps_its_name_and_its_default(method):
    now = vars(METHODS[method].settings_class.as_stored({}))
    renamed = {"preset": "face"} if method == "vlphys" else {}  # that set-up was the default, and has a name now
    assert {name: now[name] for name in RELEASED["settings"][method]} == RELEASED["settings"][method] | renamed


def test_the_flags_of_a_run_and_the_fields_of_its_results(run, dataset, video):
    found = {
        "run flags": {field.name for field in fields(RunArguments)},
        "predict": vlphys.pipeline()(video).to_dict(),
        "evaluate": vlphys.evaluate("pos", dataset),
        "metrics": read(run / "metrics.json"),
    }
    assert [name for kind in found for name in RELEASED["fields"][kind].split() if name not in found[kind]] == []
