"""The values and the pairs of VL-phys's settings that are refused."""

from pathlib import Path
from typing import Any

from ..modeling.adapters import GIVEN_AS_OBJECT
from ..modeling.augmentation import PAPER_RATIOS
from ..modeling.settings import require
from ..video.views.face import MAX_FLOAT_SIZE, REGION_GRID
from .presets import TINY_BACKBONE

PEFT_KINDS = ("lora", "vpt", "coop", "bottleneck")
HEADS_IN_TIME = ("tokens", "mixing", "column")  # each sample of their waveform comes from the patches above it


def check_settings(settings: Any) -> None:
    for check in (_check_view, _check_clips, _check_text, _check_weights):
        check(settings)


def _check_view(settings: Any) -> None:
    needs_context = {
        f"--head {settings.head}": settings.head == "mixing",
        "--body_references": settings.body_references,
        "--self_training_weight": settings.self_training_weight,
        "--nuisance_chance": settings.nuisance_chance,
        "--agreement_weight": settings.agreement_weight,
        "--light_pairs": settings.light_pairs,
        "--tvr_target pulse": settings.tvr_target == "pulse",
    }
    needs_face = {
        f"--head {settings.head}": settings.head not in HEADS_IN_TIME,
        "--maps video": settings.maps == "video",
        "--crop_size": settings.crop_size != REGION_GRID,
        "--rank_from waveforms": settings.rank_from == "waveforms",
    }
    for name, used in (needs_face if settings.view == "context" else needs_context).items():
        require(not used, f"--view {settings.view} and {name} contradict; drop one, or choose another --preset")
    require(
        settings.head != "tokens" or settings.maps != "video", "--head tokens and --maps video contradict; drop one"
    )
    require(0 <= settings.nuisance_chance <= 1, f"--nuisance_chance {settings.nuisance_chance}: give 0 to 1")
    require(min(settings.head_width, settings.head_lr_factor) > 0, "give a positive --head_width and --head_lr_factor")
    require(
        min(settings.vision_blocks or 0, settings.trained_text_blocks or 0) >= 0,
        "a number of blocks cannot be negative",
    )
    require(settings.head == "mixing" or not settings.spectral_gate, "--spectral_gate needs --head mixing")
    require(
        settings.tvr_target == "map" or settings.negatives_per_map == 1,
        "--tvr_target pulse needs one negative in each map",
    )
    require(settings.negatives_per_map == 1 or not settings.light_pairs, "--light_pairs needs one negative in each map")


def _check_clips(settings: Any) -> None:
    require(settings.clip_frames >= 64, f"--clip_frames {settings.clip_frames}: a frequency needs at least 64")
    require(0 < settings.high_pass_hz < 3, f"--high_pass_hz {settings.high_pass_hz}: give more than 0 and less than 3")
    require(settings.gain_window_s >= 0, f"--gain_window_s {settings.gain_window_s}: give 0 or more")
    require(1 <= settings.max_speed <= 2, f"--max_speed {settings.max_speed}: give 1 to 2")
    sizes = range(REGION_GRID, MAX_FLOAT_SIZE, REGION_GRID)
    require(settings.crop_size in sizes, f"--crop_size {settings.crop_size}: choose from {list(sizes)}")
    if settings.maps == "video":
        require(settings.map_height is None, "--maps video is one patch high; leave out --map_height")
        require(settings.crop_size == REGION_GRID, "--maps video crops to one patch; leave out --crop_size")
    if settings.ratio_range is not None:
        require(len(settings.ratio_range) == 2, f"--ratio_range {settings.ratio_range}: give LOW HIGH")
        require(settings.ratios == PAPER_RATIOS, "--ratios and --ratio_range contradict; give one")
    ratios = settings.all_ratios
    require(all(0 < ratio != 1 for ratio in ratios), f"--ratios {ratios}: each must be positive and not 1")
    require(len(set(ratios)) == len(ratios), f"--ratios {ratios}: each may stand once")
    require(
        1 <= settings.num_negatives <= len(ratios),
        f"--num_negatives {settings.num_negatives}: give 1 to {len(ratios)}, the number of ratios",
    )
    require(
        1 <= settings.negatives_per_map <= min(settings.num_negatives, 3),
        f"--negatives_per_map {settings.negatives_per_map}: give 1 to 3, and no more than --num_negatives",
    )


def _check_text(settings: Any) -> None:
    require(0 < settings.mask_ratio < 1, f"--mask_ratio {settings.mask_ratio}: give more than 0 and less than 1")
    require(min(settings.vtc_temperature, settings.fc_temperature) > 0, "a temperature must be positive")
    needs_words = {
        "--text_backbone": settings.text_backbone and not settings.init_from,
        "--mlm": settings.uses("mlm"),
        "--peft coop": settings.peft == "coop",
        "--zero_shot": settings.zero_shot,
    }
    needs_text = needs_words | {
        "--text_encoder mlp": settings.text_encoder == "mlp",
        "--negatives_per_map": settings.negatives_per_map > 1,
    }
    for name, used in needs_text.items():
        require(settings.text or not used, f"--no_text and {name} contradict; drop one")
    for name, used in needs_words.items():
        require(settings.text_encoder != "mlp" or not used, f"--text_encoder mlp and {name} contradict; drop one")
    require(
        settings.negatives_per_map == 1 or "{side}" in settings.template,
        "--negatives_per_map above 1 needs a --template with {side} in it",
    )
    require(
        not settings.uses("vtc_weight") or settings.vtc_scope == "batch" or settings.num_negatives > 1,
        "--vtc_scope clip has nothing to contrast with --num_negatives 1; use --vtc_scope batch",
    )


def _check_weights(settings: Any) -> None:
    waveform_losses = set(settings.loss_weights) - {"vtc", "reconstruction", "mlm"}
    require(waveform_losses or settings.zero_shot, "no loss that is on reaches the waveform; turn on --fc_weight")
    require(0 <= settings.max_lag_s <= 1, f"--max_lag_s {settings.max_lag_s}: give 0 to 1")
    require(settings.peft_size > 0, f"--peft_size {settings.peft_size}: give 1 or more")
    require(
        settings.peft in (None, GIVEN_AS_OBJECT, *PEFT_KINDS) or Path(str(settings.peft)).exists(),
        f"--peft {settings.peft}: choose from {', '.join(PEFT_KINDS)}, or give a peft config file",
    )
    require(not (settings.peft and settings.random_init), "--peft would freeze the weights of --random_init; drop one")
    require(not (settings.peft and settings.freeze_encoders), "--peft and --freeze_encoders contradict; drop one")
    require(not (settings.init_from and settings.random_init), "--init_from and --random_init contradict; drop one")
    for name in ("peft", "random_init", "labelled_fraction", "init_from"):
        require(not (settings.zero_shot and getattr(settings, name)), f"--zero_shot and --{name} contradict; drop one")
    require(
        not (settings.zero_shot and settings.backbone == TINY_BACKBONE),
        "--zero_shot needs a pretrained --backbone, such as CLIP",
    )
