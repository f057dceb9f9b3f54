"""The data of a run: found or generated, split by subject, cached and checked."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path

from filelock import FileLock

from ..data.cache import FaceCache
from ..data.checking import Checked, check_recordings, refuse_or_skip
from ..data.clip_dataset import ClipSource
from ..data.recording import Corpus, Recording
from ..data.splits import PARTS, Split, choose_subjects, with_validation
from ..data.synthetic.videos import generate_dataset
from ..estimators.processor import ClipProcessor
from ..utils.errors import VlphysError
from ..video.io.sources import natural_order
from .plan import RunPlan
from .protocol import read_and_split
from .run_folder import GENERATED_DATA

logger = logging.getLogger(__name__)

MAX_SUBJECTS_SHOWN = 50


@dataclass
class RunData:
    """The data of one run.

    Attributes:
        labelled: The subjects whose labels training may read, except in the recordings that are named in `unlabelled`.
        named_sources: The datasets, for the checkpoint's record.
    """

    corpus: Corpus
    split: Split
    labelled: list[str]
    cache: FaceCache
    named_sources: list[dict[str, str]] = field(default_factory=list)
    checked: Checked = field(default_factory=Checked)
    unlabelled: frozenset[str] = frozenset()

    def recordings(self, subjects: Collection[str]) -> list[Recording]:
        chosen = set(subjects)
        return [r for r in self.corpus.recordings if r.subject in chosen and r.name not in self.checked.skipped]

    def labelled_recordings(self) -> list[Recording]:
        return [recording for recording in self.recordings(self.labelled) if recording.name not in self.unlabelled]

    def sources(
        self, subjects: list[str], labelled: Collection[str] = (), needs_phase: bool = False
    ) -> list[ClipSource]:
        """Their recordings. This is the one place where training reads labels, and only those of `labelled`."""
        sources = []
        for recording in self.recordings(subjects):
            load, reference = partial(self.cache.load, recording.video), None
            if recording.subject in labelled and recording.name not in self.unlabelled:
                reference = recording.read_reference(load().frame_times_s)
                if needs_phase and reference.kind == "rate":
                    raise VlphysError(
                        f"{recording.name}: its label is a rate alone, and this training needs a waveform; "
                        "contrast_phys, slf_rpm and `gideon_stent --confidence` can learn from rates"
                    )
            sources.append(ClipSource(load, self.checked.samples[recording.name], reference and reference.as_pulse()))
        return sources


def find_data(plan: RunPlan, processor: ClipProcessor, folder: Path) -> RunData:
    """List and split the recordings, without decoding any."""
    options, cache = plan.run, FaceCache(processor.crop, plan.run.cache_dir)
    validates = any(stage.training.eval_strategy != "no" for stage in plan.stages or [plan])
    if options.data is None and (options.simulated or options.rendered):
        if validates:
            raise VlphysError("--simulated alone has no subjects to validate on; add --data")
        return RunData(Corpus("", [], "None."), Split([], [], rule="simulation alone"), [], cache)
    if options.data is None:
        logger.info("No --data given: using a small generated dataset, %s", folder / GENERATED_DATA)
        cache.root.mkdir(parents=True, exist_ok=True)
        with FileLock(cache.root / "generate.lock"):
            generate_dataset(folder / GENERATED_DATA)
    corpus, split, named_sources = read_and_split(
        options, options.data or [str(folder / GENERATED_DATA)], adapts=bool(plan.settings.init_from)
    )
    if validates:
        split = with_validation(split, options.split_seed)
    for part in PARTS:
        if subjects := getattr(split, part):
            more = f" and {len(subjects) - MAX_SUBJECTS_SHOWN} more" if len(subjects) > MAX_SUBJECTS_SHOWN else ""
            logger.info("%s: %s%s", part.capitalize(), ", ".join(subjects[:MAX_SUBJECTS_SHOWN]), more)
    logger.info("The split is by subject: %s", split.rule)

    share = plan.settings.labelled_fraction if plan.settings.trains_with_labels else 0
    trained = [recording for recording in corpus.recordings if recording.subject in split.train]
    unit_of = attrgetter("subject" if options.label_by == "subject" else "name")
    chosen = set(choose_subjects(set(map(unit_of, trained)), share, f"labels {options.split_seed}"))
    labelled = sorted({r.subject for r in trained if unit_of(r) in chosen}, key=natural_order)
    labelled += split.validation if validates and plan.settings.validates_with_labels else []
    unlabelled = frozenset(recording.name for recording in trained if unit_of(recording) not in chosen)
    data = RunData(corpus, split, labelled, cache, named_sources, unlabelled=unlabelled)
    bare = {r.name: f"{r.name}: has no label" for r in data.labelled_recordings() if r.label is None}
    if bare and (not options.skip_damaged or len(bare) == len(data.labelled_recordings())):
        raise VlphysError(f"{plan.method.name} needs labels with these flags, and there are none for {', '.join(bare)}")
    refuse_or_skip(bare, options.skip_damaged)
    data.checked.skipped = bare
    return data


def extract_faces(data: RunData, plan: RunPlan, min_frames: int) -> None:
    """Fill the cache for everyone in the split, and check the labels that training will read."""
    split, options, skipped = data.split, plan.run, data.checked.skipped
    needed = data.recordings(split.train + split.validation + split.test)
    data.checked = check_recordings(data.cache, needed, min_frames, options.workers, options.skip_damaged)
    data.checked.skipped |= skipped
    unreadable = {}
    for recording in data.labelled_recordings():
        try:
            recording.read_reference(data.cache.load(recording.video).frame_times_s)
        except VlphysError as error:
            unreadable[recording.name] = str(error)
    refuse_or_skip(unreadable, options.skip_damaged)
    data.checked.skipped |= unreadable
    for part in ("train", "validation"):
        if getattr(split, part) and not data.recordings(getattr(split, part)):
            raise VlphysError(f"no usable recording is left in the {part} part of the split")
