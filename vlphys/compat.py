"""All that serves only earlier releases: their stored values, their flags, their hooks and their modules' names.

The values here are literals, so that tuning a preset cannot change what an old checkpoint means.
"""

import importlib
import sys
from collections.abc import Callable, Collection
from dataclasses import fields
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ClassVar

Flags = dict[str, Any]

# Stored files

# What a checkpoint did before a setting existed, where that is not the setting's default today.
VLPHYS_FORMAT_1 = {
    "default_encoders": "in21k",
    "view": "face",
    "body_references": False,
    "vision_blocks": None,
    "head": "column",
    "head_lr_factor": 1.0,
    "nuisance_chance": 0.0,
    "max_speed": 1.5,
    "trained_text_blocks": None,
    "relative_prompts": False,
    "tvr_target": "map",
    "tvr_width": None,
    "vtc_temperature": 0.07,
    "vtc_weight": 1.0,
    "reconstruction_weight": 1.0,
    "fc_weight": 1.0,
    "fr_weight": 1.0,
    "equivariance_weight": 1.0,
    "band_weight": 1.0,
    "agreement_weight": 0.0,
    "self_training_weight": 0.0,
    "mlm_weight": 0.0,
    "pearson_weight": 0.0,
}
SUPERVISED_FORMAT_1 = {"max_lag_s": 0.0, "max_speed": 1.0}
IN21K_VISION = "google/vit-base-patch16-224-in21k"  # the default backbone up to format 3
SPECTRAL_READING = "vlphys"  # in scores from before beats were counted: a spectral line, with rules for its harmonics


def stored_vlphys_settings(values: Flags) -> Flags:
    """Up to format 2, every preset but the paper's was called `default`."""
    return values | {"preset": _preset_of(VLPHYS_FORMAT_1 | values)}


def stored_lfa_rea_settings(values: Flags) -> Flags:
    """In format 1 the distance followed from the preset."""
    return {"distance": "mean" if values.get("preset") == "paper" else "sum"} | values


def stored_run(run: Flags, steps: int | None) -> Flags:
    """A `run.json` as it is written today. The first release stored no defaults, so its `steps` are kept as a flag."""
    if "defaults" in run:
        return run
    has_length = steps is not None and "stage" not in run["settings"]
    return run | {"defaults": {}, "flags": run["flags"] | ({"max_steps": steps} if has_length else {})}


def stored_protocol(protocol: Flags, version: int) -> Flags:
    """Format 3 renamed two readings."""
    renamed, scoring = {"vlphys": "beats", "beats": "intervals"}, protocol["scoring"]
    if version < 3 and scoring.get("reading") in renamed:
        return protocol | {"scoring": scoring | {"reading": renamed[scoring["reading"]]}}
    return protocol


def reading_of(scores: Flags) -> str:
    """How stored scores read their rates. The first releases did not name it."""
    return str(scores.get("reading", SPECTRAL_READING))


# Flags of VL-phys


def todays_flags(chosen: Flags, stored: Flags | None, load_settings: Callable[[str], Any]) -> Flags:
    """What a command line of an earlier release left unsaid, and one of today would name.

    Without them the run would be refused, or a flag ignored. A number's value plays no part where that can be helped,
    so that a sweep changes one thing. `stored` holds the settings of a run that is resumed.
    """
    added: Flags = {}
    if chosen.get("init_from") == "bundled" and _needs_simulated(chosen):
        added["init_from"] = "simulated"  # the weights that `bundled` named up to format 2
    source = (chosen | added).get("init_from")
    earlier = stored or (vars(load_settings(source)) if source else {})
    if chosen.get("preset", earlier.get("preset", "default")) == "default":
        named = {"head": "tokens"} if "preset" in chosen and not chosen.get("spectral_gate") else {}
        preset = _preset_of(named | earlier | chosen)
        if preset != "default":
            added["preset"] = preset
    if stored:
        return added
    flags = earlier | chosen | added
    if flags.get("lfa") and "lfa" in chosen and "negatives" not in chosen and _resamples(flags):
        added["negatives"] = "lfa"
    if "tvr_target" not in chosen and _rebuilds_pulse(flags) and _needs_masked_maps(chosen, flags, load_settings):
        added["tvr_target"] = "map"
    label_free = ("fc_weight", "fr_weight", "equivariance_weight", "agreement_weight", "band_weight")
    if chosen.get("labelled_fraction") and all(chosen.get(name) == 0 for name in label_free):
        added["self_training_weight"] = chosen.get("self_training_weight", 0.0)  # which did not exist
    has_other_patches = flags.get("clip_frames", 224) % 14 or (flags.get("map_height") or 0) % 14
    takes_dinov2 = not (source or flags.get("backbone") or flags.get("default_encoders") == "in21k")
    if has_other_patches and takes_dinov2 and flags.get("data") and flags.get("preset") != "paper":
        added["backbone"] = "google/vit-base-patch16-224"  # whose patches the default had up to format 3
    return {name: value for name, value in added.items() if chosen.get(name) != value}


