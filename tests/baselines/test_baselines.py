"""What is particular to each 3D-CNN baseline: its published shapes, its losses and its extras."""

import json
import math
import shutil

import numpy as np
import pytest
import torch
from helpers import (
    SMALL_STEPS,
    assert_same_weights,
    band_spectrum,
    build,
    cli,
    error_line,
    pulse_batch,
    sine,
    tensor,
    train,
    weights,
)
from scipy.special import softmax
from scipy.stats import zscore
from torch.utils.flop_counter import FlopCounterMode

from vlphys.baselines.gideon_stent import max_cross_correlation, multi_view_triplet_loss
from vlphys.baselines.lfa_rea import neighbour_agreement_loss
from vlphys.baselines.lstc import refine_in_time, scale_invariant_error
from vlphys.baselines.slf_rpm import contrastive_loss
from vlphys.modeling.augmentation import INVERSE_SYMMETRY, SYMMETRIES, flip_or_rotate
from vlphys.video.geometry import Similarity
from vlphys.video.views.face import Framer
from vlphys.vitals.waveform import instantaneous_rates_bpm
from vlphys.vl.face_lfa import FrequencyAugmenter

RNG = np.random.default_rng(0)


def shapes_in(modules, call):
    """The (channels, time, height, width) that each module gives, in the papers' order."""
    found = []
    for module in modules:
        module.register_forward_hook(lambda _, inputs, x: found.append((x.shape[1], x.shape[4], *x.shape[2:4])))
    call()
    return found


def paper_network(name, *flags):
    """On the meta device, which works out shapes and no values."""
    network = build("--preset", "paper", *flags, method=name).network.to("meta")
    crop, frames = network.processor.crop, network.processor.clip_frames
    return network, torch.empty(1, frames, crop.height, crop.size, 3, device="meta")


def test_lstc_has_the_shapes_of_table_1_and_the_cost_of_table_3():
    network, clip = paper_network("lstc")
    with FlopCounterMode(display=False) as counter:
        found = shapes_in(
            [*network.encoders, network.waist, *network.decoders, network.predictor], lambda: network(clip)
        )
    assert found[:7] == [
        *[(16, 160, 128, 128), (16, 80, 64, 64), (32, 40, 32, 32), (32, 20, 16, 16)],
        *[(64, 10, 8, 8), (64, 5, 4, 4), (64, 1, 4, 4)],
    ]
    assert [shape[:2] for shape in found[7:]] == [(64, 5), (32, 10), (32, 20), (16, 40), (16, 80), (3, 160), (1, 160)]
    assert {shape[2:] for shape in found[7:-1]} == {(4, 4)}
    assert counter.get_total_flops() / 2 == pytest.approx(28.62e9, rel=0.1)
    assert network.num_parameters() == pytest.approx(1.02e6, rel=0.01)  # table 1's layers; see the head of lstc.py


def test_physnet_has_the_shapes_of_table_1():
    network, clip = paper_network("gideon_stent")
    physnet = network.specialists[0]
    found = shapes_in([physnet.stem, *physnet.encoder, *physnet.decoder], lambda: physnet(clip.transpose(1, 4)))
    assert found == [
        *[(32, 300, 192, 128), (64, 300, 96, 64), (64, 150, 48, 32), (64, 75, 24, 16), (64, 75, 12, 8)],
        *[(64, 150, 12, 8), (64, 300, 12, 8)],
    ]


def test_the_resnet_18_has_the_shapes_of_table_1():
    network, _ = paper_network("slf_rpm")
    found = shapes_in(network.encoder, lambda: network.features(torch.empty(1, 3, 64, 64, 30, device="meta")))
    assert found == [
        (64, 30, 32, 32),
        (64, 15, 16, 16),
        (64, 15, 16, 16),
        (128, 8, 8, 8),
        (256, 4, 4, 4),
        (512, 2, 2, 2),
    ]


