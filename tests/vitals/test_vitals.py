import json

import numpy as np
import pytest
from helpers import breathing_pulse, cli, error_line, sine
from hypothesis import given, settings
from hypothesis import strategies as st

from vlphys.video.views.scene import Scene
from vlphys.vitals.hrv import Intervals
from vlphys.vitals.measure import vitals_of_signal
from vlphys.vitals.result import MIN_SECONDS
from vlphys.vitals.variability import Beats, variability
from vlphys.vitals.waveform import Waveform
from vlphys.vitals.windows import read_windows


@given(st.floats(31, 239), st.sampled_from([15, 30, 125]))
def test_any_rate_from_30_to_240_is_resolved_to_a_tenth(bpm, rate_hz):
    time = 1000 + np.arange(20 * rate_hz) / rate_hz
    assert vitals_of_signal(time, np.sin(2 * np.pi * bpm / 60 * time)).heart_rate_bpm == pytest.approx(bpm, abs=0.11)


@settings(max_examples=8)
@given(st.floats(55, 130), st.floats(10, 22))
def test_beats_between_frames_variability_and_breathing(bpm, breaths_per_min):
    time, ppg, beats = breathing_pulse(70, bpm=bpm, breaths_per_min=breaths_per_min, fast_ms=25)
    vitals, intervals_ms = vitals_of_signal(time, ppg), 1000 * np.diff(beats)
    assert np.abs(vitals.beat_times_s[2:-2, None] - beats).min(1).max() < 0.008  # a frame is 0.033
    assert vitals.sdnn_ms == pytest.approx(intervals_ms.std(ddof=1), rel=0.2)
    assert vitals.rmssd_ms == pytest.approx(np.sqrt(np.mean(np.diff(intervals_ms) ** 2)), rel=0.25)
    assert vitals.breathing_rate_per_min == pytest.approx(breaths_per_min, abs=0.5)
    assert vitals.withheld == {}


def test_lf_and_hf_are_the_shares_of_the_two_swings():
    vitals = vitals_of_signal(*breathing_pulse(180, 125, bpm=90, slow_ms=40, fast_ms=20)[:2])
    assert (vitals.lf_nu, vitals.hf_nu) == pytest.approx((0.8, 0.2), abs=0.03)
    assert vitals.lf_hf_ratio == pytest.approx(4, rel=0.2)


def test_mistimed_beats_are_not_reported_as_variability():
    time, beats = np.arange(1800) / 30, 0.7 * np.arange(90) + np.random.default_rng(0).normal(0, 0.035, 90)
    vitals = vitals_of_signal(time, np.cos(2 * np.pi * np.interp(time, beats, np.arange(90))))
    assert vitals.heart_rate_bpm == pytest.approx(85.7, abs=0.5)
    assert "mistimed" in vitals.withheld["rmssd_ms"]


def test_a_missed_beat_does_not_count_as_variability():
    intervals = Intervals.between(np.cumsum([0, *[0.8, 0.82] * 10, 1.62, *[0.8, 0.82] * 10]))
    assert intervals.rmssd_ms() == pytest.approx(20)
    assert intervals.sdnn_ms() == pytest.approx(10.13, abs=0.01)


@pytest.mark.parametrize(("seconds", "given"), [(12, []), (40, ["sdnn_ms", "rmssd_ms", "breathing_rate_per_min"])])
def test_a_short_clip_withholds_only_what_it_cannot_give(seconds, given):
    vitals = vitals_of_signal(*breathing_pulse(seconds)[:2])
    assert vitals.heart_rate_bpm == pytest.approx(70, abs=1)
    for name in MIN_SECONDS:
        assert (getattr(vitals, name) is not None) == (name in given) == ("needs" not in vitals.withheld.get(name, ""))


def test_noise_withholds_variability_first_and_then_the_rate():
    time, ppg, _ = breathing_pulse(60)
    noise = np.random.default_rng(0).standard_normal(len(time))
    noisy = vitals_of_signal(time, ppg + 0.9 * noise)
    assert noisy.heart_rate_bpm == pytest.approx(70, abs=1)
    assert noisy.rmssd_ms is None
    assert noisy.withheld["rmssd_ms"]
    for signal, reason in (
        (noise, "no clear pulse"),
        (0 * noise + 3, "flat"),
        (np.where(time < 3, ppg, np.nan), "shorter"),
    ):
        vitals = vitals_of_signal(time, signal)
        assert vitals.heart_rate_bpm is None
        assert reason in vitals.reason
        assert set(MIN_SECONDS) < set(vitals.withheld)


