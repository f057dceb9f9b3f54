"""The help of `vlphys train` is true, and a flag changes one setting or names the preset that it selects."""

import re
import typing
from dataclasses import asdict, fields

import pytest
from helpers import QUICK, cli, read, train

from vlphys import VlphysError
from vlphys.modeling.registry import METHODS
from vlphys.training.plan import preset_notices, resolve_plan

OTHER_TEXT = {"backbone": "some/vit", "text_backbone": "some/bert", "peft": "lora", "template": "t1", "teacher": "pos"}
OTHER_TEXT |= {"init_from": "bundled", "lfa": "bundled"}


def help_of(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        cli("train", *words)
    return capsys.readouterr().out


def defaults_in(text):
    entries = [" ".join(entry.split()) for entry in re.split(r"\n  (?=--)", text)[1:]]
    return {re.match(r"--(\w+)", entry)[1]: re.search(r"\(default: (.*?)[;)]", entry)[1] for entry in entries}


def as_text(value):
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def values_of(plan):
    return asdict(plan.settings) | plan.defaults


def other_values(name, hint, value):
    hint = typing.get_args(hint)[0] if type(None) in typing.get_args(hint) else hint
    if typing.get_origin(hint) is typing.Literal:
        return [choice for choice in typing.get_args(hint) if choice != value]
    if typing.get_origin(hint) is list:
        return [value[1:] if value else [0.5, 2.0]]
    if hint is str:
        return [OTHER_TEXT[name]]
    return [not value] if hint is bool else [2 * (value or 14)] if hint is int else [(value or 1) * 0.75]


@pytest.mark.parametrize("method", METHODS)
def test_the_help_is_short_and_its_defaults_are_the_fields_and_the_plans(method, capsys):
    short, everything = (help_of(capsys, method, "--data", "DIR", flag) for flag in ("--help", "--help_all"))
    assert len(short.splitlines()) <= 150 and "--help_all" in short and "\ntraining:" in short
    plan, stated = resolve_plan(method, {"data": "DIR"}), defaults_in(everything)
    assert defaults_in(short).items() < stated.items()
    assert {name: stated[name] for name in values_of(plan)} == {k: as_text(v) for k, v in values_of(plan).items()}
    own = asdict(plan.method.settings_class.of({}))
    assert [name for name, value in asdict(plan.settings).items() if own[name] != value and name != "template"] == []


def test_the_defaults_in_the_help_are_those_of_a_real_run(dataset, tmp_path, capsys):
    flags = ["--data", dataset, *QUICK]
    stated, run = defaults_in(help_of(capsys, "vlphys", *flags, "--help_all")), train(tmp_path / "run", *flags)
    used = read(run / "config.json")["settings"] | read(run / "run.json")["defaults"][""]
    assert {name: stated[name] for name in used} == {name: as_text(value) for name, value in used.items()}
    assert "--backbone tiny selects the preset `tiny`: " in capsys.readouterr().err


@pytest.mark.parametrize("method", METHODS)
def test_a_flag_changes_only_itself_or_says_which_preset_it_selects(method):
    kind, usual, tried = METHODS[method].settings_class, values_of(resolve_plan(method, {"data": "DIR"})), 0
    for name, hint in ((f.name, typing.get_type_hints(kind)[f.name]) for f in fields(kind) if f.name != "preset"):
        assert values_of(resolve_plan(method, {"data": "DIR", name: usual[name]})) == usual, name
        for value in other_values(name, hint, usual[name]):
            try:
                plan = resolve_plan(method, {"data": "DIR", name: value})
            except VlphysError:  # a conflict with the other defaults
                continue
            changed, tried = {k for k, v in values_of(plan).items() if usual.get(k) != v}, tried + 1
            notices = " ".join(preset_notices(plan))
            unannounced = {k for k in changed - {name, "preset"} if f" {k} " not in notices}
            assert not unannounced or name == "init_from", (name, value)
            assert not notices or f"--{name}" in notices
    assert tried >= 5


def test_a_config_from_before_the_presets_had_names_gets_its_name_and_keeps_its_values():
    kind = METHODS["vlphys"].settings_class
    first, second = kind.as_stored({"preset": "default"}), kind.as_stored({"view": "context", "head": "mixing"})
    assert (first.preset, first.view, first.self_training_weight) == ("face", "face", 0)
    assert (second.preset, second.body_references) == ("mixing", False)
