"""Which rhythm is the pulse: its rate as a slow path through the spectra, which one bad moment cannot throw off."""

import numpy as np

from .filters import SAMPLE_RATE_HZ, hann, rate_prior

FRAME, HOP, FFT_SIZE = 256, 32, 1024  # samples: 8.5 s about every second, and bins of 1.8 bpm
DRIFT_HZ, JUMP_CHANCE = 0.025, 1e-7  # from one frame to the next
EVIDENCE_POWER, NOISE_FLOOR = 0.4, 0.6  # frames overlap, so each counts for less than its whole spectrum
SLOW_FAVOUR = 0.1  # a power of the period: most hearts beat slowly, and a model is weakest there
BACKGROUND_HZ, MIN_BACKGROUND = 0.7, 0.1
SAME_RHYTHM_HZ = 0.15
HERTZ = np.fft.rfftfreq(FFT_SIZE, 1 / SAMPLE_RATE_HZ)


def rate_course(pulse: np.ndarray, band_hz: tuple[float, float]) -> np.ndarray:
    """(samples,) Hz of the strongest lasting rhythm in (samples,) at 30 Hz. It may be a harmonic of the pulse."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(pulse, (FRAME // 2, FRAME // 2 + HOP)), FRAME)[::HOP]
    inside = (band_hz[0] <= HERTZ) & (band_hz[1] >= HERTZ)
    hertz, spectra = HERTZ[inside], np.fft.rfft(frames * hann(FRAME), FFT_SIZE)[:, inside]
    power = np.abs(spectra) ** 2 * hertz**-SLOW_FAVOUR * rate_prior(hertz)
    likely = likely_rates(power / noise_floor(power, hertz), hertz)
    alike = np.exp(-0.5 * ((hertz[:, None] - hertz) / SAME_RHYTHM_HZ) ** 2)
    likely *= alike[(likely @ alike).argmax(axis=1)]  # a mean over two rhythms would be neither
    return np.interp(np.arange(len(pulse)), HOP * np.arange(len(frames)), likely @ hertz / likely.sum(axis=1))


def noise_floor(power: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """(bins,) the broad background of (frames, bins) power. It is all but flat beside a clear pulse."""
    usual, near = np.median(power, axis=0), np.abs(hertz[:, None] - hertz) < BACKGROUND_HZ
    medians = np.array([np.median(usual[bins]) for bins in near])
    return near @ medians / near.sum(axis=1) + MIN_BACKGROUND * usual.mean() + 1e-30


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
