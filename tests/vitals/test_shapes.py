"""Pulses of odd shapes, dead sensors, and what must not be found in noise."""

import numpy as np
import pytest
from helpers import breathing_pulse, sine
from hypothesis import given, settings
from hypothesis import strategies as st

from vlphys.data.synthetic.traces import wander
from vlphys.signal.counting import count_beats, follow_rate
from vlphys.signal.filters import band_pass
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.vitals.measure import vitals_of_signal
from vlphys.vitals.variability import beats_by_phase, intervals_of

TIME = np.arange(20 * 100) / 100


def two_waves(bpm, height=0.6, place=0.65, width=0.1):
    phase = TIME * bpm / 60 % 1
    return np.exp(-(((phase - 0.25) / 0.09) ** 2)) + height * np.exp(-(((phase - place) / width) ** 2))


def test_a_strong_second_wave_does_not_double_the_rate():
    assert vitals_of_signal(TIME, two_waves(55)).heart_rate_bpm == pytest.approx(55, abs=0.2)


@settings(max_examples=60)
@given(st.floats(42, 180), st.floats(0, 0.7), st.floats(0.45, 0.75), st.floats(0.07, 0.15))
def test_any_pulse_shape_gives_its_period(bpm, height, place, width):
    noisy = two_waves(bpm, height, place, width) + np.random.default_rng(0).normal(0, 0.03, len(TIME))
    assert vitals_of_signal(TIME, noisy).heart_rate_bpm == pytest.approx(bpm, abs=0.5)


@pytest.mark.parametrize("fault", ["held", "zero", "clipped"])
def test_a_dead_stretch_is_a_gap_with_a_warning(fault):
    time, ppg, _ = breathing_pulse(150, 125, slow_ms=25)
    ppg += np.random.default_rng(0).normal(0, 0.005, len(ppg))
    whole, dead = vitals_of_signal(time, ppg), (time > 40) & (time < 60)
    found = vitals_of_signal(time, np.where(dead, {"held": ppg[dead][0], "zero": 0, "clipped": 2}[fault], ppg))
    assert (found.sdnn_ms, found.lf_hf_ratio) == pytest.approx((whole.sdnn_ms, whole.lf_hf_ratio), rel=0.25)
    assert np.nanmax(np.abs(found.window_rates_bpm - 70)) < 3
    assert "flat or clipped" in found.warnings[-1]


@pytest.mark.parametrize("seconds", [35, 60, 120])
def test_a_noisy_pulse_without_breathing_gets_none(seconds):
    time, ppg, _ = breathing_pulse(seconds, 50, fast_ms=0)
    noises = np.random.default_rng(seconds).normal(0, 0.1, (15, len(ppg)))
    found = [vitals_of_signal(time, ppg + noise) for noise in noises]
    assert {(round(v.heart_rate_bpm), v.breathing_rate_per_min) for v in found} == {(70, None)}


def test_timing_noise_is_taken_out_of_the_variability():
    rng, time = np.random.default_rng(0), np.arange(120 * 30) / 30
    cycles = 1.3 * time + 0.08 * wander(rng, time, 7)
    true_ms = 1000 * np.diff(np.interp(np.arange(2, 154), cycles, time)).std()
    noisy = np.cos(2 * np.pi * cycles) + rng.normal(0, 0.8, len(time))
    beats = beats_by_phase(time, noisy, count_beats(noisy).turns)
    low, sdnn_ms, high = intervals_of(beats).sdnn_range_ms()
    assert low < true_ms < high
    assert abs(sdnn_ms - true_ms) < 0.5 * (1000 * np.diff(beats.measured_s).std() - true_ms)


def test_the_rate_does_not_jump_on_a_burst_of_another_rhythm():
    time = np.arange(60 * 30) / 30
    ppg = np.sin(2 * np.pi * 1.2 * time) + 2.2 * (abs(time - 30) < 3) * np.sin(2 * np.pi * 2.0 * time)
    assert peak_rate_bpm(ppg[600:1200]) == pytest.approx(120, abs=1)
    assert peak_rate_bpm(follow_rate(ppg)[600:1200]) == pytest.approx(72, abs=1)


@given(st.floats(42, 85))
def test_following_the_rate_keeps_a_slow_pulse_above_its_harmonic(bpm):
    pulse, harmonic = sine(np.array([bpm, 2 * bpm]) / 60, 900)
    followed = band_pass(follow_rate(pulse + 0.65 * harmonic), (0.7, 3))
    assert peak_rate_bpm(followed) == pytest.approx(bpm, abs=0.5)
