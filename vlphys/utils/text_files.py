"""Reading text in whatever encoding a user's program wrote it."""

import gzip
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path

from .errors import VlphysError

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES, GUESSED_BYTES = 256 * 2**20, 2**20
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
_given_encoding: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def using_encoding(name: str | None) -> Iterator[None]:
    """Within it, text that is not Unicode has this encoding, and none is guessed."""
    try:
        "a".encode(name or "ascii")
    except LookupError:
        raise VlphysError(f"--encoding {name}: is unknown; give one such as cp1251, gbk or shift_jis") from None
    token = _given_encoding.set(name)
    try:
        yield
    finally:
        _given_encoding.reset(token)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Text in any encoding, with any line ending turned into a newline. A legacy code page is the likeliest one."""
    encoding = encoding or encodings_of(path)[0]
    return _read_bytes(path).decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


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
    if given := _given_encoding.get():
        if not _decodes(raw, given):
            raise VlphysError(f"{path}: is neither UTF-8 nor {given}; give another --encoding")
        return [given]
    if b"\0" in raw[:1000]:
        raise VlphysError(f"{path}: not a text file, or one that is cut off; save it as CSV UTF-8")
    _refuse_damaged_utf8(path, raw)
    # A few odd bytes tell a detector little, so the western code page comes first unless words are made of them.
    guessed = _guessed_code_pages(raw) if re.search(rb"[\x80-\xff]{3}", raw) else []
    encodings = [name for name in dict.fromkeys([*guessed, *CODE_PAGES]) if _decodes(raw, name)]
    if guessed:
        _warn_once(path, encodings[0])
    return encodings


@lru_cache(16)
def _warn_once(path: Path, encoding: str) -> None:
    logger.warning(
        "Warning: %s: its code page is guessed as %s; if words are garbled, give --encoding or save it as UTF-8",
        path,
        encoding,
    )


def _refuse_damaged_utf8(path: Path, raw: bytes) -> None:
    """In a code page, few bytes happen to form UTF-8's characters. In UTF-8 with a stray byte, nearly all do."""
    text = raw.decode("utf-8", "replace")
    broken, odd = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    if 4 * broken <= odd or broken == 1 < odd:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise VlphysError(f"{path}, line {line}: has a byte that is not UTF-8, as the rest is; retype that line")


def _guessed_code_pages(raw: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in raw[:GUESSED_BYTES].split(b"\n") if not line.isascii()) or raw
    guessed = [
        match.encoding for match in from_bytes(raw if len(raw) < GUESSED_BYTES else sample, cp_isolation=CODE_PAGES)
    ]
    # Chinese read as Korean is partly Hangul and partly Chinese characters, which today's Korean hardly has.
    if guessed[:1] == ["cp949"] and re.search("[\u4e00-\u9fff\uf900-\ufaff]", raw.decode("cp949")):
        return ["gb18030", *guessed]
    return guessed


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _read_bytes(path: Path) -> bytes:
    try:
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as file:
                raw: bytes | None = file.read(MAX_TEXT_BYTES + 1)
        else:
            raw = path.read_bytes() if path.stat().st_size <= MAX_TEXT_BYTES else None
    except (OSError, EOFError, zlib.error) as error:
        raise VlphysError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from error
    if raw is None or len(raw) > MAX_TEXT_BYTES:
        raise VlphysError(f"{path}: is too large, as the limit is {MAX_TEXT_BYTES >> 20} MB; split it")
    return raw
