"""Following the faces of one job. It needs no model, so other processes can do it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..utils.errors import VlphysError, first_line
from ..video.extraction import Face, NoSuchFaceError, extract_face
from ..video.io.inputs import source_of
from ..video.patch import Roi
from ..video.views.settings import CropSettings
from .jobs import Job

MAX_FACES = 12  # each takes its own pass through the video


@dataclass(frozen=True)
class Follower:
    """Follows the chosen faces of a job.

    `face` is a number from 1, "all", or None for the first with a pulse.
    """

    crop: CropSettings
    face: int | str | None = None
    roi: Roi | None = None
    progress: Callable[[float], None] | None = None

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

    def follow(self, job: Job, number: int) -> Face | Exception:
        if job.problem:
            return VlphysError(job.problem)
        options: dict[str, Any] = {"span_s": job.needed_s, "roi": self.roi, "progress": self.progress}
        options["max_faces"] = MAX_FACES if self.face == "all" else math.inf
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
