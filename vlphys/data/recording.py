"""What every dataset reader yields."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..utils.errors import VlphysError, first_line
from ..video.io.sources import Source
from ..video.patch import Roi, checked_roi
from ..vitals.reference import Reference

RATES_BPM = (0, 250)  # devices write 0 and 255 for a fault


@dataclass(frozen=True)
class Recording:
    """One video of one subject.

    Attributes:
        name: Unique within its dataset.
        subject: Who it shows. Splits keep a subject's recordings together.
        video: Its frames.
        label: Given the (frames,) times of the video's frames, reads the reference. None if there is none.
        groups: What scores are broken down by, such as `{"light": "dark"}`.
        may_show_face: False where the dataset's terms forbid it.
        breathing: As `label`, for a breathing sensor: its waveform, or breaths a minute as the kind "rate".

    Examples:
        >>> label = lambda frame_times_s: vlphys.Reference.one_rate(81, frame_times_s)
        >>> recording = vlphys.Recording("rest", "s1", vlphys.Source(Path("me.mp4")), label)
        >>> recording.read_reference(np.arange(9.0)).kind
        'rate'
    """

    name: str
    subject: str
    video: Source
    label: Callable[[np.ndarray], Reference] | None = None
    groups: dict[str, str] = field(default_factory=dict)
    may_show_face: bool = True
    breathing: Callable[[np.ndarray], Reference] | None = None

    def read_breathing(self, frame_times_s: np.ndarray) -> Reference | None:
        try:
            found = self.breathing and self.breathing(frame_times_s)
        except Exception as error:  # as for the label
            raise VlphysError(f"{self.name}: its breathing label cannot be read: {first_line(error)}") from error
        if found is None:
            return None
        known = np.isfinite(found.values)
        return Reference(found.time_s[known], found.values[known], found.kind)

    def read_reference(self, frame_times_s: np.ndarray) -> Reference:
        """The label without its blank samples. One that is missing, damaged or beside the video raises."""
        if self.label is None:
            raise VlphysError(f"{self.name}: has no label")
        try:
            reference = self.label(frame_times_s)
            known = np.isfinite(reference.values) & np.isfinite(reference.time_s)
            if reference.kind == "rate":
                known &= (reference.values > RATES_BPM[0]) & (reference.values < RATES_BPM[1])
            time_s, first = np.unique(reference.time_s[known], return_index=True)
        except Exception as error:  # a damaged file can fail in any way, in any of several libraries
            raise VlphysError(f"{self.name}: its label cannot be read: {first_line(error)}") from error
        if len(time_s) < 2 or min(time_s[-1], frame_times_s[-1]) <= max(time_s[0], 0):
            raise VlphysError(f"{self.name}: its label is empty, or shares no time with the video")
        if reference.kind != "rate" and np.ptp(reference.values[known]) == 0:
            raise VlphysError(f"{self.name}: its label is flat")
        return Reference(time_s, reference.values[known][first], reference.kind, reference.device_rate)


@dataclass(frozen=True)
class Corpus:
    """A dataset.

    Attributes:
        test_subjects: The subjects whom the field usually tests on; `validation_subjects` likewise.
        folds: The test subjects of each of the dataset's own folds.
        collection: Whose subjects these are. Datasets of one collection may share subjects; empty means its own.
        notes: What the reader left out, and why.
        outside_usual_split: The names of recordings that the usual split has on neither side.

    Examples:
        >>> recordings = [vlphys.Recording("rest", "s1", vlphys.Source(Path("me.mp4")))]
        >>> vlphys.Corpus("My lab", recordings, test_subjects=frozenset(["s1"])).title
        'My lab'
    """

    title: str
    recordings: list[Recording]
    terms: str = "Those of the dataset's own licence or agreement; check them before publishing."
    test_subjects: frozenset[str] = frozenset()
    validation_subjects: frozenset[str] = frozenset()
    folds: tuple[frozenset[str], ...] = ()
    collection: str = ""
    notes: tuple[str, ...] = ()
    outside_usual_split: frozenset[str] = frozenset()


def with_roi(corpus: Corpus, roi: Roi | None) -> Corpus:
    """The corpus with this patch of skin in place of the face in every video."""
    if roi is None:
        return corpus
    recordings = [replace(r, video=replace(r.video, roi=checked_roi(roi))) for r in corpus.recordings]
    return replace(corpus, recordings=recordings)
