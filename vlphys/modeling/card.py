"""The model card, made from a checkpoint's config, and the terms that it states."""

import html
import re
from pathlib import Path, PurePath
from typing import Any

from huggingface_hub import ModelCard, ModelCardData
from yaml import YAMLError

from ..compat import reading_of
from ..vitals.windows import IN_WORDS

CARD = """\
---
{metadata}
---

# {title}

Made with vlphys {version}, a toolkit that reads the pulse from face video (rPPG).{paper}
**For research, not diagnosis.** It is no medical device.

{warning}## Usage

{usage}

## Training

| | |
|---|---|
{training}

## Scores

{scores}

## Licence

{licence}
{credits}
## Limits

- It knows only the data above. Darker skin, make-up, motion, dim or flickering light and strong compression all
  weaken the pulse, and may not have been tested.
- It searches from 30 to 240 bpm and needs a face that is seen from the front.
- A video of a face is personal data. Measure people only with their consent.
"""
PREDICT = """\
```bash
vlphys predict video.mp4 --model {name}
```

```python
import vlphys

print(vlphys.pipeline("{name}")("video.mp4").heart_rate_bpm)
```"""
AUGMENT = """\
This module makes negative clips for training and reads no heart rate itself.

```bash
vlphys train vlphys --data DIR --negatives lfa --lfa {name}
```"""
NOT_LEARNED = """\
**Note:** by its own check, this run has not learned anything beyond what it started with. The table below says why. Any
scores are those of the model as it is, which may well read a pulse.

"""
CARD_OPTIONS = (  # those of `Trainer.create_model_card`
    *("language", "license", "tags", "model_name", "finetuned_from", "tasks"),
    *("dataset", "dataset_tags", "dataset_args"),
)

NO_TERMS = ("none", "none.")
# As their cards state. A download holds no card.
KNOWN_LICENCES = dict.fromkeys(
    (
        "facebook/dinov2-small",
        "sentence-transformers/all-MiniLM-L6-v2",
        "google/vit-base-patch16-224",
        "google/vit-base-patch16-224-in21k",
        "google-bert/bert-base-uncased",
    ),
    "apache-2.0",
)


def model_card(config: Any) -> str:
    record, split = config.record, config.record.get("split", {})
    settings, ablation = config.read_settings(), record.get("encoder_ablation")
    teacher = PurePath(settings.pseudo_labeller or "the skin's corrected green").name
    given, best = record.get("card", {}), record.get("best")
    has_test_subjects = split.get("test") or record.get("people", {}).get("test")
    test_video = "trained on" if record.get("trained_on_test_video") else "unseen"
    training = {
        "Base model": record.get("base_model", "random weights"),
        **settings.described,
        **({"Adapter": _adapter(settings, record)} if "adapter" in record else {}),
        "Data": record.get("data", "none: the model is untrained"),
        "Terms of the data": " ".join(data_terms(record)) or "none",
        "Labels read": record.get("labels", "none"),
        **({"Pseudo-labels": f"read from the video by {teacher}"} if settings.needs_pseudo_labels else {}),
        **{f"{part.capitalize()} subjects": _listed(subjects) for part, subjects in split.items() if subjects},
        **{f"{part.capitalize()} subjects": count for part, count in record.get("people", {}).items() if count},
        **({"Test subjects' video, without labels": test_video} if has_test_subjects else {}),
        "Steps": record.get("steps", 0),
        **({"Kept": f"step {best['step']}, whose {best['metric']} was the best"} if best else {}),
        **({"Clips in a step": record["clips_per_step"]} if "clips_per_step" in record else {}),
        **({"Learning rate": f"{record['learning_rate']:g}"} if "learning_rate" in record else {}),
        "Learned, judged on the training video": record.get("verdict", "not judged"),
        **({"Encoder ablation, label-free loss": ablation_in_words(ablation)} if ablation else {}),
        "Seed": record.get("seed", "none"),
        "Losses": ", ".join(f"{name} x {weight:g}" for name, weight in settings.loss_weights.items()),
    }
    return CARD.format(
        metadata=_metadata(config, given).to_yaml(),
        title=_as_text(given.get("model_name") or config.title),
        paper=f"\nThe method is that of {config.paper}." if config.paper else "",
        licence=_licence(record),
        warning=NOT_LEARNED if record.get("learned") is False else "",
        version=record.get("version", ""),
        usage=(AUGMENT if config.model_type == "vlphys_lfa" else PREDICT).format(name=record.get("hub_id") or "FOLDER"),
        training="\n".join(f"| {name} | {_as_text(value)} |" for name, value in training.items()),
        credits=f"\n## Credits\n\n{record['credits']}\n" if "credits" in record else "",
        scores=_scores(record.get("scores")),
    )


