"""The one exception that vlphys raises for bad input."""

from collections.abc import Iterator
from contextlib import contextmanager

# What `vlphys` installs and `vlphys-lite` does not.
FULL_INSTALL = (
    "accelerate datasets h5py huggingface_hub jinja2 onnxscript open_clip peft pyarrow safetensors timm torch"
)
FULL_INSTALL += " pandas torchvision transformers"


class VlphysError(Exception):
    """Bad input. The message names it and says what to do.

    Examples:
        >>> vlphys.pipeline("pos")("missing.mp4")
        Traceback (most recent call last):
        vlphys.utils.errors.VlphysError: missing.mp4: no such file; check the path
    """


def first_line(error: BaseException) -> str:
    """The headline of another library's error, to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


@contextmanager
def needs_full_install(what: str) -> Iterator[None]:
    """Turn the import of a library that `vlphys-lite` leaves out into an error that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (library := (error.name or "").partition(".")[0]) not in FULL_INSTALL.split():
            raise
        raise VlphysError(
            f"{what} needs {library}, which vlphys-lite leaves out; run `pip uninstall vlphys-lite`, "
            "then install the full vlphys (in a clone, `pip install .`)"
        ) from error


def counted(count: int, noun: str) -> str:
    """Such as "1 subject" or "3 recordings"."""
    return f"{count} {noun if count == 1 else noun + 's'}"