def test_rea_weighs_nine_experts_by_a_gate_that_sums_to_one():
    network, clip = paper_network("lfa_rea")
    assert clip.shape == (1, 150, 64, 64, 3)
    assert len(network.experts) == 9
    assert network(clip).waveform.shape == (1, 150)
    objective, seen = build(method="lfa_rea"), []
    for module in (*objective.network.experts, objective.network.gate):
        module.register_forward_hook(lambda _, inputs, output: seen.append(output))
    waveform = objective.network(pulse_batch(objective)["clips"][:, :150]).waveform
    torch.testing.assert_close(seen[-1].sum(1), torch.ones(2, 150))
    torch.testing.assert_close(waveform, sum(seen[n] * seen[-1][:, n] for n in range(9)))


def test_every_turn_can_be_undone():
    squares, turns = torch.rand(SYMMETRIES, 4, 4), torch.arange(SYMMETRIES)
    assert torch.equal(flip_or_rotate(flip_or_rotate(squares, turns), torch.tensor(INVERSE_SYMMETRY)), squares)


def test_tarm_is_equation_4():
    encoded, decoded = RNG.standard_normal((2, 1, 2, 2, 3, 5))
    found = refine_in_time(tensor(encoded), tensor(decoded))
    for channel in range(2):
        e, d = (features[0, channel].reshape(6, 5).T for features in (encoded, decoded))
        np.testing.assert_allclose(found[0, channel].reshape(6, 5).T, softmax(e @ d.T, axis=1) @ e, atol=1e-5)


def test_the_hybrid_loss_is_equations_6_to_8():
    waves, labels = 1000 * RNG.standard_normal((2, 160))  # so loud that our floor under the power plays no part
    d = np.log(np.abs(np.fft.rfft(waves)) ** 2) - np.log(np.abs(np.fft.rfft(labels)) ** 2)
    expected = (d**2).sum() / 81 - 0.2 / 81**2 * d.sum() ** 2
    assert scale_invariant_error(tensor(waves), tensor(labels)).item() == pytest.approx(expected, rel=1e-3)
    objective = build("--max_speed", 1, "--max_lag_s", 0, method="lstc").eval()
    batch = pulse_batch(objective)
    waves, labels = objective.network(batch["clips"]).waveform.detach().numpy(), zscore(batch["ppg"].numpy(), axis=1)
    found = {name: value.item() for name, value in objective(**batch).items()}
    assert found["loss"] == pytest.approx(np.mean((waves - labels) ** 2) + 0.5 * found["frequency_loss"], rel=1e-4)


def distance(first, second):
    return np.mean((band_spectrum(first) - band_spectrum(second)) ** 2)


def test_the_multi_view_triplet_loss():
    anchors, positives, negatives = RNG.standard_normal((3, 4, 1024))  # too long to be padded
    near, far = (sum(distance(a, b) for a in anchors for b in other) for other in (positives, negatives))
    found = multi_view_triplet_loss(tensor([anchors]), tensor([positives]), tensor([negatives]))
    assert found.item() == pytest.approx((near - far) / 16, rel=1e-3)


def test_the_resampler_speeds_up_the_negative_and_restores_the_positive(monkeypatch):
    objective, views = build("--max_stretch", 1, method="gideon_stent"), []
    monkeypatch.setattr(objective.network.specialists[0], "forward", lambda volumes: volumes[:, 1].mean((1, 2)))
    monkeypatch.setattr(objective, "_views", lambda waveform: views.append(waveform[0].numpy()) or waveform[:, None])
    objective(**pulse_batch(objective, [1.2]))
    anchor, positive, negative = (np.argmax(band_spectrum(view, 1024)) * 30 / 1024 + 0.674 for view in views)
    assert anchor == pytest.approx(1.2, abs=0.04) == positive
    assert 1.24 <= negative / anchor <= 1.55


def test_the_agreement_loss_is_equation_5():
    positives, neighbours = RNG.standard_normal((2, 150)), RNG.standard_normal((3, 150))
    expected = sum(distance(p, n) for p in positives for n in neighbours) / (2 * 3)
    assert neighbour_agreement_loss(tensor([positives]), tensor([neighbours]), "mean", 150).item() == pytest.approx(
        expected, rel=1e-3
    )


