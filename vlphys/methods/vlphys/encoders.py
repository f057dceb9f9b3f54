"""Which pretrained encoders a run takes when its flags name none."""

import logging
from typing import Any

from ...backbones.loading import download_backbone, download_text_encoder
from ...modeling.settings import Flags
from ...utils.errors import VlphysError

logger = logging.getLogger(__name__)

SMALL_VISION, SMALL_TEXT = "facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"
BASE_VISION, BASE_TEXT = "google/vit-base-patch16-224", "google-bert/bert-base-uncased"
IN21K_VISION = "google/vit-base-patch16-224-in21k"
SMALL_PATCH_SIZE, BASE_WIDTH = 14, 768


def default_vision(settings: Any) -> str:
    """DINOv2-S, unless the paper's size is asked for, or the map is no whole number of its patches."""
    if settings.default_encoders == "in21k":
        return IN21K_VISION
    fits = settings.clip_frames % SMALL_PATCH_SIZE == 0 and (settings.map_height or 0) % SMALL_PATCH_SIZE == 0
    return SMALL_VISION if fits and settings.preset != "paper" else BASE_VISION


def default_text(settings: Any, vision_width: int) -> str:
    return SMALL_TEXT if settings.default_encoders == "fitting" and vision_width < BASE_WIDTH else BASE_TEXT


def trial_encoders(settings: Any) -> Flags:
    """For a run on generated video: the default backbone if both encoders can be had, and else no flag."""
    if default_vision(settings) != SMALL_VISION:
        return {}
    try:
        download_backbone(SMALL_VISION)
        if settings.text and settings.text_encoder == "backbone" and not settings.text_backbone:
            download_text_encoder(SMALL_TEXT)
    except VlphysError as error:
        logger.warning(
            "Warning: the pretrained encoders cannot be downloaded, so this trial goes on with the tiny backbone, "
            "from random weights. A run with --data would stop here. The cause: %s",
            str(error).rpartition("; ")[0],
        )
        return {}
    return {"backbone": SMALL_VISION}
