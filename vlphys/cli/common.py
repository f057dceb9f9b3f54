"""Flags and output that several commands share."""

import argparse
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..vitals.summary import Vitals

MOST_RATES_SHOWN = 12
VITAL_WORDS = {
    "breathing_rate_per_min": "breathing {:.1f} a minute",
    "sdnn_ms": "SDNN {:.0f} ms",
    "rmssd_ms": "RMSSD {:.0f} ms",
    "lf_hf_ratio": "LF/HF {:.2f}",
}


def add_band(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="rates to search, in bpm (42 180)")


def add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--layout", help="the dataset's layout, if it is not to be recognised")
    parser.add_argument("--workers", type=int, help="processes that track faces (default: one for each core, up to 8)")
    parser.add_argument("--cache_dir", help="where crops are kept")


def print_error(error: Exception) -> None:
    print("vlphys: error: " + " ".join(str(error).splitlines()), file=sys.stderr)


def print_vitals(name: str, vitals: "Vitals") -> None:
    facts = vitals.to_dict()
    print(
        f"{name}: {vitals.headline}"
        + (f", quality {vitals.quality:.2f}" if vitals.quality and not vitals.reason else "")
    )
    windows = list(zip(facts["window_times_s"], facts["window_rates_bpm"], strict=True))
    if vitals.heart_rate_bpm is not None:
        if len(windows) > 1:
            shown = windows[:: -(-len(windows) // MOST_RATES_SHOWN)]
            print("  over time: " + ", ".join(f"{rate or '-'} at {time_s:.0f} s" for time_s, rate in shown))
        if found := [words.format(facts[key]) for key, words in VITAL_WORDS.items() if facts[key] is not None]:
            print("  " + ", ".join(found))
        for reason in dict.fromkeys(vitals.withheld[key] for key in VITAL_WORDS if key in vitals.withheld):
            names = [words.split()[0] for key, words in VITAL_WORDS.items() if vitals.withheld.get(key) == reason]
            print(f"  no {', '.join(names)}: {reason}")
    sys.stdout.flush()
    for warning in vitals.warnings:
        print(f"vlphys: warning: {name}: {warning}", file=sys.stderr)
