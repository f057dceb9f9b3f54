import json
import shutil
import wave

import numpy as np
import pytest
from helpers import BUNDLED_EXPORT, cli, error_line, python, synthetic_frames, synthetic_video, weights
from safetensors.torch import save_file
from transformers import AutoModel

import vlphys
from vlphys.data.synthetic.videos import write_video


def test_a_trained_model_reads_a_new_video(run, video, tmp_path, capsys):
    assert (
        cli("predict", video, "--model", run, "--json", "--waveform", tmp_path / "w.csv", "--plot", tmp_path / "p.png")
        == 0
    )
    (line,) = capsys.readouterr().out.splitlines()
    assert json.loads(line) == vlphys.pipeline(run)(video).to_dict()
    assert json.loads(line)["heart_rate_bpm"] == pytest.approx(81, abs=1.5)
    table = np.genfromtxt(tmp_path / "w.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time_s", "ppg")
    assert len(table) == 270
    assert np.corrcoef(table["ppg"], np.sin(2 * np.pi * 81 / 60 * table["time_s"]))[0, 1] > 0.5
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def silence(path):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(16000))


BAD_VIDEOS = {
    "no such file": lambda path: None,
    "empty": lambda path: path.touch(),
    "cannot be decoded": lambda path: path.write_text("not a video\n" * 100),
    "no video track": silence,
    "no face found": lambda path: write_video(path, [np.full((120, 160, 3), 128, np.uint8)] * 60, 30),
    "too short: the face is seen for 2.0 s at a stretch and 7.5 s": lambda path: synthetic_video(path, 70, 2),
}


@pytest.mark.parametrize("cause", BAD_VIDEOS)
def test_a_bad_video_gets_one_line_with_its_name_and_the_cause(cause, run, tmp_path, capsys):
    BAD_VIDEOS[cause](tmp_path / "bad.mp4")
    capsys.readouterr()
    assert cli("predict", tmp_path / "bad.mp4", "--model", run) == 1
    output = capsys.readouterr()
    (line,) = output.err.splitlines()
    assert "bad.mp4" in line
    assert cause in line
    assert not output.out


def test_the_rest_of_a_batch_still_gets_results(video, tmp_path, capsys):
    assert (
        cli("predict", tmp_path / "gone.mp4", video, "--model", "pos", "--json", "--waveform", tmp_path / "w.csv") == 1
    )
    failed, fine = map(json.loads, capsys.readouterr().out.splitlines())
    assert failed["heart_rate_bpm"] is None
    assert "no such file" in failed["reason"]
    assert fine["heart_rate_bpm"] == pytest.approx(81, abs=1)
    assert [path.name for path in tmp_path.iterdir()] == ["w-2.csv"]


def test_a_frozen_picture_gets_no_rate(run, tmp_path):
    write_video(tmp_path / "frozen.mp4", [next(synthetic_frames(60, np.arange(2.0)))] * 90, 10, crf=0)
    prediction = vlphys.pipeline(run)(tmp_path / "frozen.mp4")
    assert prediction.heart_rate_bpm is None
    assert "frozen" in prediction.reason


def test_prediction_needs_no_text_branch(run, video, tmp_path):
    shutil.copy(run / "config.json", tmp_path)
    save_file({k: v for k, v in weights(run).items() if k.startswith("network.")}, tmp_path / "model.safetensors")
    model = AutoModel.from_pretrained(tmp_path)
    assert not any("text" in name for name, _ in model.named_modules())
    assert (model.processor.clip_frames, model.processor.crop.view) == (224, "context")
    assert vlphys.pipeline(model)(video).to_dict() | {"model": str(run)} == vlphys.pipeline(run)(video).to_dict()


@pytest.mark.parametrize("fault", ["missing", "misshapen"])
def test_faulty_weights_are_named(fault, run, video, tmp_path, capsys):
    shutil.copy(run / "config.json", tmp_path)
    saved, key = weights(run), "network.pulse_head.to_samples.weight"
    bias = saved.pop(key)
    save_file(saved | ({key: bias[:3]} if fault == "misshapen" else {}), tmp_path / "model.safetensors")
    assert cli("predict", video, "--model", tmp_path) == 1
    assert f"{fault} weights: pulse_head.to_samples.weight" in error_line(capsys)


def test_a_newer_format_is_refused(run, tmp_path):
    shutil.copy(run / "model.safetensors", tmp_path)
    (tmp_path / "config.json").write_text(
        json.dumps(json.loads((run / "config.json").read_text()) | {"format_version": 99})
    )
    with pytest.raises(vlphys.VlphysError, match="upgrade vlphys"):
        vlphys.pipeline(tmp_path)


def test_imports_stay_light_and_auto_model_still_works(run):
    script = f"""
import sys, vlphys, vlphys.cli.main
assert "torch" not in sys.modules
import vlphys.measuring, vlphys.video.extraction, vlphys.signal.classical
assert "transformers" not in sys.modules
from transformers import AutoModel
print(type(AutoModel.from_pretrained({str(run)!r})).__name__)
"""
    assert python("-c", script).stdout.strip() == "VLPhysModel"


@pytest.mark.parametrize("model", ["bundled", BUNDLED_EXPORT])
def test_a_device_that_is_not_there_is_named(model, video, capsys):
    assert cli("predict", video, "--model", model, "--device", "cuda") == 1
    assert "--device cuda" in error_line(capsys)
