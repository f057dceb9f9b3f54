"""A corpus as a `datasets.DatasetDict` with a row for each recording, and back."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError
from .readers import read_corpus
from .readers.own_data import corpus_of_splits
from .recording import Corpus
from .splits import PARTS, Split, joined

OWN_COLUMNS = ("video", "subject", "name", "has_label", "source", "layout")


def rows_of_corpus(corpus: Corpus, split: Split, source: str, layout: str | None) -> Any:
    """No video is decoded. `source`, `layout` and `name` lead back to a recording's clock and label."""
    import datasets

    source = source if source.startswith("hf://") else str(Path(source).expanduser().absolute())
    groups = sorted({name for recording in corpus.recordings for name in recording.groups} - set(OWN_COLUMNS))
    kinds = {name: datasets.Value("bool" if name == "has_label" else "string") for name in (*OWN_COLUMNS, *groups)}
    parts = {}
    for part in PARTS:
        subjects = set(getattr(split, part))
        rows = [
            [str(r.video), r.subject, r.name, r.label is not None, source, layout, *map(r.groups.get, groups)]
            for r in corpus.recordings
            if r.subject in subjects
        ]
        if rows:
            columns = dict(zip(kinds, map(list, zip(*rows, strict=True)), strict=True))
            parts[part] = datasets.Dataset.from_dict(columns, datasets.Features(kinds))
    return datasets.DatasetDict(parts)


def corpus_of_rows(rows: Any) -> Corpus:
    """From rows of `rows_of_corpus`, however they were filtered or joined, or from any with `video` and `subject`."""
    if not {"source", "layout", "name"} <= set(rows.column_names):
        return corpus_of_splits({"train": rows}, "given in Python")
    wanted: dict[tuple[str, str | None], list[str]] = {}
    for row in rows.with_format(None):
        wanted.setdefault((row["source"], row["layout"]), []).append(row["name"])
    corpora = []
    for number, ((source, layout), names) in enumerate(wanted.items(), start=1):
        corpus = read_corpus(source, layout)
        by_name = {recording.name: recording for recording in corpus.recordings}
        if missing := [name for name in names if name not in by_name]:
            raise VlphysError(f"{source}: no longer holds {missing[0]}; load the dataset again")
        prefix = f"{number}/" if len(wanted) > 1 else ""
        corpora.append(replace(corpus, recordings=[replace(by_name[name], name=prefix + name) for name in names]))
    return joined(corpora) if corpora else Corpus("", [])
