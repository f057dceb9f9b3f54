"""A prediction as the page shows it: in words for someone who has never seen a command line."""

import base64
import re
from typing import Any

import cv2
import numpy as np

from ...prediction.result import Prediction
from ...vitals.confidence import ADVICE
from ...vitals.hrv import MIN_BEAT_CONFIDENCE

CONFIDENCE_WORDS = {"low": 0.0, "fair": 0.7, "good": 0.85, "high": 0.95}
IRREGULAR = "The beats are uneven, so this is their mean rate. That is no diagnosis."
GENERAL_ADVICE = "Sit still in steady, bright light, with your face clear and turned to the camera."
# For each card: its field, title, unit, decimals, interval, and what it needs.
CARDS = [
    (
        "breathing_rate_per_min",
        "Breathing",
        "a\u00a0minute",
        1,
        None,
        "Keep your shoulders in view for 20 seconds or more.",
    ),
    (
        "sdnn_ms",
        "Variability (SDNN)",
        "ms",
        0,
        "sdnn_interval_ms",
        "Hold very still in bright light for 30 seconds or more.",
    ),
    (
        "rmssd_ms",
        "Beat to beat (RMSSD)",
        "ms",
        0,
        "rmssd_interval_ms",
        "Hold very still in bright light for 30 seconds or more.",
    ),
    ("lf_hf_ratio", "Slow over fast (LF/HF)", "", 2, None, "Hold very still in bright light for a minute or more."),
]
SOURCES = {
    "motion": "From the shoulders.",
    "pulse": "From the pulse alone.",
    "motion and pulse": "From shoulders and pulse.",
}


def shown(prediction: Prediction) -> dict[str, Any]:
    has_rate, waveform, breathing = prediction.heart_rate_bpm is not None, prediction.waveform, prediction.breathing
    level = max(n for n, least in enumerate(CONFIDENCE_WORDS.values()) if (prediction.confidence or 0) >= least)
    notes = [sentence(warning) for warning in prediction.warnings if "--face" not in warning]
    if prediction.rhythm == "irregular":
        notes.append(IRREGULAR)
    return {
        "face": prediction.face,
        "rate": prediction.heart_rate_bpm,
        "interval": prediction.heart_rate_interval_bpm,
        "quality": None if prediction.confidence is None else {"level": level, "word": list(CONFIDENCE_WORDS)[level]},
        "advice": None if has_rate else _advice(prediction),
        "notes": notes,
        "cards": [_card(prediction, *card) for card in CARDS],
        "pulse": waveform and _curve(waveform.time_s, waveform.ppg),
        "breathing": breathing and _curve(breathing.time_s, breathing.values),
        "rates": {"time": prediction.window_times_s.tolist(), "values": prediction.to_dict()["window_rates_bpm"]},
        "beats": prediction.beat_times_s[prediction.beat_confidences >= MIN_BEAT_CONFIDENCE].round(3).tolist(),
        "gaps": prediction.gaps_s,
        "duration": prediction.duration_s,
        "json": prediction.to_dict(),
    }


def sentence(message: str) -> str:
    """A message of the command line, without its advice about flags."""
    text = "; ".join(part for part in message.split("; ") if not re.search(r"(^|\s)--\w", part)) or message
    return text[0].upper() + text[1:] + "."


def portrait_url(rgb: np.ndarray) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(cv2.imencode(".jpg", rgb[..., ::-1])[1].tobytes()).decode()


def _advice(prediction: Prediction) -> str:
    if prediction.cause:
        return sentence(ADVICE[prediction.cause])
    reason = prediction.reason or ""
    return f"No clear pulse was found. {GENERAL_ADVICE}" if reason.startswith("no clear") else sentence(reason)


def _card(
    prediction: Prediction, name: str, title: str, unit: str, digits: int, interval: str | None, needs: str
) -> Any:
    value, ends = getattr(prediction, name), interval and getattr(prediction, interval)
    detail = "Likely {:.0f} to {:.0f} ms.".format(*ends) if ends else ""
    if name == "breathing_rate_per_min":
        detail = SOURCES.get(prediction.breathing_source or "", "")
    elif name == "lf_hf_ratio" and prediction.lf_caveat:
        detail = "This is rough, as it takes about two minutes to measure well."
    text = None if value is None else f"{value:.{digits}f}"
    return {"name": name, "title": title, "value": text, "unit": unit, "detail": needs if value is None else detail}


def _curve(time_s: np.ndarray, values: np.ndarray) -> dict[str, list[float]]:
    return {"time": time_s.round(4).tolist(), "values": np.nan_to_num(values).round(4).tolist()}
