"""Spans, events, tidy tables, patches of skin, and other executors."""

import csv
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import nbformat
import neurokit2
import numpy as np
import pandas
import pytest
from helpers import ROOT, cli, encode, error_line
from hypothesis import given
from hypothesis import strategies as st
from nbclient import NotebookClient

import vlphys
from vlphys.data.synthetic.videos import render_frames
from vlphys.tables.bids import read_events
from vlphys.utils import parallel
from vlphys.video.io.decode import VideoFile

TIMES = np.arange(44 * 15) / 15
PULSE = np.sqrt(2) * np.sin(2 * np.pi * np.cumsum(np.where(TIMES < 22, 64, 88)) / 900)
EVENTS = (
    "onset\tduration\ttrial_type\tload\n0\t22\trest\tlow\n22\t22\ttask\thigh\n30\t2\tblink\tlow\n90\t20\tlate\tlow\n"
)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """A video of 64 and then 88 bpm, its sensor, its events and a manifest."""
    folder = tmp_path_factory.mktemp("session")
    frames = list(render_frames(np.random.default_rng(0), TIMES, PULSE, (160, 128)))
    encode(folder / "a.mp4", frames, "libx264", crf="12", g="45", preset="veryfast")
    np.savetxt(folder / "a.csv", np.c_[TIMES, PULSE], delimiter=",", header="time_s,ppg", comments="")
    (folder / "events.tsv").write_text(EVENTS)
    (folder / "study.csv").write_text("video,subject,events,reference\na.mp4,ann,events.tsv,a.csv\n")
    return folder


def test_video_and_sensor_give_each_phase_its_row_and_join_on_their_keys(session, tmp_path, capsys):
    tables = {}
    for command in ("predict", "vitals"):
        files = {kind: tmp_path / f"{command}-{kind}.csv" for kind in ("table", "windows", "beats")}
        flags = [word for kind, path in files.items() for word in (f"--{kind}", path)]
        assert cli(command, session / "study.csv", *flags, "--report", tmp_path / "r.html") == 0
        assert "2 measured, 2 withheld, 0 failed" in capsys.readouterr().err
        tables[command] = table, windows, beats = [pandas.read_csv(path) for path in files.values()]
        assert table.heart_rate_bpm[:2].tolist() == pytest.approx([64, 88], abs=1)
        assert set(table.video) == {"a.mp4"}
        assert "too short" in table.reason[2]
        assert "outside" in table.reason[3]
        assert table.version[0] == vlphys.__version__
        assert beats.groupby("trial_type").interval_ms.median()["task"] == pytest.approx(60_000 / 88, abs=15)
        assert windows.time_s[:2].tolist() == [10, 32]
        assert "By trial_type" in (tmp_path / "r.html").read_text()
    joined = (
        tables["predict"][1].merge(tables["vitals"][1], on=["subject", "trial_type", "time_s"]).dropna(subset="time_s")
    )
    assert len(joined) == 2
    assert (joined.heart_rate_bpm_x - joined.heart_rate_bpm_y).abs().max() < 1


def test_a_rate_each_second_joins_with_a_sensor_that_starts_and_stops_apart(session, tmp_path):
    late_s = TIMES[2:-3] + 0.02
    sensor = np.c_[late_s, np.interp(late_s, TIMES, PULSE)]
    np.savetxt(tmp_path / "a.csv", sensor, delimiter=",", header="time_s,ppg", comments="")
    tables = []
    for command, source in (("predict", session / "a.mp4"), ("vitals", tmp_path / "a.csv")):
        flags = ["--window", 4, "--hop", 1, "--windows", tmp_path / f"{command}.csv"]
        assert cli(command, source, *flags, "--beats", tmp_path / f"{command}-beats.csv") == 0
        tables.append(pandas.read_csv(tmp_path / f"{command}.csv").set_index("time_s").heart_rate_bpm)
        beats = pandas.read_csv(tmp_path / f"{command}-beats.csv").dropna(subset="interval_ms")
        assert beats.heart_rate_bpm.tolist() == pytest.approx((60_000 / beats.interval_ms).tolist(), abs=0.1)
    for rates_bpm in tables:
        assert rates_bpm.index.tolist() == list(range(2, 42))
        assert rates_bpm[[19, 25]].tolist() == pytest.approx([64, 88], abs=2)


