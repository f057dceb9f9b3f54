"""A pulse waveform, an ECG or a series of rates, from a table."""

from pathlib import Path

import numpy as np

from ..utils.errors import VlphysError
from .recording import Kind, Reference
from .tables import plain_name, read_column, read_table

SECONDS_PER_UNIT = {"time_s": 1.0, "time": 1.0, "seconds": 1.0, "time_ms": 1e-3}
KINDS: dict[str, Kind] = {
    **dict.fromkeys(("ppg", "bvp", "pleth", "wave", "waveform", "signal"), "ppg"),
    **dict.fromkeys(("pressure", "bp", "abp", "bp_mmhg"), "pressure"),
    **dict.fromkeys(("ecg", "ekg"), "ecg"),
    **dict.fromkeys(("heart_rate_bpm", "hr_bpm", "hr", "bpm"), "rate"),
}
WAVEFORM_RATES_HZ = (6.0, 20_000.0)


def read_signal_table(path: Path, column: str | None = None, rate_hz: float | None = None) -> Reference:
    """The named column, or else the first that `KINDS` knows. Blank values are NaN.

    Args:
        rate_hz: The sampling rate, for a table with no time column.
    """
    wanted = [plain_name(column)] if column else list(KINDS)
    table = read_table(path, [*wanted, *SECONDS_PER_UNIT])
    name, clock = table.first_of(wanted), table.first_of(SECONDS_PER_UNIT)
    if name is None:
        raise VlphysError(f"{path}: has no column {wanted[0]}; name one of {', '.join(table.columns)} with --column")
    values, kind = table.numbers(name), KINDS.get(name, "ppg")
    if np.isnan(values).all():
        raise VlphysError(f"{path}: the column {name} has no values")
    if rate_hz:
        return Reference.sampled(values, rate_hz, kind)
    if clock is None:
        raise VlphysError(f"{path}: has no column time_s; add one, or give the sampling rate")
    time_s = table.numbers(clock) * SECONDS_PER_UNIT[clock]
    for rows, problem in (
        (np.isnan(time_s), "is blank"),
        (np.diff(time_s, prepend=-np.inf) < 0, "goes back; sort by time"),
    ):
        if rows.any():
            raise table.error(int(rows.argmax()), f"{clock} {problem}")
    found_hz = (len(time_s) - 1) / max(np.ptp(time_s), 1e-9)
    if kind != "rate" and not WAVEFORM_RATES_HZ[0] <= found_hz <= WAVEFORM_RATES_HZ[1]:
        raise VlphysError(f"{path}: {clock} gives {found_hz:.3g} samples a second; if it is in ms, name it time_ms")
    if len(np.unique(time_s)) < 0.9 * len(time_s):
        raise VlphysError(f"{path}: {clock} repeats, as if rounded; save more digits, or give the sampling rate")
    return Reference(time_s, values, kind)


def read_sampled(path: Path, rate_hz: float, kind: Kind, frame_times_s: np.ndarray) -> Reference:
    """A label of one number on each line that starts with the video."""
    return Reference.sampled(read_column(path), rate_hz, kind)
