"""A reader for each dataset's download, and the recognition of which one a folder needs."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ...utils.errors import VlphysError, counted
from ...utils.registry import Registry
from ...video.io.listing import Listing
from ...video.io.sources import natural_order
from ..recording import Corpus
from . import (
    arrays,
    binghamton,
    biosemi,
    cohface,
    ibvp,
    lgi,
    mcd,
    own_data,
    physdrive,
    physrecorder,
    pure,
    ubfc,
    vipl,
    vitalvideos,
)

logger = logging.getLogger(__name__)


Reader = Callable[[Listing], Corpus]
READERS: Registry[Reader] = Registry("reader", __name__)

BUILT_IN = {
    "ubfc": ubfc.read_ubfc,
    "pure": pure.read_pure,
    "vipl-hr": vipl.read_vipl,
    "vipl-hr-v2": vipl.read_vipl_v2,
    "mahnob-hci": biosemi.read_mahnob,
    "deap": biosemi.read_deap,
    "bp4d": binghamton.read_bp4d,
    "v4v": binghamton.read_v4v,
    "mmse-hr": binghamton.read_mmse,
    "mmpd": arrays.read_mmpd,
    "ubfc-phys": ubfc.read_ubfc_phys,
    "cohface": cohface.read_cohface,
    "scamps": arrays.read_scamps,
    "ibvp": ibvp.read_ibvp,
    "mcd-rppg": mcd.read_mcd,
    "rlap": physrecorder.read_rlap,
    "sums": physrecorder.read_sums,
    "physdrive": physdrive.read_physdrive,
    "vitalvideos": vitalvideos.read_vitalvideos,
    "lgi-ppgi": lgi.read_lgi,
    "folder": own_data.read_folder,
}


def register_reader(name: str, read: Reader) -> None:
    """Make `--data` recognise another layout, and `--layout NAME` choose it.

    Args:
        name: For `--layout`.
        read: Given the `Listing` of any folder, returns a `Corpus`, which has no recordings if the folder is not its
            own. Its docstring describes the layout, for error messages.

    Examples:
        >>> def read_my_lab(listing):
        ...     "my_lab_NAME.mp4"
        ...     found = listing.find("my_lab_([a-z]+)[.]mp4")
        ...     return vlphys.Corpus("My lab", [vlphys.Recording(m[1], m[1], vlphys.Source(p)) for p, m in found])
        >>> vlphys.register_reader("my-lab", read_my_lab)
    """
    if not callable(read) or not read.__doc__:
        raise TypeError("register_reader: give a function whose docstring describes the layout that it reads")
    READERS.add(name, read)


def read_corpus(name: str | Path, layout: str | None = None) -> Corpus:
    """The dataset at a folder, a manifest or `hf://datasets/USER/NAME`. No video is decoded and no label read."""
    path = Path(name).expanduser()
    if layout is not None and layout not in READERS:
        raise VlphysError(f"--layout {layout}: choose from {', '.join(READERS)}")
    if str(name).startswith("hf://"):
        corpus = own_data.read_datasets(str(name))
    elif not path.exists():
        raise VlphysError(f"{name}: no such folder or manifest; check the path")
    elif path.is_file():
        corpus = own_data.read_manifest(path)
    elif layout is None and (path / "manifest.csv").is_file():
        corpus = own_data.read_manifest(path / "manifest.csv")
    elif (path / "state.json").is_file() or (path / "dataset_dict.json").is_file():
        corpus = own_data.read_datasets(str(path))
    else:
        corpus = _recognise(Listing.of(path), layout)
    for twice, count in Counter(recording.name for recording in corpus.recordings).items():
        if count > 1:
            raise VlphysError(
                f"{name}: holds {count} recordings named {twice}; point --data at one copy of the dataset"
            )
    logger.info("Found %s: %s", corpus.title, counted(len(corpus.recordings), "recording"))
    for note in corpus.notes:
        logger.warning("Note: %s", note)
    return replace(corpus, recordings=sorted(corpus.recordings, key=lambda recording: natural_order(recording.name)))


def _recognise(listing: Listing, layout: str | None) -> Corpus:
    names = [layout] if layout else [name for name in READERS if name != "folder"]
    found = {name: corpus for name in names if (corpus := READERS[name](listing)).recordings}
    if len(found) > 1:
        raise VlphysError(
            f"{listing.root}: holds {' and '.join(found)}; give each one's folder, or choose with --layout"
        )
    corpus = next(iter(found.values()), None) or READERS[layout or "folder"](listing)
    if not corpus.recordings:
        kinds = Counter(path.suffix.lower() or "extensionless" for path in listing.files)
        seen = [f"{count} {kind} files" for kind, count in kinds.most_common(4)]
        if listing.image_folders:
            seen.append(f"{len(listing.image_folders)} folders of images")
        expected = READERS[layout].__doc__ if layout else f"a manifest.csv, videos, or one of {', '.join(names)}"
        hint = "; unpack the archives first" if ".zip" in kinds else ""
        raise VlphysError(f"{listing.root}: found {', '.join(seen) or 'no files'}, and expected {expected}{hint}")
    return corpus


for _name, _read in BUILT_IN.items():
    register_reader(_name, _read)
