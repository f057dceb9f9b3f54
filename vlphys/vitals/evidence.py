"""The named features that a window's confidence, its interval and its cause are read from.

They only measure. What each is worth is fitted by `recipes/fit_confidence.py`, which must be run again after a change.
"""

import numpy as np

from ..signal.counting import BeatCount
from ..signal.filters import SAMPLE_RATE_HZ, band_pass
from ..signal.harmonics import repeating_part
from ..signal.phase_tracking import baseband
from ..signal.spectra import Spectrum
from ..video.views.scene import Scene

Features = dict[str, float]

NARROW_HZ = 0.15  # half the width of the pulse component
PBV_RED, PBV_BLUE, BLUE_TRUST = 0.35, 0.65, 0.6  # the PBV signature over green; blue is the noisiest colour
NEIGHBOURHOOD_S = 20.0
CONDITIONS = ["has_references", "brightness", "grey", "redness", "visible", "hidden", "face_width", "motion", "light"]
CONDITIONS += ["body_light", "skin_noise"]
AVERAGED = ("quality", "steadiness", "prominence", "in_skin", "evenness", "pbv_distance")


def pulse_features(time_s: np.ndarray, wave: np.ndarray, count: BeatCount, band_hz: tuple[float, float]) -> Features:
    """Of (samples,) of a band-passed pulse. It is stretched until its beats are even, so its rate may vary freely."""
    samples, turns = round(np.ptp(time_s) * SAMPLE_RATE_HZ) + 1, np.maximum.accumulate(count.turns)
    even_turns, rate_hz = np.linspace(turns[0], turns[-1], samples), _mean_hz(count)
    stretched, beat_hz = np.interp(even_turns, turns, wave), np.ptp(turns) / np.ptp(time_s)
    spectrum = Spectrum.of(stretched, band_hz)
    rest = Spectrum.of(stretched - repeating_part(stretched, even_turns, 2), band_hz)
    steady = Spectrum.of(np.interp(np.linspace(time_s[0], time_s[-1], samples), time_s, wave), band_hz)
    own = spectrum.power[spectrum.near(beat_hz, 2 * beat_hz, 3 * beat_hz)].max(initial=1e-300)
    ring = spectrum.power[~spectrum.near(beat_hz) & (np.abs(spectrum.hertz - beat_hz) < 0.6)]
    harmonics = spectrum.near(*(beat_hz * np.array([0.5, 1, 1.5, 2, 3])))
    rates_hz = np.diff(turns[::30]) / np.diff(time_s[::30])
    return {
        "quality": spectrum.quality(beat_hz),
        "steadiness": steady.quality(rate_hz),
        "prominence": _log(own / np.median(ring) if len(ring) else 0, 0.1, 1e4),
        "rival": _log(spectrum.power[~harmonics].max(initial=0) / own, 1e-3, 10),
        "octave": _log(rest.power[rest.near(beat_hz / 2, 2 * beat_hz)].max(initial=0) / own, 1e-2, 10),
        "swing": _log(rates_hz.std(), 0.01, 1),
        "leap": _log(np.abs(np.diff(rates_hz)).max(), 0.02, 2),
        "unevenness": _log(np.abs(count.wave).std() / (np.abs(count.wave).mean() + 1e-9), 0.02, 1),
        "rate": _log(rate_hz, 0.4, 5),
        "slowness": max(0.0, 1 - rate_hz),
        "length": _log(len(wave) / SAMPLE_RATE_HZ, 5, 30),
        "height_spread": float(count.height_spread.mean()),
        "uneven_share": float(count.uneven_share.mean()),
        "irregular": float(np.mean(count.irregular == 1)),
        "count_mismatch": float(np.fmin(np.abs(np.log(count.single_bpm / 60 / rate_hz)), 0.5).mean()),
    }


def count_features(count: BeatCount) -> Features:
    """How likely the count of a window is to have slipped a beat, and to be off at its ends."""
    doubt, strays = 1 - count.lock, np.unwrap(np.angle(count.wave)) / (2 * np.pi)
    return {
        "counted_length": _log(count.counted.sum() / SAMPLE_RATE_HZ, 0.5, 60),
        "doubt": _log(doubt.mean(), 0.01, 1),
        "most_doubt": _log(doubt.max(), 0.01, 1),
        "doubt_at_ends": _log(doubt[[0, -1]].mean(), 0.01, 1),
        "weakest": float(np.abs(count.wave).min()),
        "strayed": _log(np.ptp(strays), 0.03, 3),
        "off_at_ends": _log(np.abs(count.wave[[0, -1]] - np.median(np.abs(count.wave))).mean(), 0.02, 2),
    }


