"""What `predict` and `vitals` share: spans, events, and the tables and plots that they write."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..utils.errors import VlphysError

if TYPE_CHECKING:
    from ..pipelines.jobs import Job
    from ..pipelines.prediction import Prediction
    from ..pipelines.signals import SignalReader
    from ..pipelines.table_files import TableFiles

TABLES = ("table", "windows", "beats")
NUMBERED = "; with several inputs FILE-1, FILE-2, ..."
ENDINGS = dict.fromkeys(TABLES, (".csv",)) | {"report": (".html", ".htm"), "overlay": (".mp4", ".mkv", ".mov")}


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
    arguments: argparse.Namespace, jobs: Sequence["Job"], sensor: "SignalReader | None" = None
) -> Iterator["TableFiles"]:
    """What was measured is written even if the run is interrupted. A study ends with its counts.

    Args:
        sensor: Reads each job's reference, for the report.
    """
    from ..pipelines.table_files import TableFiles

    paths, report = {kind: path for kind in TABLES if (path := getattr(arguments, kind))}, None
    if arguments.report:
        from ..pipelines.report.page import StudyReport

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
        from ..pipelines.plot import save_figure

        save_figure(result.plot(arguments.show_faces), path.with_stem(path.stem + ending))
    if path := arguments.waveform:
        result.save_waveform(path.with_stem(path.stem + ending))
