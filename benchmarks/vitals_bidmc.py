"""Vitals from finger PPG against a bedside monitor and the ECG, on two-minute stretches that start a minute apart.

    python benchmarks/vitals_bidmc.py DIR      # NN_signals.csv (time_s, ppg, ecg) and NN_monitor.csv

The method was worked out on the first half of the patients; the second half is shown apart.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from vlphys.tables.signals import read_signal_table
from vlphys.vitals.beats import find_r_peaks
from vlphys.vitals.hrv import Intervals
from vlphys.vitals.measure import vitals_of_signal

STRETCH_S, HOP_S = 120, 60


def stretches_of(signals: Path) -> list[dict[str, Any]]:
    """For each stretch and vital: our value, or None, and the reference."""
    monitor = signals.with_name(signals.name.replace("signals", "monitor"))
    ppg, ecg = (read_signal_table(signals, column) for column in ("ppg", "ecg"))
    rates = [read_signal_table(monitor, column, rate_hz=1) for column in ("hr_bpm", "breaths_per_min")]
    found = []
    for start_s in np.arange(0, ppg.time_s[-1] + 1 - STRETCH_S, HOP_S):
        pulse, heart, bpm, breaths = (signal.between(start_s, start_s + STRETCH_S) for signal in (ppg, ecg, *rates))
        ours, true = (
            vitals_of_signal(pulse.time_s, pulse.values),
            Intervals.between(find_r_peaks(heart.time_s, heart.values)),
        )
        references = {
            "heart_rate_bpm": np.nanmean(bpm.values),
            "breathing_rate_per_min": np.nanmean(breaths.values),
            "sdnn_ms": true.sdnn_ms(),
            "rmssd_ms": true.rmssd_ms(),
        }
        found.append({name: (getattr(ours, name), value) for name, value in references.items()})
    return found


def errors_of(stretches: list[dict[str, Any]], name: str) -> np.ndarray:
    """Ours minus the reference; NaN where ours is withheld."""
    ours, true = np.array([stretch[name] for stretch in stretches], dtype=float).T
    return (ours - true)[np.isfinite(true)]


def main() -> None:
    patients = [stretches_of(path) for path in sorted(Path(sys.argv[1]).glob("*_signals.csv"))]
    print("| Patients | Vital | Answered | MAE | Median error | Bias | Within 3, of all |\n" + "|---" * 7 + "|")
    for title, chosen in (("all", patients), ("second half", patients[len(patients) // 2 :])):
        stretches = [stretch for patient in chosen for stretch in patient]
        for name in stretches[0]:
            errors = errors_of(stretches, name)
            known = errors[np.isfinite(errors)]
            figures = f"{np.abs(known).mean():.2f} | {np.median(np.abs(known)):.2f} | {known.mean():+.2f}"
            print(
                f"| {title} | {name} | {len(known)} of {len(errors)} | {figures} | {np.mean(np.abs(errors) <= 3):.0%} |"
            )


if __name__ == "__main__":
    main()
