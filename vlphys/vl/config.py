"""The settings of VL-phys. Each field is a flag, and `checks.py` has what is refused."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from .. import compat
from ..modeling.augmentation import PAPER_RATIOS
from ..modeling.base import MethodConfig
from ..modeling.loading import load_settings
from ..modeling.settings import Flags, MethodSettings, flag, require
from ..video.views.face import REGION_GRID
from .checks import HEADS_IN_TIME, PEFT_KINDS, check_settings
from .presets import PRESETS, TINY_BACKBONE, preset_flags, takes_tiny_unasked, trial_encoders
from .prompts import read_template

logger = logging.getLogger(__name__)


RATIO_STEP = 0.05


@dataclass
class SelfTrainingSettings(MethodSettings):
    """What VL-phys shares with the mixer: both learn from pseudo-labels."""

    teacher: str | None = flag(
        None, "The model whose reading of each recording is the pseudo-label. Without it, --init_from or green."
    )
    self_training_weight: float = flag(2.0, "1 - r against a pseudo-label, read from the whole recording.")
    pearson_weight: float | None = flag(None, "1 - r against the contact pulse. It is 1 with --labelled_fraction.")
    spectral_gate: bool = flag(False, "Add a filter to the mixing head that is chosen for each clip; it needs labels.")

    not_inherited = (*MethodSettings.not_inherited, "teacher", "pearson_weight")

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        teacher = flags.get("teacher")
        return {"teacher": str(Path(teacher).resolve())} if teacher and Path(teacher).exists() else {}

    @property
    def unused(self) -> dict[str, str]:
        return {} if self.labelled_fraction else {"pearson_weight": "--labelled_fraction 0"}

    @property
    def needs_pseudo_labels(self) -> bool:
        return bool(self.self_training_weight)

    @property
    def pseudo_labeller(self) -> str | None:
        return self.teacher or self.init_from

    @property
    def learns_polarity(self) -> bool:
        return self.trains_with_labels or bool(self.self_training_weight)

    def check(self) -> None:
        super().check()
        require(self.needs_pseudo_labels or not self.teacher, "--teacher: no part of this run reads pseudo-labels")
        require(
            self.pearson_weight != 0 or not self.labelled_fraction,
            "--labelled_fraction and --pearson_weight 0 contradict; drop one",
        )
        require(
            self.labelled_fraction or self.init_from or not self.spectral_gate,
            "--spectral_gate learns only from labels; add --labelled_fraction, or start from a model that has one",
        )


@dataclass
class VLPhysSettings(SelfTrainingSettings):
    preset: Literal["default", "four_losses", "mixing", "face", "paper"] = flag(
        "default",
        "`four_losses` has the paper's losses alone, `mixing` has that head, `face` reads the paper's 25 ROIs, "
        "and `paper` is the published set-up.",
    )

    backbone: str | None = flag(
        None, "A Hub id, a folder or `tiny`. With none, DINOv2-S; without --data, perhaps `tiny`."
    )
    text_backbone: str | None = flag(
        None, "A BERT-like Hub id or folder. With none, the backbone's own, else MiniLM, or BERT for a wide backbone."
    )
    default_encoders: Literal["fitting", "in21k"] = flag(
        "fitting", "`in21k` makes the defaults ViT-B/16 of ImageNet-21k, and BERT for every backbone."
    )
    random_init: bool = flag(False, "Take the backbone's architecture and not its weights.")
    freeze_encoders: bool = flag(False, "Train only the heads, and leave both encoders as they are.")
    peft: str | None = flag(None, f"Train an adapter: {', '.join(PEFT_KINDS)}, or a peft config file.")
    peft_size: int = flag(16, "LoRA's rank, VPT's tokens in each block, or a bottleneck's width.")
    view: Literal["face", "context"] = flag(
        "context", "The paper's 25 ROIs, or more skin with its surroundings and the head's pose."
    )
    body_references: bool = flag(True, "Correct the skin by hair, clothes and pose, over spans of 30 s.")
    vision_blocks: int | None = flag(2, "Use only this many of the vision encoder's first blocks; 0 uses all.")
    head: Literal["tokens", "mixing", "column", "g", "l", "g+l"] = flag(
        "tokens",
        "Reads each column's tokens; weighs the map's traces; or reads each column's mean token, the class token, "
        "the mean patch, or the last two.",
    )
    head_width: int = flag(32, "Width of the mixing head.")
    head_lr_factor: float = flag(16.0, "New layers learn this many times as fast as the encoders.")
    nuisance_chance: float = flag(1.0, "Share of the clips whose augmented copies get random light, motion and cover.")
    zero_shot: bool = flag(False, "Don't train: read the rate from the similarity to five prompts.")

    maps: Literal["rgb", "pos", "chrom", "video"] = flag("rgb", "The map's channels; `video` is a frame per patch.")
    map_height: int | None = flag(None, "Pixels. With none, the fewest patches that hold the rows.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz: the map's width.")
    crop_size: int = flag(REGION_GRID, "Side of the crop that LFA edits: a multiple of 5.")
    high_pass_hz: float = flag(0.6, "Slower changes are removed from the traces.")
    gain_window_s: float = flag(1.5, "Each row is divided by its amplitude over this span; 0 turns that off.")

    max_speed: float = flag(2.0, "Each clip first plays up to this much faster or slower; 1 turns that off.")
    negatives: Literal["lfa", "resample"] = flag("lfa", "How a clip's pulse is moved to another frequency.")
    lfa: str | None = flag(None, "An `lfa` run's folder or Hub id, in place of the bundled one.")
    num_negatives: int = flag(3, "Negative clips for each clip (the paper's k).")
    ratios: list[float] = flag(PAPER_RATIOS, "Frequency ratios of the negatives.")
    ratio_range: list[float] | None = flag(None, "LOW HIGH: use every multiple of 0.05 between them instead.")
    negatives_per_map: int = flag(1, "Negatives in one contrastive map (the paper's q).", aliases=["--q"])

    text: bool = flag(True, "Use the text branch.")
    text_encoder: Literal["backbone", "mlp"] = flag("backbone", "`mlp` is five linear layers that see the ratio alone.")
    template: str = flag("default", "A name in prompts/, a file, or a sentence with {ratio} in it.")
    trained_text_blocks: int | None = flag(1, "Train only this many of the text encoder's last blocks.")
    relative_prompts: bool = flag(True, "Embed how a prompt differs from the same sentence with the ratio 1.")
    constant_prompt: bool = flag(False, "Give every pair the same prompt: a control for what the words add.")
    light_pairs: bool = flag(False, "Add a pair in which only the light changes its pace, with a prompt that says so.")
    tvr_target: Literal["map", "pulse"] = flag("pulse", "Rebuild random patches, or the pulse of the whole negative.")
    mask_ratio: float = flag(0.6, "Share of the patches that `--tvr_target map` hides.")
    tvr_width: int | None = flag(64, "Width of the reconstruction module; none takes the vision encoder's.")
    tvr_text: Literal["tokens", "summary"] = flag("tokens", "What the reconstruction module attends to.")
    mlm: Literal["off", "random", "ratio"] = flag("off", "Also fill in masked words: any, or those of the ratio.")

    vtc_scope: Literal["batch", "clip"] = flag("batch", "Which pairs are contrasted. `clip` is the paper's equation 2.")
    vtc_spectra: bool = flag(True, "Add to a picture's embedding how the spectra of its sides line up.")
    vtc_temperature: float = flag(0.1, "The paper's tau 1.")
    fc_temperature: float = flag(0.08, "The paper's tau 2.")
    fc_distance: Literal["sum", "mean", "cosine"] = flag(
        "sum", "The sum or mean of the spectra's squared differences, or the authors' InfoNCE on their cosine."
    )
    padded_spectra: bool = flag(True, "Pad the waveforms to 1,024 samples for L_fc.")
    rank_from: Literal["spectra", "waveforms"] = flag("spectra", "What the ranking layer reads.")

    # The gradient of L_vtc is thirteen times that of self-training. The text side learns in spite of the small weight,
    # since Adam scales each parameter's step by itself.
    vtc_weight: float = flag(0.005, "L_vtc: matches each contrastive map with its prompt.")
    reconstruction_weight: float = flag(20.0, "L_r: rebuilds what is hidden, with the help of the prompt.")
    fc_weight: float = flag(0.1, "L_fc: the frequency contrastive loss.")
    fr_weight: float = flag(0.1, "L_fr: the frequency ranking loss.")
    afr_weight: float = flag(0.0, "L_afr: the absolute frequency ratio loss.")
    equivariance_weight: float = flag(0.1, "Shifting or resampling the input must do the same to the waveform.")
    agreement_weight: float = flag(0.1, "The waveform must stay the same under the augmentations.")
    band_weight: float = flag(0.1, "The share of power outside the pulse band.")
    mlm_weight: float | None = flag(None, "Masked language modelling. It is 1 with --mlm.")
    max_lag_s: float = flag(0.0, "Each clip's label may shift by this many seconds to match the waveform.")

    presets = PRESETS
    legacy_values = compat.VLPHYS_FORMAT_1
    not_inherited = (*SelfTrainingSettings.not_inherited, "peft", "random_init", "freeze_encoders", "head_lr_factor")
    help_groups: ClassVar[dict[str, str]] = {
        "start": "preset init_from teacher labelled_fraction",
        "encoders": "backbone text_backbone vision_blocks peft peft_size freeze_encoders random_init",
        "maps and prompts": "negatives lfa num_negatives text template",
        "losses": "self_training_weight vtc_weight reconstruction_weight fc_weight fr_weight",
    }

    @classmethod
    def as_stored(cls, values: Flags) -> Self:
        return super().as_stored(compat.stored_vlphys_settings(values))

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        return preset_flags(chosen)

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        """The template's sentence itself is saved, so that a run outlives the file. Paths are made absolute."""
        final = {"template": read_template(flags.get("template", cls.template))}
        if takes_tiny_unasked(flags):
            final["backbone"] = TINY_BACKBONE
        for name in ("backbone", "text_backbone", "lfa", "peft"):
            value = flags.get(name)
            if value and value not in (TINY_BACKBONE, *PEFT_KINDS) and (path := Path(value).expanduser()).exists():
                final[name] = str(path.resolve())
        return super().final_flags(flags) | final | _ratios_that_lfa_learned(flags)

    def trial_flags(self, chosen: Flags) -> Flags:
        return {} if chosen.get("backbone") or self.init_from else trial_encoders(self)

    def handed_down(self) -> Flags:
        values = super().handed_down()
        if self.only_labelled:  # after training on labels alone, the label-free losses come back on
            for name in ("fc", "fr", "equivariance", "agreement", "band", "self_training"):
                del values[f"{name}_weight"]
            del values["max_speed"]
        return values

    @property
    def unused(self) -> dict[str, str]:
        unused = super().unused
        if self.mlm == "off":
            unused["mlm_weight"] = "--mlm off"
        if not self.text:
            for name in ("vtc_weight", "reconstruction_weight", "mlm", "mlm_weight", "constant_prompt"):
                unused[name] = "--no_text"
        if self.head not in HEADS_IN_TIME:
            unused["vtc_spectra"] = f"--head {self.head}"
        if self.negatives == "resample":
            unused["lfa"] = "--negatives resample"
        return unused

    @property
    def idle(self) -> dict[str, str]:
        words = "template relative_prompts trained_text_blocks"
        matching, rebuilding = "vtc_scope vtc_spectra vtc_temperature", "tvr_target tvr_width tvr_text mask_ratio"
        cases = [
            (not self.text, "--no_text", f"{words} {matching} {rebuilding}"),
            (self.text_encoder == "mlp", "--text_encoder mlp", words),
            (self.peft or self.freeze_encoders, "frozen encoders", "trained_text_blocks"),
            (not self.vtc_weight, "--vtc_weight 0", matching),
            (not self.reconstruction_weight, "--reconstruction_weight 0", rebuilding),
            (self.tvr_target == "pulse", "--tvr_target pulse", "mask_ratio"),
            (not self.fc_weight, "--fc_weight 0", "fc_temperature fc_distance padded_spectra"),
            (not self.fr_weight, "--fr_weight 0", "rank_from"),
            (not self.labelled_fraction, "--labelled_fraction 0", "max_lag_s"),
            (self.head != "mixing", f"--head {self.head}", "head_width"),
            (self.view == "context", "--view context", "crop_size"),
            (self.peft not in ("lora", "vpt", "bottleneck"), "no LoRA, VPT or bottleneck", "peft_size"),
            (self.backbone == TINY_BACKBONE or self.init_from, "these encoders", "default_encoders"),
        ]
        return {name: cause for holds, cause, names in cases if holds for name in names.split()}

    @property
    def only_labelled(self) -> bool:
        return set(self.loss_weights) == {"pearson"}

    @property
    def learns_polarity(self) -> bool:
        return not self.max_lag_s if self.trains_with_labels else super().learns_polarity

    @property
    def needs_pseudo_labels(self) -> bool:
        """The default's LFA reads them too."""
        reads_them = self.head == "tokens" and self.view == "context" and not self.only_labelled
        return bool(self.self_training_weight) or reads_them

    @property
    def described(self) -> dict[str, str]:
        blocks = f"the first {self.vision_blocks}" if self.vision_blocks else "all"
        return {"Preset": self.preset, "Vision blocks": blocks, "View and head": f"{self.view}, {self.head}"}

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
        check_settings(self)


