"""Protocols: who is trained on and who is tested. Every split is by subject."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..utils.errors import VlphysError, counted
from ..utils.files import check_format, read_json
from ..video.io.sources import natural_order
from .recording import Corpus

logger = logging.getLogger(__name__)

SPLIT_FORMAT = 1
TEST_SHARE = 0.3
VALIDATION_SHARE = 0.15
PARTS = ("train", "validation", "test")


@dataclass(frozen=True)
class Split:
    """The subjects in each part, and in words how they were chosen."""

    train: list[str]
    test: list[str]
    validation: list[str] = field(default_factory=list)
    rule: str = ""

    def __post_init__(self) -> None:
        counts = Counter([*self.train, *self.test, *self.validation])
        if twice := [subject for subject, count in counts.items() if count > 1]:
            raise VlphysError(f"{', '.join(twice)}: in two parts of the split; keep each subject in one")


def subjects_of(corpus: Corpus) -> list[str]:
    return sorted({recording.subject for recording in corpus.recordings}, key=natural_order)


def _shuffled(subjects: Iterable[str], salt: object) -> list[str]:
    """An order that depends on the names and the salt alone."""
    return sorted(subjects, key=lambda subject: hashlib.sha256(f"{salt}:{subject}".encode()).digest())


def choose_subjects(subjects: Iterable[str], share: float, salt: object) -> list[str]:
    """That share of the subjects, at least one if it is above 0."""
    ranked = _shuffled(subjects, salt)
    return sorted(ranked[: max(round(share * len(ranked)), int(share > 0))], key=natural_order)


def _holding_out(subjects: list[str], test: Iterable[str], rule: str, validation: Iterable[str] = ()) -> Split:
    tested, validated = set(test), set(validation)
    train = [subject for subject in subjects if subject not in tested | validated]
    return Split(train, [p for p in subjects if p in tested], [p for p in subjects if p in validated], rule)


def without(corpus: Corpus, names: Iterable[str]) -> Corpus:
    """Less the subjects and the recordings of these names."""
    unwanted = set(names)
    if not (kept := [r for r in corpus.recordings if not {r.name, r.subject} & unwanted]):
        raise VlphysError(f"{corpus.title}: no recording is left without {', '.join(sorted(unwanted))}")
    return replace(corpus, recordings=kept)


def for_the_usual_split(corpus: Corpus) -> Corpus:
    """Without the recordings that the usual split leaves out, if the others have subjects on both its sides."""
    kept = replace(corpus, recordings=[r for r in corpus.recordings if r.name not in corpus.outside_usual_split])
    subjects = set(subjects_of(kept))
    if len(kept.recordings) == len(corpus.recordings):
        return corpus
    if not (subjects & corpus.test_subjects and subjects - corpus.test_subjects):
        return replace(corpus, test_subjects=frozenset())
    left_out = len(corpus.recordings) - len(kept.recordings)
    logger.warning(
        "Note: %s of %s are outside its usual split and left out", counted(left_out, "recording"), corpus.title
    )
    return kept


def split_subjects(corpus: Corpus, seed: int, test_share: float | None = None) -> Split:
    """The dataset's usual split if it leaves subjects on both sides and no share is given, else a seeded one."""
    subjects = subjects_of(corpus)
    usual = _holding_out(subjects, corpus.test_subjects, "the dataset's usual split", corpus.validation_subjects)
    if test_share is None and usual.train and usual.test:
        return usual
    test = choose_subjects(subjects, TEST_SHARE if test_share is None else test_share, seed)
    return _holding_out(subjects, test, f"drawn with --split_seed {seed}")


