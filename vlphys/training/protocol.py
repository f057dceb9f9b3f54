"""From a run's data flags to one corpus and its split."""

from dataclasses import replace
from pathlib import Path

from ..data.readers import read_corpus
from ..data.recording import Corpus, with_roi
from ..data.splits import (
    Split,
    fold_split,
    for_the_usual_split,
    joined,
    joined_split,
    read_split_file,
    split_subjects,
    subjects_of,
    tell_apart,
    without,
)
from ..utils.errors import VlphysError, counted
from .arguments import PROTOCOLS, RunArguments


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
