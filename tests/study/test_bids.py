"""BIDS tables and folders, signals as arrays, and the report of a study."""

import base64
import csv
import gzip
import json
import re
import sys

import numpy as np
import pytest
from helpers import cli, error_line, printed_json, swinging_pulse
from miniature_parts import made
from scipy import stats
from scipy.io import savemat

from vlphys.data.synthetic.videos import render_frames, write_video
from vlphys.evaluation.label_checks import align, label_warnings
from vlphys.study import statistics
from vlphys.study.jobs import find_jobs
from vlphys.study.statistics import StudyRow, factors_of
from vlphys.tables.bids import read_events
from vlphys.vitals.reference import Reference
from vlphys.vitals.waveform import Waveform

EVENTS = "onset\tduration\ttrial_type\n0\t12\ttask\n12\t12\trest\n"


def pulse(time_s, task_bpm, rest_bpm):
    return swinging_pulse(time_s, np.where(time_s < 12, task_bpm, rest_bpm))[0]


def write_study(root, subjects, effect_bpm, seed=0, with_video=False):
    """The sensor starts 3 s before the video."""
    rng, rows = np.random.default_rng(seed), ["participant_id\tgroup\tage\thand"]
    made(root / "dataset_description.json").write_text("{}")
    (root / "task-sums_events.tsv").write_text(EVENTS)
    sidecar = {"SamplingFrequency": 50, "StartTime": -3, "Columns": ["respiratory", "cardiac", "trigger"]}
    (root / "task-sums_physio.json").write_text(json.dumps(sidecar))
    for number in range(1, subjects + 1):
        rest_bpm, name = rng.normal(70, 6), f"sub-{number:02}"
        ppg = pulse(np.arange(27 * 50) / 50, rest_bpm + effect_bpm + rng.normal(0, 2), rest_bpm)
        ppg = np.r_[ppg[:150][::-1], ppg]
        stem = made(root / name / "beh" / f"{name}_task-sums")
        lines = "".join(f"{np.sin(n / 40):.3f}\t{value:.3f}\t0\n" for n, value in enumerate(ppg))
        stem.with_name(stem.name + "_physio.tsv.gz").write_bytes(gzip.compress(lines.encode()))
        if with_video:
            time_s = np.arange(24 * 15) / 15
            frames = render_frames(rng, time_s, np.interp(time_s + 3, np.arange(len(ppg)) / 50, ppg), (128, 128))
            write_video(stem.with_name(stem.name + "_video.mp4"), frames, 15)
        rows.append(
            f"{name}\t{['patient', 'control'][number % 2]}\t{rng.integers(20, 70)}\t{'n/a' if number == 1 else 'r'}"
        )
    (root / "participants.tsv").write_text("\n".join(rows))
    return root


def numbers_in(report, name):
    (data,) = re.findall(rf'download="{name}\.csv" href="data:text/csv;base64,([^"]+)', report.read_text())
    return {row["quantity"]: row for row in csv.DictReader(base64.b64decode(data).decode().splitlines())}


