"""Sentences that state the frequency ratio across a contrastive map, from the templates in `prompts/`."""

import string
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from ..utils.errors import VlphysError
from ..utils.files import PROMPTS
from ..utils.text_files import read_text

SIDES = {1: "right", 2: "middle and right", 3: "middle left, middle right and right"}
NO_TEMPLATES = ("zero_shot", "light")
ZERO_SHOT_HZ = (0.5, 1.0, 1.5, 2.0, 2.5)


def read_template(name: str) -> str:
    """The sentence of a shipped template or a user's file. A sentence with `{ratio}` in it stands for itself."""
    shipped = {path.stem: path for path in sorted(PROMPTS.glob("*.txt")) if path.stem not in NO_TEMPLATES}
    if "{" in name:
        text = name
    elif (path := shipped.get(name.lower(), Path(name))).is_file():
        text = read_text(path)
    else:
        raise VlphysError(f"--template {name}: no such file; the shipped ones are {', '.join(shipped)}")
    try:
        slots = [part[1:] for part in string.Formatter().parse(text) if part[1] is not None]
    except ValueError as error:
        raise VlphysError(f"--template {name}: {error}") from error
    if slots.count(("ratio", "", None)) != 1 or set(slots) - {("ratio", "", None), ("side", "", None)}:
        raise VlphysError(f"--template {name}: needs {{ratio}} once, may have {{side}}, and takes no other slot")
    return " ".join(text.split())


def ratio_words(ratios: Sequence[float]) -> str:
    """ "1/2" for one ratio, "respectively 1/2 and 2" for more."""
    *first, last = (str(Fraction(ratio).limit_denominator(100)) for ratio in ratios)
    return f"respectively {', '.join(first)} and {last}" if first else last


def write_prompt(template: str, ratios: Sequence[float]) -> str:
    """The sentence for a map with the original clip on the left and then a negative for each ratio."""
    return template.format(side=SIDES[len(ratios)], ratio=ratio_words(ratios))


def ratio_span(template: str, ratios: Sequence[float]) -> tuple[int, int]:
    """Where the ratio stands in `write_prompt`'s sentence, as character offsets."""
    start = len(template.partition("{ratio}")[0].format(side=SIDES[len(ratios)]))
    return start, start + len(ratio_words(ratios))


def light_prompt() -> str:
    """The sentence for a pair in which the light changes its pace and the pulse does not."""
    return (PROMPTS / "light.txt").read_text(encoding="utf-8").strip()


def zero_shot_prompts() -> list[str]:
    template = (PROMPTS / "zero_shot.txt").read_text(encoding="utf-8").strip()
    return [template.format(hertz=hertz) for hertz in ZERO_SHOT_HZ]
