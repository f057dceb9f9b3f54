"""Fit `vlphys/bundled/confidence.json`: the chance that a rate is right, its interval, and the cause of a poor one.

    python recipes/fit_confidence.py --data UBFC --portraits DIR_OF_JPEGS

It reads the training subjects of the dataset, never its test subjects. The first run takes about 25 minutes of one
core, half of it for tracking, which is cached.
"""

import argparse
from pathlib import Path

from vlphys.evaluation.confidence_cases import video_cases
from vlphys.evaluation.confidence_fit import fit_confidence, signal_examples, video_examples
from vlphys.vitals.confidence import CONFIDENCE_FILE

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--portraits", type=Path, required=True)
    parser.add_argument("--output", type=Path, default=CONFIDENCE_FILE)
    arguments = parser.parse_args()
    videos = video_examples(video_cases(arguments.data, arguments.portraits))
    print(fit_confidence(videos, signal_examples(), arguments.output))
