"""Contrast-Phys, SiNC, PhysNet, TS-CAN and PhysFormer, the ablation flags, and that each baseline learns."""

import math
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import build, cli, error_line, pulse_batch, sine, tensor
from safetensors.torch import save_file
from scipy.special import log_softmax

import vlphys
from vlphys.baselines.contrast_phys import contrast
from vlphys.baselines.physformer import TemporalDifferenceConvolution, frequency_loss, rate_shares
from vlphys.baselines.sinc import spectral_losses
from vlphys.baselines.tscan import derivative_loss, shift_in_time
from vlphys.modeling.loading import load_model
from vlphys.modeling.losses import pearson_loss, shifted_to_match
from vlphys.modeling.signals import spectrum
from vlphys.reproduction.protocols import read_protocol

NORM_PARTS = ("running_mean", "running_var", "weight", "bias")
RNG = np.random.default_rng(0)
PARAMETERS = {"contrast_phys": 0.86e6, "sinc": 1.39e6, "physnet": 0.77e6, "tscan": 0.53e6, "physformer": 7.03e6}
ABLATIONS = {
    (row.method, str(row.flags)): row.flags
    for paper in ("lfa_rea", "slf_rpm")
    for table in read_protocol(paper).tables
    for row in table.rows
    if row.flags and table.name in ("IV", "V", "VII", "X", "4", "5")
}


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_paper_preset_has_the_published_size_and_takes_a_step_on_a_smaller_clip(name):
    assert build("--preset", "paper", method=name).num_parameters() == pytest.approx(PARAMETERS[name], rel=0.05)
    smaller = {"contrast_phys": "--crop_size 8 --view_frames 40", "tscan": "", "physformer": "--crop_size 32"}
    flags = smaller.get(name, "--crop_size 8").split()
    objective = build("--preset", "paper", "--clip_frames", 80, *flags, method=name).train()
    objective(**pulse_batch(objective))["loss"].backward()
    assert all(p.grad.isfinite().all() and (p.ndim < 2 or p.grad.any()) for p in objective.parameters())


@pytest.mark.parametrize("name", ["lstc", "gideon_stent", "contrast_phys", "sinc", "physnet", "tscan", "physformer"])
def test_a_baseline_learns_a_noisy_pulse(name):
    objective = build("--crop_size", 4, method=name).train()
    optimiser, rng = torch.optim.Adam(objective.parameters(), 3e-3), np.random.default_rng(0)
    for _ in range(50):
        objective(**pulse_batch(objective, rng.uniform(0.9, 2.2, 6), noise=1.0))["loss"].backward()
        optimiser.step()
        optimiser.zero_grad()
    true_hz, frames = np.linspace(0.95, 2.15, 10), objective.settings.clip_frames
    clips = pulse_batch(objective, true_hz, noise=1.0)["clips"][:, :frames]
    hertz, power = spectrum(objective.network(clips).waveform.detach(), None)
    assert power[(hertz - tensor(true_hz)[:, None]).abs() < 0.25].sum() / len(true_hz) > 0.6


@pytest.mark.parametrize(("method", "label"), ABLATIONS)
def test_an_ablation_changes_the_loss_and_keeps_it_finite(method, label):
    def loss(flags):
        stage = {"stage": "pretrain"} if method == "slf_rpm" else {"clip_frames": 64}
        objective = vlphys.build_model(method, seed=0, **stage | flags).train()
        return objective(**pulse_batch(objective))["loss"].item()

    flags = ABLATIONS[method, label]
    augmented = "spatial" in flags or flags.get("temporal", "interval") != "interval"
    control = {name: flags[name] for name in ("regions", "strides") if augmented}
    assert math.isfinite(found := loss(flags))
    assert found != loss(control)


def test_the_contrast_is_the_mean_distance_within_a_video_less_that_between():
    spectra, labels = RNG.random((2, 3, 7)), RNG.random((2, 2, 7))

    def mean_distance(first, second, skip_own=False):
        pairs = [(a, b) for a, b in product(range(len(first)), range(len(second))) if a != b or not skip_own]
        return np.mean([np.mean((first[a] - second[b]) ** 2) for a, b in pairs])

    expected = np.mean([mean_distance(own, own, skip_own=True) for own in spectra]) - mean_distance(*spectra)
    found = contrast(tensor(spectra), tensor(spectra), torch.tensor([True, True]), same_samples=True)
    assert found.item() == pytest.approx(expected, abs=1e-6)
    expected = mean_distance(spectra[0], labels[0]) - mean_distance(spectra[1], labels[0])
    found = contrast(tensor(spectra), tensor(labels), torch.tensor([True, False]), same_samples=False)
    assert found.item() == pytest.approx(expected, abs=1e-6)


def test_sincs_losses_on_a_spectrum_worked_by_hand():
    hertz, power = tensor([0.5, 1.0, 1.05, 2.0, 4.0]), tensor([[0.1, 0.4, 0.2, 0.2, 0.1]])
    found = {name: value.item() for name, value in spectral_losses(hertz, power, tensor([1.0])).items()}
    variance = ((0.5 - 1 / 3) ** 2 + (0.75 - 2 / 3) ** 2) / 3
    assert found == pytest.approx({"bandwidth": 0.2, "sparsity": 0.25, "variance": variance}, abs=1e-6)
    assert spectral_losses(hertz, power, tensor([1.4]))["bandwidth"].item() == pytest.approx(0.1)  # up to 4.2 Hz


