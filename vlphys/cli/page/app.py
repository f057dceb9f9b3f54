"""The page's server. An upload is deleted as soon as it is measured, and a camera's frames are never stored."""

import signal
import socket
import struct
import tempfile
import threading
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from ...data.synthetic.torso import write_example
from ...measuring.faces import attempt, follow_faces
from ...measuring.pipelines import Pipeline
from ...measuring.streaming import PulseStream
from ...utils.errors import VlphysError
from ...video.limits import MAX_SIDE
from .results import portrait_url, sentence, shown

STATIC = Path(__file__).with_name("static")
POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data:; media-src 'self' blob:"}
BODY_TYPE = "application/octet-stream"  # another site's page cannot send it without asking first
FRAME_HEADER = struct.Struct("<dI")  # seconds, and the bytes of the JPEG that follows
MOST_CAMERAS, IDLE_CAMERA_S, MOST_BATCH_BYTES = 8, 30, 2**24


def serve(measure: Pipeline, host: str, port: int, max_upload_mb: float) -> None:
    """Until Ctrl-C or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, port), family=family) as listener, suppress(KeyboardInterrupt):
        print(f"Open http://{host}:{port} in a browser; Ctrl-C stops the page", flush=True)
        config = uvicorn.Config(Page(measure, max_upload_mb).app, log_level="warning", timeout_graceful_shutdown=5)
        uvicorn.Server(config).run([listener])


class Page:
    def __init__(self, measure: Pipeline, max_upload_mb: float) -> None:
        self._measure, self._max_upload_mb = measure, max_upload_mb
        self._cameras: dict[str, tuple[float, PulseStream, threading.Lock]] = {}
        routes = [
            Route("/", lambda request: FileResponse(STATIC / "index.html", headers=POLICY)),
            Route("/limits", lambda request: JSONResponse({"megabytes": max_upload_mb})),
            Route("/example", lambda request: JSONResponse(self._example)),
            Route("/measure", self._upload, methods=["POST"]),
            Route("/live/{camera}", self._frames, methods=["POST"]),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
        self.app = Starlette(routes=routes, exception_handlers={VlphysError: _refusal, ClientDisconnect: _refusal})

    @cached_property
    def _example(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="vlphys-demo-") as folder:
            write_example(path := Path(folder, "example.mp4"))
            return self._results(path, "a generated example")

    async def _upload(self, request: Request) -> Response:
        name = request.query_params.get("name") or "video"
        with tempfile.TemporaryDirectory(prefix="vlphys-demo-") as folder:
            path = Path(folder, "video")  # without its ending, FFmpeg takes no upload for a playlist
            with path.open("wb") as file:
                await _receive(request, file.write, self._max_upload_mb * 2**20)
            return JSONResponse(await run_in_threadpool(self._results, path, name))

    def _results(self, path: Path, name: str) -> dict[str, Any]:
        """Every face that could be measured, and which to show first."""
        faces = follow_faces((None, str(path), {"fps": None, "times_s": None}), self._measure.estimator.crop, "all")
        results = [attempt(self._measure.read, face, name) for face in faces]
        predictions = [result for result in results if not isinstance(result, Exception)]
        if not predictions:
            raise VlphysError(
                str(results[0]).removeprefix(f"{path}: ").removeprefix(f"{name}: ").replace(str(path), name)
            )
        shown_faces = [
            shown(p) | {"portrait": p.portraits and portrait_url(p.portraits[p.face - 1])} for p in predictions
        ]
        first = next((n for n, prediction in enumerate(predictions) if prediction.heart_rate_bpm is not None), 0)
        return {"name": name, "faces": shown_faces, "first": first}

    async def _frames(self, request: Request) -> Response:
        """A batch of a camera's frames in, and the result so far out. An empty batch ends the camera."""
        body, camera, now_s = bytearray(), request.path_params["camera"], time.monotonic()
        await _receive(request, body.extend, MOST_BATCH_BYTES)
        self._cameras = {key: entry for key, entry in self._cameras.items() if now_s - entry[0] < IDLE_CAMERA_S}
        known = self._cameras.pop(camera, None)
        if not body:
            return JSONResponse({})
        if known is None and len(self._cameras) >= MOST_CAMERAS:
            raise VlphysError("too many cameras are being measured; try again in a minute")
        stream, lock = known[1:] if known else (self._measure.stream(), threading.Lock())
        self._cameras[camera] = (now_s, stream, lock)
        return JSONResponse(await run_in_threadpool(_pushed, stream, lock, bytes(body)))


async def _receive(request: Request, write: Any, most_bytes: float) -> None:
    if request.headers.get("content-type") != BODY_TYPE:
        raise VlphysError(f"send the bytes as {BODY_TYPE}")
    size = 0
    async for chunk in request.stream():
        if (size := size + len(chunk)) > most_bytes:
            raise VlphysError(f"the file exceeds the limit of {most_bytes / 2**20:g} MB; shorten it")
        write(chunk)


def _pushed(stream: PulseStream, lock: threading.Lock, body: bytes) -> dict[str, Any]:
    with lock:
        offset = 0
        while offset + FRAME_HEADER.size < len(body):
            time_s, size = FRAME_HEADER.unpack_from(body, offset)
            offset += FRAME_HEADER.size + size
            jpeg = np.frombuffer(body[offset - size : offset], np.uint8)
            pixels = cv2.imdecode(jpeg, cv2.IMREAD_COLOR_RGB) if size else None
            if pixels is None or max(pixels.shape) > MAX_SIDE:
                raise VlphysError("a frame of the camera could not be read")
            stream.push(pixels, time_s, colour_order="rgb")
        return shown(stream.latest())


def _refusal(request: Request, error: Exception) -> Response:
    return JSONResponse({"error": sentence(str(error) or "the upload was broken off")}, status_code=422)
