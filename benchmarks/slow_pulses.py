"""Slow, faint synthetic pulses in the noise of real video.

    python benchmarks/slow_pulses.py --data UBFC [--people NAME ...] [--model M]

The person's own pulse is taken out of each region by regression on the contact sensor at several lags, within
short spans. A simulated pulse of 42 to 75 bpm takes its place, with the real one's colour and spread over the face
and a share of its strength.
"""

import argparse
from dataclasses import replace

import numpy as np

import vlphys
from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.data.synthetic.traces import simulate_pulse
from vlphys.prediction.estimators import estimate_face
from vlphys.signal.filters import band_pass
from vlphys.video.segments import Segment
from vlphys.video.views import context
from vlphys.vitals.waveform import Waveform, window_starts
from vlphys.vitals.windows import read_windows

STRENGTHS, PULSES_PER_VIDEO, LAGS_S, SPAN, CLOSE_BPM = (1.0, 0.7, 0.5), 4, np.linspace(-0.2, 0.2, 5), 600, 5


def own_pulse(logs: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Of (samples, traces) log colours, the part that the (samples, lags) sensor explains."""
    found, weight = np.zeros_like(logs), np.zeros((len(logs), 1))
    changes, taper = band_pass(logs, (0.7, 6.0)), np.hanning(SPAN + 2)[1:-1, None]
    for start in [*range(0, len(logs) - SPAN, SPAN // 4), len(logs) - SPAN]:
        span = slice(start, start + SPAN)
        found[span] += taper * (sensor[span] @ np.linalg.lstsq(sensor[span], changes[span], rcond=1e-2)[0])
        weight[span] += taper
    return found / weight


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--people", nargs="+", default=[])
    parser.add_argument("--model")
    arguments = parser.parse_args()
    estimator, rng = vlphys.pipeline(arguments.model).estimator, np.random.default_rng(0)
    recordings = [r for r in read_corpus(arguments.data).recordings if r.subject in (arguments.people or [r.subject])]
    cache, errors = FaceCache(estimator.crop), {strength: list[float]() for strength in STRENGTHS}
    assert estimator.crop.view == "context" and not cache.fill(recordings)
    for recording in recordings:
        face = cache.load(recording.video)
        segment, reference = max(face.segments, key=len), recording.read_reference(face.frame_times_s)
        sensor = np.column_stack(
            [np.interp(segment.time_s + lag, reference.time_s, reference.values) for lag in LAGS_S]
        )
        rows = context.rows_of(segment.crops).copy()
        logs = np.log(rows[:, context.SKIN, :3], dtype=np.float64).reshape(len(rows), -1)
        own = own_pulse(logs, band_pass(sensor, (0.7, 6.0)))
        mean_green = own[:, 1::3].mean(axis=1)
        pattern = mean_green @ own / len(own) / mean_green.std()
        for rate_bpm in rng.uniform(42, 75, PULSES_PER_VIDEO):
            pulse, starts_s = simulate_pulse(rng, segment.time_s, rate_bpm), window_starts(segment.time_s[-1])
            true = read_windows(Waveform(segment.time_s, pulse), starts_s).bpm
            for strength, found in errors.items():
                planted = logs - own - strength * np.outer(pulse, pattern)
                rows[:, context.SKIN, :3] = np.exp(planted).reshape(len(rows), -1, 3)
                changed = replace(face, segments=[Segment(segment.start, rows.reshape(segment.crops.shape))])
                found.extend(np.abs(read_windows(estimate_face(estimator, changed, ""), starts_s).bpm - true))
    for strength, found in errors.items():
        close = np.mean(np.array(found) <= CLOSE_BPM)
        print(f"At {strength:.0%} of the real pulse's strength, {close:.1%} of {len(found)} windows are within 5 bpm.")


if __name__ == "__main__":
    main()
