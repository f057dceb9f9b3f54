"""From what is given to `predict`, be it videos, folders, patterns or manifests, to one list of videos."""

import glob
import math
from dataclasses import dataclass, field
from pathlib import Path

from ..data.readers.listing import VIDEO, Listing
from ..data.readers.own_data import locate, read_manifest_table
from ..data.tables.cells import WORKBOOKS
from ..utils.errors import VlphysError
from ..video.sources import image_files, natural_order

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOKS)


@dataclass(frozen=True)
class Item:
    """Attributes: `columns` are its row in a manifest; `problem` says why it cannot be measured, if that is known."""

    video: str
    fps: float | None = None
    columns: dict[str, str] = field(default_factory=dict)
    problem: str | None = None

    def __str__(self) -> str:
        return self.video


def find_videos(given: list[str], has_clock: bool) -> list[Item]:
    """With `has_clock`, a folder of images is one video."""
    items = []
    for name in given:
        is_pattern = not Path(name).exists() and any(mark in name for mark in "*?[")
        matches = (
            sorted(glob.glob(str(Path(name).expanduser()), recursive=True), key=natural_order) if is_pattern else [name]
        )
        try:
            found = [item for match in matches for item in _expand(match, has_clock, named=not is_pattern)]
        except (VlphysError, OSError) as error:
            found = [Item(name, problem=str(error))]
        found = list({item.video: item for item in found}.values()) if is_pattern else found
        items += found or [Item(name, problem=f"{name}: holds or matches no video; check the path")]
    return items


def _expand(name: str, has_clock: bool, named: bool) -> list[Item]:
    """What a pattern matches counts only if it is a video or a folder; what is `named` is always tried."""
    path = Path(name)
    if not path.is_dir():
        if named and path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file():
            return _listed(path)
        return [Item(name)] if named or any(Listing(path, [path.absolute()], [], []).find(rf"[^/]+{VIDEO}")) else []
    if (path / "manifest.csv").is_file():
        return _listed(path / "manifest.csv")
    listing = Listing.of(path)
    videos = [Item(str(path / video.relative_to(listing.root))) for video, _ in listing.find(rf"[^/]+{VIDEO}")]
    if image_files(path) and (not videos or (has_clock and len(image_files(path)) > 20 * len(videos))):
        return [Item(name)]
    sequences = [Item(str(path / folder.relative_to(listing.root))) for folder in listing.image_folders]
    return videos or (sequences if has_clock else [])


def _listed(manifest: Path) -> list[Item]:
    table = read_manifest_table(manifest, needed=("video",))
    rates = table.numbers("fps").tolist() if "fps" in table.columns else [math.nan] * len(table.lines)
    items = []
    for row, (written, fps) in enumerate(zip(table.columns["video"], rates, strict=True)):
        columns = {
            table.headings.get(name, name): cells[row] for name, cells in table.columns.items() if name != "video"
        }
        problem = None if written else str(table.error(row, "video is blank"))
        items.append(
            Item(str(locate(manifest, written)) if written else "", None if math.isnan(fps) else fps, columns, problem)
        )
    return items
