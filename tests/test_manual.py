"""The manual's commands do what they seem to, and its table of methods is fair."""

import re
import runpy

import pytest
from helpers import ROOT
from safetensors.torch import save_file

import vlphys
from vlphys.backbones.loading import BACKBONES
from vlphys.modeling.registry import METHODS
from vlphys.signal.classical import CLASSICAL

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_reads_a_recipes_default_folder(page):
    """The README's first command fills it with a trial, and the real run then goes to another."""
    recipes = {path.stem for path in ROOT.glob("recipes/*.py")}
    assert not recipes & set(re.findall(r"runs/(\w+)", page.read_text()))


def test_the_table_of_methods_has_every_method_under_the_conditions_of_one_script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    section = (ROOT / "docs/results.md").read_text().partition("\n## Methods")[2].partition("\n## ")[0]
    heading, _, *rows = (line for line in section.splitlines() if line.startswith("|"))
    assert "benchmarks/methods.py" in section
    assert re.findall(r"`(\w+)`", heading) == runpy.run_path(ROOT / "benchmarks/methods.py")["CORRUPTIONS"]
    assert {re.search(r"`(\w+)`", row)[1] for row in rows} >= {*METHODS, *CLASSICAL} - {"lfa"}


@pytest.mark.parametrize("model", ["bundled", "simulated"])
def test_kept_waveforms_score_as_their_model_does_and_need_no_training(model, dataset, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import waveforms

    cases = waveforms.find_cases(dataset, [], everyone=True)
    waveforms.keep_pulses(tmp_path / "a.npz", cases, model)
    kept = waveforms.scores_of(waveforms.kept_pulses(tmp_path / "a.npz", cases), cases)
    own = waveforms.scores_of(waveforms.pulses_of(model, cases)[0], cases)
    assert kept.error_bpm == pytest.approx(own.error_bpm, abs=0.01)
    assert kept.width_bpm == pytest.approx(own.width_bpm, rel=0.02)


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_manuals_backbone_trains_and_reloads(dataset, video, tmp_path, monkeypatch):
    monkeypatch.setattr(BACKBONES, "_entries", dict(BACKBONES))
    monkeypatch.setattr("vlphys.backbones.loading._FAMILIES", set())
    exec(python_blocks("extending.md")[2], names := {})
    pretrained = names["MyTower"].new_encoder({"width": 32}).state_dict()
    save_file(pretrained, tmp_path / "my_vit.safetensors")
    options = {"text": False, "max_steps": 2, "per_device_train_batch_size": 2, "workers": 1, "auto_bf16": False}
    run = vlphys.train(backbone=tmp_path, data=dataset, output_dir=tmp_path / "run", **options)
    change = (run.model.vision.encoder["patches"].weight - pretrained["patches.weight"]).abs().max()
    assert 0 < change < 1e-3
    assert vlphys.pipeline(run.folder)(video).heart_rate_bpm == pytest.approx(81, abs=2)
