"""The help of `vlphys train` is true, no flag is ignored, and no number picks another method."""

import pickle
import re
import typing
from dataclasses import asdict, dataclass, fields

import pytest
import torch
from helpers import QUICK, cli, pulse_batch, read, train

import vlphys
from vlphys import VlphysError
from vlphys.modeling.registry import METHODS
from vlphys.training.plan import resolve_plan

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
    if name == "vision_blocks":
        return [1]
    if hint is str:
        return [OTHER_TEXT[name]]
    return [not value] if hint is bool else [2 * (value or 32)] if hint is int else [(value or 1) * 0.75]


@pytest.mark.parametrize("method", METHODS)
def test_the_help_is_short_and_its_defaults_are_the_fields_and_the_plans(method, capsys):
    short, everything = (help_of(capsys, method, "--data", "DIR", flag) for flag in ("--help", "--help_all"))
    assert len(short.splitlines()) <= 150
    assert "--help_all" in short
    assert "\ntraining:" in short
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
    assert "For these flags, the preset `default` takes " in capsys.readouterr().err


def each_other_value(method, **base):
    """Every setting with a value that is not its usual one, and the plan for it, unless that is refused."""
    kind, usual = METHODS[method].settings_class, values_of(resolve_plan(method, base))
    for name in (field.name for field in fields(kind) if field.name not in ("preset", "init_from", *base)):
        for value in other_values(name, typing.get_type_hints(kind)[name], usual[name]):
            try:
                yield name, value, resolve_plan(method, base | {name: value})
            except VlphysError:
                continue


@pytest.mark.parametrize("method", METHODS)
def test_a_flag_changes_only_itself_or_says_what_else(method):
    usual, tried = values_of(resolve_plan(method, {"data": "DIR"})), list(each_other_value(method, data="DIR"))
    assert len(tried) >= 5
    for name, value, plan in tried:
        changed = {key for key, found in values_of(plan).items() if usual.get(key) != found} - {name}
        notices = " ".join(plan.notices)
        assert "--preset" in notices or all(f"{key} " in notices for key in changed), (name, value)


@pytest.mark.parametrize("start", [{"data": "DIR"}, {"backbone": "tiny"}, {"preset": "four_losses"}], ids=str)
@pytest.mark.parametrize(
    ("name", "values"),
    [("mask_ratio", (0.6, 0.61)), ("head_width", (32, 33)), ("negatives_per_map", (1, 2)), ("fc_weight", (0.1, 0))],
)
def test_a_sweep_changes_one_thing(start, name, values):
    first, second = (values_of(resolve_plan("vlphys", start | {name: value})) for value in values)
    assert {key for key in first | second if first.get(key) != second.get(key)} == {name}


def test_the_paper_s_crop_is_swept_in_its_own_view():
    plans = [resolve_plan("vlphys", {"data": "DIR", "crop_size": size}) for size in (5, 10)]
    assert values_of(plans[0]) | {"crop_size": 10} == values_of(plans[1])
    assert "go with --preset face" in plans[0].notices[0]


def effect_of(plan):
    """A seeded step's losses, with all else that a setting could decide."""
    torch.manual_seed(0)
    objective = plan.method.objective_class.build(plan.settings).with_adapter()
    batch = pulse_batch(objective)
    trained = [(p.shape, objective.learning_rate_factor(n)) for n, p in objective.named_parameters() if p.requires_grad]
    return {name: loss.item() for name, loss in objective(**batch).items()}, objective.processor, trained


@pytest.mark.parametrize("base", [{}, {"text": False, "preset": "face", "negatives": "resample"}], ids=str)
def test_no_flag_of_vlphys_is_ignored(base):
    base = base | {"backbone": "tiny"}
    usual = effect_of(resolve_plan("vlphys", base))
    needs_files = ("teacher", "text_backbone", "lfa")
    ignored = [
        name
        for name, _, plan in each_other_value("vlphys", **base)
        if name not in needs_files and f"--{name} has no effect" not in " ".join(plan.notices)
        if effect_of(plan) == usual
    ]
    assert ignored == []


