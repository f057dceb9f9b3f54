"""Which column of a table is its clock, and what that says in seconds."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from ..utils.errors import VlphysError
from .table import BLANKS, PACKED_TIME, Table

WAVEFORM_RATES_HZ = (6.0, 20_000.0)
GUESSED_RATES_HZ = (6.0, 5_000.0)  # less than a factor of 1,000 apart, so only one unit can fit
CLOCK_WORDS = (
    r"t|ts|\w*time|time(stamps?|r|stamp\w+)|times|seconds?|secs?|millis|elapsed|clock|epoch|unix|zeit|temps|tiempo|date"
)
UNITS = {"s|secs?|seconds?": 1.0, "ms|msecs?|millis|milliseconds?": 1e-3, "[uµμ]s|usecs?|micros|microseconds?": 1e-6}
UNITS |= {"ns|nanos|nanoseconds?": 1e-9, "min|minutes?": 60.0, "h|hours?": 3600.0}
UNIT_NAMES = {1.0: "seconds", 1e-3: "ms", 1e-6: "microseconds", 1e-9: "ns", 60.0: "minutes", 3600.0: "hours"}
SUFFIXES = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
UNIX_SECONDS, SPREADSHEET_DAYS, DAY_S = (5e8, 5e9), (30_000, 70_000), 86_400
TICKS = (6.2e17, 6.7e17)  # the present, on .NET's clock
MAX_BLANK_TIMES, COARSEST_STAMP_S = 0.1, 1.5
IN_ONE_PACKET = 0.4  # of the usual step; if most stamps are closer than this, the samples arrived together
STEADIED_PACKETS = 9


@dataclass(frozen=True)
class Clock:
    """A table's times.

    `time_s` has a value for each row; `words` say how it was read.
    """

    column: str
    time_s: np.ndarray
    words: str
    warnings: tuple[str, ...] = ()


def names_a_clock(name: str) -> bool:
    return name in ("ms", "s") or any(re.fullmatch(CLOCK_WORDS, word) for word in name.split("_"))


def find_clock(table: Table, is_waveform: bool) -> Clock | None:
    """The first clock that works, of those that state their unit first. Without names, a first column that rises."""
    names = sorted(filter(names_a_clock, table.columns), key=lambda name: unit_in(name) is None)
    if not names and len(table.columns) > 1:
        names = [name for name in list(table.columns)[:2] if _looks_like_a_clock(table, name)]
    problems = []
    for name in names:
        try:
            return _read(table, name, is_waveform)
        except VlphysError as error:
            problems.append(error)
    if problems:
        raise problems[0]
    return None


def unit_in(name: str) -> float | None:
    words = name.split("_")
    if {"mm", "ss", "hh"} & set(words):
        return None
    return next((unit for pattern, unit in UNITS.items() if any(re.fullmatch(pattern, w) for w in words)), None)


def _is_text(table: Table, name: str) -> bool:
    return any(":" in cell or re.fullmatch(PACKED_TIME, cell) for cell in table.columns[name][:20])


def _unwrapped(values: np.ndarray) -> np.ndarray:
    """A counter of 16 or 32 bits starts again when it is full."""
    full = next((2**bits for bits in (16, 32) if 0.99 * 2**bits < values.max() < 2**bits), None)
    return values if full is None else values + full * np.cumsum(np.diff(values, prepend=values[0]) < -0.98 * full)


def _looks_like_a_clock(table: Table, name: str) -> bool:
    if _is_text(table, name):
        return True
    try:
        steps = np.diff(table.numbers(name))
    except VlphysError:
        return False
    return bool(len(steps) and not (steps < 0).any() and np.nansum(steps) > 0 and not (steps == 1).all())


def _read(table: Table, name: str, is_waveform: bool) -> Clock:
    is_text = _is_text(table, name)
    values = _seconds_of_text(table, name) if is_text else table.numbers(name)
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < max(2, (1 - MAX_BLANK_TIMES) * len(values) - 1):
        raise table.error(int(np.isnan(values).argmax()), f"{name} is blank, or there is only one row")
    values[known] = _unwrapped(values[known])
    rows, step = np.arange(len(values)), np.median(np.diff(values[known]) / np.diff(known))
    values = np.interp(rows, known, values[known]) + step * (rows - rows.clip(known[0], known[-1]))
    steps = np.diff(values)
    if (steps < 0).any() and ((steps > 0).any() or len(steps) < 2):  # newest first is fine
        raise table.error(int((steps < 0).argmax()) + 1, f"{name} goes back; sort by time")
    unit, words = (1.0, "a time of day") if is_text else _unit(table, name, values, is_waveform)
    is_absolute = values.min() * unit > (3600 if is_text else UNIX_SECONDS[0])
    stamps_s = (values - is_absolute * values.min()) * unit
    time_s = _spread_evenly(table, name, stamps_s)
    if (jumps_s := np.abs(np.diff(time_s))).max() > DAY_S:
        raise table.error(int(jumps_s.argmax()) + 1, f"{name} jumps by more than a day; split the file there")
    found_hz = (len(time_s) - 1) / np.ptp(time_s)
    if is_waveform and not WAVEFORM_RATES_HZ[0] <= max(found_hz, _usual_rate(time_s)) <= WAVEFORM_RATES_HZ[1]:
        fitting = _fitting_unit(values)
        advice = f"its values look like {UNIT_NAMES[fitting]}, so name it time_{SUFFIXES[fitting]}" if fitting else ""
        raise VlphysError(
            f"{table.path}: {name}, read as {words}, gives {found_hz:.3g} samples a second; "
            + (advice or "check it, or give the sampling rate")
        )
    words += ", from its first row on" if is_absolute else ""
    if np.array_equal(time_s, stamps_s):
        return Clock(name, time_s, f"{name} ({words})")
    warning = f"{name} stamps the samples in packets, so they were spread evenly, at {_usual_rate(time_s):.4g} a second"
    return Clock(name, time_s, f"{name} ({words}, spread evenly)", (warning,))


def _usual_rate(values: np.ndarray) -> float:
    """Samples in one unit of the clock. Pauses don't count, unless stamps repeat."""
    steps, stride = np.abs(np.diff(values)), np.clip(len(values) // 20, 1, 2000)  # longer than a packet
    usual = np.median(np.abs(values[stride:] - values[:-stride])) / stride if steps.all() else steps.mean()
    return 1 / max(float(usual), 1e-300)


def _fitting_unit(values: np.ndarray) -> float | None:
    return next((u for u in SUFFIXES if GUESSED_RATES_HZ[0] <= _usual_rate(values) / u <= GUESSED_RATES_HZ[1]), None)


def _unit(table: Table, name: str, values: np.ndarray, is_waveform: bool) -> tuple[float, str]:
    if stated := unit_in(name):
        return stated, UNIT_NAMES[stated]
    if "ticks" in name and TICKS[0] < values.min() < TICKS[1]:
        return 1e-7, "ticks of 100 ns"
    for unit in SUFFIXES:
        if UNIX_SECONDS[0] < values.min() * unit < UNIX_SECONDS[1] and _fitting_unit(values) in (unit, None):
            return unit, f"Unix time in {UNIT_NAMES[unit]}"
    if SPREADSHEET_DAYS[0] < values.min() < SPREADSHEET_DAYS[1] and _usual_rate(values) > DAY_S / 2:
        return DAY_S, "a spreadsheet's days"
    if not is_waveform:
        unit = 1e-3 if _usual_rate(values) < 0.005 else 1.0
        return unit, f"{UNIT_NAMES[unit]}, judged by its steps"
    if (np.abs(np.diff(values)) == 1).all():
        raise VlphysError(f"{table.path}: {name} may count samples or ms; give the sampling rate, or name it time_ms")
    unit = _fitting_unit(values) or 1.0
    return unit, f"{UNIT_NAMES[unit]}, judged by its steps"


def _spread_evenly(table: Table, name: str, time_s: np.ndarray) -> np.ndarray:
    """Samples with all but the same stamp are spread up to the next packet, however unevenly the packets came."""
    if time_s[0] > time_s[-1]:
        return _spread_evenly(table, name, time_s[::-1])[::-1]
    steps_s = np.diff(time_s, prepend=-np.inf)
    is_apart = steps_s > IN_ONE_PACKET / _usual_rate(time_s)
    first = np.flatnonzero(is_apart if is_apart.mean() < 0.55 else steps_s > 0)
    stamps_s, counts = time_s[first], np.diff(first, append=len(time_s))
    if len(first) >= max(0.9 * len(time_s), 2):
        return time_s
    if len(first) < 5 or np.median(np.diff(stamps_s)) > COARSEST_STAMP_S:
        raise VlphysError(f"{table.path}: {name} repeats, as if rounded; save more digits, or give the sampling rate")
    stride = min(STEADIED_PACKETS, len(first) // 3)
    step_s = np.median((stamps_s[stride:] - stamps_s[:-stride]) / (first[stride:] - first[:-stride]))
    late_s = np.pad((stamps_s - step_s * first)[1:], (1, 0), "edge")  # the first stamp's samples may have begun late
    around_s = np.lib.stride_tricks.sliding_window_view(
        np.pad(late_s, STEADIED_PACKETS // 2, "reflect"), STEADIED_PACKETS
    )
    starts_s = np.maximum.accumulate(step_s * first + np.median(around_s, axis=1))
    own_steps_s = np.diff(starts_s, append=np.inf) / counts
    own_steps_s[own_steps_s > 1.6 * step_s] = step_s  # before a pause or a lost packet
    return starts_s.repeat(counts) + own_steps_s.repeat(counts) * (np.arange(len(time_s)) - first.repeat(counts))


def _seconds_of_text(table: Table, name: str) -> np.ndarray:
    """Dates count only in ISO 8601. Otherwise the time of day is enough, and so no date can be read two ways."""
    values, period_s = np.full(len(table.lines), np.nan), DAY_S
    for row, cell in enumerate(table.columns[name]):
        if cell.lower() in BLANKS:
            continue
        cell = re.sub(r"^[0-9]+ days? ", "", cell.strip("[]"))
        if packed := re.fullmatch(PACKED_TIME, cell):
            cell = "{}-{}-{}T{}:{}:{}.".format(*packed.groups()) + (packed[7] or packed[8] or "0")
        if short := re.fullmatch(r"([0-9]+):([0-9]{2}[.,][0-9]+)", cell):  # a spreadsheet's mm:ss.0
            values[row], period_s = 60 * int(short[1]) + float(short[2].replace(",", ".")), 3600
        elif (seconds := _seconds_of(cell)) is not None:
            values[row] = seconds
        else:
            raise table.error(row, f"{name} {cell!r} is not a time")
    known = np.isfinite(values)
    if known.any() and values[known].max() < period_s:
        values[known] = np.unwrap(values[known], period=period_s)
    return values


def _seconds_of(cell: str) -> float | None:
    from dateutil import parser

    try:
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        pass
    try:
        cell = re.sub(r"(:[0-9]{2}:[0-9]{2})[:,]([0-9]+)", r"\1.\2", cell)
        plain = re.fullmatch(r"[0-9]{2}:[0-9:.]+", cell)
        moment = datetime.fromisoformat(f"2000-01-01T{cell}") if plain else parser.parse(cell, ignoretz=True)
    except (ValueError, OverflowError):
        return None
    return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
