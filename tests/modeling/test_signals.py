import numpy as np
import pytest
import torch
from helpers import sine
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from vlphys.data.synthetic.traces import simulate_noisy_crops
from vlphys.modeling import augmentation, signals
from vlphys.prediction.estimators import in_phase
from vlphys.signal import filters
from vlphys.signal.classical import CLASSICAL
from vlphys.signal.filters import hann, overlap_add
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.video.geometry import Similarity
from vlphys.video.segments import split_segments
from vlphys.vitals.waveform import RateSeries, Waveform, window_starts
from vlphys.vitals.windows import read_windows

rates = st.floats(45, 178)
phases = st.floats(0, 6.28)
seeds = st.integers(0, 2**31)


@given(rates, phases)
def test_rate_is_resolved_to_a_tenth_of_a_beat(bpm, phase):
    assert peak_rate_bpm(sine(bpm / 60, 600, phase)) == pytest.approx(bpm, abs=0.1)


@given(rates, st.sampled_from([10, 15, 24, 25, 29.97, 60, 120]), seeds)
def test_any_frame_rate_with_jitter_and_drops_keeps_the_rate(bpm, fps, seed):
    rng = np.random.default_rng(seed)
    times = (np.arange(round(20 * fps)) + rng.uniform(0, 0.4, round(20 * fps))) / fps
    times = times[rng.random(len(times)) > 0.05]
    crops = np.sin(2 * np.pi * bpm / 60 * times).astype(np.float32)[:, None, None, None] * np.ones((1, 1, 3), "f")
    (segment,) = split_segments(times, crops)
    assert peak_rate_bpm(segment.crops[:, 0, 0, 0]) == pytest.approx(bpm, abs=0.3)


@given(st.floats(0.4, 1.5), st.sampled_from([30, 250]), seeds)
def test_filters_are_scipys_butterworth_run_both_ways(low_hz, rate_hz, seed):
    values = np.random.default_rng(seed).standard_normal((40 * rate_hz + seed % 7, 2))
    inner = slice(15 * rate_hz, -15 * rate_hz)
    for ours, kind, edges in ((filters.high_pass, "highpass", low_hz), (filters.band_pass, "bandpass", (low_hz, 3))):
        expected = signal.sosfiltfilt(signal.butter(2, edges, kind, fs=rate_hz, output="sos"), values, axis=0)
        np.testing.assert_allclose(ours(values, edges, rate_hz)[inner], expected[inner], atol=1e-6)


def test_a_gap_splits_the_face_and_keeps_the_clock():
    times = np.concatenate([np.arange(300), np.arange(360, 600)]) / 30
    first, second = split_segments(times, times.astype(np.float32)[:, None, None, None])
    assert (first.start, len(first), second.start, len(second)) == (0, 300, 360, 240)
    np.testing.assert_allclose(second.crops.ravel(), second.time_s, atol=1e-5)


def test_windows_follow_a_changing_rate_and_leave_out_a_gap():
    time = np.arange(2400) / 30
    ppg, seen = np.sin(2 * np.pi * np.where(time < 40, 1.0, 2.0) * time), (time < 25) | (time > 55)
    found = read_windows(Waveform(time[seen], ppg[seen]), np.array([0.0, 30.0, 60.0])).bpm
    np.testing.assert_allclose(found, [60, np.nan, 120], atol=0.2)


def test_window_starts_and_rate_series():
    assert window_starts(31).tolist() == [0, 5, 10]
    assert window_starts(9).tolist() == [0]
    series = RateSeries(np.array([3.0, 10.0, 22.0]), np.array([60.0, 70.0, 90.0]))
    np.testing.assert_array_equal(read_windows(series, np.array([0.0, 5.0, 30.0])).bpm, [65, 80, np.nan])


@pytest.mark.parametrize("name", CLASSICAL)
@given(bpm=rates)
def test_classical_methods_rise_with_blood_volume(name, bpm):
    pulse = sine(bpm / 60, 450)
    rgb = np.array([180, 130, 110]) * (1 - 0.003 * np.outer(pulse, [0.43, 1, 0.69]))
    assert np.corrcoef(CLASSICAL[name](rgb)[50:-50], pulse[50:-50])[0, 1] > 0.95


