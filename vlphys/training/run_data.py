"""The data of a run: found or generated, split by subject, cached and checked."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from filelock import FileLock

from .. import __version__
from ..data.cache import Checked, FaceCache, check_recordings, refuse_or_skip
from ..data.clip_dataset import ClipSource
from ..data.readers import read_corpus
from ..data.recording import Corpus, Recording, with_roi
from ..data.rows import corpus_of_rows
from ..data.splits import (
    PARTS,
    Split,
    choose_subjects,
    fold_split,
    for_the_usual_split,
    joined,
    joined_split,
    read_split_file,
    split_subjects,
    subjects_of,
    tell_apart,
    with_validation,
    without,
)
from ..data.synthetic.videos import generate_dataset
from ..modeling.base import Objective
from ..modeling.settings import require
from ..prediction.estimators import ClipProcessor
from ..utils.errors import VlphysError, counted
from ..video.io.sources import natural_order
from .arguments import PROTOCOLS, RunArguments
from .plan import RunPlan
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


def read_and_split(options: RunArguments, paths: list[str], adapts: bool) -> tuple[Corpus, Split, list[dict[str, str]]]:
    """The datasets at `paths` and those of `--eval_data` as one corpus, its split, and how its subjects are named."""
    tested_paths = options.eval_data or []
    originals = [read_corpus(path, options.layout) for path in paths] + [read_corpus(path) for path in tested_paths]
    names = {name for corpus in originals for r in corpus.recordings for name in (r.name, r.subject)}
    if unknown := sorted(set(options.exclude or []) - names):
        raise VlphysError(f"--exclude: nobody and no recording is called {', '.join(unknown)}")
    originals = [without(corpus, options.exclude or []) for corpus in originals]
    if all(getattr(options, name) is None for name in PROTOCOLS):
        originals = [for_the_usual_split(corpus) for corpus in originals]
    corpora = tell_apart(originals, paths + tested_paths)
    sources = [
        {
            "kind": old.collection or old.title,
            "prefix": new.recordings[0].subject.removesuffix(old.recordings[0].subject),
        }
        for old, new in zip(originals, corpora, strict=True)
    ]
    corpus = joined(corpora)
    if options.split_file:
        split = read_split_file(Path(options.split_file), corpus)
    elif tested_paths:
        train, test = (subjects_of(joined(part)) for part in (corpora[: len(paths)], corpora[len(paths) :]))
        split = Split(train, test, rule="everyone in --data against everyone in --eval_data")
        corpus = replace(
            corpus, title=f"{joined(corpora[: len(paths)]).title}, tested on {joined(corpora[len(paths) :]).title}"
        )
    elif options.folds and options.fold:
        split = fold_split(corpus, options.split_seed, options.folds, options.fold)
    elif adapts and options.test_share is None and not any(recording.label for recording in corpus.recordings):
        split = Split(subjects_of(corpus), [], rule="nobody is held out, as there is no label to score with")
    else:
        split = joined_split([split_subjects(part, options.split_seed, options.test_share) for part in corpora])
    if not split.train:
        raise VlphysError(
            f"of {counted(len(subjects_of(corpus)), 'subject')}, none is left to train on; "
            "add some or give --test_share 0"
        )
    return with_roi(corpus, options.roi), split, sources


def sources_of_rows(rows: Any, objective: Objective, with_labels: bool, describe: bool = False) -> list[ClipSource]:
    """Track the faces that are not yet cached. With `describe`, the model's card will name them."""
    if isinstance(rows, list) and all(isinstance(row, ClipSource) for row in rows):
        return rows
    require(
        hasattr(rows, "features"), f'PulseTrainer: got a {type(rows).__name__}; give a split, such as data["train"]'
    )
    corpus, settings, cache = corpus_of_rows(rows), objective.settings, FaceCache(objective.processor.crop)
    subjects = subjects_of(corpus)
    require(subjects, "PulseTrainer: the dataset has no rows")
    labelled = choose_subjects(subjects, settings.labelled_fraction or 1, "labels 0") if with_labels else []
    checked = check_recordings(cache, corpus.recordings, objective.needed_frames, None, skip_damaged=False)
    data = RunData(corpus, Split(subjects, []), labelled, cache, checked=checked)
    if describe:
        objective.config.record |= {
            "version": __version__,
            "data": corpus.title,
            "terms": corpus.terms,
            "sources": [{"kind": corpus.collection or corpus.title, "prefix": ""}],
            "split": {"train": subjects},
            "labels": f"those of {counted(len(labelled), 'subject')}" if labelled else "none",
        }
    sources = data.sources(subjects, labelled, settings.learns_polarity and describe)
    return [source for source in sources if source.reference or not (with_labels and settings.only_labelled)]
