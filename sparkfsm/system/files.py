"""Files by path or URI. Local paths use the standard library, and any other goes through Hadoop."""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

from sparkfsm.errors import InputError

_DEEPEST = 100  # Folders are nested deeper only by accident, and Python's stack would not hold ten times as many.


@dataclass(frozen=True)
class Entry:
    name: str
    is_folder: bool
    size: int
    modified_ns: int


class Files(Protocol):
    """Files that are only read. Can be sent to executors. Nothing in a path is a pattern or an escape."""

    def entry(self, path: str) -> Entry | None: ...
    def entries(self, folder: str) -> list[Entry]: ...
    def read(self, path: str) -> bytes: ...
    def reading(self, path: str) -> AbstractContextManager[BinaryIO]:
        """A stream that can seek, for a part of a large file."""

    def local_copy(self, path: str) -> AbstractContextManager[Path]:
        """A local path from which the file or the folder can be read."""

    def resolved(self, path: str) -> str:
        """The one spelling of the path, whether or not it exists: with no link, dot or implied server."""


class WritableFiles(Files, Protocol):
    """What `OwnFiles` offers to the code that writes."""

    def writing(self, path: str) -> AbstractContextManager[BinaryIO]:
        """The file appears whole when the block ends, or not at all. Its folders are made."""

    def delete(self, path: str) -> None: ...


class Store(WritableFiles, Protocol):
    """A file system that would change anything. Only `OwnFiles` holds one."""

    def rename(self, path: str, new_path: str) -> None:
        """The new path's folders are made."""

    def delete_if_empty(self, folder: str) -> None: ...
    def is_link(self, path: str) -> bool: ...
    def fingerprint(self, path: str) -> str:
        """The file's size, a colon, and something that changes when its content does."""


Folder = tuple[Files, str]
FileSizes = Mapping[str, int]  # in bytes, by the file's name


def is_remote(path: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+:/", path)) and not path.startswith("file:")


def store_of(path: str) -> tuple[str, str]:
    """The scheme, and the namenode or the bucket. Both are empty for a local path."""
    scheme, _, rest = path.partition(":") if is_remote(path) else ("", "", "")
    return scheme, rest[2:].partition("/")[0] if rest.startswith("//") else ""


def is_within(path: str, folder: str) -> bool:
    """Whether it is the folder, or below it. Both must be resolved."""
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def absolute(path: str | os.PathLike[str]) -> str:
    path = os.fspath(path)
    if is_remote(path):
        if re.match(r"\w+://[^/:@]+:(?!\d+/).+@", path):  # the path is stored, so it is not even repeated here
            raise InputError("A path holds a user and a password. Give credentials as docs/cluster.md shows.")
        return path.rstrip("/")
    return os.path.abspath(os.path.expanduser(re.sub(r"^file:(//(localhost)?)?(?=/)", "", path)))


def for_spark(path: str) -> str:
    """Spark looks for a bare path on Hadoop's default file system, which beside a cluster is not this disk."""
    return path if is_remote(path) else f"file:{path}"


def write_file(files: WritableFiles, path: str, data: bytes) -> None:
    with files.writing(path) as stream:
        stream.write(data)


def copy_file(files: Files, path: str, new_files: WritableFiles, new_path: str) -> None:
    with files.local_copy(path) as local, local.open("rb") as stored, new_files.writing(new_path) as stream:
        shutil.copyfileobj(stored, stream)


def walk(
    files: Files, folder: str, skip: Callable[[str, list[Entry] | None], bool] | None = None, prefix: str = ""
) -> Iterator[Entry]:
    """Yields the files below `folder`, named by relative path.

    `skip` gets each sub-folder's path and its entries, or None if it may not be read, and says whether to pass it over.
    `prefix` is for the recursion.
    """
    if prefix.count("/") > _DEEPEST:
        top = folder.removesuffix(prefix[prefix.index("/") : -1])
        raise InputError(f"The folders in {top} are nested over {_DEEPEST} deep. Move that folder out, or flatten it.")
    try:
        entries = sorted(files.entries(folder), key=lambda entry: entry.name)
    except PermissionError:
        if prefix and skip and skip(folder, None):
            return
        raise
    if prefix and skip and skip(folder, entries):
        return
    for entry in entries:
        if entry.is_folder:
            yield from walk(files, f"{folder}/{entry.name}", skip, f"{prefix}{entry.name}/")
        else:
            yield Entry(prefix + entry.name, False, entry.size, entry.modified_ns)


def flush_to_disk(*paths: str) -> None:
    """Makes local files and folders, with all below them, outlast a power cut. Remote stores do that themselves."""
    for root in (Path(path) for path in paths if not is_remote(path)):
        for path in (*root.rglob("*"), root):
            # Some file systems cannot flush a folder. A pipe of the user's must not be waited for.
            with suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)


class LocalFiles:
    def entry(self, path: str) -> Entry | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Entry(os.path.basename(path), os.path.isdir(path), status.st_size, status.st_mtime_ns)

    def entries(self, folder: str) -> list[Entry]:
        found = []
        for name in os.listdir(folder) if os.path.isdir(folder) else []:
            path = Path(folder, name)
            try:
                # Reading a pipe would never end.
                if (path.is_symlink() and _leads_back(path)) or path.is_fifo() or path.is_char_device():
                    continue
                found.append(self.entry(str(path)) or Entry(name, False, 0, 0))
            except OSError:  # listed all the same, so that reading it gives the reason
                found.append(Entry(name, False, 0, 0))
        return found

    def read(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def reading(self, path: str) -> AbstractContextManager[BinaryIO]:
        return open(path, "rb")

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.remove(path)

    def rename(self, path: str, new_path: str) -> None:
        Path(new_path).parent.mkdir(parents=True, exist_ok=True)
        os.replace(path, new_path)

    def delete_if_empty(self, folder: str) -> None:
        with suppress(OSError):
            os.rmdir(folder)

    def is_link(self, path: str) -> bool:
        return os.path.islink(path)

    def resolved(self, path: str) -> str:
        return os.path.realpath(path)

    def fingerprint(self, path: str) -> str:
        """Returns the file's size and SHA-256. Unlike a time of change, those outlast a copy of the folder."""
        if not os.path.isfile(path):  # reading a pipe would never end
            return ""
        with open(path, "rb") as file:
            return f"{os.path.getsize(path)}:{hashlib.file_digest(file, 'sha256').hexdigest()}"

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        partial = Path(path).with_name(f".{uuid.uuid4().hex}.part")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as stream:
                yield stream
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def local_copy(self, path: str) -> AbstractContextManager[Path]:
        return nullcontext(Path(path))


def _leads_back(link: Path) -> bool:
    """Whether the link leads to a folder that the path has already passed through."""
    target = os.path.realpath(link)
    return any(os.path.realpath(parent) == target for parent in link.parents)
