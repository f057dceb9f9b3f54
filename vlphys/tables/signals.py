"""A pulse waveform, an ECG or a series of rates, from a table, a workbook, arrays, or an EDF, BDF or BIDS file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from ..signal.filters import high_pass
from ..utils.errors import VlphysError, first_line
from ..vitals.reference import Kind, Reference
from .bids import PHYSIO, read_physio
from .clocks import UNIX_SECONDS, WAVEFORM_RATES_HZ, find_clock, names_a_clock, unit_in
from .table import Table, plain_name, read_column, read_numeric_table

# In the order in which they are looked for: first as a column's whole name, then as a word in it.
KINDS: dict[str, Kind] = {
    **dict.fromkeys(("ppg", "bvp", "pleth", "plet", "plethysmogram", "wave", "waveform", "signal", "cardiac"), "ppg"),
    **dict.fromkeys(("pressure", "bp", "abp", "bp_mmhg"), "pressure"),
    **dict.fromkeys(("ecg", "ekg"), "ecg"),
    **dict.fromkeys(("heart_rate_bpm", "heart_rate", "hr_bpm", "hr", "bpm", "pulse"), "rate"),
}
MAX_SAMPLES, MAX_HOURS = 16_000_000, 48
CHOICE_S = 600  # of each channel of an EDF file are read to choose among them
SAME_SIGNAL = 0.95  # columns that correlate this well need no choice
RATE_WORDS = r"(?:sampl\w*[\s_]*(?:rate|freq\w*)|\bfs\b|\bsrate\b|^\W*(?:rate|frequency))"
STATED_RATE = RATE_WORDS + r"[^0-9\n]{0,12}([0-9]+(?:[.,][0-9]+)?)\s*(k?)"

ARRAY_FILES = (".npy", ".mat")
MAX_VALUES, MAX_CHANNELS, MIN_SAMPLES = 16_000_000, 64, 10
RATE_NAME = re.compile(r"(.*_)?(fs|sr|srate|sfreq|hz|rate|sampl[a-z]*_?(rate|freq[a-z]*))(_hz)?")


@dataclass(frozen=True)
class Signal(Reference):
    """A `Reference`, with the `column` and the `clock` that were taken, in words."""

    column: str = ""
    clock: str = ""
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.kind != "rate" and np.ptp(self.time_s) / 3600 > MAX_HOURS:
            raise VlphysError(f"{self.column} is too long, as the limit is {MAX_HOURS} hours; split the file")


def read_signal_table(path: Path, column: str | None = None, rate_hz: float | None = None) -> Signal:
    """The named column, or else the only one that can be a pulse. Blank values are NaN.

    Args:
        rate_hz: The sampling rate, in place of the file's own clock.
    """
    if path.suffix.lower() in (".edf", ".bdf"):
        return _read_edf(path, column, rate_hz)
    wanted = plain_name(column) if column else None
    if path.name.endswith(PHYSIO):
        return _read_physio(path, wanted, rate_hz)
    if path.suffix.lower() in ARRAY_FILES:
        table = read_array_table(path)
    else:
        table = read_numeric_table(path, lambda name: name == wanted or names_a_clock(name) or bool(_kind_word(name)))
    table, stated_hz = _stated_rate(table)
    try:
        clock = None if rate_hz else find_clock(table, is_waveform=False)
    except VlphysError:
        if not stated_hz:
            raise
        clock = None
    others = [
        name
        for name in table.columns
        if name == wanted or not (names_a_clock(name) or (clock and name == clock.column))
    ]
    numbers = _Numbers(table, others)
    name = _choose(path, numbers, wanted, list(table.columns))
    values, kind = table.numbers(name), KINDS.get(_kind_word(name) or "", "ppg")
    if np.isnan(values).all():
        raise VlphysError(f"{path}: the column {name} has no values")
    kind = "ppg" if kind == "rate" and _oscillates(values) else kind
    if clock and kind != "rate" and not (stated_hz and np.all(np.diff(clock.time_s) == 1)):
        clock = find_clock(table, is_waveform=True)
    elif kind != "rate":
        clock = None
    if clock:
        order = slice(None, None, 1 if clock.time_s[0] <= clock.time_s[-1] else -1)
        rates = [n for n in others if n != name and KINDS.get(_kind_word(n) or "") == "rate" and n in numbers]
        device = Reference(clock.time_s[order], numbers[rates[0]][order], "rate") if rates else None
        device = device if device and len(device.values) == len(values) else None
        time_s, values = clock.time_s[order], values[order]
        return Signal(time_s, values, kind, device, column=name, clock=clock.words, warnings=clock.warnings)
    if not (hertz := rate_hz or stated_hz):
        raise VlphysError(f"{path}: has no clock; add a column time_s, or give the sampling rate with --rate")
    words = f"{hertz:g} Hz, " + ("as given" if rate_hz else "as stated above the values")
    return Signal(np.arange(len(values)) / hertz, values, kind, column=name, clock=words)


def read_sampled(path: Path, rate_hz: float, kind: Kind, frame_times_s: np.ndarray) -> Reference:
    """A label of one number on each line that starts with the video."""
    return Reference.sampled(read_column(path), rate_hz, kind)


class _Numbers(dict[str, np.ndarray]):
    """Those of a table's columns that have a known name, or hold numbers."""

    def __init__(self, table: Table, names: list[str]) -> None:
        for name in names:
            try:
                self[name] = table.numbers(name)
            except VlphysError:
                if _kind_word(name) or len(names) == 1:
                    self[name] = np.arange(3.0) % 2  # its fault is named if it is chosen


