"""Things by name, which vlphys and other packages add in the same way."""

import importlib
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import entry_points
from typing import TypeVar

from .errors import VlphysError, first_line

Entry = TypeVar("Entry")


class Registry(Mapping[str, Entry]):
    """Reading it first imports the module `built_in`, and then each entry point of the group `vlphys.<kind>s`.

    An entry point names a module that registers something when it is imported.
    """

    def __init__(self, kind: str, built_in: str) -> None:
        self.kind, self._built_in = kind, built_in
        self._entries: dict[str, Entry] = {}
        self._has_plugins = False

    def add(self, name: str, entry: Entry) -> None:
        importlib.import_module(self._built_in)  # so that a built-in name cannot be taken first
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
            raise ValueError(f"{name!r} cannot name a {self.kind}; use letters, digits, hyphens and underscores")
        if name in self._entries:
            raise ValueError(f"a {self.kind} named {name!r} is registered already")
        self._entries[name] = entry

    def named(self, name: str) -> Entry:
        if name not in self:
            raise VlphysError(f"unknown {self.kind} {name!r}; choose from {', '.join(sorted(self))}")
        return self[name]

    def _loaded(self) -> dict[str, Entry]:
        importlib.import_module(self._built_in)
        if not self._has_plugins:
            self._has_plugins = True
            for point in entry_points(group=f"vlphys.{self.kind}s"):
                try:
                    importlib.import_module(point.module)
                except Exception as error:  # another package's code can fail in any way
                    self._has_plugins = False
                    raise VlphysError(
                        f"the {self.kind} plugin {point.value} failed ({first_line(error)}); mend or uninstall it"
                    ) from error
        return self._entries

    def __getitem__(self, name: str) -> Entry:
        return self._loaded()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaded())

    def __len__(self) -> int:
        return len(self._loaded())
