"""Where a contact signal says nothing: a held value, a straight line, a sensor at the end of its range, or a spike."""

import numpy as np

from .filters import SAMPLE_RATE_HZ, high_pass, resample_evenly

SPAN_S = 1.6  # longer than the slowest beat, whose rest may be flat
FLAT_SHARE, CLIPPED_SHARE, AT_THE_RAIL = 0.03, 0.3, 1e-3
SPIKE_RANGES, SPIKE_NEIGHBOURS = 2.5, 15  # the pulse's usual range is that of so many half-overlapping spans


def dropouts(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(samples,) true in each flat or clipped stretch of a signal with rising times and no blanks."""
    grid_s = np.arange(time_s[0], time_s[-1], 1 / SAMPLE_RATE_HZ)
    span = round(SPAN_S * SAMPLE_RATE_HZ)
    if len(grid_s) < 2 * span or not np.ptp(values):
        return np.zeros(len(values), bool)
    even = resample_evenly(grid_s, time_s, values)
    windows = np.lib.stride_tricks.sliding_window_view
    bends = np.ptp(windows(np.diff(even, prepend=even[0]), span), axis=1)  # nothing in a straight line
    flat = bends <= FLAT_SHARE * np.quantile(bends, 0.75) if np.quantile(bends, 0.75) else bends == 0
    margin = AT_THE_RAIL * np.quantile(np.ptp(windows(high_pass(even, 0.5), span), axis=1), 0.5)
    at_rail = np.interp(grid_s, time_s, (values >= values.max() - margin) | (values <= values.min() + margin))
    railed = windows(at_rail, span).mean(axis=1)
    bad = flat | (railed > np.quantile(railed, 0.25) + CLIPPED_SHARE)
    covered = np.convolve(bad, np.ones(span + 4))[2:-2] > 0  # with the jump at each end
    return np.interp(time_s, grid_s, covered) > 0


def spikes(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(samples,) true where a signal leaps briefly, and far beyond the range of the beats around it."""
    grid_s, span = np.arange(time_s[0], time_s[-1], 1 / SAMPLE_RATE_HZ), round(SPAN_S * SAMPLE_RATE_HZ)
    if len(grid_s) < 3 * span:
        return np.zeros(len(values), bool)
    windows = np.lib.stride_tricks.sliding_window_view
    parts = windows(np.interp(grid_s, time_s, values), span)[:: span // 2]
    ranges = windows(np.pad(np.ptp(parts, axis=1), SPIKE_NEIGHBOURS // 2, "reflect"), SPIKE_NEIGHBOURS)
    middles_s = grid_s[span // 2 :: span // 2][: len(parts)]
    level, usual = (np.interp(time_s, middles_s, np.median(rows, axis=1)) for rows in (parts, ranges))
    leaps_s = time_s[(np.abs(values - level) > SPIKE_RANGES * usual) & (usual > 0)]
    before, after = (np.searchsorted(leaps_s, time_s + side / SAMPLE_RATE_HZ) for side in (-1.1, 1.1))
    return after > before  # with its flanks


def spans_of(time_s: np.ndarray, marked: np.ndarray) -> list[tuple[float, float]]:
    """The start and end of each run of marked samples."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return [(round(float(time_s[first]), 2), round(float(time_s[stop - 1]), 2)) for first, stop in edges]
