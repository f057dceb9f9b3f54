"""VIPL-HR and VIPL-HR-V2. The frame rate in their videos' headers is not to be trusted."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...tables.signals import read_sampled
from ...tables.table import read_column
from ...utils.errors import VlphysError, first_line
from ...utils.text_files import read_text
from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Source, Stamps
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

logger = logging.getLogger(__name__)

TAKE = r"(p[0-9]+)/(v[0-9](?:-[0-9]+)?)/(source[0-9])"
SCENES = (  # the dataset's ReadMe calls v4 dark and v5 bright, and a user measured the reverse
    "still",
    "motion",
    "talking",
    "changed light, v4",
    "changed light, v5",
    "far",
    "after exercise",
    "phone still",
    "phone moving",
)
WAVE_HZ, PHONE_FPS = 60.0, 30.0
# The test subjects of Wang et al. (SLF-RPM); the challenge's own test labels are withheld.
V2_TEST_SUBJECTS = """9 18 25 30 33 34 36 37 40 41 50 55 56 59 78 86 89 98 105 114 121 125 127 134 136 137 142 144 149
161 171 181 185 187 190 202 208 209 214 219 220 222 230 233 236 239 244 247 250 255 259 265 271 273 287 295 296 299 300
302 304 309 314 315 322 325 328 332 336 346 354 368 372 382 387 394 402 405 410 414 418 425 432 435 439 441 443 444 446
451 467 475 477 482 485 487 491 496 498 500"""


def read_vipl(listing: Listing) -> Corpus:
    """pN/vN/sourceN/{video.avi, time.txt, wave.csv}"""
    waves, rates, times = (listing.index(rf"{TAKE}/{name}") for name in (r"wave\.csv", r"gt_HR\.csv", r"time\.txt"))
    recordings, infrared = [], 0
    for path, match in listing.find(rf"{TAKE}/video{VIDEO}"):
        subject, scene, camera = key = key_of(match)
        if camera == "source4":
            infrared += 1
            continue
        stamps = Stamps(times.get(key, path.with_name("time.txt")), _read_stamps)
        video = Source(path, PHONE_FPS) if camera == "source2" and key not in times else Source(path, stamps=stamps)
        label = partial(_read_wave, waves[key], rates.get(key)) if key in waves else None
        label = label or (partial(read_sampled, rates[key], 1.0, "rate") if key in rates else None)
        groups = {"scene": SCENES[int(scene[1]) - 1], "camera": camera}
        recordings.append(Recording("/".join(key), subject, video, label, groups))
    folds = tuple(_read_fold(path) for path, _ in listing.find(r"fold[0-9]\.mat")) if recordings else ()
    notes = (
        (f"{infrared} near-infrared recordings (source4) are left out, as colour benchmarks do",) if infrared else ()
    )
    tested = folds[0] if folds else frozenset()
    return Corpus("VIPL-HR", recordings, test_subjects=tested, folds=folds, collection="vipl", notes=notes)


def _read_stamps(path: Path) -> np.ndarray:
    return read_column(path) / 1000


def _read_wave(path: Path, rates: Path | None, frame_times_s: np.ndarray) -> Reference:
    reference = Reference.sampled(read_column(path), WAVE_HZ)
    if abs(reference.time_s[-1] / frame_times_s[-1] - 1) > 0.1:
        logger.warning("Warning: %s lasts %.1f s and its video %.1f s", path, reference.time_s[-1], frame_times_s[-1])
    with suppress(VlphysError):  # the rates are only checked, so their faults stop nothing
        return replace(reference, device_rate=read_sampled(rates, 1.0, "rate", frame_times_s) if rates else None)
    return reference


def _read_fold(path: Path) -> frozenset[str]:
    from scipy.io import loadmat

    try:
        return frozenset(f"p{int(number)}" for number in loadmat(path)[path.stem].ravel())
    except Exception as error:  # scipy has several errors for a damaged file
        raise VlphysError(f"{path}: holds no list of subjects named {path.stem} ({first_line(error)})") from error


def read_vipl_v2(listing: Listing) -> Corpus:
    """N/{gt.csv, video1.mp4.avi}"""
    tables, recordings = listing.index(r"([0-9]+)/gt\.csv"), []
    for path, match in listing.find(r"([0-9]+)/([^/]+)\.mp4\.avi"):
        subject, stem = match.groups()
        bpm, fps = _read_v2_table(tables[subject,]).get(stem, (None, None)) if (subject,) in tables else (None, None)
        label = partial(Reference.one_rate, bpm) if bpm else None
        recordings.append(Recording(f"{subject}/{stem}", subject, Source(path, fps), label))
    return Corpus("VIPL-HR-V2", recordings, test_subjects=frozenset(V2_TEST_SUBJECTS.split()), collection="vipl-v2")


def _read_v2_table(path: Path) -> dict[str, tuple[float, float]]:
    """Each video's rate and frame rate, by stem."""
    try:
        stems, rates, frame_rates = (line.split(",")[1:] for line in read_text(path).splitlines() if line.strip())
        return {s.strip(): (float(r), float(f)) for s, r, f in zip(stems, rates, frame_rates, strict=True) if s.strip()}
    except ValueError as error:
        raise VlphysError(f"{path}: expected three rows: stems, heart rates and frame rates ({error})") from error
