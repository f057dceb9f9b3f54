import functools
import http.server
import json
import threading
import tracemalloc
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import cli, error_line, synthetic_frames, synthetic_video

import vlphys
from vlphys.video.io import live
from vlphys.video.io.frame import Frame

FPS = 10


def test_a_stream_follows_a_change_of_rate_in_constant_memory():
    stream, times = vlphys.pipeline().stream(), np.arange(30 * FPS) / FPS
    assert stream.latest().reason == "no face is in view"
    frames = [*synthetic_frames(66, times, frame_size=(96, 96))] * 2 + [
        *synthetic_frames(108, times, frame_size=(96, 96))
    ]
    results, held = {}, {}
    tracemalloc.start()
    for number, frame in enumerate(frames, start=1):
        stream.push(frame[..., ::-1], 1000 + number / FPS, colour_order="bgr")
        if number / FPS in (3, 60, 90):
            results[number / FPS] = replace(stream.latest(), waveform=None)
            held[number / FPS] = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert results[3].heart_rate_bpm is None
    assert "7.5 s" in results[3].reason
    assert (results[60].heart_rate_bpm, results[90].heart_rate_bpm) == pytest.approx((66, 108), abs=1)
    assert results[90].window_times_s[-1] == pytest.approx(79.9, abs=0.05)
    assert len(results[90].window_qualities) >= 8
    assert held[90] - held[60] < 60_000  # keeping these 300 crops would take twice that

    for number in range(1, 10):
        stream.push(0 * frames[0], 1090 + number / FPS, colour_order="rgb")
    assert stream.latest().heart_rate_bpm is None


def test_a_stream_refuses_bad_frames_and_goes_on():
    stream, frame = vlphys.pipeline("pos").stream(), np.zeros((32, 32, 3), np.uint8)
    stream.push(frame, 1, colour_order="rgb")
    for pixels, time_s, order, cause in [
        (frame, 1, "rgb", "rising times"),
        (frame, np.nan, "rgb", "rising times"),
        (frame, 2, None, "colour_order"),
        (frame[..., 0], 2, "rgb", r"\(height, width, 3\)"),
    ]:
        with pytest.raises(vlphys.VlphysError, match=cause):
            stream.push(pixels, time_s, colour_order=order)
    stream.push(frame, 2, colour_order="rgb")
    assert stream.latest().duration_s == 1


def test_a_slow_reader_loses_the_oldest_frames():
    first_taken, all_sent = threading.Event(), threading.Event()

    def frames():
        yield 0, None
        first_taken.wait()
        yield from ((number, None) for number in range(1, 100))
        all_sent.set()

    newest = live.NewestFrames(frames())
    reader = iter(newest)
    next(reader)
    first_taken.set()
    all_sent.wait()
    assert [number for number, _ in reader] == [96, 97, 98, 99]
    assert newest.dropped == 95


def test_live_on_a_file_ends_at_the_rate_of_predict(video, capsys):
    assert cli("live", video, "--json") == 0
    first, *_, last = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["heart_rate_bpm"] is None
    assert last["duration_s"] == pytest.approx(9, abs=0.1)
    assert last["heart_rate_bpm"] == pytest.approx(vlphys.pipeline()(video).window_rates_bpm[-1], abs=2)


def test_live_reads_an_address_and_keeps_its_secrets(tmp_path, capsys):
    synthetic_video(tmp_path / "a.ts", 90, 6, FPS)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        assert cli("live", f"http://127.0.0.1:{server.server_port}/a.ts", "--model", "pos") == 0
        _, _, rate, unit, *_, bars = capsys.readouterr().out.splitlines()[-1].split()
        assert (float(rate), unit) == (pytest.approx(90, abs=2), "bpm,")
        assert len(set(bars)) > 3
        assert cli("live", f"http://me:secret@127.0.0.1:{server.server_port}/gone.ts?key=secret") == 1
        server.shutdown()
    line = error_line(capsys)
    assert "gone.ts: cannot be opened" in line
    assert "secret" not in line


class Camera:
    """Gives one blue frame and is then unplugged; only number 0 exists."""

    def __init__(self, number):
        self.number, self.frames = number, iter([True])

    def isOpened(self):
        return self.number == 0

    def grab(self):
        return next(self.frames, False)

    def retrieve(self):
        return True, np.full((8, 8, 3), (255, 0, 0), np.uint8)

    def release(self):
        pass


def test_a_camera_gives_rgb_and_its_faults_are_named(monkeypatch, capsys):
    monkeypatch.setattr(cv2, "VideoCapture", Camera)
    _, frame = next(live.live_frames("0"))
    assert isinstance(frame, Frame)
    assert frame.rgb()[0, 0].tolist() == [0, 0, 255]
    for number, cause in enumerate(["stopped giving frames", "cannot be opened"]):
        assert cli("live", number, "--model", "pos") == 1
        assert f"camera {number}: {cause}" in error_line(capsys)
