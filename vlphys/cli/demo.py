"""`vlphys demo`."""

import argparse
import importlib.util

from ..utils.errors import VlphysError
from .common import add_model, load_pipeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--host", default="127.0.0.1", help="where to listen (127.0.0.1: this computer alone)")
    parser.add_argument("--port", type=int, default=7860, help="(7860)")
    parser.add_argument("--max_upload_mb", type=float, default=200, help="the largest upload (200)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise VlphysError("the demo needs a web server; run `pip install starlette uvicorn`")
    if not (0 < arguments.max_upload_mb < 1e9 and 0 < arguments.port < 2**16):
        raise VlphysError("give a positive --max_upload_mb, and a --port from 1 to 65535")
    from .page.app import serve

    serve(load_pipeline(arguments), arguments.host, arguments.port, arguments.max_upload_mb)
    return 0
