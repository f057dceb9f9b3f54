"""Whatever form a video comes in, the bundled model reads the same rate, or says why there is none."""

import json
from fractions import Fraction
from functools import cache

import av
import cv2
import numpy as np
import pytest
from helpers import (
    BUNDLED_MODEL,
    SMALL_STEPS,
    cli,
    encode,
    error_line,
    synthetic_frames,
    synthetic_video,
    train,
    weights,
)
from miniature_parts import raw_bottom_up_avi

import vlphys
from vlphys.data.synthetic.videos import default_portrait, render_frames, write_video

BPM, FPS = 84, 15
TIMES = np.arange(9 * FPS) / FPS
RIGHT = pytest.approx(BPM, abs=1.5)


@pytest.fixture(scope="module")
def measure():
    return vlphys.pipeline()


@cache
def clean():
    return np.array(list(synthetic_frames(BPM, TIMES, frame_size=(160, 120), pulse_depth=0.01)))


@pytest.mark.parametrize(
    ("name", "codec", "pixel_format", "options"),
    [
        ("a é.MOV", "libx264", "yuv420p", {"crf": "14"}),
        ("a.mp4", "libx265", "yuv420p10le", {"crf": "12", "preset": "ultrafast", "x265-params": "log-level=0"}),
        ("a.webm", "libvpx-vp9", "yuv420p", {"crf": "10", "b": "0", "deadline": "realtime", "cpu-used": "8"}),
        ("a.avi", "mjpeg", "yuvj420p", {"qmin": "2", "qmax": "2"}),
        ("a.mkv", "ffv1", "yuv444p", {}),
    ],
)
def test_containers_and_codecs(name, codec, pixel_format, options, measure, tmp_path):
    assert measure(encode(tmp_path / name, clean(), codec, pixel_format, **options)).heart_rate_bpm == RIGHT


def test_an_audio_track_and_a_cover_picture_come_first(measure, tmp_path):
    def others(container):
        sound, cover = container.add_stream("aac", rate=8000, layout="mono"), container.add_stream("png")
        cover.width, cover.height, cover.pix_fmt, cover.disposition = (
            16,
            16,
            "rgb24",
            av.stream.Disposition.attached_pic,
        )
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000), np.float32), format="fltp", layout="mono")
        silence.sample_rate = 8000
        return lambda: [*cover.encode(av.VideoFrame(16, 16, "rgb24")), *cover.encode(), *sound.encode(silence)]

    path = encode(tmp_path / "a.mp4", clean(), "libx264", before=others, crf="14")
    with av.open(str(path)) as container:
        assert container.streams[0].type == "audio"
        assert len(container.streams.video) == 2
    assert measure(path).heart_rate_bpm == RIGHT


def test_a_folder_of_images_with_a_rate_or_stamps(tmp_path, capsys):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(clean()):
        cv2.imwrite(str(folder / f"{number}.png"), frame[..., ::-1])
    np.savetxt(tmp_path / "stamps.txt", 100 + TIMES)
    for clock in (["--fps", FPS], ["--stamps", tmp_path / "stamps.txt"]):
        assert cli("predict", folder, "--json", *clock) == 0
        assert json.loads(capsys.readouterr().out)["heart_rate_bpm"] == RIGHT
    assert cli("predict", folder) == 1
    assert "--fps or --stamps" in error_line(capsys)


def test_an_array_states_its_colour_order_and_has_the_right_shape(measure):
    rgb = measure(clean(), fps=FPS, colour_order="rgb")
    assert rgb.heart_rate_bpm == RIGHT
    np.testing.assert_allclose(
        measure(clean()[..., ::-1] / 255, times_s=TIMES, colour_order="bgr").waveform.ppg, rgb.waveform.ppg, atol=1e-3
    )
    with pytest.raises(vlphys.VlphysError, match="colour_order"):
        measure(clean(), fps=FPS)
    with pytest.raises(vlphys.VlphysError, match=r"expected \(frames, height, width, 3\)"):
        measure(clean().transpose(0, 3, 1, 2), fps=FPS, colour_order="rgb")


@pytest.mark.parametrize("fps", [10, 120])
def test_frame_rates(fps, measure, tmp_path):
    assert measure(synthetic_video(tmp_path / "a.mp4", BPM, 8, fps, frame_size=(96, 96))).heart_rate_bpm == RIGHT


def test_raw_bottom_up_rgb_is_read_upright(tmp_path):
    raw_bottom_up_avi(tmp_path / "a.avi", 23.2)
    assert vlphys.pipeline("pos")(tmp_path / "a.avi").coverage == 1


def test_dropped_frames(measure):
    kept = np.random.default_rng(0).random(len(TIMES)) > 0.2
    assert measure(clean()[kept], times_s=TIMES[kept], colour_order="rgb").heart_rate_bpm == RIGHT


def test_a_poster_beside_a_person_is_not_mixed_in(measure):
    poster = cv2.resize(default_portrait()[:, ::-1], (90, 90))
    frames = np.pad(clean(), [(0, 0), (0, 0), (90, 0), (0, 0)])
    frames[:, :90, :90] = poster
    person, picture = (measure(frames, fps=FPS, colour_order="rgb", face=face) for face in (1, 2))
    assert person.heart_rate_bpm == RIGHT
    assert "2 faces" in person.warnings[0]
    assert picture.heart_rate_bpm is None


