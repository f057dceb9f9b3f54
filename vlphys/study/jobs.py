"""From what a user gives, be it videos, folders, patterns or manifests, to one list of jobs."""

import glob
import logging
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

from ..prediction.following import Job
from ..tables import bids
from ..tables.bids import Event, read_events
from ..tables.cells import WORKBOOKS
from ..tables.table import BLANKS, locate, plain_name, read_manifest_table
from ..utils.errors import VlphysError
from ..video.extraction import WHOLE
from ..video.io.listing import VIDEO, Listing
from ..video.io.sources import image_files, natural_order

logger = logging.getLogger(__name__)


MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOKS)
EventsByVideo = Callable[[Path], dict[str | None, list[Event]]]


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
        if bids.is_bids(Path(name)) and not Path(name, "manifest.csv").is_file():
            return _of_bids(Path(name), template, events_in, wants_physio=expand is not None)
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
    return [j if j.events is not None else with_events(j, Path(events), events_in, len(jobs) > 1) for j in jobs]


def with_events(job: Job, path: Path, events_in: EventsByVideo | None = None, is_shared: bool = False) -> Job:
    """With the table's events that are this recording's. They name it by its path, or by an ending of it.

    Args:
        is_shared: Whether the table is for several recordings, so that its column `video` must name them.
    """
    by_video, parts = (events_in or _events_by_video)(path), Path(str(job)).absolute().parts
    names = [_normal(job.keys.get("video", "")), *("/".join(parts[start:]) for start in range(1, len(parts)))]
    names += [Path(name).with_suffix("").as_posix() for name in names if Path(name).suffix]
    own = next((by_video[name] for name in (None, *names) if name in by_video), None)
    if own is None and not is_shared:
        in_time = sorted((event for events in by_video.values() for event in events), key=lambda event: event.onset_s)
        # The events of several recordings overlap, and the videos that are shown to one person do not.
        if not any(a.video != b.video and b.onset_s < a.end_s - 0.1 for a, b in pairwise(in_time)):
            logger.warning("Warning: %s: its column `video` does not name %s, so it is read as any other", path, job)
            own = [event.with_video_as_column() for event in read_events(path)]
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


def _of_bids(root: Path, template: Job, events_in: EventsByVideo, wants_physio: bool) -> list[Job]:
    """Each video or physio file, with its events and its participant's columns. A video's physio is its `reference`."""
    participants, jobs = bids.read_participants(root), []
    files = sorted((path for path in root.glob("sub-*/**/sub-*") if path.is_file()), key=natural_order)
    physio = [path for path in files if path.name.endswith(bids.PHYSIO)]
    for path in physio if wants_physio else [path for path in files if re.fullmatch(f".*{VIDEO}", path.name, re.I)]:
        entities = bids.entities_of(path)
        subject = f"sub-{entities.get('sub', '')}"
        keys = {"signal" if wants_physio else "video": path.relative_to(root).as_posix(), "subject": subject}
        keys |= {column: entities[name] for name, column in bids.ENTITY_COLUMNS.items() if name in entities}
        for name, value in participants.get(subject, {}).items():
            keys[f"participant_{name}" if plain_name(name) in (*keys, "reference") else name] = value
        if participants and subject not in participants:
            logger.warning("Warning: %s has no row in %s", subject, root / "participants.tsv")
        references = [] if wants_physio else [other for other in physio if _is_same_take(other, path)]
        keys |= {"reference": references[0].relative_to(root).as_posix()} if references else {}
        events = bids.inherited_by(path, bids.EVENTS)[-1:]
        job = replace(template, video=str(path), keys=keys, reference=next(iter(references), None))
        job = replace(job, other_inputs=(root / "participants.tsv", *events, *references))
        try:
            jobs.append(with_events(job, events[0], events_in) if events else job)
        except VlphysError as error:
            jobs.append(replace(job, problem=str(error)))
    if not jobs:
        wanted = f"file that ends in {bids.PHYSIO}" if wants_physio else "video whose name begins with sub-"
        raise VlphysError(f"{root}: is a BIDS folder, and no subject has a {wanted}")
    return jobs


def _is_same_take(physio: Path, video: Path) -> bool:
    """Of several `recording`s of one take, that of the breath or the eyes holds no pulse."""
    own, its = bids.entities_of(physio), bids.entities_of(video)
    has_pulse = not re.search("resp|breath|eye", own.get("recording", ""))
    return has_pulse and all(own.get(name) == its.get(name) for name in ("sub", "ses", "task", "run"))


def _listed(manifest: Path, template: Job, events_in: EventsByVideo) -> list[Job]:
    table = read_manifest_table(manifest, needed=("video",))
    numbers = {name: table.numbers(name).tolist() for name in ("fps", "start", "end") if name in table.columns}
    others = {table.headings.get(name, name): table.texts(name) for name in table.columns if name != "video"}
    jobs = []
    for row, written in enumerate(table.columns["video"]):
        keys = {"video": written} | {heading: cells[row] for heading, cells in others.items()}
        given = {name: values[row] for name, values in numbers.items() if not math.isnan(values[row])}
        job = replace(template, video=str(locate(manifest, written)), keys=keys, fps=given.get("fps", template.fps))
        named = [table.columns[name][row] for name in ("events", "reference") if name in table.columns]
        job = replace(job, other_inputs=(manifest, *(locate(manifest, cell) for cell in named)))
        if "reference" in table.columns and (reference := table.columns["reference"][row]).lower() not in BLANKS:
            job = replace(job, reference=locate(manifest, reference))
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
