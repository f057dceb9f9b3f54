"""The three classes that a method fills in: its config, its model and its objective."""

import tempfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.utils import ModelOutput

from ..prediction.estimators import ClipProcessor
from ..utils.errors import VlphysError
from ..utils.files import check_format
from ..utils.weights import load_strictly, name_some
from ..vitals.waveform import RateSeries, Waveform
from .adapters import attach
from .card import model_card
from .publishing import publish
from .settings import MethodSettings

CHECKPOINT_FORMAT = 4  # 2 and 3 add settings; 4 may leave out frozen weights


class MethodConfig(PreTrainedConfig):
    """A method's `config.json`. A subclass sets `model_type`, `title` and `settings_class`.

    Attributes:
        settings: The values of the method's settings.
        record: What the model was trained on and how it scored. The model card is made from it.

    Examples:
        >>> vlphys.Run(Path("runs/mine")).model.config.read_settings().backbone
        'tiny'
    """

    settings_class: ClassVar[type[MethodSettings]]
    title: ClassVar[str]
    paper: ClassVar[str] = ""  # for the card, in Markdown

    format_version: int = CHECKPOINT_FORMAT
    settings: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)

    def read_settings(self) -> Any:
        check_format("the checkpoint", self.format_version, CHECKPOINT_FORMAT)
        try:
            return self.settings_class.as_stored(self.settings)
        except TypeError as error:
            raise VlphysError(f"the checkpoint has a setting unknown here ({error}); upgrade vlphys") from error


