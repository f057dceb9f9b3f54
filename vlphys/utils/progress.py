"""A progress bar for work that is usually over at once."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
QUIET_S = 4.0


def progress(items: Iterable[Item], title: str, unit: str, total: int | None = None) -> "tqdm[Item]":
    """The items, with a bar on standard error once they have taken a few seconds."""
    return tqdm(items, title, total, leave=False, mininterval=1, unit=unit, delay=QUIET_S)
