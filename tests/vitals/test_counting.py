"""A rate is the beats over the time, however the heart swings, and whatever is amiss with the sensor."""

import numpy as np
import pytest
from helpers import breathing_pulse, cli, printed_json, swinging_pulse
from hypothesis import given, settings
from hypothesis import strategies as st

import vlphys
from vlphys.data.synthetic.videos import render_frames
from vlphys.signal.counting import count_beats
from vlphys.vitals.hrv import Intervals
from vlphys.vitals.measure import vitals_of_signal
from vlphys.vitals.waveform import Windowing


def sdnn_ms(beats_s):
    return 1000 * np.diff(beats_s).std(ddof=1)


@settings(max_examples=60)
@given(st.floats(58, 110), st.floats(5, 15), st.floats(4, 20), st.floats(0, 0.5), st.sampled_from([30, 125]))
def test_a_swinging_signal_gives_its_mean_rate_and_its_variability(bpm, swing, breaths, second_wave, rate_hz):
    time_s = np.arange(60 * rate_hz) / rate_hz
    ppg, rates_bpm, beats_s = swinging_pulse(time_s, bpm + swing * np.sin(breaths * np.pi / 30 * time_s), second_wave)
    found = vitals_of_signal(time_s, ppg)
    assert found.heart_rate_bpm == pytest.approx(rates_bpm.mean(), abs=1)
    assert found.rhythm == "regular"
    assert found.sdnn_ms == pytest.approx(sdnn_ms(beats_s), rel=0.05)


@pytest.mark.parametrize(("swing", "breaths"), [(5, 6), (5, 15), (10, 6), (15, 4), (15, 12), (10, 20)])
def test_a_swinging_video_gives_its_mean_rate_and_its_variability(swing, breaths):
    time_s = np.arange(45 * 15) / 15
    ppg, rates_bpm, beats_s = swinging_pulse(time_s, 70 + swing * np.sin(breaths * np.pi / 30 * time_s))
    frames = np.array(list(render_frames(np.random.default_rng(0), time_s, ppg, (128, 128))))
    found = vlphys.pipeline()(frames, fps=15, colour_order="rgb")
    assert found.heart_rate_bpm == pytest.approx(rates_bpm.mean(), abs=1)
    assert found.rhythm == "regular"
    assert found.sdnn_ms == pytest.approx(sdnn_ms(beats_s), rel=0.2)


def test_paced_breathing_is_read_in_every_window():
    time_s = np.arange(60 * 50) / 50
    found = vitals_of_signal(time_s, swinging_pulse(time_s, 70 + 10 * np.sin(0.2 * np.pi * time_s))[0])
    assert found.window_rates_bpm == pytest.approx(70, abs=0.5)
    assert found.breathing_rate_per_min == pytest.approx(6, abs=0.5)


def test_a_long_count_is_seamless():
    time_s = np.arange(400 * 30) / 30
    ppg, rates_bpm, _ = swinging_pulse(time_s, 75 + 8 * np.sin(0.9 * time_s) + time_s / 40)
    ahead = count_beats(ppg).turns - np.cumsum(rates_bpm) / 1800
    assert np.ptp(ahead[60:-60]) < 0.1


def test_short_windows_follow_a_brief_rise():
    time_s = np.arange(40 * 50) / 50
    ppg = swinging_pulse(time_s, np.where((time_s >= 15) & (time_s < 23), 95, 70))[0]
    usual, fine = (vitals_of_signal(time_s, ppg, windowing=Windowing(*pair)) for pair in ((20, 5), (4, 1)))
    expected = 70 + 25 * (np.minimum(fine.window_times_s + 2, 23) - np.maximum(fine.window_times_s - 2, 15)).clip(0) / 4
    assert fine.window_times_s.tolist() == list(range(2, 38))
    assert fine.window_rates_bpm == pytest.approx(expected, abs=3)
    assert fine.heart_rate_bpm == usual.heart_rate_bpm == pytest.approx(75, abs=0.5)


@pytest.mark.parametrize("burst_s", [3, 9, 15])
@pytest.mark.parametrize(("height", "delay_s"), [(0.8, 0.35), (0.9, 0.45), (0.9, 0.545)])
def test_a_strong_second_wave_and_a_burst_of_noise_give_the_rate_or_a_warning(height, delay_s, burst_s):
    time_s = np.arange(20 * 100) / 100
    since_s = time_s[:, None] - np.arange(-1, 20) * 60 / 55
    ppg = (np.exp(-((since_s / 0.1) ** 2)) + height * np.exp(-(((since_s - delay_s) / 0.1) ** 2))).sum(axis=1)
    ppg += np.random.default_rng(0).normal(0, 2, len(ppg)) * (np.abs(time_s - burst_s - 1) < 1)
    found = vitals_of_signal(time_s, ppg, min_confidence=0)
    assert found.heart_rate_bpm == pytest.approx(55, abs=1) or "half or twice" in "".join(found.warnings)


def test_a_spike_is_left_out_with_a_warning():
    time_s, ppg, beats_s = breathing_pulse(120, 125, bpm=94, fast_ms=18)
    found = vitals_of_signal(time_s, ppg + 50 * (np.abs(time_s - 56.04) < 0.04))
    assert found.sdnn_ms == pytest.approx(sdnn_ms(beats_s), rel=0.08)
    assert "1 spike left out, first at 56.0 s" in found.warnings


def test_early_beats_among_calm_ones_are_no_variability():
    steps_s = np.tile([0.8, 0.82, 0.8, 0.82, 0.8, 0.82, 0.8, 0.55, 1.07, 0.82], 6)
    assert Intervals.between(np.cumsum(steps_s)).sdnn_ms() == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize(("seconds", "is_warned"), [(60, True), (120, False)])
def test_lf_from_under_two_minutes_is_called_rough(seconds, is_warned):
    found = vitals_of_signal(*breathing_pulse(seconds, 50, slow_ms=30)[:2])
    assert found.lf_hf_ratio > 0
    assert ("about two minutes" in "".join(found.describe(""))) == is_warned


@pytest.mark.parametrize(("packet", "within_s"), [(40, 0), (40, 2e-5), (90, 2e-5), (5, 1e-3)])
@pytest.mark.parametrize("heading", ["time_s", "timestamp"])
def test_samples_that_are_stamped_in_packets_are_spread_evenly(tmp_path, capsys, packet, within_s, heading):
    time_s, ppg, beats_s = breathing_pulse(60, 125, bpm=98)
    number, place = np.divmod(np.arange(len(ppg)), packet)
    late_s = np.random.default_rng(0).uniform(0, 0.02, number[-1] + 1)
    stamps_s = (number + 1) * packet / 125 + late_s[number] + within_s * place
    kept = np.abs(time_s[number * packet] - 45) > 1  # the radio loses two seconds
    np.savetxt(tmp_path / "s.csv", np.c_[stamps_s, ppg][kept], delimiter=",", header=f"{heading},ppg", comments="")
    assert cli("vitals", tmp_path / "s.csv", "--json") == 0
    (found,) = printed_json(capsys)
    assert found["heart_rate_bpm"] == pytest.approx(98, abs=0.4)
    assert found["sdnn_ms"] == pytest.approx(sdnn_ms(beats_s), rel=0.1)
    assert "spread evenly" in found["warnings"][0]
