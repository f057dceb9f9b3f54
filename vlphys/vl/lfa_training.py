"""The method `lfa`: learnable frequency augmentation, pretrained on its own to make negatives for VL-phys."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from torch import Tensor

from ..modeling.augmentation import PAPER_RATIOS, draw_ratios
from ..modeling.base import MethodConfig, MethodModel, Objective
from ..modeling.losses import frequency_ratio_loss
from ..modeling.settings import Flags, MethodSettings, flag, require
from ..prediction.estimators import ClipProcessor
from ..utils.files import PACKAGE_DATA
from ..video.views.settings import CONTEXT_VIEW, CropSettings
from .augmentation import PulseClips
from .face_lfa import Augmented, FrequencyAugmenter, moved_pulse_loss, normalised_green
from .lfa import ContextAugmenter

RATIOS_PER_CLIP = 3
BUNDLED_LFA, BUNDLED_CONTEXT_LFA = PACKAGE_DATA / "lfa", PACKAGE_DATA / "lfa_context"
Augmenter = FrequencyAugmenter | ContextAugmenter


@dataclass
class LFASettings(MethodSettings):
    view: Literal["face", "context"] = flag("face", "The view to edit. The face view has the published network.")
    width: int = flag(8, "Channels of the convolutions.")
    hidden: int = flag(32, "Cells in each direction of the LSTMs.")
    frequency_hint: bool = flag(True, "Give each modulation block the target frequency as well as the ratio.")
    crop_size: int = flag(5, "Side of the face crop, in pixels.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz.")
    ratios: list[float] = flag(PAPER_RATIOS, "Frequency ratios to learn.")
    reconstruction_weight: float = flag(2.0, "L_vr: keeps the clip as it was.")
    ratio_weight: float = flag(0.3, "The frequency ratio consistency loss.")
    target_power_weight: float = flag(1.0, "Draws the new clip's power to the target frequency.")
    cancellation_weight: float = flag(0.0, "In the context view: the pattern of one clip cancels the next one's pulse.")

    presets: ClassVar[dict[str, Flags]] = {
        "default": {"max_steps": 1200, "learning_rate": 3e-3, "lr_scheduler_type": "cosine", "warmup_steps": 0.1},
    }

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        """The context view has its own network, with one loss."""
        if chosen.get("view") != "context":
            return cls.presets["default"]
        weights = {"reconstruction_weight": 0.0, "ratio_weight": 0.0, "target_power_weight": 0.0}
        return cls.presets["default"] | weights | {"cancellation_weight": 1.0, "width": 16, "max_steps": 600}

    @property
    def needs_pseudo_labels(self) -> bool:
        return self.view == "context"

    @property
    def all_ratios(self) -> list[float]:
        return self.ratios

    @property
    def reads_pulse(self) -> bool:
        return False

    def check(self) -> None:
        super().check()
        require(not self.labelled_fraction, "--labelled_fraction: LFA is trained without labels")
        require(self.width >= 4 and self.crop_size > 0, "give a --width of 4 or more and a positive --crop_size")
        require(self.hidden >= 2 and self.hidden % 2 == 0, f"--hidden {self.hidden}: give an even number")
        require(self.clip_frames >= 64, f"--clip_frames {self.clip_frames}: a frequency needs at least 64")
        require(min(self.ratios) > 0, f"--ratios {self.ratios}: each must be positive")
        require(
            (self.view == "context") == ("cancellation" in self.loss_weights),
            "--view context and --cancellation_weight need each other",
        )
        for name in ("hidden", "frequency_hint", "crop_size"):
            is_used = self.view == "face" or getattr(self, name) == getattr(LFASettings, name)
            require(is_used, f"--view context and --{name} contradict; drop one")
        require(self.view == "face" or len(self.loss_weights) == 1, "--view context has no loss but the cancellation")


class LFAConfig(MethodConfig):
    model_type = "vlphys_lfa"
    title = "LFA"
    settings_class = LFASettings


def new_augmenter(view: str = "face", **sizes: Any) -> Augmenter:
    """An untrained network, from the `sizes` of another."""
    return ContextAugmenter(sizes["width"]) if view == "context" else FrequencyAugmenter(**sizes)


class LFAModel(MethodModel):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        names = ("view", "width", "hidden", "frequency_hint")
        self.augmenter: Any = new_augmenter(**{name: getattr(self.settings, name) for name in names})
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        if self.settings.view == "context":
            return ClipProcessor(CONTEXT_VIEW, frames, frames)
        return ClipProcessor(CropSettings(self.settings.crop_size), frames, frames, high_pass_hz=0.6)

    def forward(self, clips: Tensor, ratios: Tensor) -> Augmented | Tensor:
        """Make (batch, time, *crop.shape) clips beat at each of (batch, ratios) times their rate.

        Those of the context view come back shorter by the largest ratio, which uses up the beats sooner.
        """
        if self.settings.view == "face":
            return self.augmenter(clips, ratios)
        frames = int(clips.shape[1] / max(1.0, float(ratios.max())))
        return self.augmenter(PulseClips.of(clips), ratios, frames).clips.unflatten(0, ratios.shape)


class LFAObjective(Objective):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        self.network = LFAModel(config)
        self.post_init()

    @property
    def needed_frames(self) -> int:
        return self.settings.clip_frames * (2 if self.settings.view == "context" else 1)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        augmenter, frames, choices = self.network.augmenter, self.settings.clip_frames, self.settings.ratios
        if self.settings.view == "context":  # the pattern of each clip is checked on its neighbour
            span = PulseClips.of(clips, ppg, pseudo_label)
            first, second = span.cut(0, frames), span.cut(frames, 2 * frames)
            seen, unseen = PulseClips.joined([first, second]), PulseClips.joined([second, first])
            return {"cancellation": augmenter.left_over(seen, unseen)}
        ratios = draw_ratios(choices, len(clips), min(RATIOS_PER_CLIP, len(choices))).to(clips.device)
        augmented = augmenter(clips, ratios)
        return {
            "reconstruction": augmented.edit_size.mean(),
            "ratio": frequency_ratio_loss(normalised_green(clips)[:, None], normalised_green(augmented.clips), ratios),
            "target_power": moved_pulse_loss(clips, augmented.clips, ratios),
        }
