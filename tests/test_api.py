"""The Python interface, the examples, and additions from outside."""

import os
import runpy
import shutil
import sys
from dataclasses import FrozenInstanceError

import nbformat
import pytest
import transformers
from helpers import QUICK, ROOT, assert_same_weights, cli, printed_json, python, read, train, weights
from mock_hub import environment_for
from nbclient import NotebookClient
from peft import PeftModel
from tiny_backbones import FAMILIES

import vlphys
from vlphys.backbones.loading import BACKBONES, load_folder
from vlphys.data.readers import READERS, read_corpus
from vlphys.modeling.registry import METHODS
from vlphys.vl.config import VLPhysSettings


def test_python_and_the_command_line_train_and_score_alike(dataset, video, tmp_path, capsys, monkeypatch):
    class Counting(transformers.TrainerCallback):
        steps = 0

        def on_step_end(self, *args, **kwargs):
            self.steps += 1

    monkeypatch.setattr(sys, "argv", ["notebook", "--nonsense"])
    flags = {"backbone": "tiny", "max_steps": 2, "per_device_train_batch_size": 2, "workers": 1}
    run = vlphys.train("vlphys", data=dataset, output_dir=tmp_path / "a", callbacks=[counting := Counting()], **flags)
    assert_same_weights(weights(run.folder), weights(train(tmp_path / "b", "--data", dataset, *QUICK)))
    assert counting.steps == run.metrics["steps"] == 2
    assert isinstance(run.model, vlphys.MethodModel)
    capsys.readouterr()
    assert cli("evaluate", "--data", dataset, "--model", run.folder, "--split", "all", "--json") == 0
    assert cli("predict", video, "--model", run.folder, "--json") == 0
    scores, prediction = printed_json(capsys)
    assert vlphys.evaluate(run.folder, dataset, split="all") == scores
    assert (
        transformers.pipeline("remote-ppg", model=str(run.folder))(str(video)) | {"model": str(run.folder)}
        == prediction
    )
    assert transformers.AutoProcessor.from_pretrained(run.folder)(str(video))["clips"].shape[1:] == (224, 8, 4, 4)


def test_a_stock_trainer_set_up_saves_what_model_takes(dataset, video, tmp_path):
    model, data = vlphys.build_model("vlphys", backbone="tiny", peft="lora"), vlphys.load_dataset(dataset)
    assert isinstance(model, PeftModel)
    assert not set(data["train"]["subject"]) & set(data["test"]["subject"])
    arguments = transformers.TrainingArguments(tmp_path, num_train_epochs=1)
    trainer = vlphys.PulseTrainer(model, args=arguments, train_dataset=data["train"])
    trainer.train()
    trainer.save_model()
    assert vlphys.pipeline(tmp_path)(video).heart_rate_bpm == pytest.approx(81, abs=1.5)


@pytest.mark.parametrize(
    ("flags", "named"),
    [({"max_step": 3}, "max_steps"), ({"head": "tail"}, "one of"), ({"clip_frames": "many"}, "whole number")],
)
def test_a_bad_flag_raises_and_nothing_exits(flags, named, capsys):
    with pytest.raises(vlphys.VlphysError, match=named):
        vlphys.train("vlphys", **flags)
    assert "usage" not in capsys.readouterr().err


def test_settings_take_their_preset_and_then_stay():
    settings = VLPhysSettings(preset="paper")
    assert (settings.head, settings.map_height) == ("g", 224)
    with pytest.raises(FrozenInstanceError):
        settings.head = "l"


def test_readers_and_backbones_come_from_outside_and_are_checked(video, tmp_path, monkeypatch):
    def read_mine(listing):
        """NAME.take files"""
        takes = [path for path, _ in listing.find(r"\w+\.take")]
        return vlphys.Corpus("Mine", [vlphys.Recording(path.stem, path.stem, vlphys.Source(path)) for path in takes])

    for registry in (READERS, BACKBONES):
        monkeypatch.setattr(registry, "_entries", dict(registry))
    vlphys.register_reader("mine", read_mine)
    (tmp_path / "ann.take").symlink_to(video)
    assert read_corpus(tmp_path).title == "Mine"
    FAMILIES["clip"](tmp_path / "wrapped/inside")
    vlphys.register_backbone("mine", lambda folder, name: load_folder(folder / "inside", name))
    assert vlphys.build_model("vlphys", backbone=tmp_path / "wrapped").network.vision.patch_size == 32
    with pytest.raises(ValueError, match="already"):
        vlphys.register_reader("ubfc", read_mine)
    with pytest.raises(TypeError, match="subclass of vlphys"):
        vlphys.register_method("mine", METHODS["lstc"].model_class, object)


def test_the_method_of_another_package_trains_predicts_and_exports(dataset, video, tmp_path):
    source, site = shutil.copytree(ROOT / "examples/tiny_method", tmp_path / "source"), tmp_path / "site"
    python("-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", site, source)
    script = f"""
import vlphys
from vlphys.cli.main import main
assert main(["train", "colour_mix", "--data", {str(dataset)!r}, "--max_steps", "30", "--output_dir", "run"]) == 0
assert main(["export", "run", "mix.onnx"]) == 0
print(*(vlphys.pipeline(model)({str(video)!r}).heart_rate_bpm for model in ("run", "mix.onnx")))
"""
    output = python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}).stdout
    assert [float(rate) for rate in output.split()[-2:]] == pytest.approx([81, 81], abs=1.5)
    assert read(tmp_path / "run/metrics.json")["learned"]


def test_the_example_script(dataset, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train.py", str(dataset), str(tmp_path), "--steps", "2"])
    runpy.run_path(str(ROOT / "examples/train.py"))
    assert float(capsys.readouterr().out.split()[-2]) < 3
    assert (tmp_path / "adapter/adapter_config.json").is_file()


def test_the_example_notebook_ends_on_the_hub(dataset, hub, tmp_path):
    notebook = nbformat.read(ROOT / "examples/videos_to_hub.ipynb", 4)
    environment = environment_for(tmp_path) | {"VIDEOS": str(dataset), "STEPS": "2"}
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute(env=environment)
    assert {"model.safetensors", "README.md"} <= hub.files("ada/my-pulse-model").keys()
