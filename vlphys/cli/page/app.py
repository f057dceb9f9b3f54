"""A Gradio page on which to upload or record a video. An upload is deleted as soon as it is measured."""

import base64
import os
import signal
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import gradio as gr
import numpy as np

from ...evaluation.plots import prediction_figure
from ...inference.pipelines import Pipeline
from ...utils.errors import VlphysError
from ...video.crops import extract_face
from ...video.geometry import Similarity
from ...video.overlay import regions_on_face
from ...video.picture import Picture
from ...video.sources import Source

INTRODUCTION = """\
# vlphys
Upload or record 20 seconds or more of a still, well-lit face, up to {megabytes:g} MB. The video is deleted once it is
measured. **For research, not diagnosis.**
"""
SNAPSHOT_TIMES_S = (0, 4, 8, 16, 32)
SWEEP_EVERY_S, PARTIAL_AGE_S, UNMEASURED_AGE_S = 10, 60, 1800


def serve(measure: Pipeline, host: str, port: int, max_upload_mb: float) -> None:
    """Until Ctrl-C or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="vlphys-demo-") as uploads:
        os.environ.update(GRADIO_TEMP_DIR=uploads, GRADIO_ANALYTICS_ENABLED="False")
        threading.Thread(target=_sweep_forever, args=[Path(uploads)], daemon=True).start()
        _page(measure, max_upload_mb).launch(
            server_name=host,
            server_port=port,
            share=False,
            max_file_size=round(max_upload_mb * 2**20),
            theme=gr.themes.Default(font=["system-ui", "sans-serif"], font_mono=["monospace"]),  # no fonts from afar
            footer_links=[],
            run_history=False,
            ssr_mode=False,
        )


def sweep(uploads: Path, now_s: float) -> None:
    """Delete what was never measured. Gradio leaves the start of a refused or broken upload at the folder's top."""
    for pattern, age_s in (("*", PARTIAL_AGE_S), ("*/*", UNMEASURED_AGE_S)):
        for path in uploads.glob(pattern):
            with suppress(OSError):  # it may go at any moment
                if path.is_file() and now_s - path.stat().st_mtime > age_s:
                    path.unlink()


def _sweep_forever(uploads: Path) -> None:
    while True:
        time.sleep(SWEEP_EVERY_S)
        with suppress(OSError):
            sweep(uploads, time.time())


def _page(measure: Pipeline, max_upload_mb: float) -> gr.Blocks:
    with gr.Blocks(title="vlphys", analytics_enabled=False) as page:
        gr.Markdown(INTRODUCTION.format(megabytes=max_upload_mb))
        with gr.Row():
            with gr.Tabs():
                with gr.Tab("Upload"):  # no player: a browser plays few of the formats that can be measured
                    file = gr.File(label="Video", height=280)
                with gr.Tab("Record"):  # mirroring, or dropping the sound, would need an FFmpeg program
                    options = gr.WebcamOptions(mirror=False)
                    camera = gr.Video(label="Camera", sources=["webcam"], webcam_options=options, include_audio=True)
            words = gr.Textbox(label="Result", lines=8, interactive=False)
        outputs = [words, gr.HTML(), gr.Plot(label="Pulse", format="png", elem_id="plot")]
        file.upload(partial(_measure_upload, measure), file, [file, *outputs])
        camera.stop_recording(partial(_measure_upload, measure), camera, [camera, *outputs])
    return page


def _measure_upload(measure: Pipeline, upload: str | None) -> tuple[None, str, str, Any]:
    """The emptied input, the result in words, the tracked face and the plot. None of them is kept in a file."""
    if upload is None:
        return None, "No video arrived; try again.", "", None
    snapshots: list[np.ndarray] = []

    def take_snapshot(time_s: float, frame: Picture, crop: Similarity) -> None:
        if len(snapshots) < sum(time_s >= due_s for due_s in SNAPSHOT_TIMES_S):
            snapshots.append(regions_on_face(frame, crop, f"{time_s:.0f} s"))

    name = Path(upload).name
    with tempfile.TemporaryDirectory(dir=os.environ["GRADIO_TEMP_DIR"]) as private:
        path = Path(private) / "video"  # without its ending, FFmpeg takes no upload for a playlist
        try:
            path.hardlink_to(upload)
            prediction = measure.read(extract_face(Source(path), measure.estimator.crop, watch=take_snapshot), name)
        except (VlphysError, OSError) as error:
            return None, "Error: " + str(error).replace(str(path), name).replace(upload, name), "", None
        finally:
            Path(upload).unlink(missing_ok=True)
    lines = [*prediction.describe(name), *(f"Warning: {warning}" for warning in prediction.warnings)]
    return None, "\n".join(lines), _inline_picture(snapshots), prediction_figure(prediction)


def _inline_picture(snapshots: list[np.ndarray]) -> str:
    if not snapshots:
        return ""
    jpeg = base64.b64encode(cv2.imencode(".jpg", np.hstack(snapshots)[..., ::-1])[1].tobytes()).decode()
    return f'<img alt="The tracked face" src="data:image/jpeg;base64,{jpeg}">'