def _metadata(config: Any, given: dict[str, Any]) -> ModelCardData:
    """The Hub takes two base models for a merge, unless it is told their relation."""
    record = config.record
    bases = _as_list(given.get("finetuned_from")) or record.get("hub_bases") or None
    licence: dict[str, Any] = {"license": given["license"]} if given.get("license") else card_licence(record)
    return ModelCardData(
        library_name="vlphys",
        tags=["rppg", "heart-rate", config.model_type, *_as_list(given.get("tags")), *_as_list(given.get("tasks"))],
        language=given.get("language"),
        datasets=_as_list(given.get("dataset_tags") or given.get("dataset")) or None,
        base_model=bases,
        base_model_relation=bases and ("adapter" if "adapter" in record else "finetune"),
        **licence,
    )


def _as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def _adapter(settings: Any, record: dict[str, Any]) -> str:
    kind = getattr(settings, "peft", None)
    sized = {
        "lora": "LoRA of rank {}",
        "vpt": "{} visual prompts in each block",
        "bottleneck": "bottlenecks of width {}",
    }
    return sized[kind].format(settings.peft_size) if kind in sized else record["adapter"]


def _licence(record: dict[str, Any]) -> str:
    lines = [f"{name}: {licence or 'see its own licence'}" for name, licence in encoder_licences(record).items()]
    if not (lines := lines + data_terms(record)):
        return (
            "No pretrained encoder and no dataset sets terms for these weights. vlphys itself is under the MIT licence."
        )
    listed = "\n".join(f"- {_as_text(line)}" for line in lines)
    return f"All of these hold for the weights, and for any model that is trained from them.\n\n{listed}"


def ablation_in_words(ablation: dict[str, float]) -> str:
    real, constant = ablation["loss_with_real_tokens"], ablation["loss_with_constant_tokens"]
    return f"{real:.3g} with the vision encoder's real tokens, and {constant:.3g} with constant ones"


def _listed(subjects: list[str], most: int = 50) -> str:
    return f"{len(subjects)}: " + ", ".join(subjects[:most]) + (" ..." if len(subjects) > most else "")


def _as_text(value: object) -> str:
    """Keep a name from being read as HTML or Markdown."""
    return re.sub(r"([\\`*\[\]|])", r"\\\1", html.escape(" ".join(str(value).split()), quote=False))


def _scores(scores: dict[str, Any] | None) -> str:
    if not scores or not scores.get("windows"):
        return "Not scored against a contact sensor."
    rows = [
        f"| {name} | " + " | ".join("-" if part[key] is None else f"{part[key]:.2f}" for key in _COLUMNS) + " |"
        for name, part in (("This model", scores), ("POS", scores["pos"]))
    ]
    return (
        f"Heart rate of the test subjects against the contact sensor, in {scores['windows']} windows of "
        f"{scores['window_s']:g} s, {scores['hop_s']:g} s apart. "
        f"A window's rate is {IN_WORDS[reading_of(scores)]}. "
        "Errors are over all of them; coverage is the share that is not withheld.\n\n"
        "| | MAE, bpm | RMSE, bpm | r | Coverage |\n|---|---|---|---|---|\n" + "\n".join(rows)
    )


_COLUMNS = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage")


def licence_of(source: str) -> str | None:
    """Of a pretrained encoder's Hub id or folder; None if it is not known."""
    if not (card := Path(source, "README.md")).is_file():
        return KNOWN_LICENCES.get(source.partition("@")[0])
    try:
        licence = ModelCard.load(card, ignore_metadata_errors=True).data.license
    except (OSError, ValueError, YAMLError):
        return None
    return licence if isinstance(licence, str) else None


def encoder_licences(record: dict[str, Any]) -> dict[str, str | None]:
    """By name. An earlier release recorded only the names of those from the Hub."""
    return record.get("licences", {name: KNOWN_LICENCES.get(name) for name in record.get("hub_bases", [])})


def data_terms(record: dict[str, Any]) -> list[str]:
    """A sentence for each dataset with terms that the weights have learned from, in this run or an earlier one."""
    has_terms = record.get("terms", "none").lower() not in NO_TERMS
    own = [f"{record.get('data', 'Its data')}: {record['terms']}"] if has_terms else []
    return list(dict.fromkeys([*record.get("earlier_terms", []), *own]))


def passed_down(record: dict[str, Any]) -> dict[str, Any]:
    """What a model that continues this one keeps in its own record."""
    credits = {"credits": record["credits"]} if "credits" in record else {}
    return {"licences": encoder_licences(record), "earlier_terms": data_terms(record), **credits}


def card_licence(record: dict[str, Any]) -> dict[str, str]:
    """The card's metadata. It names a licence only if the encoders agree on one, and no data adds terms."""
    licences = set(encoder_licences(record).values()) or {"mit"}
    if len(licences) == 1 and (licence := licences.pop()) not in (None, "other") and not data_terms(record):
        return {"license": str(licence)}
    return {"license": "other", "license_name": "see-the-licence-section"}
