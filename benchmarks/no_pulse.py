"""How many videos of a photograph get a heart rate. They sway, shake, flicker or are compressed, and have no pulse.

    python benchmarks/no_pulse.py DIR_OF_JPEGS [--models M ...] [--first N]

The takes are numbered from --first. The confidence was fitted on takes under 20,000.
"""

import argparse
from collections import Counter
from pathlib import Path

import vlphys
from vlphys.data.cache import FaceCache
from vlphys.data.recording import Recording
from vlphys.data.synthetic.portraits import PortraitVideo


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("portraits", type=Path)
    parser.add_argument("--models", nargs="+", default=["bundled"])
    parser.add_argument("--first", type=int, default=20_000)
    parser.add_argument("--count", type=int, default=210)
    arguments = parser.parse_args()
    photographs = sorted(arguments.portraits.glob("*.jpg"))
    videos = [
        PortraitVideo(photographs[n % len(photographs)], number=arguments.first + n, has_pulse=False)
        for n in range(arguments.count)
    ]
    for model in arguments.models:
        measure, counts, measured = vlphys.pipeline(model), Counter[str](), 0
        cache = FaceCache(measure.estimator.crop)
        faceless = cache.fill([Recording(str(video), "", video) for video in videos])
        for video in [video for video in videos if str(video) not in faceless]:
            try:
                rate_bpm = measure.read(cache.load(video), str(video)).heart_rate_bpm
            except vlphys.VlphysError:  # the face was lost too often
                continue
            measured += 1
            counts[video.trouble or "calm"] += rate_bpm is not None
        print(f"{model}: {counts.total()} of {measured} get a rate", *(f"{n}: {c}" for n, c in counts.items() if c))


if __name__ == "__main__":
    main()
