"""From what a user gives, be it videos, folders, patterns or manifests, to one list of jobs."""

import glob
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from ..data.readers.listing import VIDEO, Listing
from ..data.readers.own_data import locate, read_manifest_table
from ..data.tables.cells import WORKBOOKS
from ..data.tables.events import Event, read_events
from ..data.tables.table import BLANKS
from ..utils.errors import VlphysError
from ..video.extraction import WHOLE
from ..video.io.sources import Source, image_files, natural_order

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOKS)
EventsByVideo = Callable[[Path], dict[str | None, list[Event]]]


@dataclass(frozen=True)
class Job:
    """One recording to measure.

    Attributes:
        video: Its path, or from Python an array or a `Source`.
        keys: The columns that lead its rows in a table: `video` as it was written, and the rest of its manifest's row.
        span_s: The start and end that are asked for.
        events: Its phases; None if there is no events table.
        problem: Why it cannot be measured, if that is known.
        other_inputs: Its manifest, and the events table and the reference that its row names.
    """

    video: Any
    keys: dict[str, str] = field(default_factory=dict)
    fps: float | None = None
    times_s: Any = None
    colour_order: str | None = None
    span_s: tuple[float, float] = WHOLE
    events: tuple[Event, ...] | None = None
    problem: str | None = None
    other_inputs: tuple[Path, ...] = ()

    def __str__(self) -> str:
        return str(self.video) if isinstance(self.video, str | os.PathLike | Source) else "array"

    @property
    def needed_s(self) -> tuple[float, float]:
        """The part of the span that holds the events. Nothing else is decoded."""
        timed = [e for e in self.events or () if e.is_timed and e.end_s > self.span_s[0] and e.onset_s < self.span_s[1]]
        if not timed:
            return self.span_s
        return max(self.span_s[0], min(e.onset_s for e in timed)), min(self.span_s[1], max(e.end_s for e in timed))


def checked_span(start: float | None, end: float | None) -> tuple[float, float]:
    span_s = float(WHOLE[0] if start is None else start), float(WHOLE[1] if end is None else end)
    if not 0 <= span_s[0] < span_s[1]:
        raise VlphysError(
            f"the span from {span_s[0]:g} to {span_s[1]:g} s is empty; give a start from 0, and a later end"
        )
    return span_s


def find_jobs(
    given: Sequence[str | os.PathLike[str]],
    span_s: tuple[float, float] = WHOLE,
    events: str | os.PathLike[str] | None = None,
    expand: Callable[[str, bool], list[Job] | None] | None = None,
    **clock: Any,
) -> list[Job]:
    """A manifest's own `start`, `end`, `events` and `fps` win over those that are given here.

    Args:
        expand: Gives the jobs of a path, or None for a manifest, and is told whether the user named that very path.
            Default: it finds videos.
        clock: `fps` or `times_s`. With one, a folder of images is one video.
    """
    has_clock, events_in = any(value is not None for value in clock.values()), cache(_events_by_video)
    template, jobs = Job("", span_s=span_s, **clock), []

    def jobs_of(name: str, named: bool) -> list[Job]:
        found = expand(name, named) if expand else _videos(name, has_clock, named)
        if found is None:
            return _listed(Path(name, "manifest.csv") if Path(name).is_dir() else Path(name), template, events_in)
        return [replace(template, video=job.video, keys=job.keys) for job in found]

    for name in map(str, given):
        is_pattern = not Path(name).exists() and any(mark in name for mark in "*?[")
        matches = glob.glob(os.path.expanduser(name), recursive=True) if is_pattern else [name]
        try:
            found = [job for match in sorted(matches, key=natural_order) for job in jobs_of(match, not is_pattern)]
        except (VlphysError, OSError) as error:
            found = [Job(name, {"video": name}, problem=str(error))]
        found = list({(job.video, job.span_s): job for job in found}.values()) if is_pattern else found
        jobs += found or [Job(name, {"video": name}, problem=f"{name}: holds or matches no video; check the path")]
    if events is None:
        return jobs
    if None in events_in(Path(events)) and len(jobs) > 1:
        raise VlphysError(
            f"{events}: has no column `video`, and each of several videos needs its own events; add that column, "
            "or give a manifest with a column `events`"
        )
    return [job if job.events is not None else with_events(job, Path(events), events_in) for job in jobs]


def with_events(job: Job, path: Path, events_in: EventsByVideo | None = None) -> Job:
    """With the table's events that are this recording's. They name it by its path, or by an ending of it."""
    by_video, parts = (events_in or _events_by_video)(path), Path(str(job)).absolute().parts
    names = [_normal(job.keys.get("video", "")), *("/".join(parts[start:]) for start in range(1, len(parts)))]
    names += [Path(name).with_suffix("").as_posix() for name in names if Path(name).suffix]
    own = next((by_video[name] for name in (None, *names) if name in by_video), None)
    return replace(
        job, events=tuple(own or ()), problem=job.problem or (None if own else f"{job}: has no row in {path}")
    )


def _normal(written: str) -> str:
    return PureWindowsPath(written).as_posix().lstrip("/")


def _events_by_video(path: Path) -> dict[str | None, list[Event]]:
    grouped: dict[str | None, list[Event]] = {}
    for event in read_events(path):
        grouped.setdefault(None if event.video is None else _normal(event.video), []).append(event)
    return grouped


def _videos(name: str, has_clock: bool, named: bool) -> list[Job] | None:
    """What a pattern matches counts only if it is a video or a folder; what is `named` is always tried."""
    path = Path(name)
    if (path / "manifest.csv").is_file() or (named and path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file()):
        return None
    if not path.is_dir():
        found = [name] if named or any(Listing(path, [path.absolute()], [], []).find(rf"[^/]+{VIDEO}")) else []
    else:
        listing, images = Listing.of(path), image_files(path)
        found = [str(path / video.relative_to(listing.root)) for video, _ in listing.find(rf"[^/]+{VIDEO}")]
        if images and (not found or (has_clock and len(images) > 20 * len(found))):
            found = [name]
        elif has_clock and not found:
            found = [str(path / folder.relative_to(listing.root)) for folder in listing.image_folders]
    return [Job(video, {"video": video}) for video in found]


def _listed(manifest: Path, template: Job, events_in: EventsByVideo) -> list[Job]:
    table = read_manifest_table(manifest, needed=("video",))
    numbers = {name: table.numbers(name).tolist() for name in ("fps", "start", "end") if name in table.columns}
    jobs = []
    for row, written in enumerate(table.columns["video"]):
        keys = {"video": written}
        keys |= {table.headings.get(name, name): cells[row] for name, cells in table.columns.items() if name != "video"}
        given = {name: values[row] for name, values in numbers.items() if not math.isnan(values[row])}
        job = replace(template, video=str(locate(manifest, written)), keys=keys, fps=given.get("fps", template.fps))
        named = [table.columns[name][row] for name in ("events", "reference") if name in table.columns]
        job = replace(job, other_inputs=(manifest, *(locate(manifest, cell) for cell in named)))
        try:
            if not written:
                raise VlphysError("video is blank")
            job = replace(job, span_s=checked_span(given.get("start", job.span_s[0]), given.get("end", job.span_s[1])))
            if "events" in table.columns and (events := table.columns["events"][row]).lower() not in BLANKS:
                job = with_events(job, locate(manifest, events), events_in)
        except VlphysError as error:
            job = replace(job, problem=str(table.error(row, str(error))))
        jobs.append(job)
    return jobs
