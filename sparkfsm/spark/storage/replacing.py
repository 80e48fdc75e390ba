"""Replaces files safely on a store whose rename deletes the old file first, as Hadoop's does on `abfs://`.

A kill between the two steps would lose a manifest or a stage's record. So the new content first becomes a whole file
beside the old one, its successor. Whoever finds a file missing takes its successor, and the next writer renames that.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from sparkfsm.system.files import Entry, Store

_SUCCESSOR = ".sparkfsm-next-"


def _successor(path: str) -> str:
    folder, _, name = path.rpartition("/")
    return f"{folder}/{_SUCCESSOR}{name}"


@dataclass(frozen=True)
class ReplacingInSteps:
    """A `Store` in which a file that is being replaced always has its old content or its new."""

    store: Store

    def entry(self, path: str) -> Entry | None:
        # The last look finds a successor that was renamed between the first two.
        found = self.store.entry(path) or self.store.entry(_successor(path)) or self.store.entry(path)
        return found and _as_known(found)

    def entries(self, folder: str) -> list[Entry]:
        listed = self.store.entries(folder)
        names = {entry.name for entry in listed}
        return [known for entry in listed if (known := _as_known(entry)) == entry or known.name not in names]

    def read(self, path: str) -> bytes:
        try:
            return self.store.read(path)
        except FileNotFoundError:
            return self.store.read(self._current(path))

    def reading(self, path: str) -> AbstractContextManager[BinaryIO]:
        return self.store.reading(self._current(path))

    def local_copy(self, path: str) -> AbstractContextManager[Path]:
        return self.store.local_copy(self._current(path))

    def fingerprint(self, path: str) -> str:
        return self.store.fingerprint(self._current(path))

    def resolved(self, path: str) -> str:
        return self.store.resolved(path)

    def is_link(self, path: str) -> bool:
        return self.store.is_link(path)

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        with self._replacing(path) as free_path, self.store.writing(free_path) as stream:
            yield stream

    def rename(self, path: str, new_path: str) -> None:
        self._settle(path)
        with self._replacing(new_path) as free_path:
            self.store.rename(path, free_path)

    def delete(self, path: str) -> None:
        self.store.delete(_successor(path))
        self.store.delete(path)

    def delete_if_empty(self, folder: str) -> None:
        self.store.delete_if_empty(folder)

    def _current(self, path: str) -> str:
        return _successor(path) if not self.store.entry(path) and self.store.entry(_successor(path)) else path

    @contextmanager
    def _replacing(self, path: str) -> Iterator[str]:
        """Gives a path that has no file. What the block puts there then takes the place of `path`."""
        self._settle(path)
        if self.store.entry(path) is None:
            yield path
        else:
            yield _successor(path)
            self.store.rename(_successor(path), path)

    def _settle(self, path: str) -> None:
        """Ends a replacement that was cut short, and keeps the content that readers have seen since."""
        if not self.store.entry(_successor(path)):
            return
        if self.store.entry(path):
            self.store.delete(_successor(path))
        else:
            self.store.rename(_successor(path), path)


def _as_known(entry: Entry) -> Entry:
    """Returns the entry under the name that readers know: a successor has that of the file that it replaces."""
    return replace(entry, name=entry.name.removeprefix(_SUCCESSOR))