def _ratios_that_lfa_learned(flags: Flags) -> Flags:
    """Of the paper's ratios, those within the range of the run that `--lfa` names."""
    if not flags.get("lfa") or flags.get("ratio_range") or flags.get("ratios", PAPER_RATIOS) != PAPER_RATIOS:
        return {}
    if flags.get("negatives") == "resample" or not (known := getattr(load_settings(flags["lfa"]), "all_ratios", None)):
        return {}
    learned = [ratio for ratio in PAPER_RATIOS if min(known) <= ratio <= max(known)]
    if learned != PAPER_RATIOS:
        logger.info("Using the ratios within the range that this LFA learned: %s", learned)
    return {"ratios": learned}


class VLPhysConfig(MethodConfig):
    """Adds what rebuilds the model without its backbone's files: the towers' specs and the sizes of the rest.

    Attributes:
        text_source: The setting that named a text encoder on the Hub, with its `id@commit`.
        left_out: What the weights' file lacks: see `assembly.py`.
    """

    model_type = "vlphys"
    title = "VL-phys"
    paper = "[Yue et al., 2025](https://doi.org/10.1007/s11263-025-02388-5)"
    settings_class = VLPhysSettings

    vision_spec: dict[str, Any] = field(default_factory=dict)
    text_spec: dict[str, Any] | None = None
    text_source: dict[str, str] | None = None
    left_out: str | None = None
    lfa_sizes: dict[str, Any] | None = None
    joint_width: int = 256
    visual_prompts: int = 0
    bottleneck_width: int = 0
