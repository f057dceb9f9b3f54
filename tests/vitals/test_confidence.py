"""The confidence, the interval, the cause, the band from 30 to 240 bpm, and uneven rhythms."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import breathing_pulse, cli, encode, error_line, printed_json, synthetic_frames
from hypothesis import given
from hypothesis import strategies as st

import vlphys
from vlphys.data.synthetic.portraits import _masked, synthetic_pulse
from vlphys.data.synthetic.traces import band_noise, log_uniform
from vlphys.data.synthetic.videos import breathing_frames, default_portrait, render_frames
from vlphys.evaluation.metrics import calibration_error, error_by_coverage
from vlphys.prediction.following import Follower
from vlphys.video.extraction import Face
from vlphys.video.geometry import Similarity
from vlphys.video.views.settings import BODY_VIEW
from vlphys.vitals.measure import vitals_of_signal
from vlphys.vitals.waveform import Waveform
from vlphys.vitals.windows import read_windows

FPS = 15


def pulse_at(time, beats, second_wave=0.3, delay_s=0.28, width_s=0.1):
    since = time[:, None] - beats
    pulse = (np.exp(-((since / width_s) ** 2)) + second_wave * np.exp(-(((since - delay_s) / width_s) ** 2))).sum(1)
    return (pulse - pulse.mean()) / pulse.std()


def filmed(pulse_of, seconds=20, fps=FPS, model=None, **options):
    time = np.arange(seconds * fps) / fps
    frames = render_frames(np.random.default_rng(0), time, pulse_of(time), (128, 128), **options)
    return vlphys.pipeline(model)(np.array(list(frames)), fps=fps, colour_order="rgb")


def sensed(pulse_of, seconds=60):
    time = np.arange(seconds * 100) / 100
    return vitals_of_signal(time, pulse_of(time) + np.random.default_rng(0).normal(0, 0.03, len(time)))


@pytest.mark.parametrize("read", [filmed, sensed])
@pytest.mark.parametrize("bpm", [32, 38])
def test_a_slow_heart_with_a_second_wave_is_not_doubled(read, bpm):
    found = read(lambda time: pulse_at(time, np.arange(-1, 60) * 60 / bpm, 0.55, 24 / bpm, 5.5 / bpm))
    assert found.heart_rate_bpm == pytest.approx(bpm, abs=1)
    assert found.rhythm == "regular"


@pytest.mark.parametrize("bpm", [185, 200, 220])
def test_a_fast_heart_needs_no_band(bpm):
    found = filmed(lambda time: np.sqrt(2) * np.sin(2 * np.pi * bpm / 60 * time), seconds=10, fps=30)
    assert found.heart_rate_bpm == pytest.approx(bpm, abs=1)


@pytest.mark.parametrize("read", [filmed, sensed])
def test_short_and_long_intervals_in_turn_are_named_and_counted(read):
    found = read(lambda time: pulse_at(time, np.cumsum(np.tile([0.65, 1.35], 50) * 0.75) - 1))
    assert found.heart_rate_bpm == pytest.approx(80, abs=1.5) or (read is filmed and found.heart_rate_bpm is None)
    assert found.rhythm == "irregular"
    assert "irregular" in "".join(found.describe(""))
    assert found.sdnn_ms is None


@given(st.integers(0, 1000))
def test_random_intervals_give_the_count_of_beats(seed):
    beats = np.cumsum(0.75 * (1 + 0.22 * np.random.default_rng(seed).standard_normal(130)).clip(0.55)) - 1
    found = sensed(lambda time: pulse_at(time, beats))
    assert found.heart_rate_bpm == pytest.approx(((beats > 0) & (beats < 60)).sum(), abs=4)
    assert found.rhythm == "irregular"


def test_early_beats_are_not_taken_for_breathing():
    beats = 0.75 * (np.arange(-1, 60) - 0.3 * (np.arange(-1, 60) % 10 == 0))
    found = filmed(lambda time: pulse_at(time, beats), seconds=40)
    assert found.heart_rate_bpm == pytest.approx(80, abs=1.5)
    assert found.breathing_rate_per_min is None


def test_a_second_wave_half_a_cycle_later_gives_the_rate_and_a_warning():
    found = sensed(lambda time: pulse_at(time, np.arange(-1, 60) * 60 / 55, 0.8, 30 / 55))
    assert found.heart_rate_bpm == pytest.approx(55, abs=0.3)
    assert "two waves" in found.warnings[0]


def test_a_signal_that_is_upside_down_is_turned_over_and_that_is_said():
    time, _, beats = breathing_pulse(90, 100)
    upright, inverted = (vitals_of_signal(time, sign * pulse_at(time, beats)) for sign in (1, -1))
    assert (upright.polarity, inverted.polarity) == ("upright", "inverted")
    assert inverted.rmssd_ms == upright.rmssd_ms > 0
    assert "upside down" in "".join(inverted.describe(""))


def test_confidences_and_intervals_are_true_of_fresh_signals():
    rows = []
    for rng in map(np.random.default_rng, range(300)):
        time, pulse = synthetic_pulse(rng, 20)
        noisy = pulse * (rng.random() < 0.8) + log_uniform(rng, 0.05, 4) * band_noise(
            rng, pulse.shape, rng.uniform(0, 4)
        )
        found, true = (read_windows(Waveform(time, values), np.zeros(1)) for values in (noisy, pulse))
        (low, high), true_bpm = found.intervals[0], true.bpm[0]
        rows.append([found.confidence[0], abs(found.bpm[0] - true_bpm), low <= true_bpm <= high])
    confidence, errors, held = np.array(rows).T
    assert calibration_error(confidence, errors <= 5) < 0.07
    assert 0.85 < held[confidence >= 0.7].mean() < 0.96
    assert error_by_coverage(confidence, errors)[1][100] < 0.1 * errors.mean()


def test_one_threshold_decides_and_the_message_agrees_with_it(tmp_path, capsys):
    time, ppg, _ = breathing_pulse(20)
    noisy = ppg + 1.6 * np.random.default_rng(0).standard_normal(len(ppg))
    np.savetxt(tmp_path / "s.csv", np.c_[time, noisy], delimiter=",", header="time_s,ppg", comments="")
    confidence = vitals_of_signal(time, noisy).confidence
    for threshold in (confidence, round(confidence + 0.001, 3)):
        assert cli("vitals", tmp_path / "s.csv", "--json", "--min_confidence", threshold) == 0
    given, withheld = printed_json(capsys)
    assert given["heart_rate_bpm"]
    assert withheld["heart_rate_bpm"] is None
    assert withheld["confidence"] == confidence
    stated, asked = map(float, re.findall(r"[0-9.]*[0-9]", withheld["reason"]))
    assert stated < asked
    assert cli("vitals", tmp_path / "s.csv", "--min_confidence", 70) == 1
    assert "0 to 1" in error_line(capsys)


def test_grey_video_is_read_by_the_bundled_model_and_named_for_pos():
    frames = np.array(list(synthetic_frames(75, np.arange(300) / FPS, frame_size=(160, 128))))
    grey = np.repeat(frames[..., 1:2], 3, axis=-1)
    bundled, pos = (
        vlphys.pipeline(model, min_confidence=0.3)(grey, fps=FPS, colour_order="rgb") for model in (None, "pos")
    )
    assert bundled.heart_rate_bpm == pytest.approx(75, abs=1)
    assert (pos.heart_rate_bpm, pos.cause) == (None, "grey")


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("covered", {"portrait": _masked(np.random.default_rng(0), default_portrait())}),
        ("dark", {"lamp": np.full((150, 3), 0.2)}),
        ("motion", {"shake": np.outer(np.sin(np.arange(150) * 0.6), [2, 1])}),
        ("light", {"lamp": np.outer(1 + 0.01 * np.sin(np.arange(150) * 0.6), np.ones(3))}),
    ],
)
def test_a_withheld_rate_names_its_cause(cause, options):
    found = filmed(np.zeros_like, seconds=10, **options)
    assert (found.heart_rate_bpm, found.cause) == (None, cause)
    assert found.confidence < 0.7


def test_a_still_picture_and_quick_cuts_are_named(tmp_path, capsys):
    cv2.imwrite(str(tmp_path / "face.jpg"), default_portrait()[..., ::-1])
    assert cli("predict", tmp_path / "face.jpg") == 1
    assert "still picture" in error_line(capsys)
    frames = np.array(list(synthetic_frames(75, np.arange(300) / FPS, frame_size=(160, 128))))
    frames[np.arange(300) // 75 % 2 == 1] = 90
    assert cli("predict", encode(tmp_path / "cuts.mp4", frames, "libx264")) == 1
    assert "cuts away" in error_line(capsys)


def test_two_faces_side_by_side_give_two_results_and_no_advice(tmp_path, capsys):
    left, right = (
        np.array(list(synthetic_frames(bpm, np.arange(150) / FPS, frame_size=(128, 128)))) for bpm in (66, 99)
    )
    video = encode(tmp_path / "two.mp4", np.concatenate([left, right[:, :, ::-1]], axis=2), "libx264", crf="8")
    assert cli("predict", video, "--face", "all", "--json", "--workers", 1) == 0
    results = printed_json(capsys)
    assert sorted(r["heart_rate_bpm"] for r in results) == pytest.approx([66, 99], abs=1.5)
    assert [r["warnings"] for r in results] == [[], []]


def test_a_face_that_is_followed_twice_gives_one_result(monkeypatch):
    def follow(self, job, number):
        poses = dict.fromkeys(range(10), Similarity(40, [100, 300, 104][number - 1]))
        return Face([], np.arange(10.0), number=number, faces_seen=3, poses=poses)

    monkeypatch.setattr(Follower, "follow", follow)
    assert [(face.number, face.faces_seen) for face in Follower(BODY_VIEW, "all")(None)] == [(1, 2), (2, 2)]


@pytest.mark.parametrize("bpm", [61, 120])
def test_a_steady_waveform_that_the_skin_does_not_share_is_no_pulse(bpm):
    frames = np.array(list(synthetic_frames(85, np.arange(30 * FPS) / FPS, frame_size=(128, 128))))
    own = vlphys.pipeline()(frames, fps=FPS, colour_order="rgb").waveform
    pattern = np.sin(2 * np.pi * bpm / 60 * own.time_s)
    starts_s = np.array([0.0, 5])
    assert read_windows(own, starts_s).answered().all()
    assert not read_windows(replace(own, ppg=pattern, unfiltered=pattern), starts_s).answered().any()


@pytest.mark.parametrize("sways_per_min", [12, 19])
def test_the_low_noise_of_an_uncompressed_photograph_earns_no_confidence(sways_per_min):
    times_s = np.arange(30 * FPS) / FPS
    camera = np.outer(np.sin(2 * np.pi * sways_per_min / 60 * times_s), [1.5, 3, 0.01])
    frames = np.array(list(breathing_frames(np.random.default_rng(0), 0 * times_s, 0 * times_s, camera)))
    assert vlphys.pipeline()(frames, fps=FPS, colour_order="rgb").confidence < 0.3
