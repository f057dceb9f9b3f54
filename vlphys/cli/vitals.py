"""`vlphys vitals`."""

import argparse
import json
from pathlib import Path

from ..utils.errors import VlphysError
from .common import (
    add_band,
    add_study_flags,
    add_windowing,
    check_outputs,
    print_error,
    print_vitals,
    table_files,
    write_named_files,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "signals",
        nargs="+",
        type=Path,
        metavar="SIGNAL",
        help="a table, an .edf, .bdf, .mat, .npy or BIDS physio file, a BIDS folder, or a manifest with references",
    )
    parser.add_argument("--column", help="the waveform's column, if not ppg; one named ecg is read as an ECG")
    parser.add_argument("--rate", type=float, metavar="HZ", help="the sampling rate, in place of a time column")
    add_band(parser)
    add_windowing(parser)
    add_study_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..prediction.rows import failure
    from ..signal.filters import band_in_hz
    from ..study.files import Study
    from ..study.jobs import checked_span
    from ..study.sensors import SensorMeter, find_signal_jobs
    from ..tables.clocks import WAVEFORM_RATES_HZ
    from ..vitals.confidence import checked_min_confidence
    from ..vitals.waveform import USUAL_WINDOWS

    if arguments.overlay or arguments.show_faces:
        raise VlphysError("--overlay and --show_faces need a video; give it to `vlphys predict`")
    if arguments.rate is not None and not WAVEFORM_RATES_HZ[0] <= arguments.rate <= WAVEFORM_RATES_HZ[1]:
        raise VlphysError(f"--rate {arguments.rate:g}: give samples a second, from 6 to 20000")
    band_hz, min_confidence = band_in_hz(arguments.band), checked_min_confidence(arguments.min_confidence)
    windowing = USUAL_WINDOWS.changed(arguments.window, arguments.hop)
    read, failed = SensorMeter(arguments.column, arguments.rate, band_hz, min_confidence, windowing), False
    jobs = find_signal_jobs(arguments.signals, checked_span(arguments.start, arguments.end), arguments.events)
    check_outputs(arguments, arguments.signals, jobs)
    study = Study(jobs, None, arguments.output_dir, [])
    with table_files(arguments, jobs) as tables:
        for number, job in enumerate(jobs):
            try:
                result, facts = read(job)
            except (VlphysError, ValueError) as error:
                failed, plain = True, {"signal": str(job)} | failure(str(job), error, job.events or ())
                print_error(error if str(job) in str(error) else VlphysError(f"{job}: {error}"))
            else:
                plain = facts | study.keep(number, [result])[0]
                if not arguments.json:
                    print_vitals(str(job), result)
                    print("  read from column {column}; clock: {clock}".format(**facts), flush=True)
                try:
                    write_named_files(result, arguments, f"-{number + 1}" if len(jobs) > 1 else "")
                except (VlphysError, OSError) as error:
                    failed = True
                    print_error(error)
            tables.add(job, [plain])
            if arguments.json:
                print(json.dumps({name: value for name, value in plain.items() if name != "video"}), flush=True)
    return int(failed)
