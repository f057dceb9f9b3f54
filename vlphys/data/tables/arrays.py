"""Signals that were saved as arrays, by NumPy or MATLAB, as tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from ...utils.errors import VlphysError, first_line
from .table import Table, plain_name

ARRAY_FILES = (".npy", ".mat")
MAX_VALUES, MAX_CHANNELS, MIN_SAMPLES = 16_000_000, 64, 10
RATE_NAME = re.compile(r"(.*_)?(fs|sr|srate|sfreq|hz|rate|sampl[a-z]*_?(rate|freq[a-z]*))(_hz)?")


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
