"""Flags and output that several commands share."""

import argparse
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..pipelines.pipeline import Pipeline
    from ..vitals.result import Vitals

CLASSICAL_NAMES = "pos, chrom, green, ica, pbv, lgi or omit"


def add_band(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="rates to search, in bpm (30 240)")
    parser.add_argument(
        "--min_confidence", type=float, metavar="P", help="withhold a rate with less chance of being within 5 bpm (0.7)"
    )


def add_windowing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--window", type=float, metavar="S", help="the length of a window of the rate over time (20)")
    parser.add_argument("--hop", type=float, metavar="S", help="the time from one window to the next, from 1 (5)")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", help=f"bundled (default), simulated, a run, a Hub id, an .onnx file, or {CLASSICAL_NAMES}"
    )
    parser.add_argument("--revision", help="the branch, tag or commit of a Hub id")
    parser.add_argument("--device", help="where a network runs (default: a GPU if there is one)")
    add_band(parser)


def load_pipeline(arguments: argparse.Namespace) -> "Pipeline":
    """From the flags of `add_model` and, where a command has them, of `add_windowing`."""
    from ..pipelines.pipeline import pipeline

    options = {name: getattr(arguments, name) for name in ("revision", "device", "min_confidence")}
    options |= {f"{name}_s": getattr(arguments, name, None) for name in ("window", "hop")}
    return pipeline(arguments.model, band_bpm=arguments.band, **options)


def add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--layout", help="the dataset's layout, if it is not to be recognised")
    parser.add_argument("--workers", type=int, help="processes that track faces (default: one for each core, up to 8)")
    parser.add_argument("--cache_dir", help="where crops are kept")


def add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cluster", metavar="ADDRESS", help="do the videos' work on this Dask scheduler's workers")


def print_error(error: Exception) -> None:
    print("vlphys: error: " + " ".join(str(error).splitlines()), file=sys.stderr)


def print_vitals(name: str, vitals: "Vitals") -> None:
    print("\n".join(vitals.describe(name)), flush=True)
    for warning in vitals.warnings:
        print(f"vlphys: warning: {name}: {warning}", file=sys.stderr)
