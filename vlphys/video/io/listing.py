"""One walk through a dataset's folder, which every reader then searches."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...utils.errors import VlphysError
from .sources import is_image, natural_order

VIDEO = r"\.(?:avi|mp4|mkv|mov|webm|m4v|mpg|mpeg|wmv|ts|mts|m2ts|flv|3gp|ogv)"


@dataclass(frozen=True)
class Listing:
    """What a dataset's folder holds, at any depth. The paths are absolute and in natural order.

    Attributes:
        root: The folder.
        files: Every file but the images.
        folders: Every folder.
        image_folders: Those that hold images.

    Examples:
        >>> [match[1] for path, match in vlphys.Listing.of(Path("videos")).find("subject([0-9])/vid.mp4")]
        ['1', '2', '3', '4']
    """

    root: Path
    files: list[Path]
    folders: list[Path]
    image_folders: list[Path]

    @classmethod
    def of(cls, root: Path) -> "Listing":
        root, seen = Path(os.path.abspath(root)), set()
        listing = cls(root, [], [], [])
        for parent, children, names in os.walk(root, followlinks=True):
            real = os.path.realpath(parent)
            hidden = (".", "__MACOSX")
            children[:] = (
                [] if real in seen else sorted((c for c in children if not c.startswith(hidden)), key=natural_order)
            )
            if real not in seen:
                seen.add(real)
                listing.folders.append(Path(parent))
                listing.files.extend(
                    Path(parent, n) for n in sorted(names, key=natural_order) if not is_image(n) and n[0] != "."
                )
                listing.image_folders.extend([Path(parent)] if any(map(is_image, names)) else [])
        return listing

    def find(self, pattern: str, among: list[Path] | None = None) -> Iterator[tuple[Path, re.Match[str]]]:
        """The files, or `among`, whose path ends in a match of `pattern`, in any letter case and at any depth."""
        ending = re.compile(rf"/(?:{pattern})$", re.IGNORECASE)
        for path in self.files if among is None else among:
            if match := ending.search(path.as_posix()):
                yield path, match

    def index(self, pattern: str) -> dict[tuple[str, ...], Path]:
        """The matching files by their groups, in lower case: labels are paired by key, never by position."""
        found: dict[tuple[str, ...], Path] = {}
        for path, match in self.find(pattern):
            if (first := found.setdefault(key_of(match), path)) != path:
                raise VlphysError(f"{first} and {path}: two files for one recording; point --data at one copy")
        return found


def key_of(match: re.Match[str]) -> tuple[str, ...]:
    return tuple(group.lower() for group in match.groups())