def test_the_video_reconstruction_loss_is_the_size_of_the_edit():
    clips = 100 + 3 * tensor(sine(2.0, 900)).view(1, -1, 1, 1, 1).expand(-1, -1, 4, 4, 3)
    augmented = FrequencyAugmenter(8, 8, frequency_hint=False)(clips, tensor([[1.5]]))
    expected = (augmented.clips[0] - clips).square().mean().sqrt() / (3 / math.sqrt(2))
    assert augmented.edit_size.item() == pytest.approx(expected.item(), rel=0.02)


def test_the_contrastive_loss_is_equation_5():
    z = RNG.standard_normal((6, 4))
    likeness = np.exp((z @ z.T) / np.outer(*[np.linalg.norm(z, axis=1)] * 2) / 0.1)
    partners = [1, 0, 3, 2, 5, 4]
    terms = [
        -math.log(likeness[i, j] / sum(likeness[i, k] for k in range(6) if k != i)) for i, j in enumerate(partners)
    ]
    assert contrastive_loss(tensor(z), 0.1).item() == pytest.approx(np.mean(terms), rel=1e-4)


def test_pseudo_labels_are_true_of_the_views_and_cost_the_log_of_their_number_at_chance():
    objective = build("--stage", "pretrain", "--inputs", "pixels", method="slf_rpm")
    ramps = torch.arange(150.0).view(1, -1, 1, 1, 1).expand(40, -1, 16, 16, 3)
    views, regions, strides = objective.draw_views(ramps)
    assert views.shape == (80, 3, 8, 8, 30)
    assert len(set(regions.tolist())) == 7
    assert len(set(strides.tolist())) == 5
    torch.testing.assert_close(views[:, 0, 0, 0].diff().mean(1), strides + 1.0, atol=1e-3, rtol=0)
    for parameter in (*objective.to_region.parameters(), *objective.to_stride.parameters()):
        torch.nn.init.zeros_(parameter)
    losses = objective(**pulse_batch(objective))
    assert (losses["region_loss"].item(), losses["stride_loss"].item()) == pytest.approx((math.log(7), math.log(5)))


def test_the_rate_loss_of_slf_rpm_is_the_absolute_error_in_bpm():
    objective = build("--stage", "finetune", method="slf_rpm").eval()
    for parameter in objective.network.to_rate.parameters():
        torch.nn.init.zeros_(parameter)  # it now always answers 90
    assert objective(**pulse_batch(objective, [1.0, 2.5]))["loss"].item() == pytest.approx((30 + 60) / 2, abs=0.5)


def test_the_confidence_model_blends_by_equation_1_and_pays_the_absolute_error(monkeypatch):
    objective = build("--stage", "confidence", method="gideon_stent")
    model = objective.network.confidence_model
    torch.nn.init.zeros_(model.layers[-2].weight)
    torch.nn.init.constant_(model.layers[-2].bias, math.log(3))  # a confidence of 3/4
    blended = model(tensor([sine(1.0, 99)]), tensor([[60] * 66 + [100] * 33]))
    np.testing.assert_allclose(blended[0].detach(), [60] * 66 + [90] * 33, atol=1e-3)
    monkeypatch.setattr(objective.network.specialists[0], "forward", lambda volumes: tensor([sine(1.5, 540)]))
    assert objective(**pulse_batch(objective, [1.2]))["loss"].item() == pytest.approx(90 - 72, abs=0.2)


def test_the_instantaneous_rate_follows_a_change():
    rates = instantaneous_rates_bpm(np.concatenate([sine(1.0, 600), sine(1.5, 600)]))
    assert rates[[100, 1100]] == pytest.approx([60, 90], abs=0.2)
    assert 65 < rates[600] < 85


def test_max_cross_correlation_forgives_a_delay_and_not_another_rate():
    found = max_cross_correlation(tensor([sine(1.2, 300, 2.0), sine(2.0, 300)]), tensor([sine(1.2, 300)] * 2))
    assert found[0] > 0.93
    assert found[1] < 0.1


