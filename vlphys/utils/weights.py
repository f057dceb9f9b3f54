"""Loading weights so that none is ever left at its random start."""

from collections.abc import Callable, Iterable
from typing import Any

from .errors import VlphysError, first_line


def name_some(keys: Iterable[str], most: int = 5) -> str:
    keys = sorted(keys)
    return ", ".join(keys[:most]) + (f" and {len(keys) - most} more" if len(keys) > most else "")


def load_strictly(
    from_pretrained: Callable[..., Any],
    source: Any,
    *,
    optional: tuple[str, ...] = (),
    allow_unexpected: bool = True,
    **arguments: Any,
) -> Any:
    """Call a `from_pretrained` of transformers, which only warns of missing and misshapen weights, and raise instead.

    Args:
        optional: Prefixes of weights that may be missing.
        allow_unexpected: Whether the source may hold more than the model takes, such as a classifier.
    """
    from safetensors import SafetensorError
    from transformers.utils import logging

    where = f"{source}: " if source else ""
    verbosity, shows_progress = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    logging.set_verbosity_error()
    try:
        arguments.update(output_loading_info=True, ignore_mismatched_sizes=True)
        model, report = from_pretrained(source, **arguments)
        if report["missing_keys"] and any(key.startswith("module.") for key in report["unexpected_keys"]):
            model, report = from_pretrained(source, **arguments | {"key_mapping": {r"^module\.": ""}})  # DataParallel's
    except (OSError, ValueError, SafetensorError) as error:
        raise VlphysError(f"{where}the weights do not load ({first_line(error)})") from error
    finally:
        logging.set_verbosity(verbosity)
        if shows_progress:
            logging.enable_progress_bar()
    faults = {
        "missing": [key for key in report["missing_keys"] if not key.startswith(optional)],
        "misshapen": [key for key, *_ in report["mismatched_keys"]],
        "unexpected": [] if allow_unexpected else report["unexpected_keys"],
    }
    if any(faults.values()):
        raise VlphysError(where + "; ".join(f"{kind} weights: {name_some(k)}" for kind, k in faults.items() if k))
    return model
