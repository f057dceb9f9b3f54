"""`vlphys vitals`."""

import argparse
import json
from pathlib import Path

from ..utils.errors import VlphysError
from .common import add_band, print_error, print_vitals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "signals", nargs="+", type=Path, metavar="SIGNAL.csv", help="a table, a workbook, or an EDF or BDF file"
    )
    parser.add_argument("--column", help="the waveform's column, if not ppg; one named ecg is read as an ECG")
    parser.add_argument("--rate", type=float, metavar="HZ", help="the sampling rate, in place of a time column")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each table")
    add_band(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from ..data.recording import Reference
    from ..data.tables.clocks import WAVEFORM_RATES_HZ
    from ..data.tables.signals import read_signal_table
    from ..vitals.confidence import checked_min_confidence
    from ..vitals.filters import band_in_hz
    from ..vitals.measure import vitals_of_signal

    band_hz, failed = band_in_hz(arguments.band), False
    min_confidence = checked_min_confidence(arguments.min_confidence)
    if arguments.rate is not None and not WAVEFORM_RATES_HZ[0] <= arguments.rate <= WAVEFORM_RATES_HZ[1]:
        raise VlphysError(f"--rate {arguments.rate:g}: give samples a second, from 6 to 20000")
    for path in arguments.signals:
        try:
            signal = read_signal_table(path, arguments.column, arguments.rate)
            if signal.kind == "rate":
                raise VlphysError(f"{path}: holds rates and no waveform; name a waveform's column with --column")
            known, pulse = np.isfinite(signal.values), Reference(signal.time_s, signal.values)
            if signal.kind == "ecg":
                pulse = Reference(signal.time_s[known], signal.values[known], "ecg").as_pulse()
            vitals = vitals_of_signal(pulse.time_s, pulse.values, band_hz, min_confidence)
        except (VlphysError, ValueError) as error:
            failed = True
            print_error(error if str(path) in str(error) else VlphysError(f"{path}: {error}"))
            if arguments.json:
                print(json.dumps({"signal": str(path), "heart_rate_bpm": None, "reason": str(error), "error": True}))
            continue
        if arguments.json:
            print(
                json.dumps({"signal": str(path), **vitals.to_dict(), "column": signal.column, "clock": signal.clock}),
                flush=True,
            )
        else:
            print_vitals(str(path), vitals)
            print(f"  read from column {signal.column}; clock: {signal.clock}", flush=True)
    return int(failed)
