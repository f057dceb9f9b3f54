import json

import numpy as np
import onnx
import pytest
from helpers import BUNDLED_EXPORT, BUNDLED_MODEL, build, cli, error_line, python
from tiny_backbones import FAMILIES

import vlphys
from vlphys.modeling.export import export_onnx


def assert_same_waveform(first, second, video):
    one, other = (vlphys.pipeline(model)(video).waveform.ppg for model in (first, second))
    assert np.abs(one - other).max() < 1e-3 * other.std()


def test_an_export_predicts_as_its_run_does(run, video, tmp_path):
    assert cli("export", run, tmp_path / "model.onnx") == 0
    assert_same_waveform(tmp_path / "model.onnx", run, video)
    assert vlphys.pipeline(tmp_path / "model.onnx").estimator.record["split"]["train"]
    assert b"site-packages" not in (tmp_path / "model.onnx").read_bytes()


@pytest.mark.parametrize(
    ("method", "flags"), [("lfa_rea", []), ("lstc", []), ("gideon_stent", ["--specialists", 2, "--stage", "pulse"])]
)
def test_every_baseline_with_a_waveform_is_exported(method, flags, video, tmp_path):
    network = build(*flags, method=method).network
    export_onnx(network, tmp_path / "model.onnx")
    assert_same_waveform(tmp_path / "model.onnx", network, video)


def test_a_backbone_with_a_position_bias_is_exported(tmp_path):
    FAMILIES["beit"](tmp_path)
    assert export_onnx(build("--backbone", tmp_path).network, tmp_path / "model.onnx") < 1e-3


def test_a_model_without_a_waveform_is_refused(tmp_path):
    with pytest.raises(vlphys.VlphysError, match="rate alone"):
        export_onnx(build("--stage", "finetune", method="slf_rpm").network, tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_the_bundled_export_is_that_of_the_bundled_checkpoint_and_needs_no_torch(video):
    assert_same_waveform(None, BUNDLED_MODEL, video)
    script = "import sys, vlphys; vlphys.pipeline()(sys.argv[1]); print({'torch', 'transformers'} & {*sys.modules})"
    assert python("-c", script, video).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("settings", "cause"), [(None, "not an ONNX"), ({}, "lacks the settings"), ({"format_version": 99}, "upgrade")]
)
def test_a_file_that_is_no_export_of_ours_is_named(settings, cause, video, tmp_path, capsys):
    model = onnx.load(BUNDLED_EXPORT)
    onnx.helper.set_model_props(model, {"vlphys": json.dumps(settings)})
    (tmp_path / "other.onnx").write_bytes(b"junk" if settings is None else model.SerializeToString())
    assert cli("predict", video, "--model", tmp_path / "other.onnx") == 1
    line = error_line(capsys)
    assert "other.onnx" in line
    assert cause in line
