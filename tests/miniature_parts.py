"""The pulse that every miniature carries, and the ways in which it is written to files."""

import struct
from fractions import Fraction

import av
import cv2
import numpy as np
from helpers import encode

from vlphys.data.synthetic.videos import render_frames

SECONDS, MEAN_BPM = 7.0, 78.0
CODECS = {
    "h264": ("libx264", "yuv420p", {"crf": "12"}),  # x264's defaults, which bring B-frames
    "mpeg4": ("mpeg4", "yuv420p", {"qmin": "1", "qmax": "1"}),
    "mjpeg": ("mjpeg", "yuvj420p", {"qmin": "1", "qmax": "1"}),
    "raw": ("rawvideo", "yuv420p", {}),
}


def cycles(time_s):
    return MEAN_BPM / 60 * time_s + 0.015 * (time_s - SECONDS / 2) ** 2


def pulse(time_s):
    return np.sqrt(2) * np.cos(2 * np.pi * cycles(time_s))


def clock(rate_hz, seconds=SECONDS):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def frames(times_s, size=(96, 96), **options):
    return list(render_frames(np.random.default_rng(0), times_s, pulse(times_s), size, pulse_depth=0.012, **options))


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def video(path, fps, header_fps=None, times_s=None, codec="h264", **options):
    pictures, (name, pixels, settings) = frames(clock(fps) if times_s is None else times_s, **options), CODECS[codec]
    encode(made(path), pictures, name, pixels, fps=Fraction(header_fps or fps).limit_denominator(1000), **settings)


def raw_bottom_up_avi(path, fps):
    """Uncompressed BGR with the last row first, which a positive height in the header says."""
    with av.open(str(made(path)), "w") as container:
        stream = container.add_stream("rawvideo", rate=Fraction(fps).limit_denominator(100))
        stream.width, stream.height, stream.pix_fmt = 96, 96, "bgr24"
        for picture in frames(clock(fps)):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture[::-1].copy(), format="rgb24")))
    top_down, bottom_up = (struct.pack("<Iii", 40, 96, height) for height in (-96, 96))
    assert top_down in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(top_down, bottom_up, 1))


def encoded(times_s, suffix):
    return [
        cv2.imencode(suffix, f[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 98] if suffix == ".jpg" else [])[1].tobytes()
        for f in frames(times_s)
    ]


def images(folder, names, times_s):
    for name, content in zip(names, encoded(times_s, names[0][-4:]), strict=True):
        made(folder / name).write_bytes(content)


def column(path, values, header=""):
    made(path).write_text(header + "\n".join(f"{value:.5f}" for value in values) + "\n\n")
