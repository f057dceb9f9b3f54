"""Simulated pulses, and simulated face crops that carry them."""

import numpy as np
from scipy import fft, ndimage

from ...signal.filters import SAMPLE_RATE_HZ

PULSE_COLOUR = np.array([0.43, 1.0, 0.69])  # relative strength in red, green and blue
LUMA = np.array([0.299, 0.587, 0.114])
SKIN_RGB = np.array([190.0, 140.0, 120.0])


def shaped(white: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(samples, ...) white noise with each of its frequencies scaled by one of the (samples // 2 + 1,) gains."""
    return fft.irfft(fft.rfft(white.T) * gains, len(white)).T


def coloured_noise(rng: np.random.Generator, shape: tuple[int, ...], slope: float) -> np.ndarray:
    """Unit-variance noise along the first axis whose power falls as frequency ** -slope above 0.3 Hz."""
    hertz = fft.rfftfreq(shape[0], 1 / SAMPLE_RATE_HZ)
    noise = shaped(rng.standard_normal(shape), np.maximum(hertz, 0.3) ** (-slope / 2))
    return noise / noise.std(axis=0)


def wander(rng: np.random.Generator, times_s: np.ndarray, period_s: float) -> np.ndarray:
    """A smooth random curve of unit variance that changes over about `period_s`."""
    hertz, phases = rng.uniform(0.3, 1.5, 4) / period_s, rng.uniform(0, 2 * np.pi, 4)
    return np.sin(2 * np.pi * times_s[:, None] * hertz + phases).sum(axis=1) / np.sqrt(2)


def smooth_field(rng: np.random.Generator, size: int) -> np.ndarray:
    """A (size, size) random pattern with a mean square of 1."""
    values = ndimage.gaussian_filter(rng.standard_normal((size, size)), size / 8)
    return values / np.sqrt(np.mean(values**2))


def simulate_pulse(rng: np.random.Generator, times_s: np.ndarray, rate_bpm: float) -> np.ndarray:
    """A unit-variance blood volume pulse at `times_s`, with a drifting rate, breathing and a second harmonic."""
    breath = np.sin(2 * np.pi * rng.uniform(0.18, 0.35) * times_s + rng.uniform(0, 2 * np.pi))
    hertz = rate_bpm / 60 * (1 + 0.025 * wander(rng, times_s, 40) + 0.02 * breath)
    phase = 2 * np.pi * (np.cumsum(hertz * np.gradient(times_s)) + rng.random())
    pulse = (np.sin(phase) + rng.uniform(0.1, 0.45) * np.sin(2 * phase + rng.uniform(-0.8, 0.4))) * (1 + 0.1 * breath)
    return pulse / pulse.std()


def simulate_crops(rng: np.random.Generator, size: int, duration_s: float = 30.0) -> tuple[np.ndarray, np.ndarray]:
    """Made-up (samples, size, size, 3) RGB crops at 30 Hz, without the cost of video, and the pulse in them.

    The pulse is uneven over the face and loses part of its colour, as under compression. Over it lie bursts of
    motion that the regions share, blinks and talk in single regions, and noise.
    """
    times_s = np.arange(round(duration_s * SAMPLE_RATE_HZ)) / SAMPLE_RATE_HZ
    frames = len(times_s)
    pulse = simulate_pulse(rng, times_s, rng.uniform(43, 178))

    def bursts(depth: float) -> np.ndarray:
        return np.exp(depth * wander(rng, times_s, rng.uniform(3, 10)))

    kept_chroma = rng.uniform(0.1, 1.0)
    colour = kept_chroma * PULSE_COLOUR + (1 - kept_chroma) * (LUMA @ PULSE_COLOUR)
    gain = np.exp(0.5 * smooth_field(rng, size)) * (rng.random((size, size)) > 0.12)
    change = -np.einsum("t,hw,c->thwc", pulse, gain, colour)

    variation = np.exp(rng.uniform(np.log(0.3), np.log(3.0)))
    moving, edges = bursts(rng.uniform(0.3, 1.0)), np.exp(0.6 * rng.standard_normal((size, size)))
    for shared in (0.5, 0.0, 0.0, 0.0):
        motion = variation * moving * coloured_noise(rng, (frames,), rng.uniform(1, 3))
        tint = 1 + 0.15 * rng.standard_normal((size, size, 3))
        pattern = smooth_field(rng, size) * edges * (1 - shared) + 0.5 * shared
        change += np.multiply.outer(motion, pattern[..., None] * tint)
    for _ in range(3):
        place = (rng.random((size, size)) < 0.12)[..., None] * (1 + 0.15 * rng.standard_normal(3))
        change += (bursts(1.2) * coloured_noise(rng, (frames,), 1.5))[:, None, None, None] * place
    grain = np.exp(rng.uniform(np.log(0.4), np.log(2.5)))
    change += grain * edges[..., None] * coloured_noise(rng, (frames, size, size, 1), rng.uniform(0, 1.5))
    change += grain * rng.uniform(0.2, 0.7) * coloured_noise(rng, (frames, size, size, 3), rng.uniform(0, 1.5))
    crops = SKIN_RGB * rng.uniform(0.3, 1.1) * (1 + 0.001 * change)
    return crops.astype(np.float32), pulse
