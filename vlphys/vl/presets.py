"""The presets of VL-phys, and the encoders that a run takes if it names none. A flag that is given wins over them."""

import logging
from typing import Any

from ..backbones.loading import download_backbone, download_text_encoder
from ..compat import IN21K_VISION
from ..modeling.settings import Flags
from ..utils.errors import VlphysError

logger = logging.getLogger(__name__)

TINY_BACKBONE = "tiny"
SMALL_VISION, SMALL_TEXT = "facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"
BASE_VISION, BASE_TEXT = "google/vit-base-patch16-224", "google-bert/bert-base-uncased"
SMALL_PATCH_SIZE, BASE_WIDTH = 14, 768

SCHEDULE = {
    "lr_scheduler_type": "cosine",
    "warmup_steps": 0.1,
    "weight_decay": 0.01,
    "adam_beta2": 0.95,
    "per_device_train_batch_size": 16,
}
DEFAULT = SCHEDULE | {"max_steps": 1000, "learning_rate": 2e-4, "auto_bf16": True}
FOUR_WEIGHTS = {
    "reconstruction_weight": 20.0,
    "fc_weight": 1.0,
    "fr_weight": 0.02,
    "self_training_weight": 0.0,
    "equivariance_weight": 0.0,
    "agreement_weight": 0.0,
    "band_weight": 0.0,
}
WITHOUT_SELF_TRAINING = {
    "body_references": False,
    "max_speed": 1.5,
    "self_training_weight": 0.0,
    "vtc_weight": 1.0,
    "reconstruction_weight": 1.0,
    "fc_weight": 1.0,
    "fr_weight": 1.0,
    "equivariance_weight": 1.0,
    "band_weight": 1.0,
}
FACE_VIEW = WITHOUT_SELF_TRAINING | {
    "view": "face",
    "head": "column",
    "vision_blocks": None,
    "head_lr_factor": 1.0,
    "nuisance_chance": 0.0,
    "agreement_weight": 0.0,
    "trained_text_blocks": None,
    "relative_prompts": False,
    "tvr_target": "map",
    "tvr_width": None,
    "vtc_temperature": 0.07,
}

PRESETS: dict[str, Flags] = {
    "default": DEFAULT,
    # A fixed warm-up, as a short one loses the waveform before L_r has learned to read the prompts.
    "four_losses": DEFAULT | FOUR_WEIGHTS | {"learning_rate": 4e-4, "head_lr_factor": 8.0, "warmup_steps": 60},
    "mixing": {
        **SCHEDULE,
        **WITHOUT_SELF_TRAINING,
        "head": "mixing",
        "negatives": "resample",
        "agreement_weight": 4.0,
        "vision_blocks": 4,
        "trained_text_blocks": 2,
        "max_steps": 1000,
        "learning_rate": 5e-5,
        "head_lr_factor": 60.0,
    },
    "face": SCHEDULE | FACE_VIEW | {"max_steps": 2000, "learning_rate": 1e-4},
    "paper": {
        **FACE_VIEW,
        "head": "g",
        "map_height": 224,
        "gain_window_s": 0.0,
        "max_speed": 1.0,
        "tvr_text": "summary",
        "vtc_scope": "clip",
        "vtc_spectra": False,
        "fc_distance": "mean",
        "padded_spectra": False,
        "rank_from": "waveforms",
        "equivariance_weight": 0.0,
        "band_weight": 0.0,
        "num_train_epochs": 100,  # 188 steps on UBFC-rPPG
        "learning_rate": 5e-5,
        "lr_scheduler_type": "constant",
        "weight_decay": 0.01,  # the paper names none; this is AdamW's own
        "max_grad_norm": 0.0,
        "total_batch_size": 16,
    },
}

