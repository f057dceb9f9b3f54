"""Flags and output that several commands share."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..utils.errors import VlphysError

if TYPE_CHECKING:
    from ..measuring import Pipeline
    from ..prediction.following import Job
    from ..prediction.result import Prediction
    from ..study.files import TableFiles
    from ..study.sensors import SensorMeter
    from ..vitals.result import Vitals


CLASSICAL_NAMES = "pos, chrom, green, ica, pbv, lgi or omit"

TABLES = ("table", "windows", "beats")
NUMBERED = "; with several inputs FILE-1, FILE-2, ..."
ENDINGS = dict.fromkeys(TABLES, (".csv",)) | {"report": (".html", ".htm"), "overlay": (".mp4", ".mkv", ".mov")}


def add_band(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="rates to search, in bpm (30 240)")
    parser.add_argument(
        "--min_confidence", type=float, metavar="P", help="withhold a rate with less chance of being within 5 bpm (0.7)"
    )


def add_windowing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--window", type=float, metavar="S", help="the length of a window of the rate over time (20)")
    parser.add_argument("--hop", type=float, metavar="S", help="the time from one window to the next, from 1 (5)")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", help=f"bundled (default), simulated, a run, a Hub id, an .onnx file, or {CLASSICAL_NAMES}"
    )
    parser.add_argument("--revision", help="the branch, tag or commit of a Hub id")
    parser.add_argument("--device", help="where a network runs (default: a GPU if there is one)")
    add_band(parser)


def load_pipeline(arguments: argparse.Namespace) -> "Pipeline":
    """From the flags of `add_model` and, where a command has them, of `add_windowing`."""
    from ..measuring import pipeline

    options = {name: getattr(arguments, name) for name in ("revision", "device", "min_confidence")}
    options |= {f"{name}_s": getattr(arguments, name, None) for name in ("window", "hop")}
    return pipeline(arguments.model, band_bpm=arguments.band, **options)


def add_dataset_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--layout", help="the dataset's layout, if it is not to be recognised")
    parser.add_argument("--workers", type=int, help="processes that track faces (default: one for each core, up to 8)")
    parser.add_argument("--cache_dir", help="where crops are kept")


def add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cluster", metavar="ADDRESS", help="do the videos' work on this Dask scheduler's workers")


def print_error(error: Exception) -> None:
    print("vlphys: error: " + " ".join(str(error).splitlines()), file=sys.stderr)


def print_vitals(name: str, vitals: "Vitals") -> None:
    print("\n".join(vitals.describe(name)), flush=True)
    for warning in vitals.warnings:
        print(f"vlphys: warning: {name}: {warning}", file=sys.stderr)


def add_study_flags(parser: argparse.ArgumentParser) -> None:
    phases, outputs = parser.add_argument_group("what to measure"), parser.add_argument_group("what to write")
    phases.add_argument("--start", type=float, metavar="S", help="begin this many seconds in")
    phases.add_argument("--end", type=float, metavar="S", help="stop at this second")
    phases.add_argument("--events", type=Path, metavar="FILE", help="a BIDS events table; each row is measured")
    phases.add_argument("--encoding", metavar="NAME", help="of tables that are not Unicode, such as cp1251 or gbk")
    outputs.add_argument("--json", action="store_true", help="print one JSON object a line, one for each result")
    outputs.add_argument("--table", type=Path, metavar="FILE.csv", help="a row for each recording, face and event")
    outputs.add_argument("--windows", type=Path, metavar="FILE.csv", help="a row for each window: the rates over time")
    outputs.add_argument("--beats", type=Path, metavar="FILE.csv", help="a row for each heartbeat, with its rate")
    outputs.add_argument("--report", type=Path, metavar="FILE.html", help="a page that compares phases and conditions")
    outputs.add_argument(
        "--baseline", metavar="LEVEL", help="the phase or condition that the report's changes start from"
    )
    outputs.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the whole recording" + NUMBERED)
    outputs.add_argument("--waveform", type=Path, metavar="FILE.csv", help="write time_s,ppg" + NUMBERED)
    outputs.add_argument("--output_dir", type=Path, metavar="DIR", help="each recording's waveform, JSON and plot")
    outputs.add_argument("--show_faces", action="store_true", help="put a picture of each face into a video's plots")
    outputs.add_argument("--overlay", type=Path, metavar="FILE.mp4", help="a video with its results" + NUMBERED)


def check_outputs(arguments: argparse.Namespace, given: Sequence[str | Path], jobs: Sequence["Job"]) -> None:
    """Refuse a wrong ending, and a file that is an input or is named twice."""
    if arguments.baseline and not arguments.report:
        raise VlphysError("--baseline is for the report; add --report FILE.html")
    outputs = {name: path for name in (*ENDINGS, "plot", "waveform") if (path := getattr(arguments, name, None))}
    inputs = {*given, arguments.events, getattr(arguments, "stamps", None)}
    inputs |= {name for job in jobs for name in (str(job), *job.other_inputs)}
    taken = {Path(name).resolve() for name in inputs if name} | {Path(name, "manifest.csv").resolve() for name in given}
    for name, path in outputs.items():
        if name in ENDINGS and path.suffix.lower() not in ENDINGS[name]:
            raise VlphysError(f"--{name} {path}: end the name in {' or '.join(ENDINGS[name])}")
        if path.resolve() in taken:
            raise VlphysError(f"{path}: is one of the inputs or other outputs; write to another file")
        taken.add(path.resolve())


@contextmanager
def table_files(
    arguments: argparse.Namespace, jobs: Sequence["Job"], sensor: "SensorMeter | None" = None
) -> Iterator["TableFiles"]:
    """What was measured is written even if the run is interrupted. A study ends with its counts.

    Args:
        sensor: Reads each job's reference, for the report.
    """
    from ..study.files import TableFiles

    paths, report = {kind: path for kind in TABLES if (path := getattr(arguments, kind))}, None
    if arguments.report:
        from ..study.report import StudyReport

        report = StudyReport(arguments.report, jobs, arguments.baseline, sensor)
    files = TableFiles(jobs, paths, report)
    try:
        yield files
    finally:
        files.close()
        if len(jobs) > 1 or paths:
            print(files.summary, file=sys.stderr)


def write_named_files(result: "Prediction", arguments: argparse.Namespace, ending: str) -> None:
    """Those of `--plot` and `--waveform`, with the `ending` that tells one recording's from another's."""
    if path := arguments.plot:
        from ..prediction.plot import save_figure

        save_figure(result.plot(arguments.show_faces), path.with_stem(path.stem + ending))
    if path := arguments.waveform:
        result.save_waveform(path.with_stem(path.stem + ending))
