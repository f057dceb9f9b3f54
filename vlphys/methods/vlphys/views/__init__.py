"""One object for each view of the face: the maps that VL-phys makes of it, and how it is augmented."""

from ..config import VLPhysSettings
from .base import MapView
from .context import ContextMaps
from .face import FaceMaps


def view_of(settings: VLPhysSettings) -> MapView:
    return {"face": FaceMaps, "context": ContextMaps}[settings.view](settings)