@pytest.mark.parametrize("name", ["pos", "chrom"])
def test_chrominance_methods_ignore_flicker_that_fools_green(name):
    rgb = 150 * (1 - 0.003 * np.outer(sine(1.2, 450), [0.43, 1, 0.69])) * (1 + 0.02 * sine(2.0, 450))[:, None]
    assert peak_rate_bpm(CLASSICAL[name](rgb)) == pytest.approx(72, abs=0.5)
    assert peak_rate_bpm(CLASSICAL["green"](rgb)) == pytest.approx(120, abs=0.5)


@given(st.floats(0.9, 1.4), st.sampled_from([0.25, 0.5, 0.75, 1.25, 1.5, 1.75, 2.0]))
def test_resampling_multiplies_the_frequency(hertz, ratio):
    clip = torch.tensor(sine(hertz, 448)).float().view(1, -1, 1, 1, 1)
    moved = augmentation.resample(clip, augmentation.time_positions(torch.tensor([[ratio]]), 224)).flatten().numpy()
    np.testing.assert_allclose(moved, sine(ratio * hertz), atol=0.02)


def test_turns_are_the_rotations_and_mirrors():
    square = np.arange(25).reshape(5, 5)
    turned = augmentation.flip_or_rotate(torch.tensor(square).expand(6, 5, 5), torch.arange(6))
    np.testing.assert_array_equal(turned, [*(np.rot90(square, k) for k in range(4)), square[::-1], square[:, ::-1]])


@given(st.floats(0.8, 2.8), phases)
def test_the_soft_dominant_frequency_is_right_and_has_a_gradient(hertz, phase):
    signal = torch.tensor(sine(hertz, phase=phase), requires_grad=True)
    found = signals.dominant_hz(signal)
    found.backward()
    assert found.item() == pytest.approx(hertz, abs=0.02)
    assert signal.grad.abs().sum() > 0


def test_gain_control_levels_a_burst():
    normalised = signals.normalise_gain(torch.tensor(sine(2.0, 300) * np.repeat([1, 50, 1], 100)), 45).numpy()
    assert normalised[130:170].std() == pytest.approx(normalised[30:70].std(), rel=0.1)


@given(seeds)
def test_overlap_add_of_consistent_pieces_is_the_signal(seed):
    signal, starts = np.random.default_rng(seed).standard_normal(100), np.array([0, 7, 30, 60])
    np.testing.assert_allclose(overlap_add(np.stack([signal[s : s + 40] for s in starts]), starts, hann(40)), signal)


@given(rates, seeds)
def test_pieces_of_any_phase_keep_their_rate_once_they_are_aligned(bpm, seed):
    starts = np.arange(0, 400, 28)
    pieces = np.array(
        [sine(bpm / 60, 224, phase) for phase in np.random.default_rng(seed).uniform(0, 6.28, len(starts))]
    )
    assert peak_rate_bpm(overlap_add(in_phase(pieces, starts), starts, hann(224))) == pytest.approx(bpm, abs=0.7)


@given(st.floats(0.2, 5), phases, st.complex_numbers(max_magnitude=100))
def test_a_similarity_is_recovered_and_inverted(scale, angle, shift):
    points = np.array([0, 1, 1j, 2 + 3j])
    moved = scale * np.exp(1j * angle) * points + shift
    fitted = Similarity.fit(points, moved)
    np.testing.assert_allclose(fitted(points), moved, atol=1e-9)
    np.testing.assert_allclose((fitted.inverse() @ fitted)(points), points, atol=1e-9)


@given(seeds, st.sampled_from([3, 5, 10]))
def test_hard_simulation_is_seeded_and_darkens_with_its_pulse(seed, size):
    (crops, pulse), (again, _) = (simulate_noisy_crops(np.random.default_rng(seed), size, 30) for _ in range(2))
    assert crops.shape == (900, size, size, 3)
    assert np.array_equal(crops, again)
    assert np.isfinite(crops).all()
    assert 25 < peak_rate_bpm(pulse, (0.3, 5)) < 280
    assert np.corrcoef(CLASSICAL["green"](crops.mean((1, 2))), pulse)[0, 1] > 0
