"""The named presets of VL-phys, and the flags that select each. A flag that is given wins over all of them."""

import logging
from typing import Any

from ..backbones.loading import download_backbone, download_text_encoder
from ..modeling.loading import load_settings
from ..modeling.settings import Flags, given
from ..utils.errors import VlphysError
from ..video.views.face import REGION_GRID

logger = logging.getLogger(__name__)


TINY_BACKBONE = "tiny"
HEAD_WIDTH, MASK_RATIO = 32, 0.6
WAVEFORM_WEIGHTS = ("fc_weight", "fr_weight", "equivariance_weight", "agreement_weight", "band_weight")
OUR_WEIGHTS = ("self_training_weight", "equivariance_weight", "agreement_weight", "band_weight")
PRESETS_WITH_TRIAL = ("default", "four_losses")

SCHEDULE = {
    "lr_scheduler_type": "cosine",
    "warmup_steps": 0.1,
    "weight_decay": 0.01,
    "adam_beta2": 0.95,
    "per_device_train_batch_size": 16,
}
TINY = {
    "per_device_train_batch_size": 8,
    "tvr_width": 32,
    "trained_text_blocks": None,
    "auto_bf16": False,
    "reconstruction_weight": 1.0,
}
WITHOUT_SELF_TRAINING = {
    "body_references": False,
    "self_training_weight": 0.0,
    "max_speed": 1.5,
    "vtc_weight": 1.0,
    "reconstruction_weight": 1.0,
    **dict.fromkeys(WAVEFORM_WEIGHTS, 1.0),
}
FACE_VIEW = {
    **WITHOUT_SELF_TRAINING,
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
    "default": {
        **SCHEDULE,
        "max_steps": 1000,
        "learning_rate": 2e-4,
        "auto_bf16": True,
    },
    # A fixed warm-up, as a short one loses the waveform before L_r has learned to read the prompts.
    "default+four_losses": {"learning_rate": 4e-4, "head_lr_factor": 8.0, "warmup_steps": 60},
    "default+random": {"learning_rate": 4e-4, "head_lr_factor": 8.0},
    # Unless L_r rebuilds the pulse, a higher rate lets L_fc find a waveform that is no pulse.
    "four_losses+no_text": {"learning_rate": 5e-5},
    "four_losses+masked": {"learning_rate": 5e-5},
    # A fixed warm-up, as a full step at this rate would undo the fitted head in a very short run.
    "default+tiny": {**TINY, "max_steps": 400, "learning_rate": 5e-3, "head_lr_factor": 1.5, "warmup_steps": 40},
    "default+continued": {"max_steps": 400, "learning_rate": 7e-5},
    "default+tiny+continued": {"learning_rate": 1.7e-3},
    "default+adapter": {"learning_rate": 2e-3, "head_lr_factor": 1.6},
    "default+trial": {"max_steps": 200, "per_device_train_batch_size": 4},
    "four_losses": dict.fromkeys(OUR_WEIGHTS, 0.0)
    | {"reconstruction_weight": 20.0, "fc_weight": 1.0, "fr_weight": 0.02},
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
    "mixing+tiny": {**TINY, "max_steps": 300, "learning_rate": 1e-3, "head_lr_factor": 3.0},
    "mixing+continued": {"max_steps": 400, "learning_rate": 1.7e-5},
    "mixing+tiny+continued": {"learning_rate": 3.3e-4},
    "mixing+adapter": {"learning_rate": 5e-4, "head_lr_factor": 6.0},
    "face": {**SCHEDULE, **FACE_VIEW, "max_steps": 2000, "learning_rate": 1e-4},
    "face+tiny": {**TINY, "vtc_temperature": 0.1, "max_steps": 800, "learning_rate": 2e-3},
    "face+continued": {"max_steps": 400, "learning_rate": 3.3e-5},
    "face+tiny+continued": {"learning_rate": 6.7e-4},
    "face+adapter": {"learning_rate": 1e-3},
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
        "num_train_epochs": 100,
        "learning_rate": 5e-5,
        "lr_scheduler_type": "constant",
        "weight_decay": 0.01,  # the paper names none; this is AdamW's own
        "max_grad_norm": 0.0,
        "total_batch_size": 16,
    },
    "video": {"template": "video", "map_height": None},
    "masked": {"tvr_target": "map", "reconstruction_weight": 1.0},
    "own_lfa": {"negatives": "lfa"},
    "labels_alone": {"self_training_weight": 0.0},
}
SWITCHES = ("four_losses", "video", "masked", "own_lfa", "labels_alone")

