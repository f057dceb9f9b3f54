"""`vlphys predict`."""

import argparse
import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..utils.errors import VlphysError
from .common import add_model, load_pipeline, print_error, print_vitals

if TYPE_CHECKING:
    from ..measuring.pipelines import Pipeline
    from ..measuring.prediction import Prediction
    from ..measuring.study_inputs import Item


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "videos", nargs="+", metavar="VIDEO", help="a video, a folder of videos or of frames, a pattern, or a manifest"
    )
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each video or face")
    parser.add_argument("--table", type=Path, metavar="FILE.csv", help="write a row for each video and face")
    parser.add_argument("--output_dir", type=Path, metavar="DIR", help="write each video's waveform, JSON and plot")
    numbered = "; with several videos FILE-1, FILE-2, ..."
    parser.add_argument("--waveform", type=Path, metavar="FILE.csv", help="write time_s,ppg" + numbered)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the whole recording" + numbered)
    parser.add_argument("--overlay", type=Path, metavar="FILE.mp4", help="write the video with the results" + numbered)
    parser.add_argument(
        "--face",
        metavar="N|all",
        help="faces count from 1 as they appear (default: the first with a pulse; all with --table or --output_dir)",
    )
    parser.add_argument("--fps", type=float, help="the frame rate of images, or in place of a file's own")
    parser.add_argument("--stamps", type=Path, metavar="FILE", help="each frame's time in seconds, one on each line")
    parser.add_argument("--workers", type=int, help="videos measured at once (default: one for each core, up to 8)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """A video that fails gets its error, and the others still get their results."""
    from tqdm import tqdm

    from ..measuring.study import Study

    items, measure = _checked_items(arguments), load_pipeline(arguments)
    study, failed = Study(items, arguments.table, arguments.output_dir, _settings(arguments)), False
    waiting = _without_the_done(study, items, arguments)
    try:
        with tqdm(total=len(waiting), unit="video", leave=False, disable=None if len(waiting) > 1 else True) as bar:
            for number, results in zip(
                waiting, _measure_all(measure, [items[n] for n in waiting], arguments), strict=False
            ):
                study.add_rows(number, plain := study.keep(number, results))
                bar.clear()
                for result, facts in zip(results, plain, strict=True):
                    ending = f"-{number + 1}" * (len(items) > 1)
                    failed |= not _report(result, facts, measure, items[number], arguments, ending)
                bar.update()
    finally:
        study.save_table()
    return int(failed)


def _checked_items(arguments: argparse.Namespace) -> list["Item"]:
    from ..measuring.study_inputs import find_videos

    arguments.face = arguments.face or ("all" if arguments.table or arguments.output_dir else None)
    if arguments.face not in (None, "all") and not arguments.face.isdecimal():
        raise VlphysError(f"--face {arguments.face}: give a number or all")
    if arguments.table and arguments.table.suffix.lower() != ".csv":
        raise VlphysError(f"--table {arguments.table}: end the name in .csv")
    if arguments.overlay and arguments.overlay.suffix.lower() not in (".mp4", ".mkv", ".mov"):
        raise VlphysError(f"--overlay {arguments.overlay}: end the name in .mp4, .mkv or .mov")
    outputs = [path for path in (arguments.waveform, arguments.plot, arguments.overlay, arguments.table) if path]
    items = find_videos(arguments.videos, bool(arguments.fps or arguments.stamps))
    inputs = {Path(name).resolve() for name in (*arguments.videos, *(item.video for item in items))}
    inputs |= {Path(name, "manifest.csv").resolve() for name in arguments.videos}
    for output in outputs:
        if output.resolve() in inputs:
            raise VlphysError(f"{output}: is one of the videos or manifests; write to another file")
    return items


def _settings(arguments: argparse.Namespace) -> list[Any]:
    """What the results depend on, besides the video."""
    given = [Path(name) for name in (arguments.model, arguments.stamps) if name]
    files = [file for path in given for file in (path, path / "model.safetensors") if file.is_file()]
    flags = [
        getattr(arguments, name) for name in ("model", "revision", "band", "min_confidence", "face", "fps", "stamps")
    ]
    return [__version__, *flags, *(file.stat().st_mtime_ns for file in files)]


def _without_the_done(study: Any, items: list["Item"], arguments: argparse.Namespace) -> list[int]:
    """The numbers of the items that are left. Earlier results go into the table, and are printed with `--json`."""
    waiting = []
    for number in range(len(items)):
        wants_more = arguments.waveform or arguments.plot or arguments.overlay
        if wants_more or (results := study.earlier_results(number)) is None:
            waiting.append(number)
            continue
        study.add_rows(number, results)
        for facts in results if arguments.json else []:
            print(json.dumps(facts))
    if len(waiting) < len(items):
        print(f"Skipping {len(items) - len(waiting)} of {len(items)} videos, which are done", file=sys.stderr)
    return waiting


def _clock(arguments: argparse.Namespace) -> dict[str, Any]:
    from ..data.tables.table import read_column

    return {"fps": arguments.fps, "times_s": read_column(arguments.stamps) if arguments.stamps else None}


def _measure_all(measure: "Pipeline", items: list["Item"], arguments: argparse.Namespace) -> Iterator[list[Any]]:
    """Each video's results, in order. The model stays in this process, and workers follow the faces."""
    from ..measuring.faces import attempt, follow_faces, with_a_pulse
    from ..utils.parallel import in_processes

    clock = _clock(arguments)
    jobs = [(item.problem, item.video, clock | ({"fps": item.fps} if item.fps else {})) for item in items]
    follow = partial(follow_faces, crop=measure.estimator.crop, face=arguments.face or "1")
    for job, faces in in_processes(follow, jobs, arguments.workers, in_order=True, if_it_dies=_died):
        read = partial(measure.read, name=job[1])
        if arguments.face is None:
            yield [attempt(with_a_pulse, faces[0], read, lambda n, job=job: follow(job, face=str(n))[0])]
        else:
            yield [attempt(read, face) for face in faces]


def _died(job: tuple[Any, ...]) -> list[Any]:
    return [VlphysError(f"{job[1]}: the process that read it died; the file may be damaged")]


def _report(
    result: "Prediction | Exception",
    facts: dict[str, Any],
    measure: "Pipeline",
    item: "Item",
    arguments: argparse.Namespace,
    ending: str,
) -> bool:
    """Print the result and write the files that are named. False for an error."""
    if arguments.json:
        print(json.dumps(facts), flush=True)
    if isinstance(result, Exception):
        print_error(result)
        return False
    several = arguments.face == "all" and result.faces_seen > 1
    if not arguments.json:
        print_vitals(result.video + f", face {result.face}" * several, result)

    def named(path: Path) -> Path:
        return path.with_stem(path.stem + ending + f"-face{result.face}" * several)

    try:
        if arguments.plot:
            from ..measuring.plot import prediction_figure, save_figure

            save_figure(prediction_figure(result), named(arguments.plot))
        if arguments.overlay:
            from ..measuring.overlay import write_overlay
            from ..video.inputs import source_of

            source = source_of(item.video, item.fps or arguments.fps, _clock(arguments)["times_s"])
            write_overlay(source, measure.estimator.crop, result, named(arguments.overlay))
        if arguments.waveform:
            result.save_waveform(named(arguments.waveform))
    except (VlphysError, OSError) as error:
        print_error(error)
        return False
    return True
