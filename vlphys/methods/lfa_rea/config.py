"""Settings of LFA with REA."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetworkSettings
from ...modeling.settings import Flags, flag, require

RATIO_RANGES = ((0.3, 0.8), (1.2, 1.7))


@dataclass
class LFAREASettings(ClipNetworkSettings):
    crop_size: int = flag(6, "Side of the face crop, in pixels.")
    clip_frames: int = flag(150, "Samples in a clip, at 30 Hz (the paper's T).")
    shrink: int = flag(1, "How many times smaller than the crop the encoder's feature map is.")
    experts: int = flag(9, "Face regions, a square number (the paper's L).")
    num_negatives: int = flag(2, "Negative clips for each clip (the paper's k).")
    neighbours: int = flag(1, "Clips next to it in time (the paper's J).")
    temperature: float = flag(0.08, "The paper's tau.")
    distance: Literal["sum", "mean"] = flag("sum", "How the spectra's squared differences are pooled.")
    padded_spectra: bool = flag(True, "Pad the waveforms to 1,024 samples before their spectra are compared.")
    lfa_width: int = flag(8, "Channels of LFA's 3D convolutions.")
    lfa_hidden: int = flag(32, "Cells in each direction of LFA's LSTMs.")
    frequency_hint: bool = flag(True, "Give LFA the target frequency as well as the ratio.")
    warm_lfa: bool = flag(True, "Start LFA from the bundled one; it trains on either way.")
    negatives: Literal["lfa", "shrink", "stretch"] = flag("lfa", "LFA, or resampling in time (table IV).")
    lfa_block: Literal["bilstm", "linear", "no_residual", "no_recurrence", "lstm", "gru", "bigru"] = flag(
        "bilstm", "The frequency modulation block (table IV)."
    )
    lfa_scales: int = flag(3, "Scales of LFA's pyramid, 1 to 4 (table V).")
    attention: Literal["region", "none", "skin"] = flag("region", "What weighs the places in a region (table VII).")
    gate: Literal["spatiotemporal", "spatial", "mean", "global"] = flag(
        "spatiotemporal", "How the experts are joined; `global` has none, and reads the whole face (table VII)."
    )
    num_positives: int = flag(2, "Augmented views of each clip, 1 to 6 (the paper's p; table X).")
    augmentation: Literal["geometric", "colour_jitter", "sobel"] = flag("geometric", "How they are made (table X).")
    modulation_weight: float = flag(0.0, "Keeps LFA's multipliers near 1 (L_mr; table IV).")
    fc_weight: float = flag(1.0, "The frequency contrastive loss.")
    ratio_weight: float = flag(1.0, "The frequency ratio consistency loss.")
    agreement_weight: float = flag(1.0, "The cross-video frequency agreement loss.")
    reconstruction_weight: float = flag(1.0, "The video reconstruction loss.")
    target_power_weight: float = flag(1.0, "LFA's pretraining loss, which keeps it from drifting with the experts.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 1e-3, "per_device_train_batch_size": 2},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 64,
            "shrink": 4,
            "width": 64,
            "inputs": "pixels",
            "num_negatives": 4,
            "neighbours": 3,
            "distance": "mean",
            "padded_spectra": False,
            "lfa_width": 16,
            "frequency_hint": False,
            "warm_lfa": False,
            "target_power_weight": 0.0,
            "learning_rate": 1e-5,
            "halve_learning_rate_at": 0.5,
            "num_train_epochs": 100,
            "total_batch_size": 4,
        },
    }

    @classmethod
    def as_stored(cls, values: Flags) -> Self:
        """In format 1 the distance followed from the preset."""
        distance = values.get("distance") or ("mean" if values.get("preset") == "paper" else "sum")
        return super().as_stored(values | {"distance": distance})

    @property
    def unused(self) -> dict[str, str]:
        if self.negatives != "lfa":
            names = ("warm_lfa", "reconstruction_weight", "target_power_weight", "modulation_weight")
            return dict.fromkeys(names, f"--negatives {self.negatives}")
        is_like_bundled = (self.lfa_block, self.lfa_scales) == ("bilstm", 3)
        return {} if is_like_bundled else {"warm_lfa": f"--lfa_block {self.lfa_block} --lfa_scales {self.lfa_scales}"}

    @property
    def all_ratios(self) -> list[float]:
        return [limit for limits in RATIO_RANGES for limit in limits]

    def check(self) -> None:
        super().check()
        side = math.isqrt(max(self.experts, 1))
        require(side**2 == self.experts, f"--experts {self.experts}: give a square number")
        require(1 <= self.shrink <= self.crop_size // side, f"--shrink {self.shrink}: leaves a region no pixel")
        require(min(self.num_negatives, self.neighbours) >= 1, "--num_negatives and --neighbours: give 1 or more")
        require(
            self.lfa_width >= 4 and self.lfa_hidden % 2 == 0,
            "give an --lfa_width of 4 or more and an even --lfa_hidden",
        )
        require(
            1 <= self.lfa_scales <= 4 and 1 <= self.num_positives <= 6,
            "give --lfa_scales 1 to 4, --num_positives 1 to 6",
        )
        require(not self.labelled_fraction, "--labelled_fraction: lfa_rea is trained without labels")


class LFAREAConfig(MethodConfig):
    model_type = "vlphys_lfa_rea"
    title = "LFA with REA"
    settings_class = LFAREASettings
