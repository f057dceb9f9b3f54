import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL_STEPS, build, cli, error_line, read, sine, tensor, train

from vlphys.modeling.augmentation import PAPER_RATIOS
from vlphys.modeling.loading import load_model
from vlphys.vl.augmentation import PulseClips
from vlphys.vl.lfa import ContextAugmenter
from vlphys.vl.lfa_training import BUNDLED_CONTEXT_LFA
from vlphys.vl.step import draw_visible_ratios

BLOOD = np.array([0.43, 1, 0.69])
PULSE_HZ, LAMP_HZ = 1.2, 2.6


def lit_face(seed, noise=0.03, samples=448):
    """Skin with a pulse of 0.1%, under a lamp that flickers on it and on the surroundings."""
    rng, pulse = np.random.default_rng(seed), sine(PULSE_HZ, samples, phase=seed)
    clip = np.ones((samples, 8, 4, 4))
    clip[..., :3] = noise * rng.standard_normal((samples, 8, 4, 3)) + 0.05 * sine(LAMP_HZ, samples)[:, None, None, None]
    clip[:, :6, :, :3] -= 0.1 * pulse[:, None, None, None] * BLOOD
    return PulseClips.of(tensor([clip]), pseudo_label=tensor([2**0.5 * pulse]))


def height_at(hertz, trace):
    taper = np.hanning(len(trace))
    return 2 * abs((taper * trace.numpy()) @ np.exp(2j * np.pi * hertz * np.arange(len(trace)) / 30)) / taper.sum()


@pytest.mark.parametrize("ratio", [0.5, 0.75, 1.5, 1.75])
@torch.no_grad()
def test_the_bundled_lfa_moves_the_pulse_and_leaves_the_lamp(ratio):
    source = lit_face(0)
    negative = load_model(BUNDLED_CONTEXT_LFA).augmenter(source, torch.tensor([[ratio]]), 224)
    green = negative.clips[0, :, :6, :, 1].mean((1, 2))
    assert height_at(ratio * PULSE_HZ, green) == pytest.approx(0.1, rel=0.2)
    assert height_at(PULSE_HZ, green) < 0.02
    assert height_at(LAMP_HZ, green) == pytest.approx(0.05, rel=0.1)
    assert np.corrcoef(-green, negative.pseudo_label[0])[0, 1] > 0.8
    assert torch.equal(negative.clips[:, :, 6:], source.clips[:, :224, 6:])


@torch.no_grad()
def test_the_bundled_lfa_finds_the_pulses_pattern_better_than_its_untrained_start():
    noisy = PulseClips.joined([lit_face(seed, noise=0.5, samples=224) for seed in range(8)])
    true = tensor(np.outer([1, 0], -0.1 * BLOOD / 2**0.5))[..., None, None]
    trained, untrained = (
        (lfa.pattern(noisy) - true).square().mean()
        for lfa in (load_model(BUNDLED_CONTEXT_LFA).augmenter, ContextAugmenter(16))
    )
    assert trained < 0.7 * untrained


def test_ratios_that_keep_the_pulse_visible_are_drawn_first():
    hertz = torch.tensor([0.8, 2.7]).repeat(50)
    ratios = draw_visible_ratios(PAPER_RATIOS, hertz, 3)
    assert set(ratios[::2].flatten().tolist()) == {0.75, 1.25, 1.5, 1.75, 2}
    assert set(ratios[1::2].flatten().tolist()) == {0.25, 0.5, 0.75, 1.25}


def test_ones_own_lfa_serves_the_context_view_alone(dataset, tmp_path, capsys):
    flags = ["--view", "context", "--simulated", 8, "--max_steps", 60, *SMALL_STEPS]
    lfa = train(tmp_path / "lfa", *flags, method="lfa")
    learning = read(lfa / "metrics.json")["learning"]
    assert learning["loss_at_end"] < learning["loss_at_start"]
    own = build("--lfa", lfa)
    assert torch.equal(own.lfa.stem.weight, load_model(lfa).augmenter.stem.weight)
    assert own.settings.tvr_target == "pulse"
    assert cli("train", "vlphys", *QUICK, "--lfa", lfa, "--head", "g", "--output_dir", tmp_path / "run") == 1
    assert "edits the context view" in error_line(capsys)
