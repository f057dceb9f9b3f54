"""What a user of transformers reaches for: config files, features, the best model, Ctrl-C, and comparing runs."""

import csv
import signal

import numpy as np
import peft
import pytest
import torch
import transformers
from helpers import QUICK, assert_same_weights, build, cli, encode, error_line, pulse_batch, read, train, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_backbones import FAMILIES

import vlphys
from vlphys.cli.train import parse_plan
from vlphys.vl.presets import default_text, default_vision
from vlphys.vl.prompts import write_prompt

SHORT = {"backbone": "tiny", "per_device_train_batch_size": 2, "workers": 1, "disable_tqdm": True}


@pytest.mark.parametrize("start", [[], ["--init_from", "bundled"]])
def test_the_preset_has_the_papers_four_losses_and_no_other(start):
    settings = parse_plan("vlphys", ["--preset", "four_losses", "--data", "somewhere", *start]).settings
    assert set(settings.loss_weights) == {"vtc", "reconstruction", "fc", "fr"}
    assert settings.negatives == "lfa"


@pytest.mark.parametrize(
    ("flags", "width", "expected"),
    [
        ("", 384, "dinov2-small all-MiniLM-L6-v2"),
        ("--clip_frames 128", 768, "vit-base-patch16-224 bert-base-uncased"),
        ("--preset paper", 768, "vit-base-patch16-224 bert-base-uncased"),
        ("--default_encoders in21k", 384, "vit-base-patch16-224-in21k bert-base-uncased"),
    ],
)
def test_the_default_encoders_fit_the_flags(flags, width, expected):
    settings = parse_plan("vlphys", ["--data", "somewhere", *flags.split()]).settings
    assert [
        name.split("/")[1] for name in (settings.backbone or default_vision(settings), default_text(settings, width))
    ] == expected.split()


def test_with_data_a_missing_hub_stops_the_run(dataset, tmp_path, capsys):
    assert cli("train", "vlphys", "--data", dataset, "--output_dir", tmp_path / "run") == 1
    assert "cannot be reached" in error_line(capsys)


@pytest.mark.parametrize("family", ["vit", "clip", "siglip", "blip"])
def test_frozen_text_blocks_run_once_and_change_nothing(family, tmp_path):
    FAMILIES[family](tmp_path)
    text = build("--backbone", tmp_path, "--trained_text_blocks", 1).text
    ratios, calls = torch.tensor([[0.5], [2.0]]), []
    expected = text.eval().encode(ratios).joint
    text.train().encode(ratios)
    layer = next(module for module in text.tower.blocks[0].modules() if isinstance(module, torch.nn.Linear))
    layer.register_forward_hook(lambda *_: calls.append(1))
    found = text.encode(ratios.flip(0)).joint
    torch.testing.assert_close(found.flip(0), expected, atol=1e-3, rtol=1e-3)
    assert calls == []
    assert torch.autograd.grad(found.square().sum(), next(text.tower.blocks[-1].parameters()))[0].any()
    with torch.no_grad():
        layer.weight.mul_(2)
    text.encode(ratios)
    assert calls


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.yaml", "learning_rate: 5e-5\nmax-steps: 7\nno_text: true\nratios: [0.5, 1.5, 2]\nmlm: off\nseed: 1"),
        ("a.json", '{"learning_rate": 5e-5, "max_steps": 7, "text": false, "ratios": [0.5, 1.5, 2], "seed": 1}'),
    ],
)
def test_a_config_file_wins_over_the_recipe_and_flags_win_over_it(name, content, tmp_path):
    (tmp_path / name).write_text(content)
    plan = parse_plan("vlphys", ["--config", str(tmp_path / name), "--seed", "2"], {"max_steps": 100})
    assert (plan.training.learning_rate, plan.training.max_steps, plan.training.seed) == (5e-5, 7, 2)
    assert (plan.settings.text, plan.settings.ratios) == (False, [0.5, 1.5, 2])


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("max_step: 3", "did you mean --max_steps"),
        ("max_steps: many", "give a whole number"),
        ("seed: 1\nseed: 2", "stands twice"),
        ("- 1", "a flag's name and its value"),
        ("a: [", "a.yaml"),
        ("seed: !!python/object/apply:os.getpid []", "a.yaml"),
    ],
)
def test_a_bad_config_file_is_named(content, problem, tmp_path, capsys):
    (tmp_path / "a.yaml").write_text(content)
    assert cli("train", "vlphys", "--config", tmp_path / "a.yaml") == 1
    assert problem in error_line(capsys)


def test_features_and_hidden_states(run, video):
    model, clips = transformers.AutoModel.from_pretrained(run), transformers.AutoProcessor.from_pretrained(run)(video)
    output = model(**clips, output_hidden_states=True)
    assert len(output.hidden_states) == 1 + len(model.vision.blocks)
    torch.testing.assert_close(output.waveform, model(**clips).waveform)
    patches = model.vision.encoder.layernorm(output.hidden_states[-1])[:, 1:]
    torch.testing.assert_close(model.get_image_features(**clips), patches.mean(1))