@pytest.mark.parametrize("flags", [("--window", 0.5), ("--hop", 0), ("--window", "nan"), ("--hop", -1)], ids=str)
@pytest.mark.parametrize(("command", "name"), [("predict", "a.mp4"), ("vitals", "a.csv")])
def test_a_window_or_a_hop_under_a_second_is_refused(session, capsys, command, name, flags):
    assert cli(command, session / name, *flags) == 1
    assert error_line(capsys).count(f"{flags[0]} {flags[1]}: give seconds") == 1


def test_a_span_is_decoded_from_its_key_frame_and_keeps_the_videos_clock(session):
    whole, late = (list(VideoFile(session / "a.mp4", start_s=start_s)) for start_s in (0, 31))
    assert 28 <= late[0][0] <= 31
    assert [t for t, _ in late] == pytest.approx([t for t, _ in whole[-len(late) :]])
    assert np.array_equal(late[5][1].planes[0], whole[5 - len(late)][1].planes[0])
    found = vlphys.pipeline()(session / "a.mp4", start=31, end=41)
    assert found.heart_rate_bpm == pytest.approx(88, abs=1)
    assert found.start_s == found.waveform.time_s[0] == 31
    assert len(neurokit2.ppg_findpeaks(found.waveform.without_gaps(), found.waveform.sampling_rate)["PPG_Peaks"]) >= 13
    with pytest.raises(vlphys.VlphysError, match="ends before 50 s"):
        vlphys.pipeline()(session / "a.mp4", start=50)


def test_a_manifests_spans_are_measured_on_any_executor(session):
    (session / "spans.csv").write_text("video,start,end\na.mp4,0,12\na.mp4,30,\na.mp4,9,3\n")
    with ThreadPoolExecutor(2) as pool:
        table = vlphys.pipeline().study(session / "spans.csv", executor=pool).table
    assert table.heart_rate_bpm[:2].tolist() == pytest.approx([64, 88], abs=1)
    assert "is empty" in table.reason[2]
    pandas.testing.assert_frame_equal(table, vlphys.pipeline().study(session / "spans.csv", workers=1).table)


@given(
    st.lists(st.tuples(st.integers(0, 99_999), st.integers(1, 9999)), min_size=1, max_size=5), st.sampled_from("\t;,")
)
def test_events_are_read_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "events.tsv"
    with path.open("w", newline="") as file:
        cells = [[f"{onset / 100:.2f}", f"{duration / 100:.2f}", "a, b"] for onset, duration in rows]
        csv.writer(file, delimiter=delimiter).writerows([["Onset (s)", "duration", "trial_type"], *cells])
    found = [(event.onset_s, event.duration_s, event.columns["trial_type"]) for event in read_events(path)]
    assert found == [(onset / 100, duration / 100, "a, b") for onset, duration in rows]


@pytest.mark.parametrize("text", ["onset (ms),duration\n1,2\n", "onset,duration\n[ms],[ms]\n1,2\n", "onset\n1\n"])
def test_events_that_are_not_in_seconds_are_refused(text, tmp_path):
    (tmp_path / "events.csv").write_text(text)
    with pytest.raises(vlphys.VlphysError, match="in seconds"):
        read_events(tmp_path / "events.csv")


@pytest.mark.parametrize("model", ["bundled", "pos"])
@pytest.mark.parametrize("colour", [(200, 35, 20), (300, 60, 20), (252, -20, -20)], ids=str)
def test_a_fingertip_is_measured_only_when_it_is_asked_for(colour, model):
    """The red of one is clipped, and the green of another. Each begins in the dark."""
    noise = np.random.default_rng(0).normal(0, 2, (300, 32, 32, 3))
    frames = (colour * (1 - 0.01 * PULSE[:300, None, None, None]) + noise).clip(0, 255).astype(np.uint8)
    frames[:2] = 0
    found = vlphys.pipeline(model)(frames, fps=15, colour_order="rgb", roi="frame")
    assert (found.heart_rate_bpm, found.model) == (pytest.approx(64, abs=1), "fingertip")
    assert np.isfinite(found.waveform.ppg).all()
    with pytest.raises(vlphys.VlphysError, match=r"no face found.*--roi"):
        vlphys.pipeline()(frames, fps=15, colour_order="rgb")


