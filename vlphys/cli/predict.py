"""`vlphys predict`."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..utils.errors import VlphysError
from .common import (
    TABLES,
    add_cluster,
    add_model,
    add_study_flags,
    add_windowing,
    check_outputs,
    load_pipeline,
    print_error,
    print_vitals,
    table_files,
    write_named_files,
)

if TYPE_CHECKING:
    from ..prediction.following import Follower, Job
    from ..prediction.result import Prediction
    from ..study.files import Study

SETTINGS = (
    "model",
    "revision",
    "band",
    "min_confidence",
    "window",
    "hop",
    "face",
    "fps",
    "stamps",
    "roi",
    "show_faces",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "videos",
        nargs="+",
        metavar="VIDEO",
        help="a video, a folder of videos or frames, a BIDS folder, a pattern or a manifest",
    )
    add_model(parser)
    add_windowing(parser)
    parser.add_argument(
        "--face",
        metavar="N|all",
        help="faces count from 1 as they appear (default: the first with a pulse; all with a table or --output_dir)",
    )
    parser.add_argument("--roi", metavar="frame|X,Y,W,H", help="measure this patch of skin, in pixels, and no face")
    parser.add_argument("--fps", type=float, help="the frame rate of images, or in place of a file's own")
    parser.add_argument("--stamps", type=Path, metavar="FILE", help="each frame's time in seconds, one on each line")
    parser.add_argument("--workers", type=int, help="processes that track faces (default: one for each core, up to 8)")
    add_cluster(parser)
    add_study_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """A video that fails gets its error, and the others still get their results."""
    from tqdm import tqdm

    from ..utils.parallel import cluster_executor

    jobs, measure, failed = _checked_jobs(arguments), load_pipeline(arguments), False
    follower, (study, done) = measure.follower(arguments.face, arguments.roi), _study(jobs, arguments)
    waiting = [job for number, job in enumerate(jobs) if number not in done]
    with (
        cluster_executor(arguments.cluster) as executor,
        table_files(arguments, jobs, measure.sensor) as tables,
        tqdm(total=len(waiting), unit="video", leave=False, disable=None if len(waiting) > 1 else True) as bar,
    ):
        fresh = measure.measure_each(waiting, follower, arguments.workers, executor)
        try:
            for number, job in enumerate(jobs):
                results = [] if number in done else next(fresh)[1]
                plain = study.keep(number, results) if results else study.earlier_results(number) or []
                bar.clear()
                tables.add(job, plain)
                if arguments.json:
                    for facts in plain:
                        print(json.dumps(facts), flush=True)
                for result in results:
                    failed |= not _report(result, job, follower, arguments, f"-{number + 1}" if len(jobs) > 1 else "")
                bar.update(number not in done)
        finally:  # an interrupted run keeps the rows of earlier ones
            for number in sorted(done):
                tables.add(jobs[number], study.earlier_results(number) or [])
    return int(failed)


def _checked_jobs(arguments: argparse.Namespace) -> list["Job"]:
    from ..study.jobs import checked_span, find_jobs
    from ..tables.table import read_column

    is_study = any(getattr(arguments, name) for name in (*TABLES, "report", "output_dir"))
    face = arguments.face or ("all" if is_study else None)
    if face not in (None, "all") and not face.isdecimal():
        raise VlphysError(f"--face {face}: give a number or all")
    arguments.face = int(face) if face and face != "all" else face
    clock = {"fps": arguments.fps, "times_s": read_column(arguments.stamps) if arguments.stamps else None}
    jobs = find_jobs(arguments.videos, checked_span(arguments.start, arguments.end), arguments.events, None, **clock)
    check_outputs(arguments, arguments.videos, jobs)
    return jobs


def _study(jobs: list["Job"], arguments: argparse.Namespace) -> tuple["Study", set[int]]:
    """The records of the study, and the numbers of the jobs that an earlier run has done with the same settings."""
    from ..study.files import Study

    given = [Path(name) for name in (arguments.model, arguments.stamps) if name]
    files = [file for path in given for file in (path, path / "model.safetensors") if file.is_file()]
    settings: list[Any] = [__version__, *(getattr(arguments, name) for name in SETTINGS)]
    settings += [file.stat().st_mtime_ns for file in files]
    table = next(filter(None, (getattr(arguments, kind) for kind in TABLES)), None)
    study = Study(jobs, table, arguments.output_dir, settings, arguments.show_faces)
    wants_more = arguments.waveform or arguments.plot or arguments.overlay
    done = set() if wants_more else {n for n in range(len(jobs)) if study.earlier_results(n) is not None}
    if done:
        print(f"Skipping {len(done)} of {len(jobs)} videos, which are done", file=sys.stderr)
    return study, done


def _report(
    result: "Prediction | Exception", job: "Job", follower: "Follower", arguments: argparse.Namespace, ending: str
) -> bool:
    """Print the result and write the files that are named. False for an error."""
    if isinstance(result, Exception):
        print_error(result)
        return False
    name = result.video
    if arguments.face == "all" and result.faces_seen > 1:
        name, ending = f"{name}, face {result.face}", f"{ending}-face{result.face}"
    if not arguments.json:
        print_vitals(name, result)
    try:
        write_named_files(result, arguments, ending)
        if path := arguments.overlay:
            from ..prediction.overlay import write_overlay
            from ..video.io.sources import source_of

            source = source_of(job.video, job.fps, job.times_s)
            write_overlay(source, follower.crop, result, path.with_stem(path.stem + ending), follower.roi)
    except (VlphysError, OSError) as error:
        print_error(error)
        return False
    return True
