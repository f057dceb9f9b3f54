"""A label against its video: lag, drift, a device's own rate, and stretches in which the reference is bad."""

from dataclasses import dataclass

import numpy as np

from ..signal.dropouts import dropouts, spans_of
from ..signal.filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ, band_pass
from ..vitals.reference import Reference
from ..vitals.waveform import Waveform, window_starts
from ..vitals.windows import read_windows

LONGEST_COMPARED_S, MAX_LAG_S, MAX_DRIFT = 180.0, 10.0, 0.05
MIN_CORRELATION = 0.4  # below it, the video's pulse is too unclear to check the label with
NEARER_LAG_BONUS = 0.02  # a steady pulse matches as well a whole beat later, so the smaller lag wins a near tie
NOTABLE_RATE_ERROR_BPM, SPOILING_LAG_S, CLEARLY_BETTER = 10, 1.0, 0.1
QUALITY_WINDOW_S, QUALITY_HOP_S, MIN_REFERENCE_QUALITY = 8.0, 2.0, 0.2


@dataclass(frozen=True)
class Alignment:
    """The label at `(1 + drift) * t + lag_s`, times `sign`, matches the video at time t with this `correlation`."""

    correlation: float
    lag_s: float
    drift: float
    sign: int


def align(video: Waveform, label: Reference, max_lag_s: float = MAX_LAG_S, max_drift: float = MAX_DRIFT) -> Alignment:
    """By the highest correlation of the band-passed pulses. A positive lag means that the label comes late."""
    time_s = np.arange(video.time_s[0], min(video.time_s[-1], video.time_s[0] + LONGEST_COMPARED_S), 1 / SAMPLE_RATE_HZ)
    own = band_pass(np.interp(time_s, video.time_s, video.ppg), COMMON_BAND_HZ)
    reach = round(max_lag_s * SAMPLE_RATE_HZ)
    wide_s = time_s[0] + np.arange(-reach, len(time_s) + reach) / SAMPLE_RATE_HZ
    lags_s, size = np.arange(-reach, reach + 1) / SAMPLE_RATE_HZ, 2 * len(wide_s)
    even = Waveform.on_grid(label.time_s - label.time_s[0], label.values)
    pulse, spectrum = band_pass(even.ppg, COMMON_BAND_HZ), np.fft.rfft(own, size).conj()
    squares = np.fft.rfft(own**2, size).conj()
    step = 0.1 / max(np.ptp(time_s), 10)  # a tenth of a second over the whole span
    best, found = -np.inf, Alignment(0.0, 0.0, 0.0, 1)
    for drift in step * np.arange(-int(max_drift / step), int(max_drift / step) + 1):
        moved = np.interp((1 + drift) * wide_s, even.time_s + label.time_s[0], pulse, left=0, right=0)
        products = np.fft.irfft(np.fft.rfft(moved, size) * spectrum, size)[: len(lags_s)]
        energy = np.insert(np.cumsum(moved**2), 0, 0)
        # Only what the two share counts, or a lag that moves the label off the video would lose to a smaller one.
        shared = np.fft.irfft(np.fft.rfft(moved != 0, size) * squares, size)[: len(lags_s)].clip(min=own @ own / 2)
        r = products / np.sqrt(np.maximum((energy[len(own) :] - energy[: len(lags_s)]) * shared, 1e-300))
        scores = np.abs(r) - NEARER_LAG_BONUS * (np.minimum(np.abs(lags_s), 1) + (drift != 0) + (r < 0))
        if scores[n := int(scores.argmax())] > best:
            best, found = (
                scores[n],
                Alignment(float(abs(r[n])), float((1 + drift) * lags_s[n]), float(drift), int(np.sign(r[n])) or 1),
            )
    return found


def bad_spans_s(label: Reference) -> list[tuple[float, float]]:
    """Where a waveform is missing, flat, clipped or no pulse; where a series of rates is missing."""
    steps_s = np.diff(label.time_s)
    grid_s = np.arange(label.time_s[0], label.time_s[-1], 1 / SAMPLE_RATE_HZ)
    bad = (
        steps_s[(np.searchsorted(label.time_s, grid_s, side="right") - 1).clip(0, len(steps_s) - 1)]
        > label.longest_step_s
    )
    if label.kind != "rate":
        pulse = label.as_pulse()
        bad |= np.interp(grid_s, label.time_s, dropouts(label.time_s, label.values)) > 0
        waveform = Waveform.on_grid(pulse.time_s - grid_s[0], pulse.values)
        starts_s = window_starts(np.ptp(grid_s), QUALITY_WINDOW_S, QUALITY_HOP_S)
        for start_s in starts_s[read_windows(waveform, starts_s, QUALITY_WINDOW_S).quality < MIN_REFERENCE_QUALITY]:
            bad |= np.abs(grid_s - grid_s[0] - start_s - QUALITY_WINDOW_S / 2) <= QUALITY_WINDOW_S / 4
    return spans_of(grid_s, bad)


def device_rate_error_bpm(label: Reference) -> float | None:
    """By how much the device's own rate typically misses that of its waveform, with its sign; None if it gives none."""
    if label.device_rate is None or label.kind == "rate":
        return None
    pulse, device = label.as_pulse(), label.device_rate
    starts_s = max(pulse.time_s[0], 0) + window_starts(np.ptp(pulse.time_s), 10.0)
    windows = read_windows(Waveform.on_grid(pulse.time_s, pulse.values), starts_s, 10.0)
    errors = (np.interp(starts_s + 5, device.time_s, device.values) - windows.bpm)[windows.answered()]
    errors = errors[np.isfinite(errors)]
    return float(errors[np.abs(errors).argsort()[3 * (len(errors) - 1) // 4]]) if len(errors) else None


def label_warnings(video: Waveform | None, label: Reference) -> list[str]:
    """What would spoil a score: a clock that is off by more than a beat, and a device that contradicts itself."""
    warnings = []
    if video is not None and label.kind != "rate":
        near, far = (align(video, label.as_pulse(), reach_s, max_drift=0) for reach_s in (SPOILING_LAG_S, MAX_LAG_S))
        if far.correlation >= max(MIN_CORRELATION, near.correlation + CLEARLY_BETTER):
            way = "lags" if far.lag_s > 0 else "leads"
            warnings.append(
                f"the label {way} the video by {abs(far.lag_s):.2f} s; a manifest's reference_start_s moves it"
            )
    if abs(error := device_rate_error_bpm(label) or 0) > NOTABLE_RATE_ERROR_BPM:
        warnings.append(f"the device's rate is {error:+.0f} bpm off that of its own waveform, which is what is scored")
    return warnings


def dropped_frames(frame_times_s: np.ndarray) -> int:
    """How many frames would fill the steps that are much longer than the usual one."""
    steps = np.diff(frame_times_s) / np.median(np.diff(frame_times_s))
    return int((steps[steps > 1.6].round() - 1).sum())