def test_a_patch_of_skin_is_measured_and_one_outside_the_picture_is_refused(session, capsys):
    assert vlphys.pipeline()(session / "a.mp4", end=20, roi=(48, 24, 64, 80)).heart_rate_bpm == pytest.approx(64, abs=1)
    assert cli("predict", session / "a.mp4", "--roi", "150,0,20,20") == 1
    assert "outside" in error_line(capsys)


def test_a_small_patch_is_not_measured_against_the_skin_beside_it():
    grain = np.random.default_rng(0).normal(0, 2, (300, 64, 64, 3))
    skin = (200, 150, 120) * (1 - 0.005 * np.outer(PULSE[:300], (0.35, 1, 0.65)))[:, None, None] + grain
    found = vlphys.pipeline()(skin.astype(np.uint8), fps=15, colour_order="rgb", roi=(20, 24, 24, 16))
    assert found.heart_rate_bpm == pytest.approx(64, abs=1)


def test_a_plot_shows_a_face_only_on_request_and_a_result_prints_briefly(video):
    found = vlphys.pipeline()(video)
    assert [any(axes.images for axes in found.plot(shown).axes) for shown in (False, True)] == [False, True]
    assert "bpm" in repr(found)
    assert len(repr(found)) < 120
    assert found._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["a.csv", "events.csv", "stamps.csv"])
def test_no_table_overwrites_a_sensors_file_the_events_or_the_stamps(name, video, tmp_path, capsys):
    files = {"a.csv": "time_s,ppg\n0,1\n", "events.csv": "onset,duration\n0,9\n", "stamps.csv": "0\n0.033\n0.067\n"}
    for file, text in (files | {"study.csv": f"video,events,reference\n{video},events.csv,a.csv\n"}).items():
        (tmp_path / file).write_text(text)
    assert cli("predict", tmp_path / "study.csv", "--stamps", tmp_path / "stamps.csv", "--table", tmp_path / name) == 1
    assert "one of the inputs" in error_line(capsys)
    assert (tmp_path / name).read_text() == files[name]


def test_a_folder_with_the_name_of_a_built_in_model_does_not_mislead_the_workers(video, tmp_path, monkeypatch):
    (tmp_path / "pos").mkdir()
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        assert vlphys.pipeline("pos").study(video, executor=pool).table.heart_rate_bpm[0] == pytest.approx(81, abs=1)


def test_a_cluster_gives_the_same_table_and_a_dead_address_one_line(video, tmp_path, capsys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    with monkeypatch.context() as patched:
        patched.setattr(parallel, "CONNECT_S", 0.5)
        assert cli("predict", video, "--cluster", address) == 1
        assert "no Dask scheduler" in error_line(capsys)
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", str(port)], ["worker", address, "--no-nanny", "--nthreads", "1"]]
    servers = [subprocess.Popen([*dask, *words, *local], stderr=subprocess.DEVNULL, cwd=tmp_path) for words in commands]
    try:
        time.sleep(1)
        for name, flags in (("far", ["--cluster", address]), ("near", ["--workers", 1])):
            assert cli("predict", video, tmp_path / "gone.mp4", "--table", tmp_path / f"{name}.csv", *flags) == 1
    finally:
        for server in servers:
            server.kill()
            server.wait()
    assert (tmp_path / "far.csv").read_text() == (tmp_path / "near.csv").read_text()
    assert pandas.read_csv(tmp_path / "far.csv").heart_rate_bpm[0] == pytest.approx(81, abs=1)


def test_the_notebook_goes_from_a_folder_to_a_plot_of_rest_against_task(session, tmp_path):
    (tmp_path / "ann.mp4").symlink_to(session / "a.mp4")
    (tmp_path / "events.tsv").write_text(
        "video\tonset\tduration\ttrial_type\nann.mp4\t0\t22\trest\nann.mp4\t22\t22\ttask\n"
    )
    notebook = nbformat.read(ROOT / "examples/rest_against_task.ipynb", 4)
    NotebookClient(notebook).execute(env=os.environ | {"STUDY": str(tmp_path)})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("by +24 bpm" in output.get("text", "") for output in outputs)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "task less rest" in (tmp_path / "report.html").read_text()
