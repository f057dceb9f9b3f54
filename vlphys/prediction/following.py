"""A job, and the following of its faces. That needs no model, so other processes can do it."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.bids import Event
from ..utils.errors import VlphysError, first_line
from ..video.extraction import WHOLE, Face, NoSuchFaceError, advice_on_faces, extract_face
from ..video.io.sources import Source, source_of
from ..video.parts import joined_faces, spans_of_parts
from ..video.patch import Roi
from ..video.views.settings import CropSettings

MARGIN_S = 5.0  # around a lone short phase, as a model needs a whole clip

MAX_FACES = 12  # each takes its own pass through the video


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
        reference: The file of a contact sensor that was recorded with it.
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
    reference: Path | None = None

    def __str__(self) -> str:
        return str(self.video) if isinstance(self.video, str | os.PathLike | Source) else "array"

    @property
    def needed_s(self) -> tuple[float, float]:
        """The part of the span that holds the events. Nothing else is decoded."""
        timed = [e for e in self.events or () if e.is_timed and e.end_s > self.span_s[0] and e.onset_s < self.span_s[1]]
        if not timed:
            return self.span_s
        first_s, last_s = max(self.span_s[0], min(e.onset_s for e in timed)), max(e.end_s for e in timed)
        margin_s = MARGIN_S if last_s - first_s < 2 * MARGIN_S else 0
        return max(self.span_s[0], first_s - margin_s), min(self.span_s[1], last_s + margin_s)


@dataclass(frozen=True)
class Part:
    """A span of a long video."""

    job: Job
    is_first: bool

    def __str__(self) -> str:
        return str(self.job)


@dataclass(frozen=True)
class Follower:
    """Follows the chosen faces of a job.

    `face` is a number from 1, "all", or None for the first with a pulse.
    """

    crop: CropSettings
    face: int | str | None = None
    roi: Roi | None = None
    progress: Callable[[float], None] | None = None
    is_part: bool = False

    def __call__(self, job: Job) -> list[Face | Exception]:
        """The chosen faces, with its error in the place of each that failed. Without a choice, the first."""
        faces = [self.follow(job, self.face if isinstance(self.face, int) else 1)]
        if self.face != "all":
            return faces
        while len(faces) < max(getattr(found, "faces_seen", 0) for found in faces):
            faces.append(self.follow(job, len(faces) + 1))
        # Each pass counts the others from a few frames, so one may take a known person for a new one.
        faces = [found for number, found in enumerate(faces) if not number or _is_new(found, faces[:number])]
        return [_among(found, len(faces)) if isinstance(found, Face) and found.faces_seen else found for found in faces]

    def parts_of(self, job: Job, most: int) -> list[Part]:
        """Those of a long video, to follow side by side; none if it is short or cannot be cut."""
        if job.problem or self.crop.view != "context" or not isinstance(job.video, str | os.PathLike):
            return []
        try:
            spans = spans_of_parts(source_of(job.video, job.fps, job.times_s), job.needed_s, most)
        except (VlphysError, OSError):  # following it whole will name the fault
            return []
        parts = [Part(replace(job, span_s=span_s, events=None), span_s == spans[0]) for span_s in spans]
        return parts if len(parts) > 1 else []

    def of_part(self, part: Part) -> list[Face | Exception]:
        """Every face, as its number in the whole video is not yet known."""
        follower = replace(self, face="all", is_part=True)
        faces = follower(part.job)
        # A newcomer is followed only after a wait. Here it may be someone from an earlier part, who needs none.
        for index, face in enumerate(faces):
            if not part.is_first and index and isinstance(face, Face) and face.segments and face.segments[0].start:
                again = follower.follow(part.job, 1, known_by=face.templates)
                if isinstance(again, Face) and again.is_where(face):
                    faces[index] = replace(face, segments=again.segments, motion=again.motion, poses=again.poses)
        return faces

    def of_parts(self, job: Job, parts: list[list[Face | Exception]]) -> list[Face | Exception]:
        """The chosen faces from those of the parts; without a choice, all of them."""
        found = [[face for face in faces if isinstance(face, Face)] for faces in parts]
        if list(map(len, found)) != list(map(len, parts)) or not 0 < len(faces := joined_faces(found)) <= MAX_FACES:
            return self(job)  # in one pass, which finds what is wrong with the video as a whole
        if self.face == "all":
            return list(faces)
        faces = [replace(f, warnings=(*f.warnings, *advice_on_faces(len(faces), f.number))) for f in faces]
        if not isinstance(self.face, int):
            return list(faces)
        if 1 <= self.face <= len(faces):
            return [faces[self.face - 1]]
        return [NoSuchFaceError(f"{job}: has no face {self.face}; give --face a number from 1 to {len(faces)}")]

    def follow(self, job: Job, number: int, known_by: Sequence[np.ndarray] = ()) -> Face | Exception:
        if job.problem:
            return VlphysError(job.problem)
        options: dict[str, Any] = {"span_s": job.needed_s, "roi": self.roi, "progress": self.progress}
        options["known_by"] = known_by
        options |= {"max_faces": MAX_FACES if self.face == "all" else math.inf, "is_part": self.is_part}
        try:
            return extract_face(
                source_of(job.video, job.fps, job.times_s, job.colour_order), self.crop, number, **options
            )
        except (VlphysError, OSError) as error:
            return error
        except Exception as error:  # a strange file can fail in any library, and must not end a study
            return VlphysError(f"{job}: cannot be read ({type(error).__name__}: {first_line(error)})")


def _is_new(found: Face | Exception, earlier: list[Face | Exception]) -> bool:
    if isinstance(found, Face):
        return not any(isinstance(face, Face) and found.is_where(face) for face in earlier)
    return not isinstance(found, NoSuchFaceError)


def _among(face: Face, count: int) -> Face:
    """As one of `count` faces that are all measured, which needs no advice on choosing one."""
    kept = tuple(warning for warning in face.warnings if "--face" not in warning)
    return replace(face, faces_seen=max(count, face.number), warnings=kept)
