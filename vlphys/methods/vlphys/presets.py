"""Default flags for each set-up. Flags that the user gives win over all of them."""

import logging
from typing import NamedTuple

from ...modeling.loading import load_settings
from ...modeling.settings import Flags
from ...nn.augmentation import PAPER_RATIOS
from ...video.views.face import REGION_GRID

logger = logging.getLogger(__name__)

HEADS_IN_TIME = ("tokens", "mixing", "column")  # each sample of their waveform comes from the patches above it
WAVEFORM_WEIGHTS = ("fc_weight", "fr_weight", "equivariance_weight", "agreement_weight", "band_weight")

SCHEDULE = {"lr_scheduler_type": "cosine", "warmup_steps": 0.1, "weight_decay": 0.01, "adam_beta2": 0.95}
PRETRAINED = SCHEDULE | {"max_steps": 2000, "learning_rate": 1e-4, "per_device_train_batch_size": 16}
TINY_PRESET = SCHEDULE | {
    "max_steps": 800,
    "vtc_temperature": 0.1,
    "learning_rate": 2e-3,
    "per_device_train_batch_size": 8,
    "tvr_width": 32,
}
CONTEXT = {
    "view": "context",
    "head": "mixing",
    "negatives": "resample",
    "nuisance_chance": 1.0,
    "agreement_weight": 4.0,
    "vision_blocks": 4,
    "trained_text_blocks": 2,
    "relative_prompts": True,
    "tvr_target": "pulse",
    "tvr_width": 64,
    "vtc_temperature": 0.1,
}
TOKENS = CONTEXT | {
    "head": "tokens",
    "body_references": True,
    "negatives": "lfa",
    "vision_blocks": 2,
    "max_speed": 2.0,
    "self_training_weight": 2.0,
    "vtc_weight": 0.005,  # its gradient is thirteen times that of self-training
    **dict.fromkeys(WAVEFORM_WEIGHTS, 0.1),
}
TINY_CONTEXT = {"tvr_width": 32, "trained_text_blocks": None}


class HeadPreset(NamedTuple):
    """The flags of one head of the context view: its own, and those for each kind of encoder and for an adapter."""

    own: Flags
    pretrained: Flags
    tiny: Flags
    adapter: Flags


CONTEXT_HEADS = {
    "tokens": HeadPreset(
        TOKENS,
        pretrained={"max_steps": 1000, "learning_rate": 2e-4, "head_lr_factor": 16.0},
        # A fixed warm-up, as a full step at this rate would undo the fitted head in a very short run.
        tiny=TINY_CONTEXT | {"max_steps": 400, "learning_rate": 5e-3, "head_lr_factor": 1.5, "warmup_steps": 40},
        adapter={"learning_rate": 2e-3, "head_lr_factor": 1.6},
    ),
    "mixing": HeadPreset(
        CONTEXT,
        pretrained={"max_steps": 1000, "learning_rate": 5e-5, "head_lr_factor": 60.0},
        tiny=TINY_CONTEXT | {"max_steps": 300, "learning_rate": 1e-3, "head_lr_factor": 3.0},
        adapter={"learning_rate": 5e-4, "head_lr_factor": 6.0},
    ),
}
RANDOM_ENCODERS = {"learning_rate": 3e-3, "head_lr_factor": 2.0}
CONTINUED = {"max_steps": 400}
ADAPTER = {"learning_rate": 1e-3}
PAPER = {
    "head": "g",
    "map_height": 224,
    "gain_window_s": 0.0,
    "max_speed": 1.0,
    "negatives": "lfa",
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
}


def preset_flags(chosen: Flags, tiny: bool) -> Flags:
    if chosen.get("preset") == "paper":
        return PAPER
    flags: Flags = dict(TINY_PRESET if tiny else PRETRAINED)
    for_adapter: Flags = ADAPTER
    if chosen.get("view", "face" if _needs_face_view(chosen) else "context") == "context":
        head = CONTEXT_HEADS.get(_head(chosen), CONTEXT_HEADS["mixing"])
        flags, for_adapter = flags | head.own | (head.tiny if tiny else head.pretrained), head.adapter
        if chosen.get("negatives_per_map", 1) > 1 or "mask_ratio" in chosen:
            flags["tvr_target"] = "map"
        if chosen.get("random_init") and not tiny and flags["head"] == "tokens":
            flags |= RANDOM_ENCODERS
    if chosen.get("init_from"):
        flags |= CONTINUED | {"learning_rate": flags["learning_rate"] / 3}
    return flags | (for_adapter if chosen.get("peft") else {})


def _head(chosen: Flags) -> str:
    """The mixing head's own flags choose it."""
    return chosen.get("head", "mixing" if chosen.get("spectral_gate") or "head_width" in chosen else "tokens")


def _needs_face_view(chosen: Flags) -> bool:
    """The paper's heads and inputs are defined on its 25 regions, and bring the whole set-up of that view."""
    return bool(
        _head(chosen) not in CONTEXT_HEADS
        or chosen.get("maps") == "video"
        or chosen.get("crop_size", REGION_GRID) != REGION_GRID
        or chosen.get("rank_from") == "waveforms"
        or chosen.get("zero_shot")
    )


def _view_of_lfa(chosen: Flags) -> str:
    if chosen.get("lfa"):
        return getattr(load_settings(chosen["lfa"]), "view", "face")
    return "context" if _head(chosen) == "tokens" else "face"


def ratios_that_lfa_learned(flags: Flags) -> Flags:
    """Of the paper's ratios, those within the range of the run that `--lfa` names."""
    if not flags.get("lfa") or flags.get("ratio_range") or flags.get("ratios", PAPER_RATIOS) != PAPER_RATIOS:
        return {}
    if flags.get("negatives") == "resample" or not (known := getattr(load_settings(flags["lfa"]), "all_ratios", None)):
        return {}
    learned = [ratio for ratio in PAPER_RATIOS if min(known) <= ratio <= max(known)]
    if learned != PAPER_RATIOS:
        logger.info("Using the ratios within the range that this LFA learned: %s", learned)
    return {"ratios": learned}


def implied_flags(chosen: Flags) -> Flags:
    flags: Flags = {}
    if chosen.get("text") is False:
        flags |= {
            "vtc_weight": 0.0,
            "reconstruction_weight": 0.0,
            "mlm": "off",
            "mlm_weight": 0.0,
            "light_pairs": False,
        }
    if all(chosen.get(name) == 0 for name in WAVEFORM_WEIGHTS):  # which asks for training on labels alone
        flags["self_training_weight"] = 0.0
    if "mlm" in chosen:
        flags["mlm_weight"] = float(chosen["mlm"] != "off")
    if chosen.get("labelled_fraction"):
        flags["pearson_weight"] = 1.0
    if chosen.get("head", "column") not in HEADS_IN_TIME:
        flags["vtc_spectra"] = False
    if chosen.get("maps") == "video":
        flags |= {"template": "video", "map_height": None}
    if chosen.get("lfa"):
        flags["negatives"] = "lfa"
    if (flags | chosen).get("negatives") == "lfa" and _view_of_lfa(chosen) == "face":
        flags["tvr_target"] = "map"  # the pulse that it puts in is not the clip's own at another speed
    if chosen.get("negatives") == "resample":
        flags["lfa"] = None
    return flags
