import csv
from itertools import islice

import numpy as np
import pytest
from helpers import cli, error_line, printed_json, sine

import vlphys
from vlphys.cli.evaluate import CORRUPTION_NAMES
from vlphys.data.recording import Recording
from vlphys.evaluation import corruptions
from vlphys.evaluation.corruptions import CORRUPTIONS, corrupted
from vlphys.evaluation.scoring import window_correlation
from vlphys.video.io.sources import Source
from vlphys.vitals.waveform import Waveform


def frames_of(source, count=None):
    times, pictures = zip(*islice(source.frames([]), count), strict=True)
    return times, np.stack([picture.rgb() for picture in pictures])


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corruption_is_seeded_and_keeps_every_frame_at_its_time(name, video):
    recording, count = Recording("a", "a", Source(video)), None if name == "cover" else 20
    times, clean = frames_of(recording.video, count)
    (first_times, first), (_, again), (_, other) = (
        frames_of(corrupted(recording, name, s).video, count) for s in (0, 0, 1)
    )
    assert first_times == times
    assert first.shape == clean.shape
    assert name in CORRUPTION_NAMES
    assert np.array_equal(first, again)
    assert not np.array_equal(first, clean)
    assert np.array_equal(first, other) == (name == "compression")


def test_a_flicker_of_less_than_a_grey_level_survives_rounding(video):
    recording = Recording("a", "a", Source(video))
    clean, lit = (frames_of(source, 60)[1] for source in (recording.video, corrupted(recording, "flicker", 0).video))
    dark = clean[0, ..., 1] < 80  # where 0.4% is under a third of a level
    gains = lit[:, dark, 1].mean(1) / clean[:, dark, 1].mean(1)
    assert 0.004 < np.ptp(gains) < 0.012


def test_window_correlation_allows_a_lag_and_reads_the_waveform_before_rate_tracking():
    time_s, pulse, other = np.arange(900) / 30, sine(1.2, 900), sine(1.9, 900)
    estimate = Waveform(time_s, pulse, unfiltered=sine(1.2, 900, phase=-1.5) + other)
    found = window_correlation(estimate, Waveform(time_s, pulse), np.array([0, 5, 10]), 20, (0.3, 8))
    assert found == pytest.approx(0.5**0.5, abs=0.02)


def test_evaluate_scores_each_corruption(dataset, tmp_path, capsys):
    flags = ["--data", dataset, "--model", "green", "--corruptions", "light", "compression", "--workers", 1]
    assert cli("evaluate", *flags, "--json", "--report", tmp_path / "r.html", "--windows", tmp_path / "w.csv") == 0
    (scores,) = printed_json(capsys)
    rows = scores["corruptions"]
    assert list(rows) == ["recorded", "light", "compression"]
    assert rows["recorded"]["mae_bpm"] == scores["mae_bpm"]
    assert rows["light"]["window_r"] < rows["recorded"]["window_r"] - 0.2  # green alone cannot tell light from blood
    assert scores["corruptions_mean"]["window_r"] == pytest.approx(np.mean([row["window_r"] for row in rows.values()]))
    with (tmp_path / "w.csv").open() as file:
        assert [row["corruption"] for row in csv.DictReader(file)] == list(rows)
    assert f"{rows['light']['window_r']:.3f}" in (tmp_path / "r.html").read_text()
    assert cli("evaluate", *flags) == 0
    words = capsys.readouterr().out
    assert f"{rows['light']['window_r']:.3f}" in words
    assert f"confidence: off by {scores['corruptions_calibration']['expected_error']:.3f}" in words


def test_a_video_that_a_corruption_makes_unreadable_still_counts(dataset, monkeypatch):
    monkeypatch.setitem(
        corruptions.EFFECTS, "dim", lambda rng: lambda time_s, places: corruptions.Change(gain=np.zeros(3))
    )
    scores = vlphys.evaluate("green", dataset, corruptions="dim", seed=99, workers=1)
    row = scores["corruptions"]["dim"]
    assert (row["windows"], row["coverage"], row["window_r"]) == (scores["windows"], 0, 0)
    assert list(row["refused"]) == list(scores["recordings"])
    assert row["mae_bpm"] > 3


def test_an_unknown_corruption_is_refused_with_the_choices(dataset, capsys):
    assert cli("evaluate", "--data", dataset, "--corruptions", "rain") == 1
    assert "rain: give all, or some of light" in error_line(capsys)
