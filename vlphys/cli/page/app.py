"""The page's server. An upload is deleted as soon as it is measured, and a camera's frames are never stored."""

import asyncio
import ipaddress
import mimetypes
import signal
import socket
import struct
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import cv2
import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from ...data.synthetic.videos import write_example
from ...measuring import Pipeline
from ...prediction.following import Job
from ...prediction.stream import PulseStream
from ...utils.errors import VlphysError
from ...video.io.frame import MAX_SIDE
from .results import portrait_url, sentence, shown

STATIC = Path(__file__).with_name("static")
POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' data:; media-src 'self' blob:"}
BODY_TYPE = "application/octet-stream"  # another site's page cannot send it without asking first
FRAME_HEADER = struct.Struct("<dI")  # seconds, and the bytes of the JPEG that follows
MAX_CAMERAS, IDLE_CAMERA_S, MAX_BATCH_BYTES = 8, 30, 2**24
CAMERA_WINDOW_S = 8.0  # someone who watches their own rate wants it to follow soon
MAX_UPLOADS, STALLED_S, POLL_S = 8, 30, 0.2  # uploads that are received or wait; one is measured at a time
mimetypes.add_type("text/javascript", ".js")  # the Windows registry may call it plain text
mimetypes.add_type("text/css", ".css")