def _preset_of(flags: Flags) -> str:
    """The preset that a view, a head or one of their own settings belongs to, unless another is named."""
    if flags.get("preset", "default") != "default":
        return str(flags["preset"])
    head = _head_of(flags)
    needs_face = (
        head not in ("tokens", "mixing")
        or ("crop_size" in flags and head != "mixing")
        or flags.get("maps") == "video"
        or flags.get("rank_from") == "waveforms"
        or flags.get("zero_shot")
    )
    if flags.get("view", "face" if needs_face else "context") == "face":
        return "face"
    return "default" if head == "tokens" else "mixing"


def _head_of(flags: Flags) -> str:
    return str(flags.get("head", "mixing" if "head_width" in flags or flags.get("spectral_gate") else "tokens"))


def _needs_simulated(chosen: Flags) -> bool:
    return bool(_head_of(chosen) == "mixing" or chosen.get("backbone") == "tiny" or chosen.get("clip_frames", 224) % 14)


def _resamples(flags: Flags) -> bool:
    return bool(flags.get("negatives", "resample" if flags.get("preset") == "mixing" else "lfa") == "resample")


def _rebuilds_pulse(flags: Flags) -> bool:
    return bool(flags.get("tvr_target", "map" if flags.get("preset") in ("face", "paper") else "pulse") == "pulse")


def _needs_masked_maps(chosen: Flags, flags: Flags, load_settings: Callable[[str], Any]) -> bool:
    """The pulse can be rebuilt only if a map has one negative, whose pulse is the clip's own at another speed."""
    if "mask_ratio" in chosen or "negatives_per_map" in chosen:
        return True
    if chosen.get("lfa") and chosen.get("negatives") != "resample":
        return getattr(load_settings(chosen["lfa"]), "view", "face") == "face"
    return chosen.get("negatives") == "lfa" and flags.get("preset") == "mixing"


# Hooks of `MethodSettings`, for the methods of other packages


class _AppliesPresets(type):
    """Makes `MySettings(preset="paper")` take the preset's values."""

    def __call__(cls: Any, **chosen: Any) -> Any:
        flags, own = cls.resolve_flags(chosen), {field.name for field in fields(cls)}
        return cls.of({name: value for name, value in flags.items() if name in own or name in chosen})


class ReleasedHooks(metaclass=_AppliesPresets):
    """No built-in method uses these: `preset_flags` does their work.

    Attributes:
        switches: The presets that win over `--init_from`.
    """

    switches: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def resolve_flags(cls: Any, chosen: Flags, inherited: Flags | None = None) -> Flags:
        known = (inherited or {}) | chosen
        has_own = _overrides(cls, "preset_flags")
        preset = cls.preset_flags(known) if has_own else cls.values_of(cls.selected_presets(known))
        flags = preset | (inherited or {}) | cls.implied_flags(chosen) | chosen
        return flags | cls.final_flags(flags)

    @classmethod
    def selected_presets(cls, flags: Flags) -> dict[str, str]:
        return {flags.get("preset", getattr(cls, "preset", "default")): ""}

    @classmethod
    def values_of(cls: Any, selected: Collection[str]) -> Flags:
        """A preset that is named "a+b" applies if both a and b are selected."""
        applied = [values for name, values in cls.presets.items() if set(name.split("+")) <= set(selected)]
        return {name: value for values in applied for name, value in values.items()}

    @classmethod
    def implied_flags(cls, chosen: Flags) -> Flags:
        return cls.values_of([name for name in cls.selected_presets(chosen) if name in cls.switches])


def uses_released_hooks(settings_class: Any) -> bool:
    hooks = ("switches", "resolve_flags", "selected_presets", "values_of", "implied_flags")
    has_joint_presets = any("+" in name for name in settings_class.presets)
    return has_joint_presets or any(_overrides(settings_class, name) for name in hooks)


def _overrides(settings_class: type, name: str) -> bool:
    return sum(name in vars(base) for base in settings_class.__mro__) > 1


# Modules in which the manual showed a public name, or in which a pickle looks for one

MOVED_MODULES = {
    "vlphys.api": "vlphys.fine_tuning",
    "vlphys.data.readers.listing": "vlphys.video.io.listing",
    "vlphys.estimators": "vlphys.prediction",
    "vlphys.estimators.processor": "vlphys.prediction.estimators",
    "vlphys.pipelines": "vlphys.prediction",
    "vlphys.pipelines.pipeline": "vlphys.measuring",
    "vlphys.pipelines.prediction": "vlphys.prediction.result",
    "vlphys.pipelines.streaming": "vlphys.prediction.stream",
    "vlphys.pipelines.tables": "vlphys.prediction.rows",
}


class _MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(MOVED_MODULES[module.__name__])
        vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("_")})


def find_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())
