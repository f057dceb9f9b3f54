"""What each release stored still opens, and what it offered is still there. `make.py` recorded both."""

import argparse
import csv
import inspect
import json
import os
import shutil
import zipfile
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import cli, printed_json, read, weights
from transformers import AutoModel, AutoProcessor

import vlphys
from vlphys.cli.main import build_parser
from vlphys.data.cache import FaceCache
from vlphys.modeling.registry import METHODS
from vlphys.reproduction.protocols import read_protocol
from vlphys.training.arguments import RunArguments

HERE = Path(__file__).parent
RELEASES = ["4ee44d4", "483ed68", "4ff2b8b"]
SURFACES = {release: read(HERE / f"{release}.json") for release in RELEASES}
MODELS = [(release, name) for release in RELEASES for name in (*SURFACES[release]["settings"], "lora")]
ROUTES = {"/", "/limits", "/example", "/measure", "/progress/{upload}", "/live/{camera}", "/static"}

each_release = pytest.mark.parametrize("release", RELEASES)
since_the_second = pytest.mark.parametrize("release", RELEASES[1:])


@pytest.fixture
def stored(release, once, tmp_path, monkeypatch):
    """The release's files, in the working directory."""
    with zipfile.ZipFile(HERE / f"{release}.zip") as archive:
        shutil.copytree(once(release, archive.extractall), tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("*.json"):
        path.write_text(path.read_text().replace("<root>", str(tmp_path)))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def noise_for(processor):
    shape = (1, processor.clip_frames, *processor.crop.shape)
    return torch.from_numpy(np.random.default_rng(0).uniform(0.4, 0.6, shape).astype(np.float32))


def assert_as_recorded(output, name):
    expected = np.load("outputs.npz")[name]
    np.testing.assert_allclose(output, expected, atol=1e-3 * np.abs(expected).max())


def missing(names, found):
    return [name for name in names.split() if name not in found]


@pytest.mark.parametrize(("release", "name"), MODELS)
@torch.no_grad()
def test_a_checkpoint_gives_the_same_output(stored, name):
    model = AutoModel.from_pretrained(f"models/{name}").eval()
    clip = noise_for(model.processor)
    output = model(clip, torch.tensor([[1.5]]))[0][0, 0, :, 0, 0] if name == "lfa" else model(clip)[0]
    assert_as_recorded(output, name)


@each_release
def test_training_goes_on_from_every_weight_of_a_checkpoint(stored):
    now = vlphys.build_model(init_from="models/vlphys").state_dict()
    assert [name for name, weight in weights(stored / "models/vlphys").items() if not weight.equal(now[name])] == []


@each_release
@torch.no_grad()
def test_an_adapter_gives_the_same_output_on_its_converted_backbone(stored):
    model = vlphys.load_adapter("models/lora").merge_and_unload().network
    assert_as_recorded(model(noise_for(model.processor))[0], "lora")


@each_release
def test_an_export_gives_the_same_output(stored):
    estimator = vlphys.pipeline("export.onnx").estimator
    assert_as_recorded(estimator.network(noise_for(estimator.processor).numpy()), "export")


@each_release
def test_a_run_is_compared_and_resumes_with_its_own_settings(stored, capsys):
    before, run = read(stored / "models/vlphys/config.json")["settings"], "models/vlphys"
    assert cli("compare", run, "models/lora") == 0
    assert "models/lora" in capsys.readouterr().out
    assert cli("train", "vlphys", "--output_dir", run, "--resume_from_checkpoint", "latest") == 0
    assert vlphys.Run(stored / run).metrics["steps"] == 3
    after = read(stored / run / "config.json")["settings"]
    assert {name for name in before if after[name] != before[name]} <= {"preset"}


@each_release
def test_a_cache_is_found_and_read(stored):
    recorded, video = read(stored / "video.json"), stored / "data/subject1/vid.mp4"
    video.parent.mkdir(parents=True)
    video.write_bytes(bytes(recorded["bytes"]))  # no video, so only the cache can give its face
    os.utime(video, (0, 0))
    assert vlphys.Source(video).identity() == recorded["identity"]

    class AsRecorded(vlphys.Source):
        def identity(self):
            return [str(Path(*recorded["made_in"], "data/subject1/vid.mp4")), *recorded["identity"][1:]]

    face = FaceCache(vlphys.pipeline("pos").estimator.crop, "cache").load(AsRecorded(video))
    assert vlphys.pipeline("pos").read(face, "cached").heart_rate_bpm == pytest.approx(50, abs=2)


@since_the_second
def test_a_study_keeps_the_names_in_its_records(stored, video):
    (stored / "data/subject1").mkdir(parents=True)
    (stored / "data/subject1/vid.mp4").symlink_to(video)
    assert cli("predict", "data/subject1/vid.mp4", "--output_dir", "study") == 0
    assert [path.name for path in stored.glob("study/*.json")] == ["vid.json"]
    assert read(stored / "study/vid.json")["heart_rate_bpm"] == pytest.approx(81, abs=1)


@since_the_second
def test_a_saved_processor_and_a_protocol_open(stored):
    processor = AutoProcessor.from_pretrained("processor").clip_processor
    assert processor == AutoModel.from_pretrained("models/vlphys").processor
    assert (
        read_protocol("protocol.toml").tables[0].rows[0].published == read_protocol("lstc").tables[0].rows[0].published
    )


@each_release
def test_the_public_names_keep_their_arguments(release):
    measure = vlphys.pipeline("pos")
    owners = {"Pipeline": type(measure), "PulseStream": type(measure.stream())}
    for name, arguments in SURFACES[release]["signatures"].items():
        owner, _, member = name.partition(".")
        found = owners.get(owner) or getattr(vlphys, owner)
        found = getattr(found, member) if member else found
        if arguments and not (inspect.isclass(found) and owner in owners):  # those two are made by functions
            assert missing(arguments, inspect.signature(found).parameters) == [], name


@each_release
def test_the_commands_and_the_methods_keep_their_flags(release):
    surface = SURFACES[release]
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, flags in surface["commands"].items():
        assert missing(flags, commands.choices[name]._option_string_actions) == [], name
    assert missing(surface["run flags"], [field.name for field in fields(RunArguments)]) == []
    for name, flags in surface["settings"].items():
        assert missing(flags, [field.name for field in fields(METHODS[name].settings_class)]) == [], name


@pytest.mark.parametrize("method", SURFACES[RELEASES[0]]["defaults"])
def test_a_setting_that_a_checkpoint_lacks_has_the_first_releases_value(method):
    first, now = SURFACES[RELEASES[0]]["defaults"][method], asdict(METHODS[method].settings_class.as_stored({}))
    renamed = {"preset": "face"} if method == "vlphys" else {}  # that set-up was the default, and has a name now
    assert {name: now[name] for name in first} == first | renamed


def test_the_results_keep_their_fields(run, dataset, video, tmp_path, capsys):
    tables = {f"--{kind}": tmp_path / f"{kind}.csv" for kind in ("table", "windows", "beats")}
    outputs = [word for pair in tables.items() for word in pair]
    assert cli("predict", video, "--json", "--waveform", tmp_path / "pulse.csv", *outputs) == 0
    assert cli("vitals", tmp_path / "pulse.csv", "--json") == 0
    found = dict(zip(("predict", "vitals"), printed_json(capsys), strict=True))
    found |= {"evaluate": vlphys.evaluate("pos", dataset), "metrics": json.loads((run / "metrics.json").read_text())}
    found |= {flag: next(csv.reader(path.read_text("utf-8-sig").splitlines())) for flag, path in tables.items()}
    for surface in SURFACES.values():
        for kind, names in surface["fields"].items():
            assert missing(names, found[kind]) == [], kind


def test_the_page_keeps_its_routes():
    from vlphys.cli.page.app import Page

    assert {route.path for route in Page(vlphys.pipeline("pos"), 1).app.routes} >= ROUTES