def video_features(scene: Scene, ppg: np.ndarray, count: BeatCount) -> Features:
    """How the skin, the light, the head and the codec follow the strongest harmonic of (samples,) of a waveform."""
    harmonic = max((1, 2, 3), key=lambda n: abs(ppg @ np.exp(2j * np.pi * n * count.turns)))
    turns, rate_hz = harmonic * count.turns, harmonic * _mean_hz(count)
    component = baseband(ppg, turns, NARROW_HZ) * np.exp(2j * np.pi * turns)
    phases = np.array([wave / max(np.linalg.norm(wave), 1e-30) for wave in (component.real, component.imag)])

    def amplitude(values: np.ndarray) -> np.ndarray:
        """Of the part of (..., samples) that follows the component at any lag, as a codec can delay a change."""
        return np.linalg.norm(values @ phases.T, axis=-1) / np.sqrt(len(ppg))

    def coherence(values: np.ndarray) -> np.ndarray:
        return amplitude(values) / (values.std(axis=-1) + 1e-4)

    weights = scene.roi_weights
    lag = phases @ (scene.skin_traces[..., 1] @ weights)  # a model's waveform need not be in phase with the skin
    strengths = np.tensordot(lag @ phases / max(np.linalg.norm(lag), 1e-30), scene.skin_traces, 1)
    red, green, blue = weights @ strengths
    red, blue = np.clip(np.array([red, blue]) * green / (green**2 + 1e-30), -1, 3)
    in_green = float(amplitude(np.gradient(scene.green_pulse))) * SAMPLE_RATE_HZ / (2 * np.pi * rate_hz)
    in_light = amplitude(scene.lights)
    keys = np.zeros(len(ppg)) if scene.key_frames is None else scene.key_frames
    keys = band_pass(keys, (max(rate_hz - NARROW_HZ, 0.1), rate_hz + NARROW_HZ))
    has_colour = _has_colour(scene)
    return {
        "in_skin": float(coherence(scene.skin_traces[..., 1] @ weights)),
        "evenness": float(abs(green) / np.sqrt(weights @ strengths[:, 1] ** 2 + 1e-30)),
        "depth": _log(in_green, 0.003, 3),
        "pbv_distance": min(float(np.hypot(red - PBV_RED, BLUE_TRUST * (blue - PBV_BLUE))), 1.5) * has_colour,
        "red": float(red),
        "colourless": float(np.exp(-((red - 1) ** 2 + (blue - 1) ** 2) / 0.05)) * has_colour,
        **dict(zip(("in_surroundings", "in_body"), coherence(scene.lights).tolist(), strict=True)),
        "light_share": _log(in_light.max() / (in_green + 1e-6), 0.03, 10),
        "light_harmonic": _light_below(scene.lights.sum(axis=0), rate_hz),
        "in_pose": float(coherence(scene.moves).max()),
        "sway": _log(amplitude(scene.moves).max(), 0.01, 3),
        "in_key_frames": float(amplitude(keys) / (keys.std() + 0.01)),
    }


def condition_features(scene: Scene) -> Features:
    """How the face was filmed, whatever its pulse."""
    colour = np.maximum(scene.roi_weights @ scene.skin[::10].mean(axis=0), 1e-3)
    visible = np.ones(len(scene.skin)) if scene.visible is None else scene.visible.mean(axis=1)
    light, body = scene.lights.std(axis=1)
    return {
        "has_references": float(scene.place is not None),
        "brightness": _log(colour.mean() if scene.brightness is None else np.median(scene.brightness), 10, 160),
        "grey": float(not _has_colour(scene)),
        "redness": float(np.clip(np.log(colour[0] / colour[1]), -0.2, 0.2)),
        "visible": float(visible.mean()),
        "hidden": float(np.sqrt(((visible < 0.7 * np.median(visible)) | scene.bridged).mean())),
        "face_width": _log(100 if scene.width is None else np.median(scene.width), 20, 100),
        "motion": _log(np.sqrt(np.mean(scene.moves[:2] ** 2)), 0.05, 10),
        "light": _log(light, 0.01, 3),
        "body_light": _log(body, 0.01, 3),
        "skin_noise": _log(np.median(np.abs(scene.skin_changes[::5, :, 1])), 0.005, 3),
    }


def with_neighbours(windows: list[Features], starts_s: np.ndarray) -> list[Features]:
    """Add what the windows around each show. A faint pulse is believed if it has been there for a while."""
    firsts, stops = np.searchsorted(starts_s, [starts_s - NEIGHBOURHOOD_S - 1e-6, starts_s + NEIGHBOURHOOD_S + 1e-6])
    names = [name for name in AVERAGED if windows and name in windows[0]]
    table = np.array([[window[name] for name in ("rate", *names)] for window in windows])
    widened = []
    for window, first, stop in zip(windows, firsts, stops, strict=True):
        rates, means = table[first:stop, 0], table[first:stop, 1:].mean(axis=0).tolist()
        around = {f"{name}_around": mean for name, mean in zip(names, means, strict=True)}
        around["rate_step"] = _log(abs(window["rate"] - np.median(rates)), 0.02, 0.7)
        around["length_around"] = float(starts_s[stop - 1] - starts_s[first]) / NEIGHBOURHOOD_S
        widened.append(window | around)
    return widened


def _mean_hz(count: BeatCount) -> float:
    return float(np.fmax(count.bpm() / 60, 0.1))


def _has_colour(scene: Scene) -> bool:
    red, green = scene.skin_changes[::5, :, 0], scene.skin_changes[::5, :, 1]
    return bool(np.abs(red - green).mean() > 1e-2 * np.abs(green).mean())


def _light_below(light: np.ndarray, rate_hz: float) -> float:
    """The light's share of power at a half or a third of this frequency. A codec adds harmonics to a flicker."""
    taper = np.hanning(len(light))
    waves = np.exp(-2j * np.pi * rate_hz / SAMPLE_RATE_HZ * np.arange(len(light)) / [[2], [3]])
    return float(2 * np.abs(waves @ (taper * light) / taper.sum()).max() ** 2 / (light.var() + 1e-5))


def _log(value: float, low: float, high: float) -> float:
    return float(np.log(min(max(value, low), high)))