def test_fps_overrides_a_wrong_header(measure, tmp_path):
    write_video(tmp_path / "a.mp4", clean(), 12)
    assert measure(tmp_path / "a.mp4", fps=FPS).heart_rate_bpm == RIGHT != measure(tmp_path / "a.mp4").heart_rate_bpm


def test_odd_sizes_a_face_that_fills_the_frame_and_4k(measure, tmp_path):
    assert measure(encode(tmp_path / "a.mkv", clean()[:, 25:96, 51:110], "ffv1", "bgr0")).heart_rate_bpm == RIGHT
    frames = synthetic_frames(BPM, np.arange(62) / 8, frame_size=(256, 144), pulse_depth=0.01)
    write_video(tmp_path / "4k.mp4", (cv2.resize(frame, (3840, 2160)) for frame in frames), 8)
    assert measure(tmp_path / "4k.mp4").heart_rate_bpm == RIGHT


def test_a_face_that_comes_late_and_slides_partly_out(measure):
    times = np.arange(15 * FPS) / FPS
    frames = np.array(list(synthetic_frames(BPM, times, frame_size=(160, 120), pulse_depth=0.01)))
    frames = np.array(
        [
            cv2.warpAffine(f, np.array([[1, 0, 14.0 * max(t - 10, 0)], [0, 1, 0]]), (160, 120))
            for t, f in zip(times, frames, strict=True)
        ]
    )
    frames[(times < 2) | ((times > 3.5) & (times < 4.5))] = 90
    prediction = measure(frames, fps=FPS, colour_order="rgb")
    assert prediction.heart_rate_bpm == RIGHT
    assert 0.6 < prediction.coverage < 0.8
    assert prediction.gaps_s[0] == pytest.approx((0, 2.2), abs=0.4)
    assert len(prediction.gaps_s) >= 2
    assert np.abs(prediction.waveform.time_s - 3).min() < 0.04  # the short stretch has its waveform too


def test_two_people_never_mix_even_when_one_is_away(tmp_path, capsys):
    times = np.arange(20 * FPS) / FPS
    first = np.array(list(synthetic_frames(BPM, times, frame_size=(140, 140), pulse_depth=0.01)))
    second = np.array(
        list(
            synthetic_frames(132, times, frame_size=(110, 110), pulse_depth=0.01, portrait=default_portrait()[:, ::-1])
        )
    )
    first[(times > 8) & (times < 11)] = 90
    write_video(
        tmp_path / "two.mp4", np.concatenate([np.pad(second, [(0, 0), (15, 15), (0, 0), (0, 0)]), first], axis=2), FPS
    )
    assert cli("predict", tmp_path / "two.mp4", "--face", "all", "--json", "--waveform", tmp_path / "w.csv") == 0
    larger, smaller = map(json.loads, capsys.readouterr().out.splitlines())
    assert (larger["heart_rate_bpm"], smaller["heart_rate_bpm"]) == pytest.approx((BPM, 132), abs=3)
    assert len(larger["gaps_s"]) == 1
    assert smaller["gaps_s"] == []
    assert not any("--face all" in warning for warning in larger["warnings"])
    assert (tmp_path / "w-face2.csv").is_file()
    assert cli("predict", tmp_path / "two.mp4", "--face", 3) == 1
    assert "from 1 to 2" in error_line(capsys)


@pytest.mark.parametrize(
    ("kind", "reason"), [("photograph", "no clear pulse"), ("drowned", "no clear pulse"), ("dark", "too dark")]
)
def test_video_that_gets_no_number(kind, reason, measure):
    rng, times = np.random.default_rng(0), np.arange(300) / FPS
    pulse = np.sin(2 * np.pi * 1.4 * times) + 8 * rng.standard_normal(300) if kind == "drowned" else 0 * times
    frames = np.array(list(render_frames(rng, times, pulse, (96, 96))))
    prediction = measure(frames[:30] // 64 if kind == "dark" else frames, fps=FPS, colour_order="rgb")
    assert prediction.heart_rate_bpm is None
    assert reason in prediction.reason
    assert kind == "dark" or len(prediction.waveform.ppg) > 590


def test_past_a_limit_the_refusal_names_it(measure, tmp_path):
    for frames, fps, limit in (
        ([np.zeros((16, 4100, 3), np.uint8)], 30, "4096"),
        (clean()[:30], Fraction(3), "7 to 300"),
    ):
        write_video(tmp_path / "a.mp4", frames, fps)
        with pytest.raises(vlphys.VlphysError, match=limit):
            measure(tmp_path / "a.mp4")


def test_the_bundled_model_adapts_to_ones_own_unlabelled_video(video, tmp_path):
    assert sum(file.stat().st_size for file in BUNDLED_MODEL.rglob("*")) < 30e6
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/me.mp4").symlink_to(video)
    run = train(tmp_path / "run", "--init_from", "bundled", "--data", tmp_path / "mine", *SMALL_STEPS, "--max_steps", 4)
    before, after = weights(BUNDLED_MODEL), weights(run)
    assert 0 < max((after[key] - before[key]).abs().max() for key in before) < 0.01
    logged = json.loads((run / "trainer_state.json").read_text())["log_history"][0]
    assert logged.keys() >= {"vtc_loss", "reconstruction_loss", "self_training_loss"}
    assert "pearson_loss" not in logged
    with pytest.raises(vlphys.VlphysError, match="stores the embeddings"):
        vlphys.build_model(init_from="bundled", template="t1")
    assert vlphys.pipeline(run)(video).heart_rate_bpm == pytest.approx(81, abs=1.5)
