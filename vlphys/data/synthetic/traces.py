"""Simulated pulses, and crops that carry them: clean, or as cheap cameras and restless people give them."""

import numpy as np
from scipy import fft, ndimage

from ...signal.filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ
from ...video.views import context

PULSE_COLOUR = np.array([0.43, 1.0, 0.69])  # relative strength in red, green and blue
LUMA = np.array([0.299, 0.587, 0.114])
SKIN_RGB = np.array([190.0, 140.0, 120.0])

CHROMA_TO_RGB = np.array([[0, -0.344, 1.772], [1.402, -0.714, 0]])
TARGET_HARMONICS = 0.3  # of their strength: a model that keeps them whole doubles slow rates
COMMON_SHARE, IRREGULAR_SHARE = 0.6, 0.1  # of the pulses: those drawn from 42 to 182 bpm, and those with uneven beats
BREATHS_PER_MIN, SWING_BPM = (4, 20), (0.5, 15)  # the rate swings this far to either side with the breath

# How often each band is skin at its edges and in its middle: forehead, eyes, cheeks, mouth, chin and neck.
SKIN_CHANCES = np.array([[0.3, 0.7], [0.8, 0.95], [0.9, 1.0], [0.7, 0.9], [0.7, 0.85], [0.4, 0.6]])[:, [0, 1, 1, 0]]
PULSE_BY_BAND = np.array([1.2, 1.0, 1.2, 0.9, 0.8, 0.5])[:, None]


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


def simulate_noisy_crops(rng: np.random.Generator, size: int, duration_s: float) -> tuple[np.ndarray, np.ndarray]:
    """(samples, size, size, 3) RGB crops at 30 Hz, and the (samples,) target waveform."""
    times_s = np.arange(round(duration_s * SAMPLE_RATE_HZ)) / SAMPLE_RATE_HZ
    change, target, _ = simulate_skin(rng, times_s, size)
    if rng.random() < 0.5:  # light and exposure
        light = bursts(rng, times_s, 0.8) * band_noise(rng, times_s.shape, rng.uniform(2, 4))
        change += log_uniform(rng, 0.1, 1.5) * light[:, None, None, None]
    return (SKIN_RGB * (1 + 0.001 * change)).astype(np.float32), target


