"""Which recordings can be used, and what is wrong with the others."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..utils.errors import VlphysError
from ..video.extraction import long_segments
from .cache import FaceCache
from .recording import Recording

logger = logging.getLogger(__name__)

SERIOUS_DAMAGE = r"cut off|damaged: (?![12] )"  # some datasets end each video with a broken frame


@dataclass
class Checked:
    """By recording: the `samples` in long enough segments, why it was `skipped`, and its `warnings`."""

    samples: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)


def check_recordings(
    cache: FaceCache, recordings: Sequence[Recording], min_frames: int, workers: int | None, skip_damaged: bool
) -> Checked:
    """Fill the cache, and stop at damaged recordings unless they may be skipped."""
    checked = Checked(skipped=cache.fill(recordings, workers))
    for recording in [r for r in recordings if r.name not in checked.skipped]:
        face = cache.load(recording.video)
        if damage := [warning for warning in face.warnings if re.match(SERIOUS_DAMAGE, warning)]:
            checked.skipped[recording.name] = f"{recording.video}: {damage[0]}"
            continue
        for warning in face.warnings:
            logger.warning("Warning: %s: %s", recording.video, warning)
            checked.warnings.setdefault(recording.name, []).append(warning)
        try:
            checked.samples[recording.name] = sum(map(len, long_segments(face, min_frames, recording.video)))
        except VlphysError as error:
            checked.skipped[recording.name] = str(error)
    refuse_or_skip(checked.skipped, skip_damaged)
    return checked


def refuse_or_skip(problems: dict[str, str], skip_damaged: bool) -> None:
    if problems and not skip_damaged:
        raise VlphysError(f"{' | '.join(problems.values())} | or leave them out with --skip_damaged")
    for problem in problems.values():
        logger.warning("Skipped %s", problem)