# How fast and how long a preset learns depends on the weights that it starts from.
TINY = {"per_device_train_batch_size": 8, "tvr_width": 32, "trained_text_blocks": None, "auto_bf16": False}
FROM_OTHER_WEIGHTS: dict[str, dict[str, Flags]] = {
    "default": {
        "random": {"learning_rate": 4e-4, "head_lr_factor": 8.0},
        # A fixed warm-up, as a full step at this rate would undo the fitted head in a very short run.
        "tiny": TINY | {"max_steps": 400, "learning_rate": 5e-3, "head_lr_factor": 1.5, "warmup_steps": 40},
        "run": {"max_steps": 400, "learning_rate": 7e-5},
        "tiny run": {"learning_rate": 1.7e-3},
        "adapter": {"learning_rate": 2e-3, "head_lr_factor": 1.6},
    },
    "mixing": {
        "tiny": TINY | {"max_steps": 300, "learning_rate": 1e-3, "head_lr_factor": 3.0},
        "run": {"max_steps": 400, "learning_rate": 1.7e-5},
        "tiny run": {"learning_rate": 3.3e-4},
        "adapter": {"learning_rate": 5e-4, "head_lr_factor": 6.0},
    },
    "face": {
        "tiny": TINY | {"max_steps": 800, "learning_rate": 2e-3, "vtc_temperature": 0.1},
        "run": {"max_steps": 400, "learning_rate": 3.3e-5},
        "tiny run": {"learning_rate": 6.7e-4},
        "adapter": {"learning_rate": 1e-3},
    },
}
FROM_OTHER_WEIGHTS["four_losses"] = FROM_OTHER_WEIGHTS["default"]


def preset_flags(flags: Flags) -> Flags:
    """The values of `--preset`, suited to the other flags. That never turns a loss on or off."""
    name = flags.get("preset", "default")
    values, starts = dict(PRESETS[name]), FROM_OTHER_WEIGHTS.get(name, {})
    is_tiny = flags.get("backbone") == TINY_BACKBONE or takes_tiny_unasked(flags)
    is_masked = flags.get("tvr_target") == "map"
    if takes_tiny_unasked(flags):
        values["backbone"] = TINY_BACKBONE
    if flags.get("random_init"):
        values |= starts.get("random", {})
    if name == "four_losses" and (is_masked or flags.get("text") is False):
        values["learning_rate"] = 5e-5  # unless L_r rebuilds the pulse, L_fc soon finds a waveform that is no pulse
    if is_tiny:
        values |= starts.get("tiny", {})
    if flags.get("init_from"):
        values |= starts.get("run", {})
    if flags.get("init_from") and is_tiny:
        values |= starts.get("tiny run", {})
    if flags.get("peft"):
        values |= starts.get("adapter", {})
    is_trial = not any(flags.get(source) for source in ("data", "simulated", "rendered", "init_from"))
    if is_trial and not is_tiny and name in ("default", "four_losses"):
        values |= {"max_steps": 200, "per_device_train_batch_size": 4}
    if is_masked or (is_tiny and name == "default"):
        values["reconstruction_weight"] = 1.0
    if flags.get("maps") == "video":
        values |= {"template": "video", "map_height": None}
    return values


def takes_tiny_unasked(flags: Flags) -> bool:
    return not any(flags.get(name) for name in ("backbone", "data", "init_from"))


def default_vision(settings: Any) -> str:
    if settings.default_encoders == "in21k":
        return IN21K_VISION
    return BASE_VISION if settings.preset == "paper" else SMALL_VISION


def default_text(settings: Any, vision_width: int) -> str:
    return SMALL_TEXT if settings.default_encoders == "fitting" and vision_width < BASE_WIDTH else BASE_TEXT


def trial_encoders(settings: Any) -> Flags:
    """For a run on generated video: the default backbone if both encoders can be had, and else no flag."""
    fits = settings.clip_frames % SMALL_PATCH_SIZE == 0 and (settings.map_height or 0) % SMALL_PATCH_SIZE == 0
    if settings.preset not in ("default", "four_losses") or default_vision(settings) != SMALL_VISION or not fits:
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