def test_a_bids_folder_of_signals_gives_a_report_whose_interval_holds_the_effect(tmp_path):
    study, report = write_study(tmp_path / "study", 12, effect_bpm=8), tmp_path / "report.html"
    assert cli("vitals", study, "--report", report, "--table", tmp_path / "table.csv") == 0
    first = next(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [first[name] for name in ("subject", "task", "group", "trial_type")] == ["sub-01", "sums", "control", "task"]
    change = numbers_in(report, "by_trial_type_within_subjects_heart_rate_bpm")["task less rest"]
    assert 5 < float(change["low_95"]) < 8 < float(change["high_95"]) < 11
    groups = numbers_in(report, "by_group_between_subjects_heart_rate_bpm")
    assert groups["patient against control: task less rest"]["subjects"] == "12"
    assert re.findall("<h2>(By .*?)</h2>", report.read_text())[2:] == ["By age, between subjects"]


def test_a_bids_folder_of_videos_is_compared_with_its_physio_files(tmp_path, capsys):
    study, report = write_study(tmp_path / "study", 2, effect_bpm=10, with_video=True), tmp_path / "report.html"
    assert cli("predict", study, "--report", report, "--baseline", "sleep") == 1
    assert "the phases are task, rest" in error_line(capsys)
    assert cli("predict", study, "--report", report, "--baseline", "task", "--workers", 1) == 0
    change = numbers_in(report, "by_trial_type_within_subjects_heart_rate_bpm")["rest less task"]
    assert float(change["estimate"]) == pytest.approx(-10, abs=3)
    assert float(numbers_in(report, "bland_altman_plot")["Mean absolute error"]["estimate"]) < 1


def test_without_an_effect_one_study_in_twenty_finds_one():
    rng, found = np.random.default_rng(0), 0
    for _ in range(400):
        rates = rng.normal(70, 8, (12, 1)) + rng.normal(0, 2, (12, 1)) * [1, -1, 1, -1] + rng.normal(0, 1, (12, 4))
        phases = [
            StudyRow(str(subject), {"trial_type": level}, {"heart_rate_bpm": rate}, np.empty((2, 0)))
            for subject, own in enumerate(rates)
            for level, rate in zip(["rest", "task"] * 2, own, strict=True)
        ]
        (group,) = statistics.groups_of(phases, factors_of(phases, None)[0], None, "heart_rate_bpm")
        change = statistics.mean_of(group.changes[:, 0])
        found += not change.low <= 0 <= change.high
    assert 10 <= found <= 32


@pytest.mark.parametrize("seed", range(5))
def test_intervals_and_p_values_are_scipys(seed):
    first, second = np.random.default_rng(seed).normal(1, [[1], [3]], (2, 9))
    for found, test in [
        (statistics.mean_of(first), stats.ttest_1samp(first, 0)),
        (statistics.difference_of(first, second[:6]), stats.ttest_ind(first, second[:6], equal_var=False)),
        (statistics.correlation_of(first, second), stats.pearsonr(first, second)),
    ]:
        assert found[1:4] == pytest.approx((*test.confidence_interval(), test.pvalue))


def test_means_are_of_the_same_subjects_and_a_blank_is_no_level():
    cells = [
        ("a", "n/a", 99),
        ("a", "x", 60),
        ("a", "y", 62),
        ("b", "x", 70),
        ("b", "y", 72),
        ("c", "x", 120),
        ("c", "y", None),
    ]
    phases = [StudyRow(who, {"dose": level}, {"heart_rate_bpm": bpm}, np.empty((2, 0))) for who, level, bpm in cells]
    (factor,) = factors_of(phases, None)
    (group,) = statistics.groups_of(phases, factor, None, "heart_rate_bpm")
    assert (factor.kind, factor.levels) == ("within", ["x", "y"])
    assert group.counted.mean(axis=0).tolist() == [65, 67]
    assert group.withheld.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "onsets_s"),
    [
        ("onset\tduration\tkeys\n10.000\t20.000\t1,2\n50.000\t20.000\t2,3\n", [10, 50]),
        ('onset\tduration\tword\n1\t1\t"Hello\n2\t1\tthere\n3\t1\t"and\n4\t1\tso"\n', [1, 2, 3, 4]),
        ('onset,duration,note\n1,1,"two\nlines"\n2,1,one\n', [1, 2]),
        ("onset\tduration\n1,5\t2,25\n", [1.5]),
    ],
)
def test_events_are_read_as_bids_defines_them(text, onsets_s, tmp_path):
    (tmp_path / "events.tsv").write_text(text)
    assert [event.onset_s for event in read_events(tmp_path / "events.tsv")] == onsets_s


def test_a_lone_short_phase_an_instant_and_a_column_of_stimuli(tmp_path, capsys):
    time_s = np.arange(24 * 15) / 15
    write_video(tmp_path / "a.mp4", render_frames(np.random.default_rng(0), time_s, pulse(time_s, 80, 80)), 15)
    (tmp_path / "e.tsv").write_text("onset\tduration\tvideo\n9\t6\tcats.mp4\n16\t0\tdogs.mp4\n")
    assert cli("predict", tmp_path / "a.mp4", "--events", tmp_path / "e.tsv", "--json") == 0
    short, instant = printed_json(capsys)[0]["phases"]
    assert short["heart_rate_bpm"] == pytest.approx(80, abs=1)
    assert short["event"]["video"] == "cats.mp4"
    assert instant["reason"].startswith("too short")


def test_onsets_count_from_a_signals_first_sample(tmp_path, capsys):
    time_s = np.arange(24 * 50) / 50
    np.savetxt(
        tmp_path / "a.csv", np.c_[50 + time_s, pulse(time_s, 96, 60)], delimiter=",", header="time_s,ppg", comments=""
    )
    (tmp_path / "e.tsv").write_text(EVENTS)
    assert (
        cli("vitals", tmp_path / "a.csv", "--events", tmp_path / "e.tsv", "--json", "--output_dir", tmp_path / "o") == 0
    )
    (found,) = printed_json(capsys)
    assert [phase["heart_rate_bpm"] for phase in found["phases"]] == pytest.approx([96, 60], abs=1)
    assert "clock starts at 50 s" in found["warnings"][0]
    assert sorted(path.name for path in (tmp_path / "o").glob("a.*")) == ["a.csv", "a.json", "a.png"]


