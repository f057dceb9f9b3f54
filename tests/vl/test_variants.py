"""The paper's variants are settings of one model."""

import pytest
import torch
from helpers import build, cli, error_line, pulse_batch

from vlphys.cli.train import parse_plan
from vlphys.modeling.loading import load_model, load_objective

VARIANTS = [
    "",
    "--preset paper",
    "--no_text",
    "--vtc_weight 0",
    "--reconstruction_weight 0",
    "--fc_weight 0 --equivariance_weight 0 --band_weight 0",
    "--fr_weight 0 --afr_weight 1",
    "--head column",
    "--head mixing",
    "--head mixing --negatives lfa",
    "--negatives resample",
    "--view context --head column",
    "--self_training_weight 0",
    "--freeze_encoders",
    "--ratio_range 0 3",
    "--fc_distance cosine --light_pairs",
    "--head g",
    "--head l",
    "--head g+l",
    "--template t1",
    "--template t2",
    "--text_encoder mlp",
    "--mlm random",
    "--mlm ratio",
    "--maps pos",
    "--maps chrom",
    "--maps video --clip_frames 64",
    "--num_negatives 1",
    "--num_negatives 6 --q 3",
    "--negatives resample --ratio_range 0 10",
    "--negatives lfa --crop_size 10",
    "--mask_ratio 0.8",
    "--labelled_fraction 0.5",
]


@pytest.mark.parametrize("flags", VARIANTS)
def test_a_variant_trains_every_part_and_reloads(flags, tmp_path):
    objective = build(*flags.split()).train()
    batch = pulse_batch(objective)
    losses = objective(**batch)
    losses["loss"].backward()
    assert losses.keys() == {"loss", *(f"{name}_loss" for name in objective.settings.loss_weights)}
    assert all(value.isfinite() for value in losses.values())
    idle = {name for name, p in objective.named_parameters() if p.requires_grad and p.grad is None}
    assert all("_to_joint" in name and flags == "--vtc_weight 0" for name in idle), idle

    objective.eval().save_pretrained(tmp_path)
    clips = batch["clips"][:, : objective.settings.clip_frames]
    assert torch.equal(load_model(tmp_path)(clips).waveform, objective.network(clips).waveform)
    assert load_objective(tmp_path).settings == objective.settings


def test_the_paper_preset_is_the_published_set_up():
    plan = parse_plan("vlphys", ["--preset", "paper"])
    settings, training, objective = plan.settings, plan.training, build("--preset", "paper")
    assert settings.loss_weights == {"vtc": 1, "reconstruction": 1, "fc": 1, "fr": 1}
    assert (settings.head, settings.negatives, settings.num_negatives, settings.mask_ratio) == ("g", "lfa", 3, 0.6)
    assert (settings.vtc_temperature, settings.fc_temperature) == (0.07, 0.08)
    assert objective.network.map_maker.image_size == (224, 224)
    assert len(objective.text.reconstruction.interaction.blocks) == 3
    assert (training.learning_rate, training.per_device_train_batch_size, training.num_train_epochs) == (5e-5, 16, 100)
    assert "adamw" in training.optim.value
    assert training.lr_scheduler_type == "constant"
    assert training.max_steps == -1
    assert (
        parse_plan("vlphys", ["--preset", "paper", "--gradient_accumulation_steps", "4"]).training.train_batch_size == 4
    )


def test_frozen_encoders_leave_only_the_heads_to_train():
    trained = {name for name, p in build("--freeze_encoders").named_parameters() if p.requires_grad}
    assert "network.pulse_head.to_samples.weight" in trained
    assert not any(".encoder." in name for name in trained)


def test_a_black_clip_keeps_losses_and_gradients_finite():
    objective = build("--afr_weight", 1, "--labelled_fraction", 1, "--maps", "pos").train()
    objective(**{name: torch.zeros_like(value) for name, value in pulse_batch(objective).items()})["loss"].backward()
    assert all(p.grad.isfinite().all() for p in objective.parameters() if p.grad is not None)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--no_text --vtc_weight 1", "--no_text and --vtc_weight"),
        ("--no_text --mlm ratio", "--no_text and --mlm"),
        ("--no_text --peft coop", "--no_text and --peft coop"),
        ("--text_encoder mlp --mlm random", "--text_encoder mlp and --mlm"),
        ("--peft lora --random_init", "--random_init"),
        ("--peft nonsense", "lora, vpt, coop, bottleneck"),
        ("--num_negatives 1 --q 2", "--negatives_per_map 2"),
        ("--num_negatives 8", "1 to 7"),
        ("--ratios 0.5 1 2", "not 1"),
        ("--negatives resample --lfa somewhere", "--negatives resample and --lfa"),
        ("--head g --ratio_range 0 10", "--negatives resample"),
        ("--pearson_weight 1", "--labelled_fraction"),
        ("--mask_ratio 1", "--mask_ratio"),
        ("--clip_frames 100", "multiple of 16"),
        ("--maps video --q 2", "{side}"),
        ("--zero_shot", "pretrained --backbone"),
        (
            "--fc_weight 0 --fr_weight 0 --equivariance_weight 0 --band_weight 0 --agreement_weight 0 "
            "--self_training_weight 0",
            "reaches the waveform",
        ),
        ("--head tail", "invalid choice"),
        ("--max_step 3", "did you mean --max_steps"),
        ("--report_to nowhere", "--report_to"),
    ],
)
def test_a_contradiction_is_refused_before_any_work(flags, named, tmp_path, capsys):
    assert cli("train", "vlphys", "--output_dir", tmp_path / "run", *flags.split()) == 1
    assert named in error_line(capsys)
    assert not (tmp_path / "run").exists()