def fold_split(corpus: Corpus, seed: int, folds: int, fold: int) -> Split:
    """Fold `fold`, from 1, of the dataset's own folds if it has that many, else of seeded ones."""
    subjects = subjects_of(corpus)
    if len(corpus.folds) == folds:
        return _holding_out(subjects, corpus.folds[fold - 1], f"fold {fold} of the dataset's own {folds}")
    if len(subjects) < folds:
        raise VlphysError(f"--folds {folds}: too many for {counted(len(subjects), 'subject')}")
    return _holding_out(
        subjects, _shuffled(subjects, seed)[fold - 1 :: folds], f"fold {fold} of {folds}, --split_seed {seed}"
    )


def read_split_file(path: Path, corpus: Corpus) -> Split:
    """A JSON object with lists of subjects under "train", "test" and perhaps "validation", as a run saves it."""
    saved, subjects = read_json(path), set(subjects_of(corpus))
    check_format(path, saved.get("format_version", 1), SPLIT_FORMAT)
    if not all(isinstance(saved.get(part, []), list) for part in PARTS) or not {"train", "test"} <= saved.keys():
        raise VlphysError(f'{path}: expected lists of subjects under "train" and "test"')
    train, validation, test = (
        sorted({str(subject) for subject in saved.get(part, [])}, key=natural_order) for part in PARTS
    )
    if unknown := [subject for subject in train + validation + test if subject not in subjects]:
        raise VlphysError(f"{path}: names subjects who are not in the data: {', '.join(unknown[:10])}")
    return Split(train, test, validation, f"from {path.name}")


def with_validation(split: Split, seed: int) -> Split:
    """Move some of the training subjects to validation, unless it has its own. The test subjects stay unseen."""
    if split.validation:
        return split
    if len(split.train) < 2:
        raise VlphysError("--eval_strategy needs at least two training subjects, one of them for validation")
    held = choose_subjects(split.train, VALIDATION_SHARE, f"validation {seed}")
    return replace(split, train=[subject for subject in split.train if subject not in held], validation=held)


def tell_apart(corpora: Sequence[Corpus], paths: Sequence[str]) -> list[Corpus]:
    """Prefix names so that several datasets can stand together. Subjects of one collection keep one name."""
    if len(corpora) == 1:
        return list(corpora)
    stems = [Path(path).absolute().stem for path in paths]
    places = [stem if stems.count(stem) == 1 else f"{stem}{number}" for number, stem in enumerate(stems, 1)]
    owners: dict[Path, str] = {}
    for corpus, path, place in zip(corpora, paths, places, strict=True):  # the same path twice is the same subjects
        owners.setdefault(Path(path).resolve(), corpus.collection or place)
    renamed = []
    for corpus, path, place in zip(corpora, paths, places, strict=True):
        owner = owners[Path(path).resolve()]
        recordings = [replace(r, name=f"{place}/{r.name}", subject=f"{owner}/{r.subject}") for r in corpus.recordings]
        tested, validated = (
            frozenset(f"{owner}/{p}" for p in part) for part in (corpus.test_subjects, corpus.validation_subjects)
        )
        renamed.append(
            replace(corpus, recordings=recordings, test_subjects=tested, validation_subjects=validated, folds=())
        )
    return renamed


def joined(corpora: Sequence[Corpus]) -> Corpus:
    if len(corpora) == 1:
        return corpora[0]
    recordings = [replace(r, groups=r.groups | {"dataset": c.title}) for c in corpora for r in c.recordings]
    terms = " ".join(f"{corpus.title}: {corpus.terms}" for corpus in corpora)
    return Corpus(" and ".join(corpus.title for corpus in corpora), recordings, terms)


def joined_split(splits: Sequence[Split]) -> Split:
    """Each dataset's own split, together. Someone whom one of them holds out is trained on in none."""
    test = list(dict.fromkeys(subject for split in splits for subject in split.test))
    validation = list(dict.fromkeys(p for split in splits for p in split.validation if p not in test))
    train = list(dict.fromkeys(p for split in splits for p in split.train if p not in test and p not in validation))
    return Split(train, test, validation, "; ".join(dict.fromkeys(split.rule for split in splits)))