TIME_S = np.arange(1000) / 50
PPG = pulse(TIME_S, 72, 72)
SAVED = {
    "row.csv": (lambda path: path.write_text(",".join(map(str, PPG))), ["--rate", 50]),
    "decimal_commas.csv": (lambda path: path.write_text(";".join(map(str, PPG)).replace(".", ",")), ["--rate", 50]),
    "vector.npy": (lambda path: np.save(path, PPG), ["--rate", 50]),
    "columns.npy": (lambda path: np.save(path, np.c_[TIME_S, PPG]), []),
    "rows.npy": (lambda path: np.save(path, np.array([TIME_S, PPG])), []),
    "rate.mat": (lambda path: savemat(path, {"ppg": PPG, "Fs": 50, "note": "x"}), []),
    "structure.mat": (lambda path: savemat(path, {"data": {"time": TIME_S, "pleth": PPG[:, None]}}), []),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_signal_is_read_from_an_array_or_a_row(name, tmp_path, capsys):
    SAVED[name][0](tmp_path / name)
    assert cli("vitals", tmp_path / name, "--json", *SAVED[name][1]) == 0
    assert printed_json(capsys)[0]["heart_rate_bpm"] == pytest.approx(72, abs=0.5)


@pytest.mark.parametrize(
    ("name", "write", "problem"),
    [
        ("a.npy", lambda path: np.save(path, np.array([{}], object)), "cannot be read as arrays"),
        ("a_physio.tsv.gz", lambda path: path.write_bytes(gzip.compress(b"1\n2\n")), "needs a JSON file"),
        ("a.csv", lambda path: path.write_text("ppg\n" + "1" * 500_000), "characters, the limit"),
        ("b.csv", lambda path: path.write_text("ppg\n" + "1" * 1_000_001), "a million characters"),
    ],
)
def test_what_cannot_be_read_names_its_cause(name, write, problem, tmp_path, capsys):
    write(tmp_path / name)
    assert cli("vitals", tmp_path / name, "--rate", 50) == 1
    assert problem in error_line(capsys)


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "да"), ("gbk", "静息")])
def test_a_manifest_takes_its_encoding_and_its_decimal_commas(encoding, word, tmp_path):
    (tmp_path / "m.csv").write_bytes(f"video;state;dose\ngone.mp4;{word};0,5\n".encode(encoding))
    assert cli("predict", tmp_path / "m.csv", "--encoding", encoding, "--table", tmp_path / "t.csv") == 1
    (row,) = csv.DictReader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines())
    assert (row["state"], row["dose"]) == (word, "0.5")


def test_the_nearest_events_table_applies(tmp_path):
    study = write_study(tmp_path, 2, 0)
    (study / "sub-02/beh/sub-02_task-sums_events.tsv").write_text("onset\tduration\n5\t10\n")
    (study / "task-other_events.tsv").write_text("onset\tduration\n7\t10\n")
    jobs = find_jobs([study], expand=lambda *_: None)
    assert [[event.onset_s for event in job.events] for job in jobs] == [[0, 12], [5]]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_write_that_fails_keeps_the_earlier_table_and_names_it(tmp_path, capsys):
    import resource

    study, table = write_study(tmp_path / "study", 2, 0), tmp_path / "beats.csv"
    table.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        status = cli("vitals", study, "--beats", table)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert f"{table}: cannot be written" in error_line(capsys)
    assert table.read_text() == "earlier"
    assert not list(tmp_path.glob(".partial*"))


def test_an_interrupted_study_says_how_far_it_got(tmp_path, capsys, monkeypatch):
    def print_vitals(name, result):
        if "sub-03" in name:
            raise KeyboardInterrupt

    monkeypatch.setattr("vlphys.cli.vitals.print_vitals", print_vitals)
    assert cli("vitals", write_study(tmp_path / "study", 4, 0), "--report", tmp_path / "r.html") == 130
    assert "Stopped after 2 of 4" in capsys.readouterr().err
    assert "Stopped after 2 of 4" in (tmp_path / "r.html").read_text()


def test_a_sensor_that_started_early_and_a_device_that_contradicts_itself_are_named():
    time_s = np.arange(48 * 30) / 30
    ppg, rates_bpm, _ = swinging_pulse(time_s, 95 + 1.5 * np.sin(0.35 * time_s))
    video = Waveform.on_grid(time_s[:1200], ppg[240:])
    label = Reference(time_s[:1200], ppg[:1200], "ppg", Reference(time_s, rates_bpm + 12, "rate"))
    assert align(video, label).lag_s == pytest.approx(8, abs=0.05)
    lag, device = label_warnings(video, label)
    assert "lags the video by 8.00 s" in lag
    assert "+12 bpm" in device
    assert label_warnings(video, Reference(video.time_s, video.ppg)) == []