def serve(measure: Pipeline, host: str, port: int, max_upload_mb: float) -> None:
    """Until Ctrl-C or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, port), family=family) as listener, suppress(KeyboardInterrupt):
        print(f"Open http://{host}:{port} in a browser; Ctrl-C stops the page", flush=True)
        config = uvicorn.Config(
            Page(measure, max_upload_mb, host).app, log_level="warning", timeout_graceful_shutdown=5
        )
        uvicorn.Server(config).run([listener])


@dataclass
class _Work:
    """One upload: the seconds of it that are measured, or None while it waits."""

    seconds: float | None = None
    is_abandoned: bool = False

    def note(self, time_s: float) -> None:
        if self.is_abandoned:
            raise VlphysError("nobody waits for this video")
        self.seconds = time_s


class _OwnHostOnly:
    """Another site can point its own name at this computer, and its pages could then use ours."""

    def __init__(self, app: Any, host: str) -> None:
        self.app, self.names = app, {host.lower(), "localhost", socket.gethostname().lower()}
        self.is_public = host in ("0.0.0.0", "::")  # then any name may lead here, as behind a proxy

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        headers = Request(scope).headers if scope["type"] == "http" else None
        is_own = headers is None or self._is_own(headers.get("host", ""), headers.get("origin"))
        refusal = JSONResponse({"error": "This page answers only under its own address."}, status_code=403)
        await (self.app if is_own else refusal)(scope, receive, send)

    def _is_own(self, host: str, origin: str | None) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            is_known = self.is_public or name in self.names or bool(ipaddress.ip_address(name))
            return is_known and (origin is None or urlsplit(origin).netloc == host)
        except ValueError:
            return False


class Page:
    def __init__(self, measure: Pipeline, max_upload_mb: float, host: str = "127.0.0.1") -> None:
        self._uploads: dict[str, _Work] = {}
        self._turn = asyncio.Lock()
        self._measure, self._max_upload_mb = measure, max_upload_mb
        self._cameras: dict[str, tuple[float, PulseStream, threading.Lock]] = {}
        routes = [
            Route("/", lambda request: FileResponse(STATIC / "index.html", headers=POLICY)),
            Route("/limits", lambda request: JSONResponse({"megabytes": max_upload_mb})),
            Route("/example", lambda request: JSONResponse(self._example)),
            Route("/measure", self._upload, methods=["POST"]),
            Route("/progress/{upload}", self._progress),
            Route("/live/{camera}", self._frames, methods=["POST"]),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
        handlers: Any = dict.fromkeys((VlphysError, ClientDisconnect, TimeoutError), _refusal)
        self.app = Starlette(routes=routes, middleware=[Middleware(_OwnHostOnly, host)], exception_handlers=handlers)

    @cached_property
    def _example(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="vlphys-demo-") as folder:
            write_example(path := Path(folder, "example.mp4"))
            return self._results(path, "a generated example", _Work())

    async def _upload(self, request: Request) -> Response:
        name, key = request.query_params.get("name") or "video", request.query_params.get("id") or str(id(request))
        if len(self._uploads) >= MAX_UPLOADS or key in self._uploads:
            raise VlphysError("too many videos are waiting; try again in a minute")
        work = self._uploads[key] = _Work()
        try:
            with tempfile.TemporaryDirectory(prefix="vlphys-demo-") as folder:
                with (path := Path(folder, "video")).open("wb") as file:
                    await _receive(request, file.write, self._max_upload_mb * 2**20)
                measuring = asyncio.ensure_future(self._in_turn(path, name, work))
                while not (await asyncio.wait([measuring], timeout=POLL_S))[0]:
                    work.is_abandoned |= await request.is_disconnected()
                    if work.is_abandoned and work.seconds is None:  # it gives up its place in the queue at once
                        measuring.cancel()
                        raise ClientDisconnect
                return JSONResponse(measuring.result())
        finally:
            del self._uploads[key]

    async def _in_turn(self, path: Path, name: str, work: _Work) -> dict[str, Any]:
        async with self._turn:
            work.note(0.0)
            return await run_in_threadpool(self._results, path, name, work)

    def _progress(self, request: Request) -> Response:
        work = self._uploads.get(request.path_params["upload"])
        return JSONResponse({"seconds": work and work.seconds, "uploads": len(self._uploads)})

    def _results(self, path: Path, name: str, work: _Work) -> dict[str, Any]:
        """Every face that could be measured, and which to show first."""
        results = self._measure.measure(Job(str(path)), replace(self._measure.follower("all"), progress=work.note))
        predictions = [replace(result, video=name) for result in results if not isinstance(result, Exception)]
        if not predictions:
            raise VlphysError(str(results[0]).removeprefix(f"{path}: ").replace(str(path), name))
        shown_faces = [
            shown(p) | {"portrait": p.portraits and portrait_url(p.portraits[p.face - 1])} for p in predictions
        ]
        first = next((n for n, prediction in enumerate(predictions) if prediction.heart_rate_bpm is not None), 0)
        return {"name": name, "faces": shown_faces, "first": first}

    async def _frames(self, request: Request) -> Response:
        """A batch of a camera's frames in, and the result so far out. An empty batch ends the camera."""
        body, camera, now_s = bytearray(), request.path_params["camera"], time.monotonic()
        await _receive(request, body.extend, MAX_BATCH_BYTES)
        self._cameras = {key: entry for key, entry in self._cameras.items() if now_s - entry[0] < IDLE_CAMERA_S}
        known = self._cameras.pop(camera, None)
        if not body:
            return JSONResponse({})
        if known is None and len(self._cameras) >= MAX_CAMERAS:
            raise VlphysError("too many cameras are being measured; try again in a minute")
        stream, lock = known[1:] if known else (self._measure.stream(window_s=CAMERA_WINDOW_S), threading.Lock())
        self._cameras[camera] = (now_s, stream, lock)
        return JSONResponse(await run_in_threadpool(_pushed, stream, lock, bytes(body)))


async def _receive(request: Request, write: Any, most_bytes: float) -> None:
    if request.headers.get("content-type") != BODY_TYPE:
        raise VlphysError(f"send the bytes as {BODY_TYPE}")
    size = 0
    async with asyncio.timeout(STALLED_S) as deadline:
        async for chunk in request.stream():
            if (size := size + len(chunk)) > most_bytes:
                raise VlphysError(f"the file exceeds the limit of {most_bytes / 2**20:g} MB; shorten it")
            write(chunk)
            deadline.reschedule(asyncio.get_running_loop().time() + STALLED_S)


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
