"""Does LFA move the pulse? Judged on labelled video by estimators that it was not trained with.

    python benchmarks/lfa_shift.py --data DIR [--lfa RUN] [--judges pos RUN ...]

A clip counts if the judge reads its original rate within 5% of the contact sensor's and the target is in band.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.measuring import load_estimator
from vlphys.modeling.augmentation import PAPER_RATIOS
from vlphys.modeling.loading import load_model
from vlphys.prediction.estimators import Estimator
from vlphys.signal.filters import COMMON_BAND_HZ, band_pass
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.video.segments import Segment
from vlphys.vitals.waveform import Waveform
from vlphys.vl.lfa_training import BUNDLED_LFA

TOLERANCE = 0.05
HOP_FRAMES = 60


def rate_bpm(judge: Estimator, crops: np.ndarray) -> float:
    waveform = judge([Segment(0, crops)])
    assert isinstance(waveform, Waveform), "a judge must give a waveform"
    return peak_rate_bpm(waveform.ppg)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--lfa", default=BUNDLED_LFA)
    parser.add_argument("--judges", nargs="+", default=["pos"])
    parser.add_argument("--subjects", nargs="+", help="default: all")
    arguments = parser.parse_args()

    lfa, judges = load_model(arguments.lfa), {name: load_estimator(name, device="cpu") for name in arguments.judges}
    recordings = [r for r in read_corpus(arguments.data).recordings if r.subject in (arguments.subjects or [r.subject])]
    cache, frames = FaceCache(lfa.processor.crop), lfa.processor.clip_frames
    assert not (errors := cache.fill(recordings)), errors
    hits: dict[str, list[bool]] = {name: [] for name in judges}
    for recording in recordings:
        face = cache.load(recording.video)
        reference = recording.read_reference(face.frame_times_s).as_pulse()
        for segment in face.segments:
            ppg = band_pass(np.interp(segment.time_s, reference.time_s, reference.values), COMMON_BAND_HZ)
            for start in range(0, len(segment) - frames + 1, HOP_FRAMES):
                crops, true_bpm = segment.crops[start : start + frames], peak_rate_bpm(ppg[start : start + frames])
                with torch.no_grad():
                    moved = lfa(torch.from_numpy(lfa.processor(crops))[None], torch.tensor([PAPER_RATIOS])).clips[0]
                negatives = crops.mean(axis=(0, 1, 2)) * (1 + moved.numpy() / 100)
                for name, judge in judges.items():
                    original_bpm = rate_bpm(judge, crops)
                    if abs(original_bpm / true_bpm - 1) <= TOLERANCE:
                        hits[name] += [
                            abs(rate_bpm(judge, negative) / (ratio * original_bpm) - 1) <= TOLERANCE
                            for ratio, negative in zip(PAPER_RATIOS, negatives, strict=True)
                            if COMMON_BAND_HZ[0] <= ratio * original_bpm / 60 <= COMMON_BAND_HZ[1]
                        ]
    for name, found in hits.items():
        print(f"{name}: r times the original rate in {np.mean(found):.1%} of {len(found)} clips")


if __name__ == "__main__":
    main()
