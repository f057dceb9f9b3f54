"""Frames come in order, on a clock that is true."""

import http.server
import threading
import time
from functools import cache

import av
import cv2
import numpy as np
import pytest
from helpers import encode, synthetic_frames
from hypothesis import given
from hypothesis import strategies as st

import vlphys
from vlphys.video.io.decode import VideoFile
from vlphys.video.io.live import live_frames

RAMP = np.arange(20, 220, 5, dtype=np.uint8)[:, None, None, None] * np.ones((32, 32, 3), np.uint8)
PAIRS = [("libx264", suffix) for suffix in ("avi", "mp4", "mkv", "ts", "flv", "mov")]
PAIRS += [("mpeg4", "avi"), ("mpeg4", "mp4"), ("mpeg2video", "mkv"), ("mpeg2video", "avi")]


@cache
def face(fps=15):
    return list(synthetic_frames(72, np.arange(9 * fps) / fps, frame_size=(96, 96), pulse_depth=0.012))


@given(st.sampled_from(PAIRS), st.integers(0, 4), st.sampled_from([24, 25, 30, 60]), st.integers(5, 50))
def test_any_codec_container_and_frame_order(tmp_path_factory, pair, b_frames, fps, group):
    path = tmp_path_factory.mktemp("clock") / f"a.{pair[1]}"
    encode(
        path,
        RAMP,
        pair[0],
        fps=fps,
        bf=str(b_frames),
        g=str(group),
        b_strategy="0",
        qmin="1",
        qmax="1",
        sc_threshold="1000000000",
    )
    times_s, levels = zip(*((time_s, frame.rgb().mean()) for time_s, frame in VideoFile(path)), strict=True)
    np.testing.assert_allclose(levels, RAMP[:, 0, 0, 0], atol=3.5)  # neighbours are 5 apart
    np.testing.assert_allclose(times_s, np.arange(len(RAMP)) / fps, atol=2e-3)


def test_b_frames_in_avi_give_the_rate_with_and_without_fps(tmp_path):
    path = encode(tmp_path / "a.avi", face(), "libx264", crf="14")
    assert [vlphys.pipeline()(path, fps=fps).heart_rate_bpm for fps in (None, 15)] == pytest.approx([72, 72], abs=1)


def test_slow_motion_is_undone_by_its_tag(tmp_path):
    def tag(container):
        container.metadata["com.android.capture.fps"] = "60.000000"
        return []

    path = encode(tmp_path / "a.mp4", face(60), "libx264", before=tag, fps=30, muxing={"movflags": "use_metadata_tags"})
    found = vlphys.pipeline()(path)
    assert (found.heart_rate_bpm, found.frame_rate_fps) == pytest.approx((72, 60), abs=1)


def test_a_mirror_flag_is_no_half_turn(tmp_path):
    path = encode(tmp_path / "a.mp4", face(), "libx264", crf="14")
    upright, mirrored = (np.array([x, 0, 0, 0, 1, 0, 0, 0, 2**14], ">i4") * 2**16 for x in (1, -1))
    head, _, tail = path.read_bytes().rpartition(upright.astype(">i4").tobytes())
    path.write_bytes(head + mirrored.astype(">i4").tobytes() + tail)
    with av.open(str(path)) as container:
        assert abs(next(container.decode(video=0)).rotation) == 180
    assert vlphys.pipeline()(path).heart_rate_bpm == pytest.approx(72, abs=1)


def test_a_still_before_the_moving_stream_is_passed_over(tmp_path):
    def still(container):
        stream = container.add_stream("mjpeg", rate=1, width=32, height=32, pix_fmt="yuvj420p")
        return lambda: [*stream.encode(av.VideoFrame(32, 32, "yuvj420p")), *stream.encode()]

    path = encode(tmp_path / "a.mkv", face(), "libx264", before=still, crf="14")
    assert vlphys.pipeline()(path).heart_rate_bpm == pytest.approx(72, abs=1)


@pytest.mark.parametrize("stated", [None, 12])
def test_a_stream_of_pictures_is_timed_by_arrival_or_by_fps(stated):
    class Camera(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
            for picture in RAMP:
                jpeg = cv2.imencode(".jpg", picture)[1].tobytes()
                self.wfile.write(b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg))
                self.wfile.write(jpeg + b"\r\n")
                sent_s.append(time.perf_counter())
                time.sleep(1 / 12)

    sent_s = []
    with http.server.HTTPServer(("127.0.0.1", 0), Camera) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        times_s = [time_s for time_s, _ in live_frames(f"http://127.0.0.1:{server.server_port}/", stated)]
    expected_s = 1 / stated if stated else np.median(np.diff(sent_s))  # FFmpeg's made-up clock would give 1/25
    assert np.median(np.diff(times_s)) == pytest.approx(expected_s, rel=0.2)


@given(st.integers(0, 3), st.sampled_from([25, 30]), st.integers(2, 3))
def test_joined_files_run_on_one_clock(tmp_path_factory, b_frames, fps, parts):
    folder = tmp_path_factory.mktemp("joined")
    part = encode(folder / "part.ts", RAMP, "libx264", fps=fps, bf=str(b_frames), b_strategy="0", qp="1")
    (folder / "whole.ts").write_bytes(part.read_bytes() * parts)
    times_s, levels = zip(*((t, frame.rgb().mean()) for t, frame in VideoFile(folder / "whole.ts")), strict=True)
    numbers = np.round(np.array(times_s) * fps).astype(int)
    assert len(numbers) >= parts * (len(RAMP) - 2)
    assert numbers[-1] == parts * len(RAMP) - 1
    np.testing.assert_allclose(levels, RAMP[numbers % len(RAMP), 0, 0, 0], atol=2.5)