def simulate_skin(
    rng: np.random.Generator, times_s: np.ndarray, size: int, pulse_share: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(samples, size, size, 3) changes in units of the pulse, the target waveform, and (samples, 5) head motion."""
    rate_bpm = log_uniform(rng, 42, 182) if rng.random() < COMMON_SHARE else log_uniform(rng, 30, 240)
    fundamental, harmonics = pulse_in_parts(rng, times_s, rate_bpm, irregular=rng.random() < IRREGULAR_SHARE)
    kept_chroma = rng.uniform(0.2, 1)
    colour = kept_chroma * PULSE_COLOUR + (1 - kept_chroma) * (LUMA @ PULSE_COLOUR)
    skin = np.exp(0.4 * smooth_field(rng, size))
    skin = skin * (rng.random((size, size)) > rng.uniform(0, 0.3) if pulse_share is None else pulse_share)
    strength = np.exp(rng.uniform(0, 0.4) * wander(rng, times_s, 6))
    change = -np.multiply.outer(strength * (fundamental + harmonics), skin[..., None] * colour)
    moving, edges = bursts(rng, times_s, rng.uniform(0.3, 1.1)), np.exp(0.5 * rng.standard_normal((size, size)))
    motion, courses = _motion(rng, times_s, moving, edges)
    change += motion + _coding_noise(rng, moving, edges)
    return change, fundamental + TARGET_HARMONICS * harmonics, courses[:5].T


def pulse_in_parts(
    rng: np.random.Generator, times_s: np.ndarray, rate_bpm: float, irregular: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A unit-variance pulse in two parts. A slow one swings more with the breath and has stronger harmonics."""
    breath = np.sin(_phase(rng, rng.uniform(*BREATHS_PER_MIN) / 60 * (1 + 0.15 * wander(rng, times_s, 15))))
    swing = breath_swing(rng, rate_bpm) * breath
    phase = _phase(rng, rate_bpm / 60 * (1 + rng.uniform(0.01, 0.05) * wander(rng, times_s, 25) + swing))
    phase = _uneven(rng, phase) if irregular else phase
    second, lag = rng.uniform(0.1, 0.7) * min(1, 75 / rate_bpm), rng.uniform(-0.9, 0.5)
    harmonics = second * np.sin(2 * phase + lag) + second**2 * rng.uniform(0.3, 1) * np.sin(3 * phase + 2 * lag)
    height = (1 + 0.1 * breath) / (np.sin(phase) + harmonics).std()
    return height * np.sin(phase), height * harmonics


def breath_swing(rng: np.random.Generator, rate_bpm: float) -> float:
    """How far the rate swings with the breath, as a share of it. A fast heart swings less."""
    return log_uniform(rng, *SWING_BPM) / max(rate_bpm, 60) * min(1, 90 / rate_bpm)


def _uneven(rng: np.random.Generator, phase: np.ndarray) -> np.ndarray:
    """The phase with its beats moved: at random, or with every second to tenth beat early."""
    beats = np.arange(np.ceil(phase[-1] / (2 * np.pi)) + 8)
    if rng.random() < 0.5:
        moved = np.cumsum(rng.lognormal(0, rng.uniform(0.1, 0.25), len(beats))) - 2
    else:
        moved = beats - rng.uniform(0.15, 0.35) * (beats % rng.integers(2, 11) == 1)
    return 2 * np.pi * np.interp(phase / (2 * np.pi), moved, beats)


def _motion(
    rng: np.random.Generator, times_s: np.ndarray, moving: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each source is a course in time with a nearly grey pattern over the face. Gives their sum, and the courses."""
    size, variation, sources = len(edges), log_uniform(rng, 0.3, 4), []
    for even_part in (rng.uniform(0, 1), rng.uniform(0, 0.4), 0, 0, 0):  # the head
        course = variation * moving * band_noise(rng, times_s.shape, rng.uniform(1.5, 4.5))
        sources.append((course, 0.6 * smooth_field(rng, size) * edges + even_part))
    for _ in range(3):  # blinks and talk
        sources.append(
            (bursts(rng, times_s, 1.2) * band_noise(rng, times_s.shape, 1.5), rng.random(edges.shape) < 0.12)
        )
    if rng.random() < 0.25:  # a sway as regular as a pulse, which brightens one part as it darkens another
        sway = np.add(*pulse_in_parts(rng, times_s, rng.uniform(30, 130)))
        sources.append((rng.uniform(0.5, 3) * sway, rng.standard_normal(edges.shape)))
    courses, patterns = (np.array(part) for part in zip(*sources, strict=True))
    tinted = patterns[..., None] * (1 + 0.15 * rng.standard_normal((*patterns.shape, 3)))
    return np.tensordot(courses.T, tinted, 1), courses


def _coding_noise(rng: np.random.Generator, moving: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A codec updates blocks now and then, so its noise is slow, spans regions, and is worst in red and blue."""
    slope, corner_hz = rng.uniform(1.5, 3) if rng.random() < 0.75 else rng.uniform(0, 1.5), rng.uniform(0.3, 1.5)

    def blocks(channels: int) -> np.ndarray:
        own, blur = band_noise(rng, (len(moving), *edges.shape, channels), slope, corner_hz), rng.uniform(0.3, 0.7)
        blurred = ndimage.gaussian_filter(own, blur * len(edges) / 5, axes=(1, 2))
        return blurred * own.std() / blurred.std()

    chroma = blocks(2) + rng.uniform(0, 0.4) * band_noise(rng, (len(moving), 1, 1, 2), slope, corner_hz)
    noise = np.sqrt(edges)[..., None] * blocks(1) + log_uniform(rng, 0.2, 1.3) * chroma @ CHROMA_TO_RGB
    return log_uniform(rng, 0.5, 2.8) * (moving ** rng.uniform(0, 0.6))[:, None, None, None] * noise


def band_noise(rng: np.random.Generator, shape: tuple[int, ...], slope: float, corner_hz: float = 0.3) -> np.ndarray:
    """Noise along the first axis, with unit variance in the band, whose power falls as frequency ** -slope."""
    hertz = np.fft.rfftfreq(shape[0], 1 / SAMPLE_RATE_HZ)
    power = (hertz**2 + corner_hz**2) ** (-slope / 2)
    gain = np.sqrt(power * len(hertz) / power[(hertz >= COMMON_BAND_HZ[0]) & (hertz <= COMMON_BAND_HZ[1])].sum())
    return shaped(rng.standard_normal(shape[::-1]).T, gain)


def bursts(rng: np.random.Generator, times_s: np.ndarray, depth: float) -> np.ndarray:
    return np.exp(depth * wander(rng, times_s, rng.uniform(2, 10)) - depth**2 / 2)


def _phase(rng: np.random.Generator, hertz: np.ndarray) -> np.ndarray:
    return 2 * np.pi * (np.cumsum(hertz) / SAMPLE_RATE_HZ + rng.random())


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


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
