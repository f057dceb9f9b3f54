"""Labels that are wrong, and splits that would leak."""

import shutil

import numpy as np
import pytest
from helpers import cli, encode, printed_json
from miniature_parts import made

import vlphys
from vlphys.data.readers import read_corpus
from vlphys.data.recording import Recording
from vlphys.data.synthetic.traces import wander
from vlphys.data.synthetic.videos import render_frames
from vlphys.evaluation.label_checks import dropped_frames
from vlphys.vitals.reference import Reference

FPS = 10
TIMES = np.arange(40 * FPS) / FPS


def uneven_pulse(time_s):
    return np.sqrt(2) * np.sin(2 * np.pi * (1.3 * time_s + 0.35 * wander(np.random.default_rng(1), time_s, 20)))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, held = tmp_path_factory.mktemp("study"), np.where((TIMES > 10) & (TIMES < 16), 10, TIMES)
    frames = list(render_frames(np.random.default_rng(0), TIMES, uneven_pulse(TIMES), (96, 96), pulse_depth=0.01))
    encode(root / "vid.mp4", frames, "libx264", fps=FPS, crf="12")
    labels = [(TIMES, 78), (TIMES - 1.5, 78), (1.02 * TIMES, 78), (TIMES, 108), (held, 78)]
    for number, (time_s, device_bpm) in enumerate(labels, start=1):
        made(root / f"data/subject{number}/vid.mp4").symlink_to(root / "vid.mp4")
        np.savetxt(
            root / f"data/subject{number}/ground_truth.txt", [uneven_pulse(time_s), 0 * TIMES + device_bpm, TIMES]
        )
    return root / "data"


def test_inspect_reports_lag_drift_a_wrong_device_and_a_dead_sensor(study, tmp_path, capsys):
    assert cli("inspect", study, "--json", "--plot", tmp_path / "faces.png", "--workers", 1) == 0
    (facts,) = printed_json(capsys)
    _, lagging, drifting, device, dead = facts["checks"].values()
    assert list(facts["warnings"]) == ["subject2", "subject3", "subject4", "subject5"]
    assert lagging["lag_s"] == pytest.approx(1.5, abs=0.07)
    assert drifting["drift_percent"] == pytest.approx(-2, abs=0.3)
    assert device["device_rate_error_bpm"] == pytest.approx(30, abs=8)
    assert dead["bad_reference_s"][0] == pytest.approx([10, 16], abs=2)
    assert dropped_frames(np.delete(TIMES, [50, 51, 200])) == 3


def test_scores_leave_out_a_bad_reference_on_request_and_count_it(study):
    plain, careful = (vlphys.evaluate("pos", study, split="all", skip_bad_reference=skip) for skip in (False, True))
    assert (plain["bad_reference_windows"], careful["bad_reference_windows"]) == (
        0,
        plain["windows"] - careful["windows"],
    )
    assert careful["bad_reference_windows"] in (3, 4)


def test_a_faceless_video_shows_beside_the_coverage_and_a_cut_off_one_follows_the_rule(study, tmp_path):
    data = shutil.copytree(study, tmp_path / "data", symlinks=True, ignore=shutil.ignore_patterns("subject[345]"))
    (data / "subject2/vid.mp4").unlink()
    encode(data / "subject2/vid.mp4", np.full((60, 64, 64, 3), 120, np.uint8), "libx264")
    scores = vlphys.evaluate("pos", data, split="all", skip_damaged=True, workers=1)
    assert list(scores["skipped"]) == ["subject2"]
    assert scores["recording_coverage"] == 0.5

    (data / "subject2/vid.mp4").unlink()
    frames = list(render_frames(np.random.default_rng(0), TIMES[:200], uneven_pulse(TIMES[:200]), (96, 96)))
    path = encode(data / "subject2/vid.avi", frames, "mjpeg", "yuvj420p", fps=FPS)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "cut off" in vlphys.evaluate("pos", data, split="all", skip_damaged=True)["skipped"]["subject2"]
    with pytest.raises(vlphys.VlphysError, match="cut off"):
        vlphys.evaluate("pos", data, split="all")


def test_both_parts_of_ubfc_give_the_second_parts_split(tmp_path):
    second = [1, 3, 4, 5, *range(8, 19), 20, *range(22, 28), *range(30, 50)]
    for name in [*(f"DATASET_2/subject{n}" for n in second), *(f"DATASET_1/{n}-gt" for n in (5, 6, 7, 8, 10, 11, 12))]:
        made(tmp_path / name / "vid.avi").touch()
    assert vlphys.load_dataset(tmp_path).num_rows == {"train": 30, "test": 12}


def test_a_plain_folder_says_that_it_guesses_who_is_who(tmp_path):
    for name in ("1_before.mp4", "1_after.mp4"):
        (tmp_path / name).touch()
    assert "guess" in read_corpus(tmp_path).notes[0]


def test_a_devices_fault_codes_and_poor_samples_are_gaps(tmp_path):
    rates = Reference.sampled(np.array([70, 70, 70, 255, 255, 255, 0, 70, 70, 70, 70]), 1, "rate")
    label = Recording("a", "a", None, lambda times: rates).read_reference(np.arange(11.0))
    np.testing.assert_array_equal(label.at(np.array([1.0, 4, 8])), [70, np.nan, 70])

    made(tmp_path / "p01_a/p01_a_rgb/0.bmp").touch()
    (tmp_path / "p01_a/p01_a_rgb/1.bmp").touch()
    rows = np.c_[np.sin(np.arange(300)), np.repeat([0.9, 0.3, 0.9], 100)]
    np.savetxt(tmp_path / "p01_a/p01_a_bvp.csv", rows, delimiter=",", header="BVP,SQ2", comments="")
    label = read_corpus(tmp_path).recordings[0].read_reference(np.arange(300) / 30)
    assert np.isfinite(label.at(np.array([1.0, 5, 8]))).tolist() == [True, False, True]
