"""We change only what we wrote. Every write, move and deletion below a folder of the user's goes through `OwnFiles`.

A file is ours in one of three ways:

- It lies in a draft: a hidden folder that we made, for work that is not yet whole.
- It has a name that only we give, such as that of a stage's record or of a table's Parquet file.
- The folder's ledger lists it, and it is still as we wrote it. That goes for results, which users edit.
"""

import json
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from sparkfsm.errors import InputError
from sparkfsm.system.files import Entry, Files, Store, is_remote, walk, write_file
from sparkfsm.system.signals import stops_deferred

LEDGER = ".sparkfsm-files.json"
_DRAFT = ".sparkfsm-draft-"
ASIDE = "moved-aside-"
Ledger = dict[str, list[str]]  # by a file's path from the folder: the fingerprints that it may have


def read_ledger(files: Files, folder: str) -> Ledger:
    """Returns the folder's ledger, which is empty if its file is missing or damaged."""
    try:
        listed = json.loads(files.read(f"{folder}/{LEDGER}"))
        inside = (name for name in listed if not {"", ".", ".."} & set(name.split("/")))
        return {name: [str(each) for each in listed[name]] for name in inside}
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, AttributeError):
        return {}


def is_listed(ledger: Ledger, name: str, size: int) -> bool:
    """Whether a file of this name and size is one that we wrote. It does not read the file."""
    return any(fingerprint.startswith(f"{size}:") for fingerprint in ledger.get(name, ()))


def is_draft(name: str, tag: str = "") -> bool:
    return name.startswith(_DRAFT + tag)


