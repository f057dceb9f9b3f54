"""Measuring: the one way from videos to results, which the command line, the page, studies and Python all take."""

import os
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .prediction.estimators import BUNDLED, BUNDLED_MODELS, EXPORT_FILE, ClassicalEstimator, Estimator, load_onnx
from .prediction.following import MAX_FACES, Follower, Job, Part
from .prediction.meter import Meter
from .prediction.result import Prediction
from .prediction.rows import StudyTables, as_frame, table_rows
from .prediction.stream import PulseStream
from .signal.classical import CLASSICAL
from .signal.filters import band_in_hz
from .study.files import TableFiles, as_row
from .study.jobs import checked_span, find_jobs, with_events
from .study.sensors import SensorMeter
from .utils.errors import VlphysError, first_line, needs_full_install
from .utils.parallel import in_processes, on_executor, one_thread_each, worker_count
from .utils.text_files import using_encoding
from .video.extraction import Face
from .video.patch import Roi, checked_roi
from .vitals.confidence import checked_min_confidence
from .vitals.waveform import USUAL_WINDOWS

Results = list[Prediction | Exception]  # one for each face of a job
FilePath = str | os.PathLike[str]
PARTS_ON_EXECUTOR = 32  # of one video


@dataclass(frozen=True)
class Pipeline(Meter):
    """A loaded model, as `vlphys.pipeline` makes it. Bad input raises `VlphysError`.

    Examples:
        >>> measure = vlphys.pipeline("pos")
        >>> round(measure("me.mp4", start=1).duration_s)
        8
    """

    loaded_from: tuple[Any, ...] | None = None  # the arguments of `load_estimator`, for another process to repeat
    load_id: str = field(default_factory=lambda: uuid.uuid4().hex, kw_only=True, compare=False, repr=False)

    def __call__(
        self,
        video: Any,
        *,
        face: int | None = None,
        fps: float | None = None,
        times_s: Sequence[float] | np.ndarray | None = None,
        colour_order: Literal["rgb", "bgr"] | None = None,
        start: float | None = None,
        end: float | None = None,
        events: FilePath | None = None,
        roi: Roi | None = None,
        window_s: float | None = None,
        hop_s: float | None = None,
        workers: int | None = None,
    ) -> Prediction:
        """Measure one video.

        Args:
            video: A file, a folder of images, or a (frames, height, width, 3) array.
            face: Which face to follow. They count from 1 as they appear. Default: the first that has a pulse.
            fps: The frame rate of images or an array, or in place of a file's own stamps.
            times_s: Each frame's time, instead of `fps`.
            colour_order: Of an array, which must state it.
            start: Where to begin, in seconds from the first frame.
            end: Where to stop.
            events: A BIDS events table. The result then has a phase for each of its rows.
            roi: "frame", or the left, top, width and height in pixels of a patch of skin to measure in place of a face.
            window_s: In place of the pipeline's own.
            hop_s: In place of the pipeline's own.
            workers: Processes that track the parts of a long video. Default: one for each core, up to 8.

        Returns:
            The vitals, with the reason for each that is withheld.
        """
        job = Job(video, {}, fps, times_s, colour_order, checked_span(start, end))
        job = job if events is None else with_events(job, Path(events))
        follower = self.follower(None if face is None else int(face), roi)
        ((_, (result,)),) = self._windowed(window_s, hop_s).measure_each([job], follower, workers)
        if isinstance(result, Exception):
            raise result
        return result

    def study(
        self,
        videos: FilePath | Sequence[FilePath],
        *,
        events: FilePath | None = None,
        start: float | None = None,
        end: float | None = None,
        face: int | Literal["all"] | None = "all",
        fps: float | None = None,
        roi: Roi | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        window_s: float | None = None,
        hop_s: float | None = None,
        report: FilePath | None = None,
        baseline: str | None = None,
        encoding: str | None = None,
    ) -> StudyTables:
        """Measure many videos. One that fails gets a row with its reason, and the others go on.

        Args:
            videos: Files, folders, BIDS folders, patterns or manifests.
            events: A BIDS events table; for several videos it needs a column `video`.
            start: Where to begin in each, in seconds.
            end: Where to stop.
            face: As for one video, or "all".
            fps: As for one video.
            roi: As for one video.
            workers: Processes that track faces. Default: one for each core, up to 8.
            executor: Measures the videos in their place, such as that of a Dask client.
            window_s: As for one video.
            hop_s: As for one video.
            report: An HTML file to write the report to.
            baseline: The phase or condition that the report's changes start from.
            encoding: Of tables that are not Unicode.

        Returns:
            The tables that `vlphys predict` writes with `--table`, `--windows` and `--beats`.

        Examples:
            >>> len(vlphys.pipeline("pos").study("videos", workers=1).table)
            4
        """
        given = [videos] if isinstance(videos, str | os.PathLike) else videos
        reader, plain, page = self._windowed(window_s, hop_s), [], None
        with using_encoding(encoding):
            jobs = find_jobs(given, checked_span(start, end), events, fps=fps)
            if report is not None:
                from .study.report import StudyReport

                if Path(report).suffix.lower() not in (".html", ".htm"):
                    raise VlphysError(f"{report}: end the name in .html")
                page = StudyReport(Path(report), jobs, baseline, reader.sensor)
            with closing(TableFiles(jobs, {}, page)) as files:
                for job, results in reader.measure_each(jobs, self.follower(face, roi), workers, executor):
                    own = [as_row(result, job) for result in results]
                    files.add(job, own)
                    plain += [(job.keys, facts) for facts in own]
        return StudyTables(
            *(as_frame(r for pair in plain for r in table_rows(kind, *pair)) for kind in StudyTables._fields)
        )

    def stream(self, *, face: int = 1, window_s: float | None = None, hop_s: float | None = None) -> PulseStream:
        """Measure frames as they arrive.

        Args:
            face: Which face to follow.
            window_s: In place of the pipeline's own. A short window follows a change sooner.
            hop_s: In place of the pipeline's own.

        Returns:
            A stream: `push(frame, time_s, colour_order="rgb")` each frame, and read `latest()` at any time.
        """
        return PulseStream(self._windowed(window_s, hop_s), face)

    def follower(self, face: int | str | None = None, roi: Roi | None = None) -> Follower:
        """What follows the chosen faces, or the patch, in this model's view."""
        if roi is not None and face not in (None, 1, "all"):
            raise VlphysError("--roi and --face contradict; give one")
        return Follower(self.estimator.crop, face, checked_roi(roi))

    def measure(self, job: Job, follower: Follower, faces: list[Face | Exception] | None = None) -> Results:
        """The results of one job, from its `faces` if another process has followed them already."""
        faces = follower(job) if faces is None else faces
        if follower.face is not None:
            return [self._attempt(face, job) for face in faces]
        # The first face with a heart rate is given, so that a poster does not hide a person.
        results = [self._attempt(faces[0], job)]
        while _lacks_rate(results[-1]) and (tried := len(results)) < min(getattr(faces[0], "faces_seen", 0), MAX_FACES):
            results.append(self._attempt(faces[tried] if tried < len(faces) else follower.follow(job, tried + 1), job))
        return [min(results, key=lambda result: (_lacks_rate(result), isinstance(result, Exception)))]

    def measure_each(
        self, jobs: Sequence[Job], follower: Follower, workers: int | None = None, executor: Executor | None = None
    ) -> Iterator[tuple[Job, Results]]:
        """Each job with its results, in order. Local workers only follow the faces, and the model stays here.

        Where there are fewer videos than workers, long ones are followed in parts.
        """
        room = PARTS_ON_EXECUTOR if executor else worker_count(workers)
        parts: list[list[Any]] = [follower.parts_of(job, room) if len(jobs) < room else [] for job in jobs]
        tasks = [task for job, own in zip(jobs, parts, strict=True) for task in own or [job]]
        if executor is None:
            done = in_processes(partial(_follow, follower), tasks, workers, in_order=True, if_it_dies=_died)
        else:
            far = replace(self, estimator=None) if self.loaded_from else self  # type: ignore[arg-type]
            done = on_executor(executor, partial(_measure_afar, far, follower, os.getcwd()), tasks, _died)
        for job, own in zip(jobs, parts, strict=True):
            found = [next(done)[1] for _ in own or [job]]
            if own:
                yield job, self.measure(job, follower, follower.of_parts(job, found))
            else:
                yield job, found[0] if executor else self.measure(job, follower, found[0])

    @property
    def sensor(self) -> SensorMeter:
        """Reads a contact sensor with this pipeline's settings."""
        return SensorMeter(None, None, self.band_hz, self.min_confidence, self.windowing)

    def _windowed(self, window_s: float | None, hop_s: float | None) -> "Pipeline":
        return replace(self, windowing=self.windowing.changed(window_s, hop_s))

    def _attempt(self, face: Face | Exception, job: Job) -> Prediction | Exception:
        try:
            with one_thread_each():
                return face if isinstance(face, Exception) else self.read(face, str(job), job.events)
        except VlphysError as error:
            return error


