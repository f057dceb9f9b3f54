"""The views of the face that a method can take: how each is sampled, corrected, normalised and drawn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import cv2
import numpy as np

from ...signal.filters import high_pass
from ..geometry import Similarity, pixel_to_unit
from ..io.frame import Frame
from ..segments import Segment
from . import body, context
from .body import corrected_crops
from .face import REGION_GRID, SKIN, FaceSampler, Framing
from .scene import Scene

SHOWN_PIXELS, SHOWN_FACE_WIDTHS = 200, 2.2
YELLOW = (255, 230, 0)
SUBPIXEL_BITS = 4


class Sampler(Protocol):
    def add(self, time_s: float, frame: Frame, pose: Similarity, jumped: bool) -> Similarity:
        """Sample a frame in which the face is held, and give where the crop lies. `jumped` marks a break."""

    def take(self) -> list[np.ndarray]:
        """A crop for each frame that was added since the last call."""


class View(ABC):
    """What a model sees of each frame.

    `tracks_rate` says whether its models' waveforms are filtered along their rate.
    """

    tracks_rate = False

    def __init__(self, crop: "CropSettings") -> None:
        self.crop = crop

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """Of one frame's crop, as a model reads it."""

    @property
    def sampled_shape(self) -> tuple[int, int, int]:
        """Of one frame's crop as it is sampled and cached."""
        return self.shape

    @property
    @abstractmethod
    def area(self) -> Similarity:
        """Where the crop lies in the face square."""

    @property
    @abstractmethod
    def roi_boxes(self) -> list[tuple[complex, complex]]:
        """The upper left and lower right corner of each ROI, in widths of the crop from its middle."""

    @abstractmethod
    def sampler(self) -> Sampler: ...

    def corrected(self, segment: Segment) -> Segment:
        """From crops of `sampled_shape` to those of `shape`."""
        return segment

    @abstractmethod
    def normalised(self, crops: np.ndarray, high_pass_hz: float | None) -> np.ndarray:
        """(samples, *shape) crops to a network's float32 input of the same shape."""

    @abstractmethod
    def skin(self, crops: np.ndarray) -> np.ndarray:
        """The (samples, height, width, 3) part of the crops that is skin, without a copy."""

    def mean_colour(self, crops: np.ndarray) -> np.ndarray:
        """(samples, 3) mean RGB of the skin."""
        return crops.mean(axis=(1, 2), dtype=np.float64)

    @abstractmethod
    def scene(self, segments: list[Segment]) -> Scene:
        """What the confidence is read from, for corrected segments one after the other."""

    def random_crops(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """(samples, *shape) of plausible values, to compare two forms of one network on."""
        return rng.uniform(100, 140, (samples, *self.shape))


class FaceView(View):
    """An aligned crop of the face, as in the papers."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.crop.height, self.crop.size, 3

    @property
    def area(self) -> Similarity:
        return (SKIN if self.crop.framing == "aligned" else Similarity()) @ Similarity(self.crop.zoom)

    @property
    def roi_boxes(self) -> list[tuple[complex, complex]]:
        count = REGION_GRID if self.crop.size == self.crop.height == REGION_GRID else 1
        step = complex(1, self.crop.aspect) / count
        corners = [complex(x * step.real, y * step.imag) - count * step / 2 for x, y in np.ndindex(count, count)]
        return [(corner, corner + step) for corner in corners]

    def sampler(self) -> Sampler:
        return FaceSampler(self.crop.size, self.crop.height, self.crop.framing, self.crop.zoom, self.crop.aspect)

    def normalised(self, crops: np.ndarray, high_pass_hz: float | None) -> np.ndarray:
        """Pixels from 0 to 1 or, with a high-pass, their changes in percent of the face's mean colour."""
        if high_pass_hz is None:
            return crops.astype(np.float32) / 255
        mean_colour = np.maximum(crops.mean(axis=(0, 1, 2), dtype=np.float64), 1.0)
        return (100 * high_pass(crops / mean_colour, high_pass_hz)).astype(np.float32)

    def skin(self, crops: np.ndarray) -> np.ndarray:
        return crops

    def scene(self, segments: list[Segment]) -> Scene:
        return Scene(np.concatenate([self._roi_colours(segment.crops) for segment in segments]), _bridged(segments))

    def _roi_colours(self, crops: np.ndarray) -> np.ndarray:
        """(samples, ROIs, 3) mean colours of the part of the crops that the face fills."""
        size, height = self.crop.size, self.crop.height
        side = min(max(round(size / self.crop.zoom), 1), size, height)
        top, left, grid = (height - side) // 2, (size - side) // 2, min(side, REGION_GRID)
        edges, face = np.arange(1, grid) * side // grid, crops[:, top : top + side, left : left + side]
        rows = np.stack([part.mean(axis=1, dtype=np.float32) for part in np.split(face, edges, axis=1)], axis=1)
        return np.concatenate([part.mean(axis=2) for part in np.split(rows, edges, axis=2)], axis=1)


class ContextView(View):
    """Skin from forehead to neck, with the surroundings and the pose. `context.py` has its layout."""

    tracks_rate = True

    @property
    def shape(self) -> tuple[int, int, int]:
        return context.SHAPE

    @property
    def area(self) -> Similarity:
        return context.SKIN_AREA

    @property
    def roi_boxes(self) -> list[tuple[complex, complex]]:
        cells = [context.CELL_PLACES[members > 0] for members in context.CELL_REGIONS]
        half = (0.5 + 0.5j) / context.CELL_COLUMNS
        return [(places[0] - half, places[-1] + half) for places in cells]

    def sampler(self) -> Sampler:
        return context.ContextSampler()

    def normalised(self, crops: np.ndarray, high_pass_hz: float | None) -> np.ndarray:
        """Changes in percent, of each colour and of the face's width. The network filters them."""
        return context.changes_in_percent(crops)

    def skin(self, crops: np.ndarray) -> np.ndarray:
        return crops[:, : context.BANDS, :, :3]

    def mean_colour(self, crops: np.ndarray) -> np.ndarray:
        skin = context.rows_of(crops)[:, context.SKIN]
        return np.average(skin[..., :3], axis=1, weights=skin[..., 3].mean(axis=0, dtype=np.float64) + 1e-6)

    def scene(self, segments: list[Segment]) -> Scene:
        rows = context.rows_of(np.concatenate([segment.crops for segment in segments]))
        conditions = rows[:, context.CONDITIONS]
        return Scene(
            skin=rows[:, context.SKIN, :3],
            bridged=_bridged(segments),
            visible=rows[:, context.SKIN, 3],
            surroundings=rows[:, context.SURROUNDINGS, :3],
            place=rows[:, context.PLACE, :2],
            width=conditions[:, context.WIDTH],
            brightness=conditions[:, context.BRIGHTNESS],
            roll=rows[:, context.PLACE, 2],
            key_frames=conditions[:, context.KEY_FRAME],
        )

    def random_crops(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        crops = 120 + super().random_crops(rng, samples) / 100  # as faint as real changes
        crops[..., 3] = 1
        return crops


class BodyView(ContextView):
    """The context view, with its skin corrected by hair and clothes. `body.py` has its layout."""

    @property
    def sampled_shape(self) -> tuple[int, int, int]:
        return body.SHAPE

    def sampler(self) -> Sampler:
        return body.BodySampler()

    def corrected(self, segment: Segment) -> Segment:
        return replace(segment, crops=corrected_crops(segment.crops), sampled=segment.crops)

    def scene(self, segments: list[Segment]) -> Scene:
        zones = [context.rows_of(s.sampled)[:, body.BODY, :3] for s in segments if s.sampled is not None]
        return replace(super().scene(segments), body=np.concatenate(zones) if zones else None)


def _bridged(segments: list[Segment]) -> np.ndarray:
    return np.concatenate([np.zeros(len(s), bool) if s.bridged is None else s.bridged for s in segments])


@dataclass(frozen=True)
class CropSettings:
    """The view of the face that a method takes.

    Args:
        size: Width of the crop in pixels.
        zoom: Its width in widths of the face square, which runs from cheek to cheek and brow to chin.
        framing: "aligned" moves with the skin. The others are upright: "following" follows the face, "buffered" moves
            seldom, and "fixed" stays where the face was first.
        aspect: Its height over its width.
        view: "face" is the crop itself; at 5 x 5, its pixels are the mean colours of 25 regions of interest (ROIs).
            "context" has 24 ROIs of skin, the surroundings and the head's pose.
        body: In the context view, hair and clothes are sampled too, and the skin is corrected by them.

    Examples:
        >>> CropSettings(size=36).shape
        (36, 36, 3)
    """

    size: int = REGION_GRID
    zoom: float = 1.0
    framing: Framing = "aligned"
    aspect: float = 1.0
    view: Literal["face", "context"] = "face"
    body: bool = False

    @property
    def height(self) -> int:
        return round(self.size * self.aspect)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one frame's crop, as a model reads it."""
        return self.kind.shape

    @property
    def kind(self) -> View:
        """The object that samples, corrects and normalises crops of this view."""
        return (BodyView if self.body else {"face": FaceView, "context": ContextView}[self.view])(self)


CONTEXT_VIEW = CropSettings(context.COLUMNS, aspect=context.SHAPE[0] / context.COLUMNS, view="context")

BODY_VIEW = replace(CONTEXT_VIEW, body=True)


def draw_regions(pixels: np.ndarray, place: Similarity, crop: CropSettings) -> None:
    """Outline each region of a crop that lies at `place` in an RGB picture."""
    outlines = place(
        np.array([[a, complex(b.real, a.imag), b, complex(a.real, b.imag)] for a, b in crop.kind.roi_boxes])
    )
    points = (np.stack([outlines.real, outlines.imag], axis=-1) * 2**SUBPIXEL_BITS).round().astype(np.int32)
    cv2.polylines(pixels, list(points), True, YELLOW, 1, cv2.LINE_AA, SUBPIXEL_BITS)


def regions_on_face(frame: Frame, place: Similarity, crop: CropSettings, caption: str) -> np.ndarray:
    """(200, 200, 3) RGB: the surroundings of a crop, under its regions."""
    tile = frame.cut_out(place @ Similarity(SHOWN_FACE_WIDTHS), SHOWN_PIXELS)
    draw_regions(tile, (Similarity(SHOWN_FACE_WIDTHS) @ pixel_to_unit(SHOWN_PIXELS)).inverse(), crop)
    tile[-20:] //= 4
    return cv2.putText(tile, caption, (4, SHOWN_PIXELS - 6), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (255, 255, 255))
