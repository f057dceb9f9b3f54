import csv
import json
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import breathing_pulse, cli, error_line, sine, swinging_pulse

import vlphys
from vlphys.data.recording import Recording
from vlphys.evaluation.evaluate import Evaluation, provenance
from vlphys.evaluation.metrics import summarise
from vlphys.evaluation.report import write_report
from vlphys.evaluation.scoring import ScoredRecording, ScoringSettings, score_recording, signal_to_noise_db
from vlphys.video.extraction import Face
from vlphys.video.segments import split_segments
from vlphys.video.views.settings import CropSettings
from vlphys.vitals.reference import Reference
from vlphys.vitals.waveform import Waveform

TIME = np.arange(1800) / 30


def scored(subject, bpm, true, answered=True, **groups):
    bpm, true = np.array(bpm, float), np.array(true, float)
    answered = np.broadcast_to(answered, bpm.shape)
    return ScoredRecording(subject, subject, groups, bpm, true, bpm, answered, 0 * bpm + 3, {}, (None, None))


def test_metrics_against_worked_values():
    found = summarise(
        [scored("a", [61, 67], [60, 70], light="dim"), scored("b", [82, 120], [80, 90], [True, False], light="day")]
    )
    errors = np.array([1, -3, 2, 30])
    assert [found[name] for name in ("mae_bpm", "rmse_bpm", "std_bpm", "snr_db", "coverage")] == pytest.approx(
        [9, (914 / 4) ** 0.5, errors.std(), 3, 0.75]
    )
    assert found["mape_percent"] == pytest.approx(25 * (1 / 60 + 3 / 70 + 2 / 80 + 30 / 90))
    assert found["pearson_r"] == pytest.approx(np.corrcoef([61, 67, 82, 120], [60, 70, 80, 90])[0, 1])
    assert found["answered"]["mae_bpm"] == 2
    assert found["groups"]["light"]["day"]["mae_bpm"] == 16


def test_intervals_resample_people_and_not_windows():
    people = [scored("a", [61] * 500, [60] * 500), scored("b", [89] * 500, [80] * 500)]
    assert summarise(people)["intervals_95"]["mae_bpm"] == [1, 9]


def test_with_one_video_what_is_undefined_is_null():
    found = summarise([scored("a", [61], [60])])
    assert (found["mae_bpm"], found["pearson_r"], found["std_bpm"], found["intervals_95"]["mae_bpm"]) == (
        1,
        None,
        None,
        None,
    )


def test_snr_counts_the_true_rate_and_its_harmonic_as_signal():
    piece = sine(1.2, 900) + sine(2.4, 900) + 0.5 * sine(1.8, 900)
    assert signal_to_noise_db(piece, 72, (0.66, 4)) == pytest.approx(10 * np.log10(8), abs=0.1)


@dataclass
class Given:
    """An estimator that answers with a set waveform."""

    waveform: Waveform
    min_frames: int = 1
    crop = CropSettings(1)

    def __call__(self, segments):
        return self.waveform


def score(ppg, reference, seen=TIME >= 0, **settings):
    crops = 100 - 0.1 * ppg[seen, None, None, None] * [0.4, 1, 0.7]
    face = Face(split_segments(TIME[seen], crops), TIME)
    return score_recording(
        Recording("a", "a", None), face, reference, Given(Waveform(TIME[seen], ppg[seen])), ScoringSettings(**settings)
    )


def chirp(time_s):
    return np.sin(2 * np.pi * (time_s + time_s**2 / 200))  # 60 bpm, and 0.6 more each second


@pytest.mark.parametrize(("per", "points"), [("window", 6), ("video", 1), ("frame", 1440)])
def test_a_label_with_another_rate_start_and_length_is_aligned_by_time(per, points):
    time_s = 12 + np.arange(9000) / 100
    found = score(chirp(TIME), Reference(time_s, chirp(time_s)), per=per)
    assert len(found.bpm) == points
    assert found.mae_bpm < 0.2
    assert found.time_s[0] >= 12
    rates = score(chirp(TIME), Reference(time_s[::100], 60 + 0.6 * time_s[::100], "rate"), per=per)
    inside = (rates.time_s >= 22) & (rates.time_s <= 47)  # frames beyond the outer windows' middles hold their rate
    assert np.abs(rates.bpm - rates.true_bpm)[inside].max() < 0.3


@pytest.mark.parametrize(("reading", "off_bpm"), [("beats", 0), ("peak", 6)])
def test_the_tallest_line_of_a_swinging_pulse_is_not_its_mean_rate(reading, off_bpm):
    ppg = swinging_pulse(TIME, 70 + 10 * np.sin(0.2 * np.pi * TIME))[0]
    found = score(ppg, Reference(TIME, ppg), reading=reading)
    assert np.abs(found.true_bpm - 70) == pytest.approx(off_bpm, abs=0.6)
    assert found.bpm == pytest.approx(found.true_bpm, abs=0.1)


def test_withheld_and_faceless_windows_still_count():
    ppg = np.where(TIME < 20, sine(1.2, 1800), np.random.default_rng(0).standard_normal(1800))
    truth = np.where(TIME < 30, sine(1.2, 1800), sine(1.5, 1800))  # the rate rises where the video cannot show it
    found = score(ppg, Reference(TIME, truth), seen=TIME < 40, hop_s=19.9)
    assert found.answered.tolist() == [True, False, False]
    assert np.isfinite(found.bpm).all()
    summary = summarise([found])
    assert summary["answered"]["mae_bpm"] < 0.1 < 1 < summary["mae_bpm"]
    assert summary["coverage"] == pytest.approx(1 / 3)