@pytest.mark.parametrize(
    ("pulse_hz", "other_hz", "size", "right", "doubtful"),
    [
        (1.2, 2.4, 0.4, True, False),
        (1.2, 2.4, 1.3, True, False),
        (1.95, 0.95, 0.8, True, True),
        (1.95, 0.95, 1.4, False, True),
    ],
)
def test_a_harmonic_or_sway_gives_the_fundamental_or_a_flag(pulse_hz, other_hz, size, right, doubtful):
    vitals = vitals_of_signal(np.arange(600) / 30, sine(pulse_hz, 600) + size * sine(other_hz, 600))
    assert (vitals.heart_rate_bpm == pytest.approx(60 * pulse_hz, abs=0.2)) == right
    assert any("doubtful" in warning for warning in vitals.warnings) == doubtful


def test_the_command_takes_a_band_a_column_and_an_ecg(tmp_path, capsys):
    time, ppg, beats = breathing_pulse(40, 125)
    ecg = np.exp(-(((time[:, None] - beats) / 0.015) ** 2)).sum(1)
    fast = np.sin(2 * np.pi * 3.5 * time)
    np.savetxt(
        tmp_path / "s.csv", np.c_[time, ppg, ecg, fast], delimiter=",", header="time_s,ppg,ecg,infant", comments=""
    )
    for flags, bpm in (([], 70), (["--column", "ecg"], 70), (["--column", "Infant", "--band", 100, 240], 210)):
        assert cli("vitals", tmp_path / "s.csv", "--json", *flags) == 0
        assert json.loads(capsys.readouterr().out)["heart_rate_bpm"] == pytest.approx(bpm, abs=0.5)
    assert cli("vitals", tmp_path / "gone.csv", tmp_path / "s.csv") == 1
    output = capsys.readouterr()
    assert "gone.csv" in output.err
    assert "breathing 15.0 a minute" in output.out
    assert "no LF/HF: needs 55 s" in output.out
    assert cli("vitals", tmp_path / "s.csv", "--band", 90, 60) == 1
    assert "--band" in error_line(capsys)


@pytest.mark.parametrize(
    ("colour", "pattern", "noise", "kept"),
    [
        ([0.4, 1, 0.7], [1, 1], 1.5, True),
        ([0.98, 1, 1.03], [1, 1], 0.1, False),  # a flicker of the light
        ([0.4, 1, 0.7], [1, -1], 0.1, False),  # a shake
    ],
)
def test_confidence_falls_if_the_skin_does_not_show_the_rhythm(colour, pattern, noise, kept):
    time, pulse = np.arange(600) / 30, sine(1.3, 600)
    ppg = pulse + 1.3 * noise * np.random.default_rng(0).standard_normal(600)
    changes = np.einsum("t,r,c->trc", pulse, np.tile(pattern, 12), colour) + np.random.default_rng(1).normal(
        0, 0.5, (600, 24, 3)
    )
    scene = Scene([190, 140, 120] * (1 - 0.002 * changes), np.zeros(600, bool))
    assert read_windows(Waveform(time, ppg, scene=scene), np.zeros(1)).answered()[0] == kept


@pytest.mark.parametrize(("noise_ms", "is_given"), [(1, True), (9, False)])
def test_the_ratio_of_the_bands_is_withheld_where_one_is_mostly_noise(noise_ms, is_given):
    beats_s = breathing_pulse(120, slow_ms=40, fast_ms=8)[2]
    errors_s, alike_s = np.random.default_rng(0).normal(0, noise_ms / 1000, (2, len(beats_s)))
    found = variability(Beats(beats_s, np.ones_like(beats_s), beats_s + errors_s, alike_s), with_spectrum=True)
    assert found["sdnn_ms"] == pytest.approx(29, abs=3)
    assert found["lf_hf_ratio"] == (
        pytest.approx(25, rel=0.3) if is_given else "too noisy: most of one band's power is timing noise"
    )
