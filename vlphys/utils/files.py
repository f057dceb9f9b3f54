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

_PACKAGE = Path(__file__).parents[1]
PACKAGE_DATA = _PACKAGE / "bundled"
# Inside the package in a wheel, beside it in a checkout.
PROMPTS = _PACKAGE / "prompts" if (_PACKAGE / "prompts").is_dir() else _PACKAGE.parent / "prompts"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yield a scratch path beside `target`, and rename it to `target` if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename) == str(scratch)):
            error.filename, error.filename2 = str(target), None
        raise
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


def as_cell(value: Any) -> Any:
    """For a CSV file. A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = (
        isinstance(value, str) and value.startswith(FORMULA_STARTS) and not re.fullmatch(r"[-+][0-9.,]+", value)
    )
    return f"'{value}" if is_formula else value