def _kind_word(name: str) -> str | None:
    return next((word for word in KINDS if re.search(rf"(^|_){word}[0-9]*(_|$)", name)), None)


def _choose(path: Path, columns: Mapping[str, np.ndarray], wanted: str | None, all_names: list[str]) -> str:
    if wanted:
        fitting = [wanted] if wanted in all_names else [name for name in all_names if name.startswith(f"{wanted}_")]
        fitting = fitting or [name for name in all_names if name == f"column_{wanted}"]
        if len(fitting) != 1:
            raise VlphysError(f"{path}: has no column {wanted}; name one of {', '.join(all_names)} with --column")
        return fitting[0]
    for kind in dict.fromkeys(KINDS.values()):
        if exact := [word for word in KINDS if KINDS[word] == kind and word in columns]:
            return exact[0]
        if named := [name for name in columns if KINDS.get(_kind_word(name) or "") == kind]:
            break
    candidates = named or list(columns)
    varying = [name for name in candidates if _varies(columns[name])] or candidates
    if varying and all(_correlation(columns[varying[0]], columns[name]) >= SAME_SIGNAL for name in varying[1:]):
        return varying[0]
    if not varying:
        raise VlphysError(f"{path}: has no column of numbers beside its clock; found {', '.join(all_names)}")
    raise VlphysError(f"{path}: several columns could be the pulse; name one of {', '.join(varying)} with --column")


def _varies(values: np.ndarray) -> bool:
    """A counter, a flag or a slow temperature cannot be a pulse."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(len(steps) and (steps == 1).mean() < 0.85 and min((steps > 0).mean(), (steps < 0).mean()) > 0.02)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if len(first) != len(second):
        return 0.0
    known = np.isfinite(first + second)
    first, second = (values[known] - values[known].mean() if known.any() else values[:0] for values in (first, second))
    return float(abs(first @ second) / max(np.sqrt((first @ first) * (second @ second)), 1e-300))


def _oscillates(values: np.ndarray) -> bool:
    """Some programs call the waveform "hr". A heart rate is positive, and does not swing by a tenth again and again."""
    known = values[np.isfinite(values)]
    if len(known) < 150:
        return False
    swings = high_pass(known, 15 / len(known), 1.0)
    crossings = np.count_nonzero(np.diff(np.sign(swings[np.abs(swings) > 0.5 * swings.std()])))
    typical = np.median(known)
    return bool(not 25 <= typical <= 250 or (crossings > 20 and np.median(np.abs(swings)) > 0.1 * typical))


def _stated_rate(table: Table) -> tuple[Table, float | None]:
    """A sampling rate above or in the header, or under a start time, as Empatica's wristbands write it."""
    if found := re.search(STATED_RATE, "\n".join(table.title), re.IGNORECASE | re.MULTILINE):
        return table, float(found[1].replace(",", ".")) * (1000 if found[2] else 1)
    if found := re.search(
        r"(?:interval|period)(\D{0,12})([0-9]+(?:[.,][0-9]+)?)(.{0,9})", "\n".join(table.title).lower()
    ):
        unit, step = unit_in(plain_name(f"{found[1]} {found[3]}")), float(found[2].replace(",", "."))
        return table, 1 / (unit * step) if unit and step else None
    headings = " ".join(table.headings.values()).lower()
    in_heading = re.fullmatch(r"(?!.*(?:pass|filt))[^0-9]*[(\[@] ?([0-9]+\.?[0-9]*) ?hz[)\]]?", headings)
    if in_heading and float(in_heading[1]) > WAVEFORM_RATES_HZ[0]:
        return table, float(in_heading[1])
    cells = next(iter(table.columns.values()))
    try:
        rate, following = (float(cell.replace(",", ".")) for cell in cells[1:3])
        least = max(UNIX_SECONDS[0], 100 * abs(following))
        starts = ":" in cells[0] or least < float(cells[0].replace(",", ".")) < np.inf
    except ValueError:
        return table, None
    if starts and 0 < rate <= WAVEFORM_RATES_HZ[1]:
        return replace(table, columns={n: c[2:] for n, c in table.columns.items()}, lines=table.lines[2:]), rate
    return table, None


