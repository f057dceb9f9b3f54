"""`vlphys predict`."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import VlphysError
from .common import add_band, print_error, print_vitals

if TYPE_CHECKING:
    from ..pipelines import Pipeline
    from ..prediction import Prediction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("videos", nargs="+", metavar="VIDEO", help="a video file, or a folder of its frames")
    parser.add_argument("--model", help="a run's folder, a Hub id, or pos, chrom or green (default: the bundled model)")
    parser.add_argument("--revision", help="the branch, tag or commit of a Hub id")
    parser.add_argument("--device", help="where a network runs (default: a GPU if there is one)")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each video or face")
    numbered = "; with several videos FILE-1, FILE-2, ..."
    parser.add_argument("--waveform", type=Path, metavar="FILE.csv", help="write time_s,ppg" + numbered)
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw waveform, rate and spectrum" + numbered)
    parser.add_argument("--face", default="1", metavar="N|all", help="faces count from 1 as they appear, largest first")
    parser.add_argument("--fps", type=float, help="the frame rate of images, or in place of a file's own")
    parser.add_argument("--stamps", type=Path, metavar="FILE", help="each frame's time in seconds, one on each line")
    add_band(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """A video that fails gets its error, and the others still get their results."""
    from ..pipelines import pipeline

    if arguments.face != "all" and not arguments.face.isdecimal():
        raise VlphysError(f"--face {arguments.face}: give a number or all")
    inputs = {Path(video).resolve() for video in arguments.videos}
    for output in filter(None, (arguments.waveform, arguments.plot)):
        if output.resolve() in inputs:
            raise VlphysError(f"{output}: is one of the videos; write to another file")
    measure = pipeline(arguments.model, revision=arguments.revision, device=arguments.device, band_bpm=arguments.band)
    failed = False
    for number, video in enumerate(arguments.videos, start=1):
        for result in _results(measure, video, arguments):
            if isinstance(result, Exception):
                failed = True
                print_error(result)
                if arguments.json:
                    failure = {"heart_rate_bpm": None, "reason": str(result), "warnings": (), "error": True}
                    print(json.dumps({"video": video, **failure}), flush=True)
            else:
                failed |= not _report(result, arguments, f"-{number}" if len(arguments.videos) > 1 else "")
    return int(failed)


def _results(measure: "Pipeline", video: str, arguments: argparse.Namespace) -> Iterator["Prediction | Exception"]:
    """One for the chosen face, or one for each. Every face takes its own pass through the video."""
    from ..data.tables import read_column

    faces = [1 if arguments.face == "all" else int(arguments.face)]
    for face in faces:
        try:
            times_s = read_column(arguments.stamps) if arguments.stamps else None
            prediction = measure(video, face=face, fps=arguments.fps, times_s=times_s)
        except (VlphysError, OSError) as error:
            yield error
            continue
        if arguments.face == "all":
            faces.extend(range(len(faces) + 1, prediction.faces_seen + 1))
        yield prediction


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
            from ..evaluation.plots import plot_prediction

            plot_prediction(prediction, arguments.plot.with_stem(arguments.plot.stem + ending))
        if arguments.waveform:
            prediction.save_waveform(arguments.waveform.with_stem(arguments.waveform.stem + ending))
    except (VlphysError, OSError) as error:
        print_error(error)
        return False
    return True
