"""From the rows of a `datasets.Dataset` to the recordings that clips are drawn from."""

from typing import Any

from .. import __version__
from ..data.cache import FaceCache
from ..data.checking import check_recordings
from ..data.clip_dataset import ClipSource
from ..data.rows import corpus_of_rows
from ..data.splits import Split, choose_subjects, subjects_of
from ..modeling.base import Objective
from ..modeling.settings import require
from ..utils.errors import counted
from .run_data import RunData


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
