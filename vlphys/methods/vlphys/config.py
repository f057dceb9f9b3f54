"""Settings of VL-phys. Each of the paper's variants is a setting of the one model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ...modeling.adapters import GIVEN_AS_OBJECT
from ...modeling.base import MethodConfig
from ...modeling.self_training import SelfTrainingSettings
from ...modeling.settings import Flags, flag, require
from ...nn.augmentation import PAPER_RATIOS
from ...video.views.face import MAX_FLOAT_SIZE, REGION_GRID
from . import presets
from .prompts import read_template

TINY_BACKBONE = "tiny"
PEFT_KINDS = ("lora", "vpt", "coop", "bottleneck")
RATIO_STEP = 0.05


@dataclass
class VLPhysSettings(SelfTrainingSettings):
    preset: Literal["default", "paper"] = flag("default", "`paper` is the published set-up.")

    backbone: str | None = flag(None, "A Hub id, a folder or `tiny`. Default: ViT-B/16 with --data, else tiny.")
    text_backbone: str | None = flag(None, "A BERT-like Hub id or folder. Default: the backbone's own, else BERT.")
    random_init: bool = flag(False, "Take the backbone's architecture and not its weights.")
    freeze_encoders: bool = flag(False, "Train only the heads, and leave both encoders as they are.")
    peft: str | None = flag(None, f"Train an adapter: {', '.join(PEFT_KINDS)}, or a peft config file.")
    peft_size: int = flag(16, "LoRA's rank, VPT's tokens in each block, or a bottleneck's width.")
    view: Literal["face", "context"] = flag(
        "face", "25 regions, or more skin with its surroundings and the head's pose."
    )
    body_references: bool = flag(False, "Correct the skin by hair, clothes and pose, over spans of 30 s.")
    vision_blocks: int | None = flag(None, "Use only this many of the vision encoder's first blocks; 0 uses all.")
    head: Literal["tokens", "mixing", "column", "g", "l", "g+l"] = flag(
        "column",
        "Reads each column's tokens; weighs the map's traces; or reads each column's mean token, the class token, "
        "the mean patch, or the last two.",
    )
    head_width: int = flag(32, "Width of the mixing head.")
    spectral_gate: bool = flag(False, "Add a filter to the mixing head that is chosen for each clip; it needs labels.")
    head_lr_factor: float = flag(1.0, "The heads learn this many times as fast as --learning_rate, the encoders' rate.")
    nuisance_chance: float = flag(0.0, "Share of the clips whose augmented views get random light, motion and cover.")
    zero_shot: bool = flag(False, "Don't train: read the rate from the similarity to five prompts.")

    maps: Literal["rgb", "pos", "chrom", "video"] = flag("rgb", "The map's channels; `video` is a frame per patch.")
    map_height: int | None = flag(None, "Pixels. Default: the fewest patches that hold the rows.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz: the map's width.")
    crop_size: int = flag(REGION_GRID, "Side of the crop that LFA edits: a multiple of 5.")
    high_pass_hz: float = flag(0.6, "Slower changes are removed from the traces.")
    gain_window_s: float = flag(1.5, "Each row is divided by its amplitude over this span; 0 turns that off.")

    max_speed: float = flag(1.5, "Each clip first plays up to this much faster or slower; 1 turns that off.")
    negatives: Literal["lfa", "resample"] = flag("lfa", "How a clip's pulse is moved to another frequency.")
    lfa: str | None = flag(None, "An `lfa` run's folder or Hub id. Default: the bundled one.")
    num_negatives: int = flag(3, "Negative clips for each clip (the paper's k).")
    ratios: list[float] = flag(PAPER_RATIOS, "Frequency ratios of the negatives.")
    ratio_range: list[float] | None = flag(None, "LOW HIGH: use every multiple of 0.05 between them instead.")
    negatives_per_map: int = flag(1, "Negatives in one contrastive map (the paper's q).", aliases=["--q"])

    text: bool = flag(True, "Use the text branch.")
    text_encoder: Literal["backbone", "mlp"] = flag("backbone", "`mlp` is five linear layers that see the ratio alone.")
    template: str = flag("default", "A name in prompts/, a file, or a sentence with {ratio} in it.")
    trained_text_blocks: int | None = flag(None, "Train only this many of the text encoder's last blocks.")
    relative_prompts: bool = flag(False, "Embed how a prompt differs from the same sentence with the ratio 1.")
    light_pairs: bool = flag(False, "Add a pair in which only the light changes its pace, with a prompt that says so.")
    tvr_target: Literal["map", "pulse"] = flag("map", "Rebuild random patches, or the pulse of the whole right side.")
    mask_ratio: float = flag(0.6, "Share of the patches that are hidden for reconstruction.")
    tvr_width: int | None = flag(None, "Width of the reconstruction module. Default: the vision encoder's.")
    tvr_text: Literal["tokens", "summary"] = flag("tokens", "What the reconstruction module attends to.")
    mlm: Literal["off", "random", "ratio"] = flag("off", "Also fill in masked words: any, or those of the ratio.")

    vtc_scope: Literal["batch", "clip"] = flag("batch", "Which pairs are contrasted. `clip` is the paper's equation 2.")
    vtc_spectra: bool = flag(True, "Add to a picture's embedding how the spectra of its sides line up.")
    vtc_temperature: float = flag(0.07, "The paper's tau 1.")
    fc_temperature: float = flag(0.08, "The paper's tau 2.")
    fc_distance: Literal["sum", "mean", "cosine"] = flag(
        "sum", "The sum or mean of the spectra's squared differences, or the authors' InfoNCE on their cosine."
    )
    padded_spectra: bool = flag(True, "Pad the waveforms to 1,024 samples for L_fc.")
    rank_from: Literal["spectra", "waveforms"] = flag("spectra", "What the ranking layer reads.")

    vtc_weight: float = flag(1.0, "L_vtc: matches each contrastive map with its prompt.")
    reconstruction_weight: float = flag(1.0, "L_r: text-guided reconstruction of masked maps.")
    fc_weight: float = flag(1.0, "L_fc: the frequency contrastive loss.")
    fr_weight: float = flag(1.0, "L_fr: the frequency ranking loss.")
    afr_weight: float = flag(0.0, "L_afr: the absolute frequency ratio loss.")
    equivariance_weight: float = flag(1.0, "Shifting or resampling the input must do the same to the waveform.")
    agreement_weight: float = flag(0.0, "The waveform must stay the same under the augmentations.")
    band_weight: float = flag(1.0, "The share of power outside the pulse band.")
    mlm_weight: float = flag(0.0, "Masked language modelling; 1 with --mlm.")
    pearson_weight: float = flag(0.0, "1 - r against the contact pulse; 1 with --labelled_fraction.")
    max_lag_s: float = flag(0.0, "Each clip's label may shift by this many seconds to match the waveform.")

    not_inherited = (*SelfTrainingSettings.not_inherited, "peft", "pearson_weight", "random_init", "freeze_encoders")

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        backbone = chosen.get("backbone") or (None if chosen.get("data") else TINY_BACKBONE)
        return {"backbone": backbone} | presets.preset_flags(chosen, tiny=backbone == TINY_BACKBONE)

    @classmethod
    def implied_flags(cls, chosen: Flags) -> Flags:
        return presets.implied_flags(chosen)

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        """The template's sentence itself is saved, so that a run outlives the file. Paths are made absolute."""
        final = {"template": read_template(flags.get("template", cls.template))}
        for name in ("backbone", "text_backbone", "lfa", "peft"):
            if (value := flags.get(name)) and value not in (TINY_BACKBONE, *PEFT_KINDS) and Path(value).exists():
                final[name] = str(Path(value).resolve())
        return super().final_flags(flags) | final | presets.ratios_that_lfa_learned(flags)

    def handed_down(self) -> Flags:
        """After training on labels alone, the label-free losses come back on."""
        revived = (*presets.WAVEFORM_WEIGHTS, "self_training_weight", "max_speed")
        return {k: v for k, v in super().handed_down().items() if not (self.only_labelled and k in revived)}

    @property
    def only_labelled(self) -> bool:
        return set(self.loss_weights) == {"pearson"}

    @property
    def learns_polarity(self) -> bool:
        return not self.max_lag_s if self.trains_with_labels else super().learns_polarity

    @property
    def needs_pseudo_labels(self) -> bool:
        """The default's LFA reads them too."""
        return bool(self.self_training_weight) or (self.head == "tokens" and not self.only_labelled)

    @property
    def advice(self) -> str:
        if self.head in ("tokens", "mixing"):
            return super().advice
        needs = "thousands of clips" if self.equivariance_weight else "--equivariance_weight, and thousands of clips"
        return f"use the default --head tokens, as --head {self.head} needs {needs}"

    @property
    def trains(self) -> bool:
        return not self.zero_shot

    @property
    def all_ratios(self) -> list[float]:
        if self.ratio_range is None:
            return self.ratios
        low, high = self.ratio_range
        multiples = (round(step * RATIO_STEP, 2) for step in range(1, round(high / RATIO_STEP) + 1))
        return [ratio for ratio in multiples if low <= ratio <= high and ratio != 1]

    def check(self) -> None:
        super().check()
        self._check_view()
        self._check_clips()
        self._check_text()
        self._check_weights()

    def _check_view(self) -> None:
        needs_context = {
            f"--head {self.head}": self.head in ("tokens", "mixing"),
            "--body_references": self.body_references,
            "--self_training_weight": self.self_training_weight,
            "--nuisance_chance": self.nuisance_chance,
            "--agreement_weight": self.agreement_weight,
            "--light_pairs": self.light_pairs,
            "--tvr_target pulse": self.tvr_target == "pulse",
        }
        needs_face = {
            f"--head {self.head}": self.head not in presets.HEADS_IN_TIME,
            "--maps video": self.maps == "video",
            "--crop_size": self.crop_size != REGION_GRID,
            "--rank_from waveforms": self.rank_from == "waveforms",
        }
        for name, used in (needs_face if self.view == "context" else needs_context).items():
            require(not used, f"--view {self.view} and {name} contradict; drop one")
        require(0 <= self.nuisance_chance <= 1, f"--nuisance_chance {self.nuisance_chance}: give 0 to 1")
        require(min(self.head_width, self.head_lr_factor) > 0, "give a positive --head_width and --head_lr_factor")
        require(
            min(self.vision_blocks or 0, self.trained_text_blocks or 0) >= 0, "a number of blocks cannot be negative"
        )
        require(self.head == "mixing" or not self.spectral_gate, "--spectral_gate needs --head mixing")
        require(
            self.pearson_weight or self.init_from or not self.spectral_gate,
            "--spectral_gate learns only from labels; add --labelled_fraction, or start from a model that has one",
        )
        require(
            self.tvr_target == "map" or self.negatives_per_map == 1,
            "--tvr_target pulse needs one negative in each map",
        )
        require(self.negatives_per_map == 1 or not self.light_pairs, "--light_pairs needs one negative in each map")

    def _check_clips(self) -> None:
        require(self.clip_frames >= 64, f"--clip_frames {self.clip_frames}: a frequency needs at least 64")
        require(0 < self.high_pass_hz < 3, f"--high_pass_hz {self.high_pass_hz}: give more than 0 and less than 3")
        require(self.gain_window_s >= 0, f"--gain_window_s {self.gain_window_s}: give 0 or more")
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")
        sizes = range(REGION_GRID, MAX_FLOAT_SIZE, REGION_GRID)
        require(self.crop_size in sizes, f"--crop_size {self.crop_size}: choose from {list(sizes)}")
        if self.maps == "video":
            require(self.map_height is None, "--maps video is one patch high; leave out --map_height")
            require(self.crop_size == REGION_GRID, "--maps video crops to one patch; leave out --crop_size")
        if self.ratio_range is not None:
            require(len(self.ratio_range) == 2, f"--ratio_range {self.ratio_range}: give LOW HIGH")
            require(self.ratios == PAPER_RATIOS, "--ratios and --ratio_range contradict; give one")
        ratios = self.all_ratios
        require(all(0 < ratio != 1 for ratio in ratios), f"--ratios {ratios}: each must be positive and not 1")
        require(len(set(ratios)) == len(ratios), f"--ratios {ratios}: each may stand once")
        require(
            1 <= self.num_negatives <= len(ratios),
            f"--num_negatives {self.num_negatives}: give 1 to {len(ratios)}, the number of ratios",
        )
        require(
            1 <= self.negatives_per_map <= min(self.num_negatives, 3),
            f"--negatives_per_map {self.negatives_per_map}: give 1 to 3, and no more than --num_negatives",
        )
        require(self.negatives == "lfa" or not self.lfa, "--lfa and --negatives resample contradict; give one")

    def _check_text(self) -> None:
        require(0 < self.mask_ratio < 1, f"--mask_ratio {self.mask_ratio}: give more than 0 and less than 1")
        require(min(self.vtc_temperature, self.fc_temperature) > 0, "a temperature must be positive")
        require(bool(self.mlm_weight) <= (self.mlm != "off"), "--mlm_weight needs --mlm random or --mlm ratio")
        require(
            self.head in presets.HEADS_IN_TIME or not self.vtc_spectra,
            f"--vtc_spectra and --head {self.head} contradict",
        )
        needs_words = {
            "--text_backbone": self.text_backbone and not self.init_from,
            "--mlm": self.mlm != "off",
            "--peft coop": self.peft == "coop",
            "--zero_shot": self.zero_shot,
        }
        needs_text = needs_words | {
            "--vtc_weight": self.vtc_weight,
            "--reconstruction_weight": self.reconstruction_weight,
            "--text_encoder mlp": self.text_encoder == "mlp",
            "--negatives_per_map": self.negatives_per_map > 1,
        }
        for name, used in needs_text.items():
            require(self.text or not used, f"--no_text and {name} contradict; drop one")
        for name, used in needs_words.items():
            require(self.text_encoder != "mlp" or not used, f"--text_encoder mlp and {name} contradict; drop one")
        require(
            self.negatives_per_map == 1 or "{side}" in self.template,
            "--negatives_per_map above 1 needs a --template with {side} in it",
        )
        require(
            not self.vtc_weight or self.vtc_scope == "batch" or self.num_negatives > 1,
            "--vtc_scope clip has nothing to contrast with --num_negatives 1; use --vtc_scope batch",
        )

    def _check_weights(self) -> None:
        require(
            bool(self.pearson_weight) == bool(self.labelled_fraction),
            "--pearson_weight and --labelled_fraction need each other",
        )
        waveform_losses = set(self.loss_weights) - {"vtc", "reconstruction", "mlm"}
        require(waveform_losses or self.zero_shot, "no loss that is on reaches the waveform; turn on --fc_weight")
        require(0 <= self.max_lag_s <= 1, f"--max_lag_s {self.max_lag_s}: give 0 to 1")
        require(self.peft_size > 0, f"--peft_size {self.peft_size}: give 1 or more")
        require(
            self.peft in (None, GIVEN_AS_OBJECT, *PEFT_KINDS) or Path(str(self.peft)).exists(),
            f"--peft {self.peft}: choose from {', '.join(PEFT_KINDS)}, or give a peft config file",
        )
        require(not (self.peft and self.random_init), "--peft would freeze the weights of --random_init; drop one")
        require(not (self.peft and self.freeze_encoders), "--peft and --freeze_encoders contradict; drop one")
        require(not (self.init_from and self.random_init), "--init_from and --random_init contradict; drop one")
        for name in ("peft", "random_init", "labelled_fraction", "init_from"):
            require(not (self.zero_shot and getattr(self, name)), f"--zero_shot and --{name} contradict; drop one")
        require(
            not (self.zero_shot and self.backbone == TINY_BACKBONE),
            "--zero_shot needs a pretrained --backbone, such as CLIP",
        )


class VLPhysConfig(MethodConfig):
    """Adds what rebuilds the model without its backbone's files: the towers' specs and the sizes of the rest."""

    model_type = "vlphys"
    title = "VL-phys"
    settings_class = VLPhysSettings

    vision_spec: dict[str, Any] = field(default_factory=dict)
    text_spec: dict[str, Any] | None = None
    lfa_sizes: dict[str, Any] | None = None
    joint_width: int = 256
    visual_prompts: int = 0
    bottleneck_width: int = 0