def test_physformers_frequency_loss():
    assert rate_shares(tensor([sine(72 / 60, 160)])).argmax().item() == 72 - 40
    shares = RNG.dirichlet(np.ones(140))
    bell = np.maximum(np.exp(-0.5 * (np.arange(140) - 32) ** 2) / math.sqrt(2 * math.pi), 1e-300)
    expected = -log_softmax(shares)[32] + bell @ (np.log(bell) - log_softmax(shares))
    assert frequency_loss(tensor([shares]), torch.tensor([32])).item() == pytest.approx(expected, rel=1e-5)


def test_the_temporal_difference_convolution_subtracts_the_centre_from_other_frames():
    layer, cube = TemporalDifferenceConvolution(1, 0.7), torch.randn(1, 1, 3, 3, 3)
    seen = cube - 0.7 * cube[0, 0, 1, 1, 1] * torch.tensor([1, 0, 1])
    assert layer(cube)[0, 0, 1, 1, 1].item() == pytest.approx((layer.weight * seen).sum().item(), abs=1e-5)


def test_tscan_shifts_a_third_each_way_and_pays_for_the_derivative():
    frames = torch.arange(1.0, 4).view(1, 3, 1).expand(1, 3, 3)
    assert shift_in_time(frames)[0].T.tolist() == [[2, 3, 0], [0, 1, 2], [1, 2, 3]]
    assert derivative_loss(tensor([[0.5, -1, 9]]), tensor([[0, 2, 0]])).item() == pytest.approx(0.25 / 2)


def test_a_late_label_costs_nothing_when_lag_is_tolerated():
    waves, late = tensor(sine(np.array([1.2, 1.9]))), tensor([sine(1.2, phase=-2.0), np.full(224, np.nan)])
    assert pearson_loss(waves, late).item() == pytest.approx(1 - math.cos(2), abs=0.02)
    assert pearson_loss(waves, shifted_to_match(late, waves, 0.4)).item() < 0.03
    assert pearson_loss(waves, shifted_to_match(tensor([sine(2.5)] * 2), waves, 0.4)).item() > 0.8


def published_layout():
    """Random weights under the authors' names, and their network in plain functions, with time first."""
    shapes = {"start.0": (32, 3, 1, 5, 5), "loop1.1": (64, 32, 3, 3, 3), "loop1.4": (64, 64, 3, 3, 3)}
    shapes |= {f"{block}.{n}": (64, 64, 3, 3, 3) for block in ("encoder1", "encoder2", "loop4") for n in (1, 4)}
    shapes |= {f"decoder{n}.0": (64, 64, 3, 1, 1) for n in (1, 2)}
    weights = {"end.1.weight": torch.randn(1, 64, 1, 1, 1), "end.1.bias": torch.randn(1)}
    norms = {name: f"{name[:-1]}{int(name[-1]) + 1}" for name in shapes}
    for name, shape in shapes.items():
        weights |= {
            f"{name}.weight": torch.randn(shape) / math.prod(shape[1:]) ** 0.5,
            f"{name}.bias": torch.randn(shape[0]),
        }
        weights |= {f"{norms[name]}.{part}": 0.5 + torch.rand(shape[0]) for part in NORM_PARTS}
        weights[f"{norms[name]}.num_batches_tracked"] = torch.tensor(1)
    pools = {"loop1.1": (1, 2, 2), "encoder1.1": 2, "encoder2.1": 2, "loop4.1": (1, 2, 2)}

    def network(x):
        x = (x - x.mean((2, 3, 4), keepdim=True)) / x.std((2, 3, 4), keepdim=True)
        for name in shapes:
            x = F.avg_pool3d(x, pools[name]) if name in pools else x
            x = x.repeat_interleave(2, dim=2) if name.startswith("decoder") else x
            x = F.conv3d(x, weights[f"{name}.weight"], weights[f"{name}.bias"], padding="same")
            x = F.elu(F.batch_norm(x, *(weights[f"{norms[name]}.{part}"] for part in NORM_PARTS)))
        return F.conv3d(x, weights["end.1.weight"], weights["end.1.bias"]).mean((1, 3, 4))

    return weights, network


def test_the_published_contrast_phys_converts_strictly(tmp_path, capsys):
    weights, network = published_layout()
    torch.save({f"module.{key}": value for key, value in weights.items()}, tmp_path / "model_weights.pt")
    assert cli("convert", "contrast-phys", tmp_path / "model_weights.pt", tmp_path / "model") == 0
    model, clips = load_model(tmp_path / "model"), torch.rand(1, 8, 32, 32, 3)
    torch.testing.assert_close(model(clips).waveform, network(clips.movedim(-1, 1)), atol=2e-3, rtol=1e-3)
    assert (model.processor.crop.size, model.processor.crop.framing) == (128, "fixed")
    del weights["loop4.4.bias"]
    save_file(weights, tmp_path / "partial.safetensors")
    assert cli("convert", "contrast-phys", tmp_path / "partial.safetensors", tmp_path / "other") == 1
    assert "missing weights" in error_line(capsys)
    assert not (tmp_path / "other").exists()