@dataclass
class PulseOutput(ModelOutput):
    """What a model gives for a batch of clips.

    Attributes:
        waveform: (batch, time) at 30 Hz, in any unit.
        rate_bpm: (batch,) from a model that has no waveform.
        hidden_states: From VL-phys, if they are asked for: the (batch, tokens, width) embeddings, and the output of
            each vision block.

    Examples:
        >>> list(vlphys.PulseOutput(waveform=torch.zeros(2, 150)))
        ['waveform']
    """

    waveform: Tensor | None = None
    rate_bpm: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class MethodModel(PreTrainedModel):
    """The network that predicts. A subclass defines `processor`, and a `forward` from its clips to a `PulseOutput`.

    Args:
        config: The method's own subclass of `MethodConfig`.

    Examples:
        >>> model = vlphys.Run(Path("runs/mine")).model
        >>> model(torch.ones(2, model.processor.clip_frames, *model.processor.crop.shape)).waveform.shape
        torch.Size([2, 224])
    """

    config_class: type[MethodConfig]
    base_model_prefix = "network"
    main_input_name = "clips"

    def __init__(self, config: MethodConfig) -> None:
        super().__init__(config)
        self.settings = config.read_settings()

    @property
    def processor(self) -> ClipProcessor:
        raise NotImplementedError

    def own_rates(self, waveform: Waveform) -> RateSeries | None:
        """For a method with its own way from an unbroken waveform to rates."""
        return None

    def get_input_embeddings(self) -> None:  # type: ignore[override]
        """FSDP asks, and a model of video has none."""
        return None

    def _init_weights(self, module: nn.Module) -> None:
        """Each module keeps the start that its own constructor gave it."""

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """As in transformers, but from safetensors alone, and a missing or misshapen weight is an error."""
        if kwargs.get("output_loading_info"):
            return super().from_pretrained(pretrained_model_name_or_path, *args, **kwargs)
        kwargs.update(use_safetensors=True, dtype=kwargs.get("dtype") or torch.float32)
        return load_strictly(super().from_pretrained, pretrained_model_name_or_path, **kwargs)

    def save_pretrained(self, save_directory: Any, is_main_process: bool = True, **kwargs: Any) -> None:  # type: ignore[override]
        """Write the config, the weights and the model card."""
        # Under their older names, which transformers would write, the Trainer resumes without the encoders' weights.
        kwargs["save_original_format"] = False
        push = kwargs.pop("push_to_hub", False)
        super().save_pretrained(save_directory, is_main_process=is_main_process, **kwargs)
        if is_main_process:
            self.save_extras(Path(save_directory))
            (Path(save_directory) / "README.md").write_text(model_card(self.config), encoding="utf-8")
            if push:
                options = {name: kwargs[name] for name in ("private", "token", "commit_message") if name in kwargs}
                publish(Path(save_directory), kwargs.get("repo_id") or Path(save_directory).name, **options)

    def save_extras(self, folder: Path) -> None:
        """Write what the checkpoint needs besides config and weights."""

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Publish the model with its card.

        Args:
            repo_id: As `user/name`.
            **options: `private`, `token`, `revision`, `commit_message`, `create_pr` or `publish_names`.

        Returns:
            The commit's address.
        """
        with tempfile.TemporaryDirectory() as folder:
            self.save_pretrained(folder)
            return publish(Path(folder), repo_id, **options)


class Objective(MethodModel):
    """A method's model, as `network`, with all that only training needs. A subclass defines `losses`.

    Both read the same checkpoint, of which the model takes the weights under `network.`.

    Args:
        config: The same as its model's.

    Examples:
        >>> objective = vlphys.build_model("physnet")
        >>> clips = torch.rand(2, objective.span_frames, *objective.processor.crop.shape)
        >>> list(objective(clips, ppg=torch.rand(2, objective.span_frames)))
        ['loss', 'pearson_loss']
    """

    network: Any
    may_be_new: ClassVar[tuple[str, ...]] = ()  # parts of the names of weights that an earlier model need not have
    auxiliary_losses: ClassVar[tuple[str, ...]] = ()  # those that can fall while the waveform gets no better

    @classmethod
    def build(cls, settings: Any) -> Self:
        """A new model to train, with whatever pretrained parts the settings name."""
        return cls(cls.config_class(settings=asdict(settings)))

    @classmethod
    def build_from(cls, earlier: Self, settings: Any) -> Self:
        """A model with these settings and the weights of an earlier one."""
        model = cls(cls.config_class(settings=asdict(settings)))
        model.take_weights(earlier)
        return model

    def take_weights(self, earlier: nn.Module) -> None:
        own, given = self.state_dict(), earlier.state_dict()
        fitting = {key: given[key] for key in own if key in given and given[key].shape == own[key].shape}
        if lacking := [key for key in own if key not in fitting and not any(part in key for part in self.may_be_new)]:
            now, before = asdict(self.settings), getattr(earlier, "settings", self.settings).handed_down()
            changed = " or ".join(f"--{name} {now[name]}" for name in before if now.get(name) != before[name])
            raise VlphysError(
                f"--init_from: it has no weights that fit {changed or 'these flags'} ({name_some(lacking, 2)}); "
                "keep its own value, or train without --init_from"
            )
        self.load_state_dict(fitting, strict=False)

    @property
    def processor(self) -> ClipProcessor:
        return self.network.processor

    @property
    def needed_frames(self) -> int:
        """The shortest segment that can be trained on."""
        return self.processor.clip_frames

    @property
    def span_frames(self) -> int:
        """Samples in one training item. Those past `needed_frames` are mirrored where a recording ends."""
        return self.needed_frames

    def before_training(self, clips: Iterable[Tensor]) -> None:
        """Look at the data: `clips` yields one clip of each training recording."""

    def fit_head(self, batches: Iterable[dict[str, Tensor]]) -> None:
        """Set what has a closed form before the first step, from training batches. They are drawn only if read."""

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        """The unweighted losses that are on. Any other entry is a figure to log.

        Args:
            clips: (batch, span_frames, *crop.shape) from the processor.
            ppg: (batch, span_frames) contact pulse; NaN where no label was read.
        """
        raise NotImplementedError

    def forward(self, clips: Tensor, ppg: Tensor, **targets: Tensor) -> dict[str, Tensor]:
        losses, weights = self.losses(clips, ppg, **targets), self.settings.loss_weights
        if lacking := [name for name in weights if name not in losses]:
            raise VlphysError(
                f"--{lacking[0]}_weight: this set-up's step gives no loss `{lacking[0]}`; add it, or give 0"
            )
        total = torch.stack([weight * losses[name].float() for name, weight in weights.items()]).sum()
        logged = {f"{name}_loss" if name in weights else name: value.detach() for name, value in losses.items()}
        return {"loss": total} | {
            name: value for name, value in logged.items() if not hasattr(self.settings, f"{name}_weight")
        }

    @property
    def judged_weights(self) -> dict[str, float]:
        """The losses whose fall shows that the waveform got better, with their weights."""
        weights = self.settings.loss_weights
        return {name: weight for name, weight in weights.items() if name not in self.auxiliary_losses} or weights

    def learning_rate_factor(self, name: str) -> float:
        """How many times as fast as `--learning_rate` the parameter of this name learns."""
        return 1.0

    def with_adapter(self, peft_config: Any = None) -> nn.Module:
        """What the Trainer is given: the model, or its `PeftModel` if the settings or `peft_config` ask for one."""
        if peft_config is None:
            return self
        return attach(self, peft_config, trained_whole=[])

    def save_beside_adapter(self, folder: Path) -> None:
        """Save this merged model in the folder that will also hold its `adapter/`."""
        self.save_pretrained(folder)

    def pictures(self, clips: Tensor) -> dict[str, Any]:
        """The method's own matplotlib figures, by file name, for (1, span_frames, ...) clips."""
        return {}

    @property
    def can_rebuild_base(self) -> bool:
        """Whether `build` gives the same frozen weights again, so that an adapter need not carry them."""
        return False

    def diagnostics(self, batches: Iterable[Tensor]) -> dict[str, float]:
        """Label-free figures of the method's own, from batches of test clips."""
        return {}

    @property
    def ablated_encoder(self) -> nn.Module | None:
        """The module that `encoder_ablation` replaces by its mean output, if the method has one."""
        return None
