"""Under which terms a trained model stands: those of its pretrained encoders, of its data, and of what it continues."""

from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard
from yaml import YAMLError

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
