"""Training clips, drawn from faces in a way that any process, and a resumed run, can repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch.utils.data import Dataset

from ..signal.filters import SAMPLE_RATE_HZ
from ..video.extraction import Face
from ..vitals.reference import Reference

OPEN_FACES = 512  # each holds a file open


@dataclass(frozen=True, eq=False)
class ClipSource:
    """A recording to draw clips from.

    Attributes:
        load: Gives its face.
        samples: The length of its segments that hold a clip; longer recordings are drawn more often.
        reference: Its label as a pulse, if that may be read.
        pseudo_label: (samples,) its pulse as read from the video alone, on the 30 Hz grid from its first frame.
    """

    load: Callable[[], Face]
    samples: int
    reference: Reference | None = None
    pseudo_label: np.ndarray | None = None


class ClipDataset(Dataset):
    """Item `index` is a function of the seed and the index alone.

    An item has `clips`, (span_frames, *crop.shape) from `process`, and `ppg`, (span_frames,), NaN without a label.
    If the sources have a `pseudo_label`, so has the item.
    The first `needed_frames` samples are always real; where a segment ends after them, it is mirrored.
    """

    def __init__(
        self,
        sources: Sequence[ClipSource],
        process: Callable[[np.ndarray], np.ndarray],
        needed_frames: int,
        span_frames: int,
        length: int,
        seed: int,
    ) -> None:
        self.sources, self.process, self.length, self.seed = sources, process, length, seed
        self.needed_frames, self.span_frames = needed_frames, span_frames
        self._ends = np.cumsum([source.samples for source in sources])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        if not 0 <= index < self.length:
            raise IndexError(index)
        rng = np.random.default_rng([self.seed, index])
        source = self.sources[np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right")]
        segments = [segment for segment in _opened(source.load).bridged_segments if len(segment) >= self.needed_frames]
        lengths = np.array([len(segment) for segment in segments])
        segment = segments[rng.choice(len(segments), p=lengths / lengths.sum())]
        first = int(rng.integers(len(segment) - self.needed_frames + 1))
        samples = np.arange(first, min(first + self.span_frames, len(segment)))
        samples = np.pad(samples, (0, self.span_frames - len(samples)), mode="reflect")

        ppg = np.full(self.span_frames, np.nan)
        if source.reference is not None:
            ppg = source.reference.at((segment.start + samples) / SAMPLE_RATE_HZ)
        item = {"clips": self.process(segment.crops[samples]), "ppg": ppg.astype(np.float32)}
        if source.pseudo_label is not None:
            item["pseudo_label"] = source.pseudo_label[segment.start + samples]
        return item


@lru_cache(OPEN_FACES)
def _opened(load: Callable[[], Face]) -> Face:
    return load()
