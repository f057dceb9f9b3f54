"""In the default, the vision encoder does the measuring."""

import runpy

import numpy as np
import pytest
import torch
from helpers import QUICK, ROOT, build, pulse_batch, read, sine, tensor, train

import vlphys
from vlphys.cli.train import parse_plan
from vlphys.modeling.loading import load_model, load_objective
from vlphys.modeling.losses import pearson_loss
from vlphys.modeling.signals import filter_bank
from vlphys.training.diagnostics import fixed_batches
from vlphys.training.run_data import sources_of_rows
from vlphys.vl.augmentation import augment
from vlphys.vl.lfa import ContextAugmenter
from vlphys.vl.model import TokenHead

RECIPES = sorted(path.name for path in ROOT.glob("recipes/vlphys_*.py") if path.stem != "vlphys_simulated")


@pytest.mark.parametrize("recipe", RECIPES)
def test_every_recipe_has_the_token_head_lfa_and_the_papers_four_losses(recipe, monkeypatch):
    own = {}
    monkeypatch.setattr(vlphys, "run_recipe", lambda method, **flags: own.update(flags), raising=False)
    runpy.run_path(str(ROOT / "recipes" / recipe), run_name="__main__")
    needed = [word for name, value in own.items() if value is ... for word in (f"--{name}", "somewhere")]
    settings = parse_plan("vlphys", needed, own).settings
    assert (settings.head, settings.negatives, settings.tvr_target) == ("tokens", "lfa", "pulse")
    assert settings.loss_weights.keys() >= {"vtc", "reconstruction", "fc", "fr", "equivariance", "self_training"}


def test_the_default_lfa_is_that_of_the_context_view():
    assert isinstance(build().lfa, ContextAugmenter)


def test_with_the_patch_embedding_zeroed_there_is_no_heart_rate(run, video):
    model = load_model(run)
    assert vlphys.pipeline(model)(video).heart_rate_bpm == pytest.approx(81, abs=1.5)
    for parameter in model.vision.encoder.embeddings.patch_embeddings.parameters():
        torch.nn.init.zeros_(parameter)
    assert vlphys.pipeline(model)(video).heart_rate_bpm is None
    first, second = model(pulse_batch(build())["clips"][:, :224]).waveform
    torch.testing.assert_close(first, second)


def test_training_beats_step_0_on_a_new_subject_under_added_light_motion_and_cover(dataset, tmp_path):
    """The test on real data asks the same under a corruption that training never draws."""
    run = train(tmp_path / "run", "--data", dataset, *QUICK, "--max_steps", 80, "--per_device_train_batch_size", 6)
    objective, errors = load_objective(run), []
    sources = sources_of_rows(vlphys.load_dataset(dataset)["test"], objective, with_labels=True)
    (batch,) = fixed_batches(objective, sources, 96, batch_size=96)
    torch.manual_seed(0)
    clips = augment(batch["clips"][:, :224], chance=1)
    for folder in (train(tmp_path / "start", "--data", dataset, *QUICK, "--max_steps", 0), run):
        errors.append(pearson_loss(load_model(folder)(clips).waveform, batch["ppg"][:, :224]).item())
    assert errors[1] < 0.95 * errors[0]


def test_a_run_reports_that_its_encoder_matters(run):
    ablation = read(run / "metrics.json")["encoder_ablation"]
    assert ablation["loss_with_constant_tokens"] > 2 * ablation["loss_with_real_tokens"]
    assert f"{ablation['loss_with_constant_tokens']:.3g} with constant ones" in (run / "README.md").read_text()


def test_the_ablation_shows_that_the_mixing_head_goes_round_its_encoder(dataset, tmp_path):
    run = train(tmp_path / "run", "--data", dataset, *QUICK, "--head", "mixing")
    ablation = read(run / "metrics.json")["encoder_ablation"]
    assert ablation["loss_with_constant_tokens"] == pytest.approx(ablation["loss_with_real_tokens"], rel=0.02)


@pytest.mark.parametrize("flags", [["--head_width", "8"], ["--spectral_gate", "--labelled_fraction", "1"]])
def test_the_flags_of_the_mixing_head_still_choose_it(flags):
    settings = parse_plan("vlphys", flags).settings
    assert (settings.head, settings.negatives, settings.self_training_weight) == ("mixing", "resample", 0)


def test_the_probe_finds_samples_that_the_tokens_hold_linearly():
    torch.manual_seed(0)
    head, waveforms, code = TokenHead(12, (2, 4), 20), torch.randn(300, 20), torch.randn(5, 24)
    patches = (3 + 40 * waveforms.view(-1, 4, 5) @ code).view(-1, 4, 2, 12).transpose(1, 2).flatten(1, 2)
    head.fit(patches[:200], waveforms[:200])
    torch.testing.assert_close(head(None, patches[200:]), waveforms[200:], atol=0.15, rtol=0)


@pytest.mark.parametrize("band", [2, 7, 12])
def test_a_rhythm_lands_in_its_own_band_and_the_bands_add_up_to_it(band):
    wave = tensor(sine(0.6 * 6 ** (band / 13), 900))
    bands = filter_bank(wave, (0.6, 3.6), 14)[:, 300:600]
    assert bands[band].square().sum() > 0.95 * bands.square().sum()
    np.testing.assert_allclose(bands.sum(0), wave[300:600], atol=0.02)
