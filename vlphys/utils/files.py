"""Writing files and folders so that nothing half-written is ever taken for whole."""

import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import VlphysError

PACKAGE_DATA = Path(__file__).parents[1] / "bundled"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
]


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a scratch path beside `target`, and rename it to `target` if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        scratch.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with staged(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise VlphysError(f"{path}: cannot be read ({error.strerror})") from error
    except ValueError as error:
        raise VlphysError(f"{path}: not valid JSON ({error})") from error
    if not isinstance(content, dict):
        raise VlphysError(f"{path}: expected a JSON object, found a {type(content).__name__}")
    return content


def check_format(source: object, found: int, supported: int) -> None:
    """Refuse something that was stored in a newer format than this release reads."""
    if found > supported:
        raise VlphysError(f"{source}: has format {found} and this release reads up to {supported}; upgrade vlphys")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Text in any encoding, with any line ending turned into a newline. A legacy code page is the likeliest one."""
    raw = _read_bytes(path)
    return raw.decode(encoding or encodings_of(path)[0]).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def encodings_of(path: Path) -> list[str]:
    """The one encoding that the file shows, or else the legacy code pages that it could have, the likeliest first."""
    raw = _read_bytes(path)
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        shown = "utf-32"
    elif raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        shown = "utf-16"
    else:
        shown = ("utf-16-be" if raw[0] == 0 else "utf-16-le") if b"\0" in raw[:2] else "utf-8-sig"
    if _decodes(raw, shown):
        return [shown]
    if b"\0" in raw[:1000]:
        raise VlphysError(f"{path}: not a text file, or one that is cut off; save it as CSV UTF-8")
    from charset_normalizer import from_bytes

    # A few odd bytes tell a detector little, so the western code page comes first unless words are made of them.
    guessed = [match.encoding for match in from_bytes(raw, cp_isolation=CODE_PAGES)] if _has_odd_words(raw) else []
    return [name for name in dict.fromkeys([*guessed, *CODE_PAGES]) if _decodes(raw, name)]


def _has_odd_words(raw: bytes) -> bool:
    return re.search(rb"[\x80-\xff]{3}", raw) is not None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise VlphysError(f"{path}: cannot be read ({error.strerror})") from error


def as_cell(value: Any) -> Any:
    """For a CSV file. A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = (
        isinstance(value, str) and value.startswith(FORMULA_STARTS) and not re.fullmatch(r"[-+][0-9.,]+", value)
    )
    return f"'{value}" if is_formula else value