@dataclass(frozen=True)
class OwnFiles:
    """Reads any file of a store, and changes only our own below `root`. Can be sent to executors."""

    store: Store
    root: str
    own_names: str = ""  # a regular expression for the paths from `root` that only we give

    def entry(self, path: str) -> Entry | None:
        return self.store.entry(path)

    def entries(self, folder: str) -> list[Entry]:
        return self.store.entries(folder)

    def read(self, path: str) -> bytes:
        return self.store.read(path)

    def reading(self, path: str) -> AbstractContextManager[BinaryIO]:
        return self.store.reading(path)

    def local_copy(self, path: str) -> AbstractContextManager[Path]:
        return self.store.local_copy(path)

    def resolved(self, path: str) -> str:
        return self.store.resolved(path)

    def writing(self, path: str) -> AbstractContextManager[BinaryIO]:
        if not self._is_ours(path) and self._exists(path):
            raise InputError(f"{path} is in the way, and sparkfsm did not write it. Move it, and run again.")
        return self.store.writing(path)

    def delete(self, path: str) -> None:
        """Deletes a file that is ours by its name, or anything in a draft."""
        if not self._is_ours(path):
            raise AssertionError(f"{path} is not ours to delete")
        if self._in_draft(path) or not ((entry := self.entry(path)) and entry.is_folder):
            self.store.delete(path)

    def own_entries(self, folder: str) -> list[Entry]:
        """The folder's files that are ours by their names."""
        return [each for each in self.entries(folder) if not each.is_folder and self._is_ours(f"{folder}/{each.name}")]

    def sweep(self, folder: str, keep: Collection[str] = ()) -> None:
        """Deletes the folder's files that are ours by their names, and the folder if that leaves it empty."""
        for entry in self.own_entries(folder):
            if entry.name not in keep:
                self.store.delete(f"{folder}/{entry.name}")
        self.store.delete_if_empty(folder)

    def appendable(self, path: str) -> None:
        """Moves a link aside that stands in a log's place, since appending through it would change another file."""
        if self.store.is_link(path):
            self.move_aside([path])

    def draft(self, tag: str) -> str:
        """The path of a draft. It lasts until `drop_drafts`, so a run that was killed finds it again."""
        return f"{self.root}/{_DRAFT}{tag}"

    def drop_drafts(self, tag: str = "") -> None:
        """Deletes the drafts whose tags start with this."""
        for entry in self.entries(self.root):
            if is_draft(entry.name, tag):
                self.store.delete(f"{self.root}/{entry.name}")

    @contextmanager
    def drafting(self, tag: str) -> Iterator[str]:
        """An empty draft for the time of the block. Those that killed runs left under this tag are dropped."""
        self.drop_drafts(tag)
        draft = self.draft(f"{tag}-{uuid.uuid4().hex}")
        try:
            yield draft
        finally:
            with suppress(Exception), stops_deferred():  # the failure that led here says more
                self.store.delete(draft)

    def unchanged(self, prefix: str) -> list[str]:
        """The results under this prefix that are still as we wrote them."""
        ledger = read_ledger(self, self.root)
        return [name for name in ledger if name.startswith(prefix) and self._fingerprint(name) in ledger[name]]

    def publish(
        self,
        draft: str,
        is_input: Callable[[str], bool],
        supersedes: tuple[str, ...] = (),
        rivals: Iterable[Collection[str]] = (),
    ) -> str | None:
        """Moves a whole draft's files to the same paths below `root`. Returns a note if it moved anything aside.

        Our earlier results under the prefixes `supersedes` are deleted. `rivals` are sets of files that a reader would
        take for a part of the new result. Whatever is in the way and not ours is moved aside, with the rest of its set.
        """
        ledger = read_ledger(self, self.root)
        new = {each.name: self.store.fingerprint(f"{draft}/{each.name}") for each in walk(self, draft)}
        rivals = list(rivals)
        in_the_way = {*new, *(name for names in rivals for name in names)}
        superseded = {name for name in ledger if name.startswith(supersedes)}
        blocked = self._blocked_folders(in_the_way | superseded)
        found = {
            name: self._fingerprint(name)
            for name in in_the_way | superseded
            if not blocked & _folders_of([name]) and self._exists(f"{self.root}/{name}")
        }
        ours = {name for name, now in found.items() if now and (now in ledger.get(name, ()) or now == new.get(name))}
        # What is in the way and not ours goes aside, and takes the other files of its set of rivals with it.
        aside = ((found.keys() & in_the_way) - ours) | (blocked & _folders_of(new))
        aside |= {name for names in rivals if aside & set(names) for name in names if name in found}
        for name in sorted(aside):
            if is_input(f"{self.root}/{name}"):
                raise InputError(f"{self.root}/{name} is part of the input, which is only read. Choose another place.")

        with stops_deferred():
            # The ledger first claims both the old files and the new, so that it is right wherever a kill falls.
            self._write_ledger(ledger | {name: [*ledger.get(name, ()), now] for name, now in new.items()})
            note = self._clear_the_way(sorted(aside))
            self._withdraw(ours - aside)
            for folder in sorted(_folders_of(ours | aside), reverse=True):
                self.store.delete_if_empty(f"{self.root}/{folder}")
            self._move_in(draft, self.root)
            kept = {name: each for name, each in ledger.items() if name not in in_the_way and name not in superseded}
            if is_remote(self.root):  # There a move can change a fingerprint.
                new = {name: self._fingerprint(name) or "" for name in new}
            self._write_ledger(kept | {name: [now] for name, now in new.items()})
        return note

    def _in_draft(self, path: str) -> bool:
        return path.startswith(f"{self.root}/{_DRAFT}") and ".." not in path.removeprefix(self.root).split("/")

    def _is_ours(self, path: str) -> bool:
        return self._in_draft(path) or bool(re.fullmatch(f"{re.escape(self.root)}/(?:{self.own_names})", path))

    def _exists(self, path: str) -> bool:
        return self.store.is_link(path) or self.entry(path) is not None

    def _fingerprint(self, name: str) -> str | None:
        """Returns the fingerprint of the file with this path from `root`, or None for nothing, a link or a folder."""
        path = f"{self.root}/{name}"
        entry = None if self.store.is_link(path) else self.entry(path)
        return self.store.fingerprint(path) if entry and not entry.is_folder else None

    def _blocked_folders(self, names: Iterable[str]) -> set[str]:
        """The folders of these files whose place a link or a file has taken. Nothing is changed through a link."""
        blocked = set[str]()
        for folder in sorted(_folders_of(names)):
            path = f"{self.root}/{folder}"
            is_file = (entry := self.entry(path)) and not entry.is_folder
            if (is_file or self.store.is_link(path)) and not blocked & _folders_of([folder]):
                blocked.add(folder)
        return blocked

    def move_aside(self, paths: Iterable[str]) -> str:
        """Moves files or folders from below `root` into a new folder there, which it returns."""
        folder = next(path for nth in count(1) if not self._exists(path := f"{self.root}/{ASIDE}{nth}"))
        for path in paths:
            self.store.rename(path, folder + path.removeprefix(self.root))
        return folder

    def _clear_the_way(self, names: list[str]) -> str | None:
        """Moves these files aside. Returns a note for the user, or None if there were none."""
        if not names:
            return None
        folder = self.move_aside(f"{self.root}/{name}" for name in names)
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        return f"Moved {names[0]}{more} to {folder}. sparkfsm replaces only files that are as it wrote them."

    def _withdraw(self, names: set[str]) -> None:
        """Deletes the old files, topmost first. That happens before a new one comes, so no reader finds a mixture."""
        for name in sorted(names, key=lambda each: each.count("/")):
            self.store.delete(f"{self.root}/{name}")

    def _move_in(self, folder: str, place: str) -> None:
        """Moves a folder's content to `place`, sub-folders first, so that a file such as `summary.json` comes last."""
        for entry in sorted(self.entries(folder), key=lambda each: (not each.is_folder, each.name)):
            if entry.is_folder and self.entry(f"{place}/{entry.name}"):
                self._move_in(f"{folder}/{entry.name}", f"{place}/{entry.name}")
            else:
                self.store.rename(f"{folder}/{entry.name}", f"{place}/{entry.name}")

    def _write_ledger(self, ledger: Ledger) -> None:
        if ledger:
            write_file(self.store, f"{self.root}/{LEDGER}", json.dumps(ledger, indent=0, sort_keys=True).encode())
        else:
            self.store.delete(f"{self.root}/{LEDGER}")


def _folders_of(names: Iterable[str]) -> set[str]:
    return {str(folder) for name in names for folder in PurePosixPath(name).parents[:-1]}
