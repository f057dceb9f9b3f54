"""Simulated recordings in the context view: the skin of `noisy_traces`, with surroundings and a pose."""

import numpy as np

from ...signal.filters import SAMPLE_RATE_HZ
from ...video.views import context
from .noisy_traces import band_noise, log_uniform, simulate_skin
from .traces import SKIN_RGB, wander

# How often each band is skin at its edges and in its middle: forehead, eyes, cheeks, mouth, chin and neck.
SKIN_CHANCES = np.array([[0.3, 0.7], [0.8, 0.95], [0.9, 1.0], [0.7, 0.9], [0.7, 0.85], [0.4, 0.6]])[:, [0, 1, 1, 0]]
PULSE_BY_BAND = np.array([1.2, 1.0, 1.2, 0.9, 0.8, 0.5])[:, None]


def simulate_context(
    rng: np.random.Generator, duration_s: float, changing_light: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """(samples, 8, 4, 4) crops at 30 Hz, and the (samples,) target waveform. All have motion and coding noise."""
    times_s = np.arange(round(duration_s * SAMPLE_RATE_HZ)) / SAMPLE_RATE_HZ
    is_skin = rng.random(SKIN_CHANCES.shape) < SKIN_CHANCES
    visible = np.where(is_skin, rng.uniform(0.5, 1, is_skin.shape), rng.uniform(0, 0.5, is_skin.shape) ** 2)
    share = np.pad(PULSE_BY_BAND * np.where(is_skin, 1, visible), [(0, 0), (1, 1)])
    change, pulse, head = simulate_skin(rng, times_s, context.BANDS, share)
    strength = log_uniform(rng, 0.0003, 0.002)

    rows = np.ones((len(times_s), context.ROWS, context.CHANNELS))
    rows[:, context.SKIN, :3] = SKIN_RGB * np.exp(strength * change[:, :, 1:-1]).reshape(len(times_s), -1, 3)
    rows[:, context.SKIN, 3] = visible.ravel()
    zones = (len(times_s), context.SURROUNDING_ROWS)
    variation = band_noise(rng, (*zones, 1), rng.uniform(0, 3)) + 0.5 * band_noise(rng, (*zones, 3), rng.uniform(0, 3))
    variation *= np.exp(rng.uniform(0, 1) * wander(rng, times_s, 3))[:, None, None]
    variation *= rng.lognormal(0, 0.7, (context.SURROUNDING_ROWS, 1))
    rows[:, context.SURROUNDINGS, :3] = 128 * np.exp(log_uniform(rng, 0.00003, 0.0006) * variation)
    moves = head @ rng.standard_normal((head.shape[1], 4)) * log_uniform(rng, 0.0005, 0.005)
    rows[:, context.PLACE, :3] = moves[:, :3] * [100, 100, 1]
    rows[:, context.CONDITIONS, :3] = 100, SKIN_RGB.mean(), 1
    rows[:, context.CONDITIONS, context.WIDTH] *= np.exp(0.3 * moves[:, 3])
    if changing_light:
        course = log_uniform(rng, 0.002, 0.02) * band_noise(rng, times_s.shape, rng.uniform(0, 2))
        reach = rng.uniform(0.6, 1.4, (context.PLACE, 1)) * rng.uniform(0.9, 1.1, 3)
        rows[:, : context.PLACE, :3] *= np.exp(np.multiply.outer(course, reach))
    return rows.reshape(-1, *context.SHAPE).astype(np.float32), pulse