def test_the_table_for_variability_and_breathing():
    truth, estimate = (breathing_pulse(60, breaths_per_min=rate)[1] for rate in (15, 18))
    table = summarise([score(estimate, Reference(TIME, truth), with_vitals=True)])["vitals"]
    assert table.keys() == {"breathing_rate_per_min", "lf_nu", "hf_nu", "lf_hf_ratio", "sdnn_ms", "rmssd_ms"}
    assert table["breathing_rate_per_min"]["rmse"] == pytest.approx(3, abs=0.2)


def test_the_report_gives_breathing_and_variability_with_their_count_and_caveat(tmp_path):
    pulses = [breathing_pulse(60, breaths_per_min=rate)[1] for rate in (12, 15, 18)]
    scored = [replace(score(p, Reference(TIME, p), with_vitals=True), name=str(n)) for n, p in enumerate(pulses)]
    summary = summarise(scored) | provenance(ScoringSettings(), 0) | {"split": {"people": [], "rule": ""}}
    summary |= dict.fromkeys(["model", "data", "seen_in_training"], "") | {"skipped": {}, "warnings": {}}
    write_report([Evaluation(scored, summary)], tmp_path / "r.html")
    section = (tmp_path / "r.html").read_text().partition("<h2>Breathing")[2].partition("</table>")[0]
    assert "derived from its pulse" in section
    assert "1.00 <small>n=3</small>" in section


def evaluate(capsys, *flags):
    capsys.readouterr()
    assert cli("evaluate", "--workers", 1, "--json", *flags) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_evaluate_repeats_a_runs_own_scores_and_stores_how(run, dataset, capsys):
    model, pos = evaluate(capsys, "--data", dataset, "--model", run, "pos", "--seed", 5)
    saved = json.loads((run / "metrics.json").read_text())
    assert model["mae_bpm"] == pytest.approx(saved["mae_bpm"])
    assert pos["windows"] == saved["pos"]["windows"]
    assert model["split"]["people"] == list(saved["recordings"])
    assert model["seen_in_training"] == []
    assert (model["window_s"], model["hop_s"], model["seed"], model["versions"]["numpy"]) == (20, 5, 5, np.__version__)
    (everyone,) = evaluate(capsys, "--data", dataset, "--model", run, "--split", "all", "--window", 8, "--hop", 1)
    assert everyone["people"] == 4
    assert everyone["windows"] >= 12
    assert len(everyone["seen_in_training"]) == 3


def test_scores_name_their_reading_also_those_of_earlier_releases(run, dataset, tmp_path, capsys):
    for flags, reading in (([], "beats"), (["--reading", "peak"], "peak")):
        (scores,) = evaluate(capsys, "--data", dataset, "--model", "pos", *flags)
        assert scores["reading"] == reading
    assert vlphys.Run(run).metrics["reading"] == "beats"
    assert "the count of its beats" in (run / "README.md").read_text()
    (tmp_path / "metrics.json").write_text('{"mae_bpm": 1.5}')
    assert vlphys.Run(tmp_path).metrics == {"mae_bpm": 1.5, "reading": "vlphys"}


def test_what_cannot_be_scored_is_named_and_names_stay_text(dataset, tmp_path, capsys):
    rows = [
        ["video", "subject", "heart_rate_bpm", "light"],
        ["gone.mp4", "cy", 70, ""],
        [dataset / "subject3/vid.mp4", "di", "", ""],
    ]
    rows += [
        [dataset / f"subject{n}/vid.mp4", name, 70, "<i>dim"]
        for n, name in ((1, "<script>alert(1)</script>"), (2, "=1+1"))
    ]
    with (tmp_path / "study.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    flags = ["--data", tmp_path / "study.csv", "--model", "pos", "green", "--split", "all"]
    assert cli("evaluate", *flags, "--skip_damaged", "--windows", tmp_path / "study.csv") == 1
    assert "is the dataset's manifest" in error_line(capsys)
    assert cli("evaluate", *flags) == 1
    assert "has no label" in error_line(capsys)
    first, _ = evaluate(
        capsys, *flags, "--skip_damaged", "--report", tmp_path / "r.html", "--windows", tmp_path / "w.csv"
    )
    assert first["people"] == 2
    assert len(first["skipped"]) == 2
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "<i>" not in page
    assert "&lt;script&gt;" in page
    assert "gone.mp4" in page
    assert [address[:15] for address in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;"] * 6
    assert ",'=1+1," in (tmp_path / "w-2.csv").read_text()


def test_the_windows_of_several_models_share_one_table_and_their_own_files_are_announced(dataset, tmp_path, capsys):
    assert cli("evaluate", "--data", dataset, "--model", "pos", "green", "--windows", tmp_path / "w.csv") == 0
    assert "w-2.csv, with the rows of green" in capsys.readouterr().err
    with (tmp_path / "w.csv").open() as file:
        assert [row["model"] for row in csv.DictReader(file)] == ["pos", "green"]
