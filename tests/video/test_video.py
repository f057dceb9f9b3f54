from fractions import Fraction

import av
import numpy as np
import pytest
from helpers import sine, synthetic_frames

import vlphys
from vlphys.data.synthetic.videos import write_video
from vlphys.video.extraction import FaceCropper
from vlphys.video.face import track
from vlphys.video.geometry import Similarity
from vlphys.video.io.decode import VideoFile
from vlphys.video.io.frame import Frame
from vlphys.video.views.face import RegionMeans
from vlphys.video.views.settings import CONTEXT_VIEW


def write_stamped(path, frames, times_s, rotation=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", rate=30, options={"crf": "12", "preset": "ultrafast"})
        stream.codec_context.time_base = Fraction(1, 1000)
        if rotation:
            stream.set_display_rotation(rotation)
        for index, (pixels, time_s) in enumerate(zip(frames, times_s, strict=True)):
            if index == 0:
                stream.height, stream.width = pixels.shape[:2]
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
            frame.pts, frame.time_base = round(1000 * time_s), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def test_time_comes_from_each_frames_stamp(tmp_path):
    times = np.concatenate([np.arange(0, 4, 1 / 12), np.arange(4, 8, 1 / 40)])
    path = write_stamped(tmp_path / "vé: riable.MKV", synthetic_frames(96, times), times + 5)
    np.testing.assert_allclose([time for time, _ in VideoFile(path)], times, atol=1e-3)
    assert vlphys.pipeline("pos")(path).heart_rate_bpm == pytest.approx(96, abs=1)


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_a_rotation_flag_is_obeyed(tmp_path, quarters):
    upright = next(synthetic_frames(60, np.arange(2.0)))
    path = write_stamped(tmp_path / "phone.mp4", [np.rot90(upright, -quarters)] * 2, [0, 0.1], 90 * quarters)
    assert np.abs(next(iter(VideoFile(path)))[1].rgb() - upright.astype(int)).mean() < 5


def test_the_crop_follows_the_face_to_a_fraction_of_a_pixel():
    still, tracker = next(synthetic_frames(60, np.arange(2.0), frame_size=(320, 240))), track.FaceTracker()
    moves = np.round(25 * np.sin(np.arange(45) / 8)).astype(int)
    frames = [Frame.of_rgb(np.roll(still, move, axis=1)) for move in moves]
    centres = np.array([tracker.update(n / 30, frame).shift for n, frame in enumerate(frames)])
    assert np.abs(centres - centres[0] - moves).max() < 0.3


def test_a_jump_of_a_sixth_of_the_face_is_followed_without_detection():
    still = next(synthetic_frames(60, np.arange(2.0), frame_size=(320, 240)))
    (face,) = track.find_faces(Frame.of_rgb(still))
    jump = round(abs(face.gain) / 6)
    pose, alike = track.KeyPatch(Frame.of_rgb(still), face).align(Frame.of_rgb(np.roll(still, jump, 1)), face)
    assert abs(pose.shift - face.shift - jump) < 0.2
    assert alike > 0.99


def test_a_drifted_track_returns_to_the_face_without_a_step(monkeypatch):
    still, tracker = Frame.of_rgb(next(synthetic_frames(60, np.arange(2.0)))), track.FaceTracker()
    face = track.find_faces(still)[0]
    with monkeypatch.context() as patch:
        patch.setattr(track, "find_face_near", lambda frame, pose: face @ Similarity(1, 0.2))
        tracker.update(0, still)
    offsets = np.array([abs(tracker.update(n / 10, still).shift - face.shift) for n in range(1, 80)]) / abs(face.gain)
    assert offsets[0] > 0.19
    assert offsets[-1] < 0.06
    assert np.abs(np.diff(offsets)).max() < 0.012


def test_a_face_that_leaves_and_returns(tmp_path):
    times = np.arange(225) / 15
    frames = [
        0 * frame if 6 <= time < 9 else frame for time, frame in zip(times, synthetic_frames(75, times), strict=True)
    ]
    write_video(tmp_path / "gap.mp4", frames, 15)
    prediction = vlphys.pipeline("pos")(tmp_path / "gap.mp4")
    assert prediction.coverage == pytest.approx(0.78, abs=0.04)
    assert "of the video" in prediction.warnings[0]
    np.testing.assert_allclose(prediction.gaps_s, [(6, 9.2)], atol=0.4)
    assert not ((prediction.waveform.time_s > 6.1) & (prediction.waveform.time_s < 8.9)).any()


def test_a_cut_off_file_is_measured_with_a_warning(tmp_path):
    write_video(tmp_path / "whole.avi", synthetic_frames(90, np.arange(180) / 15), 15)
    content = (tmp_path / "whole.avi").read_bytes()
    (tmp_path / "cut.avi").write_bytes(content[: len(content) * 6 // 10])
    prediction = vlphys.pipeline("pos")(tmp_path / "cut.avi")
    assert prediction.heart_rate_bpm == pytest.approx(90, abs=1.5)
    assert any("cut off" in warning and "12.0 s" in warning for warning in prediction.warnings)


def test_a_restless_cell_hardly_reaches_its_region():
    rng, regions, pulse = np.random.default_rng(0), RegionMeans(), 0.2 * sine(1.2, 300)
    cells = (100 + pulse[:, None, None, None] + 0.02 * rng.standard_normal((300, 15, 15, 3))).astype(np.float32)
    cells[:, 0, 0] += 5 * rng.standard_normal((300, 1))
    means = np.array([regions.update(number / 30, frame) for number, frame in enumerate(cells)])
    assert np.corrcoef(cells[:, :3, :3, 1].mean((1, 2)), pulse)[0, 1] < 0.4
    assert np.corrcoef(means[150:, 0, 0, 1], pulse[150:])[0, 1] > 0.9
    assert abs(means[150:].mean() - 100) < 0.1


def test_context_crops_are_the_same_whether_taken_at_once_or_frame_by_frame():
    times_s = np.arange(50) / 30
    frames = [Frame.of_rgb(frame) for frame in synthetic_frames(80, times_s)]
    late, each = FaceCropper(CONTEXT_VIEW), FaceCropper(CONTEXT_VIEW)
    crops = []
    for time_s, frame in zip(times_s, frames, strict=True):
        assert late.add(time_s, frame)
        assert each.add(time_s, frame)
        crops += each.take()
    assert np.ptp(np.array(crops)[:, 2, 1, 1]) > 0.05
    np.testing.assert_allclose(late.take(), crops, rtol=1e-5, atol=1e-6)
    assert late.take() == []


@pytest.mark.parametrize("shape", [(120, 160), (121, 167), (24, 32)])
def test_block_means_are_those_of_the_pixels(shape):
    pixels = np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8)
    height, width = shape[0] // 12, shape[1] // 16
    expected = pixels[: 12 * height, : 16 * width].reshape(12, height, 16, width, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(Frame.of_rgb(pixels).block_means(), expected, rtol=1e-5)


def test_generated_video_has_the_same_bytes_each_time(tmp_path):
    frames, found = list(synthetic_frames(70, np.arange(90) / 30, frame_size=(96, 96))), set()
    for number in range(8):
        np.random.default_rng(number).random(50_000 * number)  # what the encoder finds in memory differs
        write_video(tmp_path / "a.mp4", frames, 30, preset="medium")
        found.add((tmp_path / "a.mp4").read_bytes())
    assert len(found) == 1
