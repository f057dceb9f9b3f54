"""One set of checks for every registered method."""

import json

import numpy as np
import pytest
import torch
from helpers import SMALL_STEPS, build, pulse_batch, train
from transformers import AutoModel

import vlphys
from vlphys.cli.train import parse_plan
from vlphys.modeling.loading import load_objective
from vlphys.modeling.registry import METHODS, register_method

EXTRA = {"gideon_stent": ["--confidence", "--specialists", 2], "lfa_rea": ["--clip_frames", 100]}


def stages_of(name):
    settings = parse_plan(name, [str(flag) for flag in EXTRA.get(name, [])]).settings
    return [[*EXTRA.get(name, []), "--stage", stage] for stage in settings.stages] or [EXTRA.get(name, [])]


@pytest.fixture(scope="module", params=METHODS)
def trained(request, once, dataset):
    name = request.param
    flags = ["--data", dataset, *SMALL_STEPS, "--max_steps", 2, *EXTRA.get(name, [])]
    flags += ["--backbone", "tiny"] if name == "vlphys" else []
    return once(f"method-{name}", lambda folder: train(folder, *flags, method=name))


@pytest.mark.parametrize("name", METHODS)
def test_every_trainable_part_gets_a_finite_gradient(name):
    for flags in stages_of(name):
        objective = build(*flags, method=name).train()
        batch = pulse_batch(objective)
        for parameter in [p for p in objective.parameters() if not p.any()]:
            torch.nn.init.normal_(parameter, std=0.01)  # a layer that starts at zero stops the gradient for a step
        batch["clips"][0] *= 0.5  # a second lighting, for the specialists
        objective.before_training(batch["clips"])
        objective(**batch)["loss"].backward()
        gradients = {key: p.grad for key, p in objective.named_parameters() if p.requires_grad}
        assert [key for key, grad in gradients.items() if grad is None or not grad.isfinite().all()] == []
        assert [key for key, grad in gradients.items() if grad.ndim > 1 and not grad.any()] == []


@pytest.mark.parametrize("name", METHODS)
def test_a_black_clip_and_a_flat_label_keep_it_finite(name):
    for flags in stages_of(name):
        objective = build(*flags, method=name).train()
        loss = objective(**{key: torch.zeros_like(value) for key, value in pulse_batch(objective).items()})["loss"]
        loss.backward()
        assert loss.isfinite()
        assert all(p.grad.isfinite().all() for p in objective.parameters() if p.grad is not None)


def test_it_saves_and_reloads(trained, tmp_path):
    objective = load_objective(trained)
    objective.network.save_pretrained(tmp_path)
    reloaded = AutoModel.from_pretrained(tmp_path)
    assert type(reloaded) is type(objective.network)
    assert reloaded.processor == objective.processor
    inputs = [pulse_batch(objective)["clips"][:, : objective.processor.clip_frames]]
    inputs += [] if objective.settings.reads_pulse else [torch.full((2, 1), 1.5)]
    output = reloaded(*inputs)[0]
    assert output.isfinite().all()
    assert torch.equal(output, objective.network(*inputs)[0])
    assert "not diagnosis" in (tmp_path / "README.md").read_text()


def test_it_predicts_and_is_scored(trained, video):
    if not load_objective(trained).settings.reads_pulse:
        with pytest.raises(vlphys.VlphysError, match="reads no pulse"):
            vlphys.pipeline(trained)
        return
    prediction = vlphys.pipeline(trained, min_confidence=0)(video)
    assert prediction.coverage == 1
    assert (prediction.waveform is None) == trained.name.endswith("slf_rpm")
    if prediction.waveform is None:
        assert 40 < prediction.heart_rate_bpm < 180
    else:
        assert len(prediction.waveform.ppg) == 270
        assert prediction.waveform.ppg.std() > 0.1
    assert np.isfinite(json.loads((trained / "metrics.json").read_text())["mae_bpm"])


def test_a_name_is_registered_once():
    with pytest.raises(ValueError, match="already"):
        register_method("lstc", METHODS["lstc"].model_class, METHODS["lstc"].objective_class)