def _read_physio(path: Path, wanted: str | None, rate_hz: float | None) -> Signal:
    """On the clock of its events, on which its first sample lies at `StartTime`."""
    table, facts = read_physio(path)
    others = [name for name in table.columns if name == wanted or name not in ("respiratory", "trigger")]
    name = _choose(path, _Numbers(table, others), wanted, list(table.columns))
    values, hertz = table.numbers(name), rate_hz or facts["SamplingFrequency"]
    described = next((str(facts[key]) for key in facts if plain_name(key) == name), "")
    kind = (
        "ecg" if re.search(r"\be[ck]g\b|electrocardio", described, re.I) else KINDS.get(_kind_word(name) or "", "ppg")
    )
    kind = "ppg" if kind == "rate" and _oscillates(values) else kind
    words = f"{hertz:g} Hz from {facts['StartTime']:g} s, " + ("as given" if rate_hz else "as its JSON file states")
    return Signal(facts["StartTime"] + np.arange(len(values)) / hertz, values, kind, column=name, clock=words)


def _read_edf(path: Path, column: str | None, rate_hz: float | None) -> Signal:
    import edfio

    try:
        with path.open("rb") as file:
            read = edfio.read_bdf if file.read(1) == b"\xff" else edfio.read_edf
        recording: Any = read(path, header_encoding="latin-1")
        channels = {plain_name(signal.label): signal for signal in reversed(recording.signals)}
        fast = {name: s for name, s in channels.items() if s.sampling_frequency >= WAVEFORM_RATES_HZ[0]}
        starts = {name: s.get_data_slice(0, min(recording.duration, CHOICE_S)) for name, s in fast.items()}
        unbroken = recording.is_continuous
    except Exception as error:  # a damaged header can fail in any way
        raise VlphysError(f"{path}: cannot be read as EDF or BDF ({first_line(error)})") from error
    if not unbroken:
        raise VlphysError(f"{path}: was recorded with pauses (EDF+D); export one unbroken part")
    name = _choose(path, starts, plain_name(column) if column else None, list(channels))
    if (samples := round(recording.duration * channels[name].sampling_frequency)) > MAX_SAMPLES:
        raise VlphysError(f"{path}: {name} has {samples:,} samples, and the limit is {MAX_SAMPLES:,}; export a part")
    values, hertz = np.array(channels[name].data), rate_hz or channels[name].sampling_frequency
    kind = KINDS.get(_kind_word(name) or "", "ppg")
    kind = "ppg" if kind == "rate" and _oscillates(values) else kind
    words = f"{hertz:g} Hz, " + ("as given" if rate_hz else "from the header")
    return Signal(np.arange(len(values)) / hertz, values, kind, column=name, clock=words)


def read_array_table(path: Path) -> Table:
    """A column for each vector and each channel. A number with a name such as `fs` becomes the table's title."""
    try:
        variables = {"column": np.load(path, "r")} if path.suffix.lower() == ".npy" else _matlab_variables(path)
    except NotImplementedError:
        raise VlphysError(f"{path}: is in MATLAB's format 7.3; save it with -v7") from None
    except Exception as error:  # a damaged file can fail in any way
        raise VlphysError(f"{path}: cannot be read as arrays of numbers ({first_line(error)})") from error
    columns, rates = {}, set()
    for name, values in _flattened(variables):
        if values.size > MAX_VALUES:
            raise VlphysError(f"{path}: {name} has more than the limit of {MAX_VALUES:,} values; save a part")
        if values.size == 1 and RATE_NAME.fullmatch(name):
            rates.add(float(values.item()))
        elif values.ndim == 1 and len(values) >= MIN_SAMPLES:
            columns[name] = values
        elif values.ndim == 2 and max(values.shape) >= MIN_SAMPLES and min(values.shape) <= MAX_CHANNELS:
            channels = values if len(values) < values.shape[1] else values.T
            columns |= {f"{name}_{number}": channel for number, channel in enumerate(channels, start=1)}
    if not columns:
        raise VlphysError(f"{path}: holds no vector of numbers; save the signal as one, or as the columns of a matrix")
    length = max(map(len, columns.values()))
    if len(rates) > 1 or any(len(values) != length for name, values in columns.items() if "ppg" in name):
        raise VlphysError(f"{path}: its signals have several rates or lengths; save the pulse in a file of its own")
    cells = {
        name: values.astype(float).astype(StringDType()) for name, values in columns.items() if len(values) == length
    }
    return Table(path, cells, np.arange(1, length + 1), tuple(f"sampling rate {hertz}" for hertz in rates))


def _matlab_variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(path, simplify_cells=True).items() if not name.startswith("__")}


def _flattened(variables: dict[str, Any]) -> list[tuple[str, np.ndarray]]:
    """The real numbers among them, also inside structures, by their plain names."""
    found = []
    for name, value in variables.items():
        if isinstance(value, dict):
            found += _flattened({f"{name}_{field}": inner for field, inner in value.items()})
        elif isinstance(value, np.ndarray) and value.dtype.names:
            found += _flattened({field: value[field] for field in value.dtype.names})
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iuf":
            found.append((plain_name(name), np.squeeze(value)))
    return found