def pipeline(
    model: Any = None,
    *,
    revision: str | None = None,
    device: str | None = None,
    band_bpm: Sequence[float] | None = None,
    min_confidence: float | None = None,
    window_s: float | None = None,
    hop_s: float | None = None,
) -> Pipeline:
    """Load a model once, to measure any number of videos.

    Args:
        model: "bundled", which is the default, or "simulated"; a run's folder, a Hub id, an .onnx file, a loaded model
            or `PeftModel`; or a classical method: "pos", "chrom", "green", "ica", "pbv", "lgi" or "omit".
        revision: The branch, tag or commit of a Hub id.
        device: Where a network runs. Default: a GPU if there is one; a loaded model stays where it is.
        band_bpm: The lowest and highest rate to search for. Default: 30 to 240.
        min_confidence: A rate is withheld if its chance of being within 5 bpm is lower. Default: 0.7.
        window_s: The length of the windows in which the rate is given over time, from 1 s. Default: 20.
        hop_s: The time from one window to the next, from 1 s. Default: 5.

    Returns:
        A `Pipeline`, which is called with a video.

    Examples:
        >>> round(vlphys.pipeline()("me.mp4").heart_rate_bpm)
        81
    """
    band_hz, min_confidence = band_in_hz(band_bpm), checked_min_confidence(min_confidence)
    windowing = USUAL_WINDOWS.changed(window_s, hop_s)
    loaded_from = (name_for_workers(model), revision, device) if isinstance(model, str | Path | None) else None
    estimator = load_estimator(model, revision, device)
    return Pipeline(estimator, band_hz, min_confidence, model_name(model), loaded_from, windowing=windowing)


