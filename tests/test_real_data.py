"""Opt-in: VLPHYS_REAL_DATA names a folder with ubfc/ (UBFC-rPPG) and bidmc/ (NN_signals.csv, NN_monitor.csv)."""

import json
import runpy

import numpy as np
from helpers import ROOT, cli, python, train


def test_a_short_label_free_run_beats_pos_on_ubfc_and_lfa_moves_real_pulses(real_data, tmp_path, capsys):
    data = real_data / "ubfc"
    run = train(
        tmp_path / "run",
        "--data",
        data,
        "--backbone",
        "tiny",
        "--no_text",
        "--max_steps",
        200,
        "--disable_tqdm",
        "true",
    )
    capsys.readouterr()
    assert cli("evaluate", "--data", data, "--model", run, "pos", "--split", "all", "--json") == 0
    model, pos = map(json.loads, capsys.readouterr().out.splitlines())
    assert model["mae_bpm"] < min(5, pos["mae_bpm"] / 2)
    assert float(python(ROOT / "benchmarks/lfa_shift.py", "--data", data).stdout.split()[-4].rstrip("%")) >= 90


def test_the_bundled_model_reads_people_whom_it_has_never_seen(real_data, capsys):
    assert cli("evaluate", "--data", real_data / "ubfc", "--split", "all", "--json") == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["mae_bpm"] <= 1.1 and scores["coverage"] > 0.8 and scores["seen_in_training"] == []


def test_vitals_agree_with_the_bedside_monitor(real_data):
    benchmark = runpy.run_path(str(ROOT / "benchmarks/vitals_bidmc.py"))
    stretches = [s for path in (real_data / "bidmc").glob("*_signals.csv") for s in benchmark["stretches_of"](path)]
    heart, breathing = (
        np.abs(benchmark["errors_of"](stretches, name)) for name in ("heart_rate_bpm", "breathing_rate_per_min")
    )
    assert np.mean(heart <= 3) >= 0.9 and np.isfinite(breathing).mean() >= 2 / 3 and np.nanmean(breathing) <= 2.5
