"""`vlphys predict`."""

import argparse
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..utils.errors import VlphysError
from .common import add_model, load_pipeline, print_error, print_vitals

if TYPE_CHECKING:
    from ..inference.prediction import Prediction
    from ..video.crops import CropSettings, Face


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("videos", nargs="+", metavar="VIDEO", help="a video file, or a folder of its frames")
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each video or face")
    numbered = "; with several videos FILE-1, FILE-2, ..."
    parser.add_argument("--waveform", type=Path, metavar="FILE.csv", help="write time_s,ppg" + numbered)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw waveform, rate and spectrum" + numbered)
    parser.add_argument("--face", default="1", metavar="N|all", help="faces count from 1 as they appear, largest first")
    parser.add_argument("--fps", type=float, help="the frame rate of images, or in place of a file's own")
    parser.add_argument("--stamps", type=Path, metavar="FILE", help="each frame's time in seconds, one on each line")
    parser.add_argument("--workers", type=int, help="videos measured at once (default: one for each core, up to 8)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """A video that fails gets its error, and the others still get their results."""
    if arguments.face != "all" and not arguments.face.isdecimal():
        raise VlphysError(f"--face {arguments.face}: give a number or all")
    inputs = {Path(video).resolve() for video in arguments.videos}
    for output in filter(None, (arguments.waveform, arguments.plot)):
        if output.resolve() in inputs:
            raise VlphysError(f"{output}: is one of the videos; write to another file")
    failed = False
    for number, (video, results) in enumerate(_measure_all(arguments), start=1):
        for result in results:
            if isinstance(result, Exception):
                failed = True
                print_error(result)
                if arguments.json:
                    failure = {"heart_rate_bpm": None, "reason": str(result), "warnings": (), "error": True}
                    print(json.dumps({"video": video, **failure}), flush=True)
            else:
                failed |= not _report(result, arguments, f"-{number}" if len(arguments.videos) > 1 else "")
    return int(failed)


def _measure_all(arguments: argparse.Namespace) -> Iterator[tuple[str, list["Prediction | Exception"]]]:
    """Each video's results, in order. The model stays in this process, and workers follow the faces."""
    from ..utils.parallel import in_processes

    measure, times_s = load_pipeline(arguments), None
    if arguments.stamps:
        from ..data.tables.table import read_column

        times_s = read_column(arguments.stamps)
    follow = partial(_follow, crop=measure.estimator.crop, face=arguments.face, fps=arguments.fps, times_s=times_s)
    for video, faces in in_processes(follow, arguments.videos, arguments.workers, in_order=True):
        yield video, [_attempt(measure.read, face, video) for face in faces]


def _follow(video: str, crop: "CropSettings", face: str, **clock: Any) -> list["Face | Exception"]:
    """The chosen face, or each. Every face takes its own pass through the video."""
    from ..video.crops import extract_face
    from ..video.inputs import source_of

    def follow(number: int) -> "Face":
        return extract_face(source_of(video, **clock), crop, number)

    faces = [_attempt(follow, 1 if face == "all" else int(face))]
    while face == "all" and len(faces) < max(getattr(found, "faces_seen", 0) for found in faces):
        faces.append(_attempt(follow, len(faces) + 1))
    return faces


def _attempt(step: Callable[..., Any], first: Any, *others: Any) -> Any:
    """The step's result or its error. An earlier step's error is passed on."""
    try:
        return first if isinstance(first, Exception) else step(first, *others)
    except (VlphysError, OSError) as error:
        return error


def _report(prediction: "Prediction", arguments: argparse.Namespace, ending: str) -> bool:
    """Print the result and write its files. False if one could not be written."""
    several = arguments.face == "all" and prediction.faces_seen > 1
    if arguments.json:
        print(json.dumps(prediction.to_dict()), flush=True)
    else:
        print_vitals(prediction.video + f", face {prediction.face}" * several, prediction)
    ending += f"-face{prediction.face}" * several
    try:
        if arguments.plot:
            from ..evaluation.plots import prediction_figure, save_figure

            save_figure(prediction_figure(prediction), arguments.plot.with_stem(arguments.plot.stem + ending))
        if arguments.waveform:
            prediction.save_waveform(arguments.waveform.with_stem(arguments.waveform.stem + ending))
    except (VlphysError, OSError) as error:
        print_error(error)
        return False
    return True
