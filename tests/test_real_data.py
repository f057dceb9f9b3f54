"""Opt-in. VLPHYS_REAL_DATA names a folder with ubfc/, bidmc/, exports/ and contrast_phys/."""

import runpy
from itertools import islice, permutations

import numpy as np
import pytest
from helpers import ROOT, cli, encode, printed_json, python

import vlphys
from vlphys.video.face.track import FaceTracker
from vlphys.video.io.sources import Source
from vlphys.vitals.measure import vitals_of_signal


def test_lfa_moves_real_pulses(real_data):
    printed = python(ROOT / "benchmarks/lfa_shift.py", "--data", real_data / "ubfc").stdout
    assert float(printed.split()[-4].rstrip("%")) >= 90


def test_the_bundled_model_reads_subjects_whom_it_has_never_seen_also_when_they_talk(real_data):
    scores = vlphys.evaluate("bundled", real_data / "ubfc", corruptions="talking")
    assert scores["mae_bpm"] <= 1.1
    assert scores["coverage"] > 0.85
    assert scores["seen_in_training"] == []
    assert scores["corruptions"]["talking"]["coverage"] > 0.5
    for control in (vlphys.evaluate(name, real_data / "ubfc")["waveform"] for name in ("pos", "green")):
        assert scores["waveform"]["beat_interval_mae_ms"] < 0.9 * control["beat_interval_mae_ms"]


def test_ica_picks_the_pulse_among_its_components(real_data):
    assert vlphys.evaluate("ica", real_data / "ubfc", split="all", band=(42, 180))["mae_bpm"] < 4.9


@pytest.mark.parametrize("change", ["x265", "grey"])
def test_a_pulse_that_has_lost_its_colour_is_still_believed(change, real_data, tmp_path):
    frames = [frame.rgb() for _, frame in islice(Source(real_data / "ubfc/subject5/vid.mp4").frames([]), 720)]
    codec = ("libx265", "yuv420p") if change == "x265" else ("libx264", "gray")
    video = encode(tmp_path / "a.mp4", frames, *codec, fps=29, crf="14", preset="ultrafast")
    assert vlphys.pipeline()(video).heart_rate_bpm == pytest.approx(98, abs=3)


@pytest.mark.parametrize("patient", range(1, 7))
def test_a_real_pulse_slowed_to_38_is_not_doubled_and_reads_alike_upside_down(patient, real_data):
    table = np.genfromtxt(real_data / f"bidmc/0{patient}_signals.csv", delimiter=",", names=True, max_rows=15000)
    upright, inverted = (vitals_of_signal(table["time_s"], sign * table["ppg"]) for sign in (1, -1))
    assert (upright.polarity, inverted.polarity, inverted.rmssd_ms) == ("upright", "inverted", upright.rmssd_ms)
    slowed = vitals_of_signal(table["time_s"] * upright.heart_rate_bpm / 38, table["ppg"])
    assert slowed.heart_rate_bpm == pytest.approx(38, abs=1)


def test_a_cut_never_joins_two_people_and_seldom_parts_one(real_data):
    def faces_in(first, second):
        tracker = FaceTracker()
        poses = [tracker.update(number / 30, frame) for number, frame in enumerate([*first, *second])]
        return 1 if any(poses[len(first) :]) else 2

    videos = [Source(path) for path in sorted((real_data / "ubfc").glob("*/vid.*"))]
    starts, ends = [], []
    for video in videos:
        pictures = (frame for _, frame in video.frames([]))
        starts.append(list(islice(pictures, 45)))
        ends.append(list(islice(pictures, 400, 415)))
    assert [(a, b) for a, b in permutations(range(len(videos)), 2) if faces_in(starts[a], ends[b]) == 1] == []
    assert np.mean([faces_in(start, end) == 1 for start, end in zip(starts, ends, strict=True)]) >= 0.9


def test_every_export_gives_94_bpm(real_data, capsys):
    for path in (real_data / "exports").iterdir():
        assert cli("vitals", path, "--json", *["--rate", 64] * path.name.startswith("one_column")) == 0
        (found,) = printed_json(capsys)
        assert found["heart_rate_bpm"] == pytest.approx(94, abs=1), path.name
        assert (found["polarity"] == "inverted") == (path.name == "polar.txt")


def test_a_held_value_in_a_real_pulse_is_a_gap(real_data):
    table = np.genfromtxt(real_data / "bidmc/06_signals.csv", delimiter=",", names=True, max_rows=120 * 125)
    time_s, ppg = table["time_s"], table["ppg"]
    whole = vitals_of_signal(time_s, ppg)
    held = vitals_of_signal(time_s, np.where((time_s >= 40) & (time_s < 60), ppg[40 * 125], ppg))
    assert held.sdnn_ms == pytest.approx(whole.sdnn_ms, rel=0.2)
    assert held.lf_hf_ratio < 2 * whole.lf_hf_ratio
    assert np.nanmax(np.abs(held.window_rates_bpm - whole.heart_rate_bpm)) < 5
    assert held.warnings


def test_the_published_contrast_phys_weights_load(real_data, tmp_path):
    assert (
        cli("convert", "contrast-phys", real_data / "contrast_phys/model_weights.safetensors", tmp_path / "model") == 0
    )
    assert vlphys.pipeline(tmp_path / "model").estimator.crop.size == 128


def test_vitals_agree_with_the_bedside_monitor(real_data):
    benchmark = runpy.run_path(str(ROOT / "benchmarks/vitals_bidmc.py"))
    stretches = [s for path in (real_data / "bidmc").glob("*_signals.csv") for s in benchmark["stretches_of"](path)]
    heart, breathing = (
        np.abs(benchmark["errors_of"](stretches, name)) for name in ("heart_rate_bpm", "breathing_rate_per_min")
    )
    assert np.mean(heart <= 3) >= 0.9
    assert np.isfinite(breathing).mean() >= 2 / 3
    assert np.nanmean(breathing) <= 2.5
