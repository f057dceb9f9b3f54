"""The parser of `vlphys`, and the turning of errors into one line."""

import argparse
import importlib.util
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..utils.errors import VlphysError, needs_full_install
from ..utils.text_files import using_encoding
from . import compare, evaluate, inspect, live, predict, reproduce, vitals
from .common import add_model, load_pipeline, print_error

CONVERTIBLE = ("vindlu", "albef", "clip-vip", "all-in-one", "contrast-phys")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "vlphys",
        description="Read the pulse from face video, and learn to without labels. For research, not diagnosis.",
    )
    parser.add_argument("--version", action="version", version=f"vlphys {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    predict.add_arguments(commands.add_parser("predict", help="measure the heart rate in videos"))
    live.add_arguments(commands.add_parser("live", help="a running rate from a camera, a stream or a file"))
    _add_demo_flags(commands.add_parser("demo", help="serve a page on which to upload or record a video"))
    vitals.add_arguments(commands.add_parser("vitals", help="the same vitals from any pulse waveform"))
    inspect.add_arguments(commands.add_parser("inspect", help="show what a dataset holds, and what is wrong with it"))
    evaluate.add_arguments(commands.add_parser("evaluate", help="score models against a dataset's contact sensor"))

    train = commands.add_parser("train", help="train a method; `vlphys train METHOD --help` lists its flags")
    train.add_argument("method", help="a registered method, such as vlphys or lfa")
    train.add_argument("flags", nargs=argparse.REMAINDER, help="the method's, the data's and TrainingArguments'")
    train.set_defaults(run=lambda arguments: _train(arguments.method, arguments.flags, {}))

    compare.add_arguments(commands.add_parser("compare", help="set finished runs side by side"))
    reproduce.add_arguments(commands.add_parser("reproduce", help="run a paper's tables", allow_abbrev=False))
    pictures = commands.add_parser("pictures", help="draw what a model sees and where it reads, and its losses")
    pictures.add_argument("model", help="a run's folder, a Hub id or `bundled`")
    pictures.add_argument("video", type=Path, help="a video of a face")
    pictures.add_argument("--output_dir", type=Path, default=Path("pictures"), help="(pictures)")
    pictures.set_defaults(run=_pictures)
    convert = commands.add_parser("convert", help="turn a research checkpoint into a folder for --backbone or --model")
    convert.add_argument("kind", choices=CONVERTIBLE)
    convert.add_argument("checkpoint", type=Path, help="the authors' file")
    convert.add_argument("output", type=Path, help="the folder to create")
    convert.add_argument("--tokenizer", help="a folder or Hub id (default: the one that the authors used)")
    convert.set_defaults(run=_convert)

    export = commands.add_parser("export", help="write a model as one ONNX file, which `predict --model` takes")
    export.add_argument("model", help="a run's folder, a Hub id or `bundled`")
    export.add_argument("output", type=Path, metavar="FILE.onnx")
    export.add_argument("--revision", help="the branch, tag or commit of a Hub id")
    export.set_defaults(run=_export)

    push = commands.add_parser("push", help="publish a finished run on the Hub")
    push.add_argument("folder", type=Path)
    push.add_argument("repo_id", help="user/name")
    push.add_argument("--private", action="store_true", default=None)
    push.add_argument("--revision", help="the branch to push to")
    push.add_argument("--publish_names", action="store_true", help="name the subjects of the split in the card")
    push.set_defaults(run=_push)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not fail in a narrow locale
    parser = build_parser()
    arguments, others = parser.parse_known_args(argv)
    if others and not hasattr(arguments, "other_flags"):
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    if others:
        arguments.other_flags = others

    def run() -> int:
        with using_encoding(getattr(arguments, "encoding", None)):
            return arguments.run(arguments)

    return _guarded(run)


def run_recipe(method: str, **defaults: Any) -> NoReturn:
    """Do what `vlphys train METHOD` does with this script's command line, and exit.

    Args:
        method: A registered method.
        **defaults: Values for any flags. `...` makes a flag required.

    Examples:
        >>> sys.argv = ["my_recipe.py"]
        >>> vlphys.run_recipe("vlphys", data=..., max_steps=2000)
        Traceback (most recent call last):
        SystemExit: 1
    """
    sys.exit(_guarded(lambda: _train(method, sys.argv[1:], defaults)))


def _guarded(command: Callable[[], int]) -> int:
    """Run a command with its messages on standard error, and without a traceback for bad input."""
    logger, handler = logging.getLogger("vlphys"), logging.StreamHandler()
    logger.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    logger.addHandler(handler)
    try:
        with needs_full_install("this command"):
            status = command()
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # whoever read the output has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (VlphysError, OSError) as error:
        print_error(error)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)


def _train(method: str, flags: Sequence[str], defaults: dict[str, Any]) -> int:
    from . import train

    return train.run(method, flags, defaults)


def _pictures(arguments: argparse.Namespace) -> int:
    from ..training.results import draw_for_video

    print("\n".join(f"Wrote {path}" for path in draw_for_video(arguments.model, arguments.video, arguments.output_dir)))
    return 0


def _convert(arguments: argparse.Namespace) -> int:
    if arguments.kind == "contrast-phys":
        from ..baselines.contrast_phys import convert_published

        convert_published(arguments.checkpoint, arguments.output)
        print(f"Wrote {arguments.output}; measure with --model {arguments.output}")
        return 0
    from ..backbones.convert import convert

    convert(arguments.kind, arguments.checkpoint, arguments.output, arguments.tokenizer)
    print(f"Wrote {arguments.output}; train on it with --backbone {arguments.output}")
    return 0


def _export(arguments: argparse.Namespace) -> int:
    if arguments.output.suffix.lower() != ".onnx":
        raise VlphysError(f"{arguments.output}: end the name in .onnx")
    from ..modeling.export import export_onnx
    from ..modeling.loading import load_model

    difference = export_onnx(load_model(arguments.model, arguments.revision), arguments.output)
    print(f"Wrote {arguments.output}; it differs from PyTorch by {difference:.1e} of the waveform's spread")
    return 0


def _push(arguments: argparse.Namespace) -> int:
    from ..modeling.publishing import publish

    options = {name: getattr(arguments, name) for name in ("private", "revision", "publish_names")}
    print(publish(arguments.folder, arguments.repo_id, **options))
    return 0


def _add_demo_flags(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--host", default="127.0.0.1", help="where to listen (127.0.0.1: this computer alone)")
    parser.add_argument("--port", type=int, default=7860, help="(7860)")
    parser.add_argument("--max_upload_mb", type=float, default=200, help="the largest upload (200)")
    parser.set_defaults(run=_demo)


def _demo(arguments: argparse.Namespace) -> int:
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise VlphysError("the demo needs a web server; run `pip install starlette uvicorn`")
    if not (0 < arguments.max_upload_mb < 1e9 and 0 < arguments.port < 2**16):
        raise VlphysError("give a positive --max_upload_mb, and a --port from 1 to 65535")
    from .page.app import serve

    serve(load_pipeline(arguments), arguments.host, arguments.port, arguments.max_upload_mb)
    return 0
