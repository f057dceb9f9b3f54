"""Long inputs, inputs past a limit, and work that must not outlive whoever asked for it."""

import subprocess
import sys
import threading
import time
import tracemalloc
import zipfile
from types import SimpleNamespace

import cv2
import numpy as np
import onnxruntime
import psutil
import pytest
from helpers import cli, encode, error_line, printed_json, synthetic_frames

import vlphys
from vlphys.prediction.estimators import CPU, CUDA
from vlphys.tables import cells
from vlphys.tables.signals import read_signal_table
from vlphys.utils.text_files import read_text
from vlphys.video.extraction import FaceCropper
from vlphys.video.io import live

BYTES_FOR_A_SAMPLE = 250  # 460 MB for eight hours at 64 Hz


def signal_file(path, minutes):
    time_s = np.arange(minutes * 60 * 64) / 64
    beats = 1.1 * time_s + 0.1 * np.sin(1.5 * time_s)
    np.savetxt(
        path, np.c_[time_s, np.exp(2 * np.cos(2 * np.pi * beats))], "%.5f", ",", header="time_s,ppg", comments=""
    )
    return path


def test_a_long_signal_takes_little_memory_for_each_sample_and_shows_progress(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("vlphys.utils.parallel.QUIET_S", 0)
    peaks, paths = [], [signal_file(tmp_path / f"{minutes}.csv", minutes) for minutes in (1, 11, 17)]
    for path in paths:
        tracemalloc.start()
        assert cli("vitals", path, "--json") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < BYTES_FOR_A_SAMPLE * 6 * 60 * 64
    output = capsys.readouterr()
    assert "Reading rates" in output.err
    assert '"heart_rate_bpm": 66.0' in output.out.splitlines()[-1]


def test_a_table_in_several_blocks_keeps_every_row_and_loses_its_footer(tmp_path):
    rows = [f"{n / 50:.2f};{np.sin(n / 7):.4f}".replace(".", ",") for n in range(60_003)]
    (tmp_path / "s.csv").write_text("\n".join(["time_s;ppg", *rows[:30_000], "time_s;ppg", *rows[30_000:], "Mean;0,1"]))
    np.testing.assert_allclose(read_signal_table(tmp_path / "s.csv").values, np.sin(np.arange(60_003) / 7), atol=1e-4)


def test_tables_and_workbooks_past_a_limit_are_refused(tmp_path, capsys, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(600 * 2**20)
    (tmp_path / "days.csv").write_text(
        "time_s,ppg\n" + "".join(f"{n // 99 * 80000 + n / 50},{n % 7}\n" for n in range(999))
    )
    (tmp_path / "line.csv").write_text("0.5," * 2**19)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", bytes(2**21))
    monkeypatch.setattr(cells, "MAX_WORKBOOK_BYTES", 2**20)
    named = {
        "huge.csv": "limit is 256",
        "days.csv": "limit is 48",
        "line.csv": "longer than",
        "book.xlsx": "unpacks to",
    }
    for name, words in named.items():
        assert cli("vitals", tmp_path / name) == 1
        assert words in error_line(capsys)


def test_a_video_past_the_limit_is_refused_before_it_is_decoded_but_a_span_of_it_is_not(video, capsys, monkeypatch):
    monkeypatch.setattr("vlphys.video.io.frame.MAX_HOURS", 8.5 / 3600)
    assert cli("predict", video, "--end", 8, "--json") == 0
    assert printed_json(capsys)[0]["duration_s"] == 8
    monkeypatch.setattr("vlphys.video.extraction.FaceCropper.add", lambda *_: pytest.fail("a frame was read"))
    assert cli("predict", video) == 1
    assert "--start and --end" in error_line(capsys)


def test_a_crowd_is_refused_after_a_glance(tmp_path, capsys, monkeypatch):
    frames = np.tile(list(synthetic_frames(70, np.arange(30) / 15, frame_size=(96, 96))), (1, 4, 4, 1))
    add, seen = FaceCropper.add, []
    monkeypatch.setattr(FaceCropper, "add", lambda *arguments: seen.append(0) or add(*arguments))
    assert cli("predict", encode(tmp_path / "crowd.mp4", frames, "libx264"), "--face", "all") == 1
    assert len(seen) < 3
    assert "16 faces, and the limit is 12" in error_line(capsys)


def test_a_playlist_opens_no_other_file(video, tmp_path, capsys):
    (tmp_path / "real.mp4").write_bytes(video.read_bytes())
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile real.mp4\n")
    assert cli("predict", tmp_path / "list.mp4") == 1
    assert "no playlist" in error_line(capsys)


def test_a_picture_whose_name_is_a_pattern_opens_no_other_file(tmp_path, capsys):
    for name, frame in zip(["%d", *range(30)], synthetic_frames(70, np.arange(31) / 15), strict=True):
        cv2.imwrite(str(tmp_path / f"{name}.png"), frame[..., ::-1])
    assert cli("predict", tmp_path / "%d.png", "--fps", 15) == 1
    assert "still picture" in error_line(capsys)


WORKERS = {
    "by its id": "list(parallel.in_processes(time.sleep, [99] * 2, 2))",
    # As on Windows, where a worker has a handle of its parent, and the parent's id never changes.
    "by its handle": """
os.getppid = lambda: 1
[multiprocessing.Process(target=lambda: (parallel._start_worker(1), time.sleep(99))).start() for _ in range(2)]
time.sleep(99)
""",
}


@pytest.mark.parametrize("way", WORKERS)
def test_workers_end_when_their_parent_is_killed(way):
    script = "import multiprocessing, os, time; from vlphys.utils import parallel\n" + WORKERS[way]
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as process:
        parent, workers = psutil.Process(process.pid), []
        while len(workers) < 2:
            time.sleep(0.05)
            workers = [child for child in parent.children() if "tracker" not in " ".join(child.cmdline())]
        process.kill()
    for _ in range(300):
        if not (workers := [w for w in workers if w.is_running() and w.status() != psutil.STATUS_ZOMBIE]):
            return
        time.sleep(0.1)
    pytest.fail(f"still running: {[worker.kill() or worker.pid for worker in workers]}")


@pytest.mark.parametrize(
    ("encoding", "note"),
    [
        ("gbk", "休息之后测量"),
        ("gbk", "运动后心率很快"),
        ("cp949", "운동 후 심박수가 빠르다"),
        ("cp1252", "très agité"),
    ],
)
def test_notes_in_a_legacy_code_page_come_back_as_they_were(encoding, note, tmp_path, caplog):
    (tmp_path / "m.csv").write_bytes(f"video,notes\na.mp4,{note}\n".encode(encoding))
    assert note in read_text(tmp_path / "m.csv")
    assert ("is guessed as" in caplog.text) == (encoding != "cp1252")


def test_one_stray_byte_in_utf8_is_named(tmp_path):
    (tmp_path / "m.csv").write_bytes("video,notes\na.mp4,café\nb.mp4,déjà".encode() + b"\x92\n")
    with pytest.raises(vlphys.VlphysError, match=r"line 3.*not UTF-8"):
        read_text(tmp_path / "m.csv")


def test_a_name_in_chinese_gives_no_library_warning(video, tmp_path, recwarn):
    (tmp_path / "心率.mp4").symlink_to(video)
    assert cli("predict", tmp_path / "心率.mp4", "--output_dir", tmp_path / "out") == 0
    assert (tmp_path / "out/心率.png").is_file()
    assert [str(warning.message) for warning in recwarn] == []


def test_the_camera_is_opened_on_the_main_thread(monkeypatch, capsys):
    threads, closed = [], SimpleNamespace(isOpened=bool, release=bool)
    monkeypatch.setattr(live.cv2, "VideoCapture", lambda number: threads.append(threading.current_thread()) or closed)
    assert cli("live", "0", "--model", "pos") == 1
    assert "cannot be opened" in error_line(capsys)
    assert threads == [threading.main_thread()]


def test_onnx_runtime_never_falls_back_to_the_cpu_in_silence(monkeypatch, caplog):
    session, export = (
        onnxruntime.InferenceSession,
        vlphys.prediction.estimators.BUNDLED_MODELS["simulated"] / "model.onnx",
    )
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda path, options, _: session(path, options, [CPU]))
    with pytest.raises(vlphys.VlphysError, match="could not start CUDA"):
        vlphys.pipeline(export, device="cuda")
    vlphys.pipeline(export)
    assert "The CPU is used" in caplog.text
