"""A contact sensor's recording, measured as a video is, so that both give the same tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..prediction.following import Job
from ..prediction.meter import with_phases
from ..prediction.result import Prediction
from ..signal.filters import SEARCH_BAND_HZ
from ..tables.bids import PHYSIO
from ..tables.signals import read_signal_table
from ..tables.table import BLANKS, plain_name, read_manifest_table
from ..utils.errors import VlphysError
from ..vitals.confidence import MIN_CONFIDENCE
from ..vitals.measure import vitals_of_signal
from ..vitals.reference import Reference
from ..vitals.waveform import USUAL_WINDOWS, Waveform, Windowing
from .jobs import MANIFEST_SUFFIXES, find_jobs

MAX_MANIFEST_BYTES = 2**22


def find_signal_jobs(given: Sequence[Path], span_s: tuple[float, float], events: Path | None) -> list[Job]:
    """Signal files, those of a BIDS folder, and the `reference` of each row of a manifest, with that row's keys."""
    jobs = []
    for path in given:
        if not _is_manifest(path):
            jobs += find_jobs([path], span_s, events, lambda name, named: [Job(name, {"signal": name})])
            continue
        for job in find_jobs([path], span_s, events):
            problem = job.problem or (None if job.reference else f"{job.keys['video']}: has no reference in {path}")
            jobs.append(replace(job, video=str(job.reference or path.parent), problem=problem))
    return jobs


@dataclass(frozen=True)
class SensorMeter:
    """Measures contact signals.

    `column` and `rate_hz` are as for `read_signal_table`; a manifest's row may give its own.
    """

    column: str | None = None
    rate_hz: float | None = None
    band_hz: tuple[float, float] = SEARCH_BAND_HZ
    min_confidence: float = MIN_CONFIDENCE
    windowing: Windowing = USUAL_WINDOWS

    def __call__(self, job: Job) -> tuple[Prediction, dict[str, str]]:
        """The result, and the column and the clock that were taken. Raises for a file that cannot be read."""
        if job.problem:
            raise VlphysError(job.problem)
        rate_hz, offset_s = (_number(job, name) for name in ("reference_rate_hz", "reference_start_s"))
        signal = read_signal_table(
            Path(job.video), _cell(job, "reference_column") or self.column, rate_hz or self.rate_hz
        )
        if signal.kind == "rate":
            raise VlphysError(f"{job}: holds rates and no waveform; name a waveform's column with --column")
        known = np.isfinite(signal.values)
        # A manifest's reference shares the video's clock, and a physio file states where it starts.
        is_placed = job.reference or offset_s is not None or str(job).endswith(PHYSIO)
        if job.events is not None and not is_placed:
            offset_s = 0.0
            if abs(signal.time_s[0]) >= 0.5:
                warning = f"its clock starts at {signal.time_s[0]:g} s, and the events count from its first sample"
                signal = replace(signal, warnings=(*signal.warnings, warning))
        time_s = signal.time_s if offset_s is None else signal.time_s - signal.time_s[0] + offset_s
        pulse = Reference(time_s[known], signal.values[known], signal.kind).as_pulse()

        def read_span(start_s: float, stop_s: float, grid_s: float) -> Prediction:
            part, windowing = pulse.between(start_s, stop_s), self.windowing.through(grid_s)
            vitals = vitals_of_signal(
                part.time_s, part.values, self.band_hz, self.min_confidence, windowing, (start_s, stop_s)
            )
            waveform = Waveform.on_grid(part.time_s - start_s, part.values) if len(part.time_s) > 1 else None
            return Prediction(
                **vars(replace(vitals, warnings=(*signal.warnings, *vitals.warnings))),
                video=str(job),
                start_s=start_s,
                duration_s=stop_s - start_s,
                coverage=min(len(waveform.time_s) / waveform.sampling_rate / (stop_s - start_s), 1) if waveform else 0,
                waveform=waveform and replace(waveform, time_s=waveform.time_s + start_s),
                model="contact sensor",
                min_confidence=self.min_confidence,
            )

        asked_s = job.needed_s
        start_s, stop_s = float(max(asked_s[0] or -np.inf, pulse.time_s[0])), float(min(asked_s[1], pulse.time_s[-1]))
        if stop_s <= start_s:
            raise VlphysError(f"{job}: runs from {pulse.time_s[0]:g} to {pulse.time_s[-1]:g} s, outside what was asked")
        facts = {"signal": str(job), "column": signal.column, "clock": signal.clock}
        return with_phases(read_span(start_s, stop_s, asked_s[0]), job.events, read_span), facts

    def of_reference(self, job: Job) -> Prediction:
        """Of the sensor that was recorded with a job's video, in the same phases and windows."""
        return self(replace(job, video=str(job.reference)))[0]


def _is_manifest(path: Path) -> bool:
    try:
        is_small_table = path.suffix.lower() in MANIFEST_SUFFIXES and path.stat().st_size < MAX_MANIFEST_BYTES
        return is_small_table and bool(read_manifest_table(path, needed=("video", "reference")))
    except (VlphysError, OSError):
        return False


def _cell(job: Job, column: str) -> str | None:
    return next((v for name, v in job.keys.items() if plain_name(name) == column and v.lower() not in BLANKS), None)


def _number(job: Job, column: str) -> float | None:
    try:
        return None if (cell := _cell(job, column)) is None else float(cell.replace(",", "."))
    except ValueError:
        raise VlphysError(f"{job}: its {column} {cell!r} is not a number") from None
