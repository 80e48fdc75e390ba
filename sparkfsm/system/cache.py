"""Folders that no other user can read or change: the cache of jars and kernels, and those of one process."""

import os
import pickle
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_PRIVATE = "sparkfsm-private-"


def _usual_folder(name: str) -> Path:
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("SPARKFSM_CACHE") or Path(home_cache, "sparkfsm")).absolute() / name


def folder_to_read(name: str) -> Path | None:
    """The usual cache folder, even if it is read-only, unless a user other than this one or root can change it."""
    with suppress(OSError):
        status = (folder := _usual_folder(name)).stat()
        if status.st_uid in (os.getuid(), 0) and not status.st_mode & 0o022:
            return folder
    return None


def cache_folder(name: str) -> Path:
    """A writable folder that outlives the run. An executor may have no home, and then uses the temporary folder."""
    folder = _usual_folder(name)
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # Code is loaded from it, so nobody else may have made it or be able to write to it.
        if (status := folder.stat()).st_uid == os.getuid() and os.access(folder, os.W_OK):
            if status.st_mode & 0o022:
                folder.chmod(0o700)
            return folder
    folder = Path(tempfile.gettempdir(), f"sparkfsm-{name}-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return private_folder()


def private_folder(within: str | None = None) -> Path:
    """A new folder of mode 0700, by default in the temporary folder."""
    return Path(tempfile.mkdtemp(prefix=_PRIVATE, dir=within))


def delete_private_folder(folder: Path) -> None:
    if not folder.name.startswith(_PRIVATE):
        raise AssertionError(f"{folder} is not ours to delete")
    shutil.rmtree(folder, ignore_errors=True)


def seeded_folder(kind: str, name: str) -> Path:
    """A folder of numba's files in the cache, which starts as a copy of the one that came with a packed environment."""
    folder, packed = cache_folder(kind) / name, Path(sys.prefix, "share/sparkfsm", kind, name)
    if packed.is_dir() and not folder.exists():
        with suppress(OSError), tempfile.TemporaryDirectory(dir=folder.parent) as copy:  # another worker may be first
            for file in packed.iterdir():
                shutil.copyfile(file, Path(copy, file.name))
            os.rename(copy, folder)
    for file in folder.glob("*.nb[ic]"):
        _delete_unless_whole(file)
    return folder


def _delete_unless_whole(pickled: Path) -> None:
    """numba fails on a cached file that a power cut has left empty or short, but compiles a missing one again."""
    with suppress(OSError), pickled.open("rb") as file:
        start = file.read(1)
        file.seek(max(pickled.stat().st_size - 1, 0))
        if (start, file.read(1)) != (pickle.PROTO, pickle.STOP):
            pickled.unlink()
