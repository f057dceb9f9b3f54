"""Default flags for each set-up. Flags that the user gives win over all of them."""

import logging

from ...modeling.loading import load_settings
from ...modeling.settings import Flags
from ...nn.augmentation import PAPER_RATIOS
from ...video.regions import REGION_GRID

logger = logging.getLogger(__name__)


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
CONTEXT_PRETRAINED = {"max_steps": 1000, "learning_rate": 5e-5, "head_lr_factor": 60.0}
CONTEXT_TINY = {
    "max_steps": 300,
    "learning_rate": 1e-3,
    "head_lr_factor": 3.0,
    "tvr_width": 32,
    "trained_text_blocks": None,
}
CONTEXT_ADAPTER = {"learning_rate": 5e-4, "head_lr_factor": 6.0}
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
    in_context = chosen.get("view", "face" if _needs_face_view(chosen) else "context") == "context"
    if in_context:
        flags |= CONTEXT | (CONTEXT_TINY if tiny else CONTEXT_PRETRAINED)
        if chosen.get("negatives_per_map", 1) > 1 or "mask_ratio" in chosen:
            flags["tvr_target"] = "map"
    if chosen.get("init_from"):
        flags |= CONTINUED | {"learning_rate": flags["learning_rate"] / 3}
    return flags | ((CONTEXT_ADAPTER if in_context else ADAPTER) if chosen.get("peft") else {})


def _needs_face_view(chosen: Flags) -> bool:
    """The paper's heads and inputs are defined on its 25 regions, and bring the whole set-up of that view."""
    return bool(
        chosen.get("head", "mixing") != "mixing"
        or chosen.get("maps") == "video"
        or chosen.get("crop_size", REGION_GRID) != REGION_GRID
        or chosen.get("rank_from") == "waveforms"
        or chosen.get("zero_shot")
    )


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
    if "mlm" in chosen:
        flags["mlm_weight"] = float(chosen["mlm"] != "off")
    if chosen.get("labelled_fraction"):
        flags["pearson_weight"] = 1.0
    if chosen.get("head", "column") not in ("column", "mixing"):
        flags["vtc_spectra"] = False
    if chosen.get("maps") == "video":
        flags |= {"template": "video", "map_height": None}
    if chosen.get("lfa"):
        flags["negatives"] = "lfa"
    if "lfa" in (flags.get("negatives"), chosen.get("negatives")):
        flags["tvr_target"] = "map"
    if chosen.get("negatives") == "resample":
        flags["lfa"] = None
    return flags
