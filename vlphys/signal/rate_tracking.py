"""The heart rate as a path through time, which one bad moment cannot throw off, and a filter that follows it."""

import numpy as np

from .filters import COMMON_BAND_HZ, GAIN_SAMPLES, SAMPLE_RATE_HZ, SEARCH_BAND_HZ, rate_prior, running_amplitude
from .overlap_add import hann, overlap_add

FRAME, HOP, FFT_SIZE = 256, 32, 1024  # samples: 8.5 s about every second, and bins of 1.8 bpm
DRIFT_HZ, JUMP_CHANCE = 0.025, 1e-7  # from one frame to the next
EVIDENCE_POWER, NOISE_FLOOR = 0.4, 0.6  # frames overlap, so each counts for less than its whole spectrum
NOISE_SLOPE = 0.25  # what is left of motion and light grows towards slow rates, by this power of the frequency
MIN_GAIN, PASSED_HZ = 0.1, 0.28
BACKGROUND_HZ, MIN_BACKGROUND = 0.7, 0.1
HERTZ = np.fft.rfftfreq(FFT_SIZE, 1 / SAMPLE_RATE_HZ)


def follow_rate(ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ) -> np.ndarray:
    """(samples,) of an unbroken waveform, with all but its likely rate and that rate's harmonics turned down."""
    taper = hann(FRAME)
    padded = np.pad(ppg, (FRAME // 2, FRAME // 2 + HOP))
    spectra = np.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, FRAME)[::HOP] * taper, FFT_SIZE)
    inside = (band_hz[0] <= HERTZ) & (band_hz[1] >= HERTZ)
    weights = HERTZ[inside] ** NOISE_SLOPE * rate_prior(HERTZ[inside])
    power = np.abs(spectra[:, inside]) ** 2 * weights
    likely = likely_rates(power / noise_floor(power, HERTZ[inside]), HERTZ[inside])
    nearness = [np.exp(-(((HERTZ - n * HERTZ[inside, None]) / (PASSED_HZ * n**0.5)) ** 4)) for n in (1, 2, 3)]
    gains = MIN_GAIN + (1 - MIN_GAIN) * likely @ np.max(nearness, axis=0)
    frames = np.fft.irfft(gains * spectra, FFT_SIZE)[:, :FRAME]
    filtered = overlap_add(frames, HOP * np.arange(len(frames)), taper, gain=taper)[FRAME // 2 :][: len(ppg)]
    return sized_by_interval(filtered, max(band_hz[0], COMMON_BAND_HZ[0]))


def noise_floor(power: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """(bins,) the broad background of (frames, bins) power. It is all but flat beside a clear pulse."""
    usual, near = np.median(power, axis=0), np.abs(hertz[:, None] - hertz) < BACKGROUND_HZ
    medians = np.array([np.median(usual[bins]) for bins in near])
    return near @ medians / near.sum(axis=1) + MIN_BACKGROUND * usual.mean() + 1e-30


def sized_by_interval(ppg: np.ndarray, lowest_hz: float) -> np.ndarray:
    """(samples,) of unit variance, in which a beat is as high as it is long.

    A model's waveform is weakest where the rate changes fast or is slow, which misleads a spectrum. A contact sensor
    shows the opposite: the longer the heart fills, the higher the beat.
    """
    level = ppg / running_amplitude(ppg, GAIN_SAMPLES)
    hertz = np.fft.rfftfreq(2 * len(ppg), 1 / SAMPLE_RATE_HZ)
    sized = np.fft.irfft(np.fft.rfft(np.concatenate([level, level[::-1]])) / hertz.clip(lowest_hz))[: len(ppg)]
    return sized / max(sized.std(), 1e-12)


def likely_rates(power: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """(frames, bins) chances of each rate given all frames' power, by the forward-backward algorithm."""
    evidence = (power / (power.mean(axis=1, keepdims=True) + 1e-30) + NOISE_FLOOR) ** EVIDENCE_POWER
    moves = np.exp(-np.abs(hertz[:, None] - hertz) / DRIFT_HZ) + JUMP_CHANCE
    moves /= moves.sum(axis=1).max()

    def carried(frames: np.ndarray) -> np.ndarray:
        priors = np.ones_like(frames)
        for number in range(1, len(frames)):
            prior = (priors[number - 1] * frames[number - 1]) @ moves
            priors[number] = prior / prior.sum()
        return priors

    likely = carried(evidence) * evidence * carried(evidence[::-1])[::-1]
    return likely / likely.sum(axis=1, keepdims=True)
