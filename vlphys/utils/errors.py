"""The one exception that vlphys raises for bad input."""


class VlphysError(Exception):
    """Bad input or settings. The message names the thing at fault, the cause and the way out."""


def first_line(error: BaseException) -> str:
    """The headline of another library's error, to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
