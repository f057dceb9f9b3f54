"""The model card, made from a checkpoint's config."""

import html
import re
from pathlib import PurePath
from typing import Any

from huggingface_hub import ModelCardData

from ..vitals.readings import IN_WORDS, reading_of

CARD = """\
---
{metadata}
---

# {title}

Made with vlphys {version}, a toolkit that reads the pulse from face video (rPPG).
**For research, not diagnosis.** It is no medical device.

{warning}## Usage

{usage}

## Training

| | |
|---|---|
{training}

{credits}## Scores

{scores}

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


def model_card(config: Any) -> str:
    record, split = config.record, config.record.get("split", {})
    settings, ablation = config.read_settings(), record.get("encoder_ablation")
    teacher = PurePath(settings.pseudo_labeller or "the skin's corrected green").name
    metadata = ModelCardData(
        library_name="vlphys",
        tags=["rppg", "heart-rate", config.model_type],
        base_model=record.get("hub_bases") or None,
    )
    has_test_subjects = split.get("test") or record.get("people", {}).get("test")
    test_video = "trained on" if record.get("trained_on_test_video") else "unseen"
    training = {
        "Base model": record.get("base_model", "random weights"),
        "Data": record.get("data", "none: the model is untrained"),
        "Terms of the data": record.get("terms", "none"),
        "Labels read": record.get("labels", "none"),
        **({"Pseudo-labels": f"read from the video by {teacher}"} if settings.needs_pseudo_labels else {}),
        **{f"{part.capitalize()} subjects": _listed(subjects) for part, subjects in split.items() if subjects},
        **{f"{part.capitalize()} subjects": count for part, count in record.get("people", {}).items() if count},
        **({"Test subjects' video, without labels": test_video} if has_test_subjects else {}),
        "Steps": record.get("steps", 0),
        "Learned, judged on the training video": record.get("verdict", "not judged"),
        **({"Encoder ablation, label-free loss": ablation_in_words(ablation)} if ablation else {}),
        "Seed": record.get("seed", "none"),
        "Losses": ", ".join(f"{name} x {weight:g}" for name, weight in settings.loss_weights.items()),
    }
    return CARD.format(
        metadata=metadata.to_yaml(),
        title=config.title,
        warning="**This model has not learned to read the pulse.**\n\n" if record.get("learned") is False else "",
        version=record.get("version", ""),
        usage=(AUGMENT if config.model_type == "vlphys_lfa" else PREDICT).format(name=record.get("hub_id") or "FOLDER"),
        training="\n".join(f"| {name} | {_as_text(value)} |" for name, value in training.items()),
        credits=f"## Credits\n\n{record['credits']}\n\n" if "credits" in record else "",
        scores=_scores(record.get("scores")),
    )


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