def test_the_buffered_crop_stays_until_the_face_leaves_it():
    framer = Framer("buffered", 1.25, 1.5)
    steps = [(0, 0), (1, 10), (2, 20), (2.125, 20), (2.25, 20), (3, 15)]
    assert [framer.update(time, Similarity(100j, x)).shift for time, x in steps] == [0, 0, 0, 10, 20, 20]
    fixed = Framer("fixed", 1.9, 1)
    assert {fixed.update(time, Similarity(100, 5 * x)) for time, x in steps} == {Similarity(190, 0)}


def test_specialists_split_by_lighting():
    objective = build("--specialists", 2, method="gideon_stent")
    clips = torch.tensor([0.1, 0.8, 0.2, 0.6]).view(4, 1, 1, 1, 1).expand(-1, 180, 8, 8, 3)
    objective.before_training(clips)
    assert objective.network.cluster_brightness.tolist() == pytest.approx([0.15, 0.7])
    sizes = []
    objective.network.specialists[1].register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    objective.network(clips[:3])
    assert sizes == [1]


def test_training_on_test_video_is_marked_and_the_best_checkpoint_is_kept(dataset, tmp_path):
    flags = [
        "--data",
        dataset,
        *SMALL_STEPS,
        "--max_steps",
        3,
        "--train_on_test",
        "--choose_by_mcc",
        "--save_total_limit",
        9,
    ]
    run = train(tmp_path / "run", *flags, method="gideon_stent")
    metrics, state = (json.loads((run / name).read_text()) for name in ("metrics.json", "trainer_state.json"))
    assert metrics["trained_on_test_video"]
    assert "trained on" in (run / "README.md").read_text()
    best = max((entry for entry in state["log_history"] if "eval_mcc" in entry), key=lambda entry: entry["eval_mcc"])
    assert_same_weights(weights(run), weights(run / f"checkpoint-{best['step']}"))


def test_slf_rpm_runs_its_stages_and_resumes_in_the_middle_one(dataset, tmp_path):
    flags = ["--data", dataset, *SMALL_STEPS, "--max_steps", 2, "--save_steps", 1]
    run = train(tmp_path / "run", *flags, method="slf_rpm")
    pretrained, linear, final = (weights(run / folder) for folder in ("stages/pretrain", "stages/linear", "."))
    encoder = [key for key in final if ".encoder." in key]
    assert all(torch.equal(pretrained[key], linear[key]) for key in encoder)
    assert not torch.equal(linear[encoder[0]], final[encoder[0]])
    assert json.loads((run / "stages/linear/metrics.json").read_text())["mae_bpm"] is not None

    for folder in ("checkpoint-1", "checkpoint-2", "stages/linear/checkpoint-2"):
        shutil.rmtree(run / folder)
    train(run, *flags, "--resume_from_checkpoint", "latest", method="slf_rpm")
    assert_same_weights(weights(run), final)


def test_an_lfa_trained_with_rea_is_handed_to_vlphys(dataset, tmp_path):
    run = train(tmp_path / "run", "--data", dataset, *SMALL_STEPS, "--max_steps", 2, method="lfa_rea")
    objective = build("--lfa", run)
    assert_same_weights(objective.lfa.state_dict(), {k[4:]: v for k, v in weights(run).items() if k.startswith("lfa.")})
    assert objective.settings.ratios == [0.5, 0.75, 1.25, 1.5]
    assert objective(**pulse_batch(objective))["loss"].isfinite()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("lstc --labelled_fraction 0", "supervised"),
        ("lstc --clip_frames 32", "at least 64"),
        ("slf_rpm --clip_frames 100", "at least 150"),
        ("lfa_rea --neighbours 3", "20.0 s are needed"),
        ("lstc --data BARE", "needs labels"),
        ("slf_rpm --data BARE", "needs labels"),
    ],
)
def test_missing_labels_and_short_clips_are_refused_before_training(flags, named, dataset, tmp_path, capsys):
    shutil.copytree(dataset, tmp_path / "bare", ignore=shutil.ignore_patterns("*.txt"))
    method, *flags = flags.replace("BARE", str(tmp_path / "bare")).split()
    assert cli("train", method, "--data", dataset, "--workers", 1, "--output_dir", tmp_path / "run", *flags) == 1
    assert named in error_line(capsys)
    assert not (tmp_path / "run").exists()
