"""Which view of the face a method takes, and at what size."""

from dataclasses import dataclass, replace
from typing import Literal

from . import context
from .face import REGION_GRID
from .framing import Framing
from .kinds import BodyView, ContextView, FaceView, View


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
