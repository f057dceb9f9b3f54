"""Choosing among the faces of a video. Each face takes its own pass through it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..utils.errors import VlphysError, first_line
from ..video.crops import CropSettings, Face, NoSuchFaceError, extract_face
from ..video.inputs import source_of

if TYPE_CHECKING:
    from .prediction import Prediction

MOST_FACES_TRIED = 8


def follow_faces(job: tuple[str | None, str, dict[str, Any]], crop: CropSettings, face: str) -> list[Face | Exception]:
    """The face of this number, or "all". A job is a known problem or None, a path, and `fps` and `times_s`."""
    problem, video, clock = job
    if problem:
        return [VlphysError(problem)]

    def follow(number: int) -> Face:
        try:
            return extract_face(source_of(video, **clock), crop, number)
        except (VlphysError, OSError):
            raise
        except Exception as error:  # a strange file can fail in any library, and must not end a study
            raise VlphysError(f"{video}: cannot be read ({type(error).__name__}: {first_line(error)})") from error

    faces = [attempt(follow, 1 if face == "all" else int(face))]
    while face == "all" and len(faces) < max(getattr(found, "faces_seen", 0) for found in faces):
        faces.append(attempt(follow, len(faces) + 1))
    if face != "all":
        return faces
    # Each pass counts the others from a few frames, so one may take a known person for a new one.
    faces = [found for found in faces if not isinstance(found, NoSuchFaceError)]
    return [_among(found, len(faces)) if isinstance(found, Face) and found.faces_seen else found for found in faces]


def _among(face: Face, count: int) -> Face:
    """As one of `count` faces that are all measured, which needs no advice on choosing one."""
    kept = tuple(warning for warning in face.warnings if "--face" not in warning)
    return replace(face, faces_seen=max(count, face.number), warnings=kept)


def with_a_pulse(first: Face, read: Callable[[Face], "Prediction"], follow: Callable[[int], Any]) -> "Prediction":
    """The first face that has a heart rate, so that a poster does not hide a person; else the first with any result."""
    results = [attempt(read, first)]
    for number in range(2, min(first.faces_seen, MOST_FACES_TRIED) + 1):
        if getattr(results[-1], "heart_rate_bpm", None) is None:
            results.append(attempt(read, attempt(follow, number)))
    best = min(results, key=lambda r: (getattr(r, "heart_rate_bpm", None) is None, isinstance(r, Exception)))
    if isinstance(best, Exception):
        raise best
    return best


def attempt(step: Callable[..., Any], first: Any, *others: Any) -> Any:
    """The step's result or its error. An earlier step's error is passed on."""
    try:
        return first if isinstance(first, Exception) else step(first, *others)
    except (VlphysError, OSError) as error:
        return error
