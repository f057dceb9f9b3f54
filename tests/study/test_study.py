"""`predict` on many videos."""

import csv
import subprocess
import sys

import av
import cv2
import pytest
from helpers import cli, error_line, read
from miniature_parts import made

from vlphys.study.files import Study


@pytest.fixture
def videos(video, tmp_path):
    for name in ("ann/vid.mp4", "bo/vid.mp4"):
        made(tmp_path / "videos" / name).symlink_to(video)
    (tmp_path / "videos/bad.mp4").write_text("not a video")
    return tmp_path / "videos"


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_folder_gives_a_table_and_files_of_each_videos_name_and_is_not_done_twice(videos, tmp_path, capsys):
    command = ["predict", videos, "--table", tmp_path / "table.csv", "--output_dir", tmp_path / "out"]
    assert cli(*command) == 1
    bad, ann, bo = first = rows_of(tmp_path / "table.csv")
    assert float(ann["heart_rate_bpm"]) == float(bo["heart_rate_bpm"]) == pytest.approx(81, abs=1)
    assert "cannot be decoded" in bad["reason"]
    assert bad["video"].endswith("bad.mp4")
    files = {path.name: path.stat().st_mtime_ns for path in (tmp_path / "out").glob("[!.]*")}
    assert files.keys() == {f"{name}_vid.{kind}" for name in ("ann", "bo") for kind in ("csv", "json", "png")}
    assert read(tmp_path / "out/bo_vid.json")["video"] == bo["video"]
    assert cli(*command) == 1
    assert "Skipping 2 of 3" in capsys.readouterr().err
    assert rows_of(tmp_path / "table.csv") == first
    assert files == {path.name: path.stat().st_mtime_ns for path in (tmp_path / "out").glob("[!.]*")}


def test_a_pattern_and_a_manifest_with_its_own_columns(videos, tmp_path, capsys):
    assert cli("predict", videos / "*/vid.mp4", "--table", tmp_path / "a.csv", "--workers", 1) == 0
    assert len(rows_of(tmp_path / "a.csv")) == 2
    (videos / "study.csv").write_bytes("Video;Stimmung\nbo/vid.mp4;müde\ngone.mp4;froh".encode("cp1252"))
    assert cli("predict", videos / "study.csv", "--table", tmp_path / "b.csv", "--workers", 1) == 1
    assert [(row["Stimmung"], row["error"].lower()) for row in rows_of(tmp_path / "b.csv")] == [
        ("müde", "false"),
        ("froh", "true"),
    ]
    capsys.readouterr()
    assert cli("predict", videos / "study.csv", "--table", videos / "study.csv") == 1
    assert "another file" in error_line(capsys)


def test_ctrl_c_loses_nothing(videos, tmp_path, monkeypatch, capsys):
    def interrupted(study, number, results, keep=Study.keep):
        if number == 1:
            raise KeyboardInterrupt
        return keep(study, number, results)

    command = ["predict", videos / "*/vid.mp4", "--table", tmp_path / "table.csv", "--workers", 1]
    with monkeypatch.context() as patched:
        patched.setattr(Study, "keep", interrupted)
        assert cli(*command) == 130
        assert len(rows_of(tmp_path / "table.csv")) == 1
    assert cli(*command) == 0
    assert "Skipping 1 of 2" in capsys.readouterr().err
    assert len(rows_of(tmp_path / "table.csv")) == 2


def test_a_reader_that_leaves_early_gets_silence(video):
    command = [sys.executable, "-m", "vlphys", "predict", video]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_the_overlay_has_every_frame_with_something_drawn_on_it(video, tmp_path):
    assert cli("predict", video, "--overlay", tmp_path / "shown.mp4") == 0
    with av.open(str(tmp_path / "shown.mp4")) as shown, av.open(str(video)) as plain:
        drawn, own = ([frame.to_ndarray(format="gray") for frame in file.decode(video=0)] for file in (shown, plain))
    assert len(drawn) == len(own)
    assert (cv2.absdiff(drawn[-1], cv2.resize(own[-1], drawn[-1].shape[::-1])) > 50).mean() > 0.01