@pytest.mark.parametrize(
    ("flags", "idle"),
    [
        ({"preset": "default", "head_width": 16}, "head_width"),
        ({"max_steps": 1, "num_train_epochs": 2}, "num_train_epochs"),
    ],
)
def test_a_flag_that_another_overrules_gets_a_warning(flags, idle):
    (notice,) = resolve_plan("vlphys", {"data": "DIR"} | flags).notices
    assert f"--{idle} has no effect" in notice


def test_a_weight_without_its_loss_is_named(monkeypatch):
    monkeypatch.setattr("vlphys.vl.step.Step.frequency_losses", lambda *_: {})
    objective = vlphys.build_model()
    with pytest.raises(VlphysError, match="gives no loss `fc`"):
        objective(**pulse_batch(objective))


def test_the_layers_win_in_their_order(tmp_path):
    (config := tmp_path / "run.yaml").write_text("num_negatives: 2\nfc_weight: 0.5\nnum_train_epochs: 2\n")
    recipe = {"preset": "four_losses", "num_negatives": 4, "fr_weight": 0.3, "max_steps": 7}
    plan = resolve_plan("vlphys", {"config": config, "fc_weight": 0.25}, recipe)
    assert plan.settings.fc_temperature == 0.08
    assert plan.settings.band_weight == 0
    assert plan.settings.fr_weight == 0.3
    assert plan.settings.num_negatives == 2
    assert (plan.training.max_steps, plan.training.num_train_epochs) == (-1, 2)
    assert plan.settings.fc_weight == 0.25


def test_another_preset_brings_its_losses_to_an_earlier_run_or_says_that_it_cannot():
    four, face = (resolve_plan("vlphys", {"init_from": "bundled", "preset": name}) for name in ("four_losses", "face"))
    assert set(four.settings.loss_weights) == {"reconstruction", "vtc", "fc", "fr"}
    assert "self_training" in face.settings.loss_weights
    assert "--init_from keeps its own" in face.notices[0]


def test_a_runs_own_settings_give_that_run_again():
    settings = resolve_plan("vlphys", {"init_from": "bundled"}).settings
    assert resolve_plan("vlphys", asdict(settings)).settings == settings


def test_the_hooks_of_earlier_releases_still_choose_the_presets_of_another_package(monkeypatch):
    @dataclass
    class Settings(vlphys.MethodSettings):
        wide: bool = False
        width: int = 1
        own_weight: float = 1.0
        presets: typing.ClassVar = {"default": {"width": 2}, "default+wide": {"width": 3, "max_steps": 5}}

        @classmethod
        def selected_presets(cls, flags):
            return super().selected_presets(flags) | ({"wide": "--wide"} if flags.get("wide") else {})

    monkeypatch.setattr(METHODS["sinc"].model_class.config_class, "settings_class", Settings)
    plan = resolve_plan("sinc", {"wide": True})
    assert (plan.settings.width, plan.training.max_steps) == (3, 5)
    assert (Settings().width, Settings(wide=True).width) == (2, 3)


def test_a_name_is_still_found_in_the_module_that_the_manual_showed():
    from vlphys.pipelines.pipeline import Pipeline

    assert isinstance(vlphys.pipeline("pos"), Pipeline)
    assert pickle.loads(b"cvlphys.pipelines.prediction\nPrediction\n.") is vlphys.Prediction


def test_a_config_from_before_the_presets_had_names_gets_its_name_and_keeps_its_values():
    kind = METHODS["vlphys"].settings_class
    first, second = kind.as_stored({"preset": "default"}), kind.as_stored({"view": "context", "head": "mixing"})
    assert (first.preset, first.view, first.self_training_weight) == ("face", "face", 0)
    assert (second.preset, second.body_references) == ("mixing", False)