@pytest.mark.parametrize("ratio", [0.5, 1.5])
def test_the_bundled_model_picks_the_true_prompt(ratio, video):
    model, ratios = vlphys.build_model(init_from="bundled").eval(), [0.5, 0.75, 1.5, 2.0]
    prompts = [write_prompt(model.settings.template, [choice]) for choice in ratios]
    clips = transformers.AutoProcessor.from_pretrained(vlphys.__path__[0] + "/bundled/vlphys")(video)
    assert model.get_text_features(prompts).shape == (4, model.config.joint_width)
    assert ratios[model.score_prompts(**clips, ratio=ratio, prompts=prompts).mean(0).argmax()] == ratio


def test_a_constant_prompt_leaves_nothing_to_contrast():
    objective = build("--constant_prompt")
    assert objective(**pulse_batch(objective))["vtc_loss"] == pytest.approx(0, abs=1e-5)


@pytest.mark.draws
def test_the_best_model_is_kept_and_named_and_tensorboard_gets_scores_and_pictures(dataset, tmp_path):
    flags = {"eval_strategy": "steps", "eval_steps": 2, "load_best_model_at_end": True, "max_steps": 4}
    # The highest loss counts as the best, so that it is not the last.
    flags |= {"metric_for_best_model": "loss", "greater_is_better": True, "warmup_steps": 0}
    run = vlphys.train(data=dataset, output_dir=tmp_path, report_to="tensorboard", **flags, **SHORT)
    log = [entry for entry in read(tmp_path / "trainer_state.json")["log_history"] if "eval_loss" in entry]
    step = max(log, key=lambda entry: entry["eval_loss"])["step"]
    assert run.metrics["best"]["step"] == step == 2
    assert_same_weights(weights(tmp_path), weights(tmp_path / f"checkpoint-{step}"))
    assert f"| Kept | step {step}" in (tmp_path / "README.md").read_text()
    events = EventAccumulator(str(next((tmp_path / "runs").iterdir()))).Reload()
    assert events.Scalars("test/mae_bpm")[0].value == pytest.approx(run.metrics["mae_bpm"])
    assert {"cstmaps", "losses", "scores"} <= set(events.Tags()["images"])


def test_a_metric_that_validation_lacks_is_refused_before_training(dataset, tmp_path):
    with pytest.raises(vlphys.VlphysError, match="validation gives only loss"):
        vlphys.train(data=dataset, output_dir=tmp_path, eval_strategy="steps", metric_for_best_model="mae_bpm", **SHORT)


def test_ctrl_c_saves_a_checkpoint_to_resume_from(dataset, tmp_path, caplog):
    class Interrupt(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **options):
            if state.global_step == 1:
                signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    with pytest.raises(KeyboardInterrupt):
        vlphys.train(data=dataset, output_dir=tmp_path, max_steps=3, callbacks=[Interrupt()], **SHORT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert f"--resume_from_checkpoint {tmp_path / 'checkpoint-2'}" in caplog.text
    assert vlphys.train(resume_from_checkpoint=tmp_path / "checkpoint-2").metrics["steps"] == 3


def test_a_bare_ia3_config_trains(tmp_path):
    peft.IA3Config().save_pretrained(tmp_path)
    model = build("--peft", tmp_path).with_adapter()
    model(**pulse_batch(model))["loss"].backward()
    assert any(weight.grad is not None for name, weight in model.named_parameters() if "ia3" in name)


def test_palms_are_trained_on_and_scored_by_roi(tmp_path):
    rng, time_s, rows = np.random.default_rng(0), np.arange(180) / 15, ["video,subject,heart_rate_bpm"]
    for name, bpm in (("a", 66), ("b", 90)):
        pulse = np.outer(np.sin(2 * np.pi * bpm / 60 * time_s), (0.35, 1, 0.65))[:, None, None]
        skin = (200, 150, 120) * (1 - 0.01 * pulse) + rng.normal(0, 2, (180, 64, 64, 3))
        encode(tmp_path / f"{name}.mp4", skin.astype(np.uint8), "libx264", crf="8")
        rows.append(f"{name}.mp4,{name},{bpm}")
    (tmp_path / "palms.csv").write_text("\n".join(rows))
    assert vlphys.evaluate("bundled", tmp_path / "palms.csv", split="all", roi=(8, 8, 40, 40))["mae_bpm"] < 1
    run = train(tmp_path / "run", "--data", tmp_path / "palms.csv", "--roi", "frame", *QUICK, "--corruptions", "dim")
    assert read(run / "metrics.json")["corruptions"]["dim"]["mae_bpm"] < 1
    with pytest.raises(vlphys.VlphysError, match="no face found"):
        vlphys.evaluate("bundled", tmp_path / "palms.csv", split="all")


def test_compare_gives_a_row_for_each_run(run, dataset, tmp_path, capsys):
    lora = train(tmp_path / "<lora>", "--data", dataset, *QUICK, "--peft", "lora")
    assert cli("compare", run, lora, "--table", tmp_path / "a.csv", "--report", tmp_path / "a.html") == 0
    first, second = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert (first["adapter"], second["adapter"]) == ("", "lora")
    assert second["flags"] == "max_steps=2"
    assert float(first["mae_bpm"]) == pytest.approx(read(run / "metrics.json")["mae_bpm"], abs=0.005)
    assert int(second["trainable_parameters"]) == read(lora / "metrics.json")["trainable_parameters"]
    assert "&lt;lora&gt;" in (tmp_path / "a.html").read_text()
    assert cli("compare", run, tmp_path) == 1
    assert "is not the folder of a run" in error_line(capsys)