SMALL_VISION, SMALL_TEXT = "facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"
BASE_VISION, BASE_TEXT = "google/vit-base-patch16-224", "google-bert/bert-base-uncased"
IN21K_VISION = "google/vit-base-patch16-224-in21k"
SMALL_PATCH_SIZE, BASE_WIDTH = 14, 768


def selected_presets(flags: Flags) -> dict[str, str]:
    """The set-up, and then the presets for its encoders, its start and single flags."""
    name, reason = set_up(flags)
    is_generated = takes_tiny_unasked(flags)
    is_tiny = flags.get("backbone") == TINY_BACKBONE
    has_no_data = not any(flags.get(source) for source in ("data", "simulated", "rendered", "init_from"))
    reasons = {
        "trial": "A run without --data" if has_no_data and not (is_generated or is_tiny) else "",
        "tiny": "A run without --data" if is_generated else "--backbone tiny" * is_tiny,
        "random": given(flags, "random_init"),
        "no_text": "--no_text" if flags.get("text") is False else "",
        "continued": given(flags, "init_from"),
        "adapter": given(flags, "peft"),
        "video": "--maps video" * (flags.get("maps") == "video"),
        "masked": _needs_masked_maps(flags),
        "own_lfa": given(flags, "lfa"),
        "labels_alone": "--fc_weight 0" * all(flags.get(weight) == 0 for weight in WAVEFORM_WEIGHTS),
    }
    set_ups = {"default": "", name: reason} if name == "four_losses" else {name: reason}
    return set_ups | {name: reason for name, reason in reasons.items() if reason}


def takes_tiny_unasked(flags: Flags) -> bool:
    return not any(flags.get(name) for name in ("backbone", "data", "init_from"))


def set_up(flags: Flags) -> tuple[str, str]:
    """The value of `--preset`, and the flag that selects it if it is not named."""
    if (named := flags.get("preset", "default")) != "default":
        return named, ""
    head, view = flags.get("head"), flags.get("view")
    if view == "face" or (view is None and _needs_face_view(flags)):
        return "face", _needs_face_view(flags) or "--view face"
    if head is not None:
        return ("default", "") if head == "tokens" else ("mixing", f"--head {head}")
    reason = given(flags, "spectral_gate") or _changed(flags, "head_width", HEAD_WIDTH)
    return ("mixing" if reason else "default"), reason


def _needs_face_view(flags: Flags) -> str:
    """The paper's heads and inputs are defined on its 25 ROIs."""
    return (
        given(flags, "head") * (flags.get("head") not in ("tokens", "mixing"))
        or "--maps video" * (flags.get("maps") == "video")
        or _changed(flags, "crop_size", REGION_GRID)
        or _changed(flags, "rank_from", "spectra")
        or given(flags, "zero_shot")
    )


def _needs_masked_maps(flags: Flags) -> str:
    """The pulse can be rebuilt only if a map has one negative, whose pulse is the clip's own at another speed."""
    if flags.get("lfa") and flags.get("negatives") != "resample":
        of_lfa = given(flags, "lfa") * (getattr(load_settings(flags["lfa"]), "view", "face") == "face")
    else:
        of_lfa = "--negatives lfa" * (flags.get("negatives") == "lfa" and set_up(flags)[0] == "mixing")
    return (
        of_lfa
        or _changed(flags, "tvr_target", "pulse")
        or _changed(flags, "negatives_per_map", 1)
        or _changed(flags, "mask_ratio", MASK_RATIO)
    )


def _changed(flags: Flags, name: str, default: object) -> str:
    return f"--{name} {flags[name]}" * (flags.get(name, default) != default) if name in flags else ""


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
