"""Whether a rhythm in a face's traces looks like blood: all over the skin at once, and mostly in green."""

import numpy as np

from .filters import GAIN_SAMPLES, PULSE_BAND_HZ, band_pass, high_pass, running_amplitude

HALF_WIDTH_HZ = 0.15
BLOOD_RED, BLOOD_BLUE = 0.35, 0.65  # over green
BLUE_TRUST = 0.6  # blue is the noisiest colour
COLOUR_DISTANCES, WRONG_COLOUR_DISCOUNT = (0.2, 0.45), 0.45
EVENNESS = (0.35, 0.7)  # at the first a rhythm counts for nothing, from the second on in full


def skin_traces(regions: np.ndarray) -> np.ndarray:
    """(samples, regions, 3) mean colours to their relative changes, with every region equally strong at all times."""
    changes = high_pass(regions / np.maximum(regions.mean(axis=0, dtype=np.float64), 1), PULSE_BAND_HZ[0])
    amplitude = running_amplitude(np.linalg.norm(changes, axis=-1, keepdims=True), GAIN_SAMPLES, floor=1e-7)
    return (changes / amplitude).astype(np.float32)


def discounted(quality: float, ppg: np.ndarray, rate_bpm: float, traces: np.ndarray) -> float:
    """The quality of (samples,) of a waveform, lowered where the traces under it don't bear its rhythm out.

    Motion brightens some regions as it darkens others. Light changes all colours alike, but so does the pulse in a
    monochrome video, so the wrong colour only asks for a sharper peak.
    """
    rhythm = band_pass(ppg, (rate_bpm / 60 - HALF_WIDTH_HZ, rate_bpm / 60 + HALF_WIDTH_HZ))
    strengths = np.tensordot(rhythm, traces, 1)  # (regions, 3)
    red, green, blue = strengths.mean(axis=0)
    if not abs(green) > 0:
        return 0.0
    evenness = abs(green) / np.sqrt(np.mean(strengths[:, 1] ** 2))
    distance = np.hypot(red / green - BLOOD_RED, BLUE_TRUST * (blue / green - BLOOD_BLUE))
    discount = np.interp(distance, COLOUR_DISTANCES, (0, WRONG_COLOUR_DISCOUNT))
    return float(max(0, quality - discount) / (1 - discount) * np.interp(evenness, EVENNESS, (0, 1)))