def _lacks_rate(result: Prediction | Exception) -> bool:
    return isinstance(result, Exception) or result.heart_rate_bpm is None


def _died(task: Job | Part) -> list[Any]:
    cause = "it may have run out of memory, which a PyTorch model needs 2 GB of, or the file may be damaged"
    return [VlphysError(f"{task}: the process that read it died; {cause}")]


def _follow(follower: Follower, task: Job | Part) -> list[Any]:
    return follower.of_part(task) if isinstance(task, Part) else follower(task)


@lru_cache(2)
def _load_once(loaded_from: tuple[Any, ...], load_id: str) -> Any:
    """A worker outlives a study, and the next one's model may have replaced this one's files."""
    return load_estimator(*loaded_from)


def _measure_afar(far: Pipeline, follower: Follower, folder: str, task: Job | Part) -> list[Any]:
    """On a worker, which loads the model once and may have another working directory."""
    job = task.job if isinstance(task, Part) else task
    here = replace(job, video=os.path.join(folder, job.video))
    if isinstance(task, Part):
        return follower.of_part(replace(task, job=here))
    far = replace(far, estimator=_load_once(far.loaded_from, far.load_id)) if far.loaded_from else far
    return [r if isinstance(r, Exception) else _named(r, str(job)) for r in far.measure(here, follower)]


def _named(result: Prediction, name: str) -> Prediction:
    """Without the scene, which is large and has served its purpose."""
    waveform = result.waveform and replace(result.waveform, scene=None)
    return replace(result, video=name, waveform=waveform, phases=tuple(_named(phase, name) for phase in result.phases))


def load_estimator(model: Any, revision: str | None = None, device: str | None = None) -> Estimator:
    if isinstance(model, str) and model in CLASSICAL:
        return ClassicalEstimator(CLASSICAL[model])
    model = BUNDLED if model is None else model
    if isinstance(model, str) and model in BUNDLED_MODELS and device in (None, "cpu"):  # too small to repay PyTorch
        return load_onnx(BUNDLED_MODELS[model] / EXPORT_FILE, device)
    if isinstance(model, str | Path) and Path(model).suffix.lower() == ".onnx":
        return load_onnx(Path(model).expanduser(), device)
    with needs_full_install(f"the PyTorch model {model}" if isinstance(model, str | Path) else "this model"):
        import torch

        from .modeling.loading import load_model, model_estimator

    if isinstance(model, str | Path):
        model, device = load_model(model, revision), device or ("cuda" if torch.cuda.is_available() else "cpu")
    network = getattr(model, "network", model)
    try:
        network = network.to(device) if device else network
    except (RuntimeError, AssertionError) as error:  # the latter from a build without that kind of device
        raise VlphysError(f"--device {device}: cannot be used ({first_line(error)}); try cpu") from error
    return model_estimator(network)


def name_for_workers(model: str | Path | None) -> str | Path | None:
    """A local model's whole path, since a worker may have another working directory."""
    is_built_in = model is None or model in CLASSICAL or model in BUNDLED_MODELS
    return model if is_built_in or not Path(str(model)).exists() else Path(str(model)).absolute()


def model_name(model: Any) -> str:
    """What results call the model."""
    return str(model or BUNDLED) if isinstance(model, str | Path | None) else type(model).__name__
