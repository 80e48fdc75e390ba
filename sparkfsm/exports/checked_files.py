"""No export is published with a file that is cut short, and a full disk is named as the cause."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

from sparkfsm.errors import SparkfsmError
from sparkfsm.system.own_files import OwnFiles

DISK_FULL = r"No space left on device|Disk quota exceeded|DSQuotaExceeded"  # in the words of Python, Java and HDFS
_PROBE_BYTES = 2**20


@dataclass(frozen=True)
class CheckedFiles(OwnFiles):
    """After writing a file, checks that the store holds all of its bytes. It works on executors too."""

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        with super().writing(path) as stream:
            try:
                yield stream
            except SparkfsmError:
                raise
            except Exception:
                ask_for_room(stream, _PROBE_BYTES)
                raise
            size = stream.seek(0, io.SEEK_END)
        stored = entry.size if (entry := self.entry(path)) else 0
        if stored != size:
            raise not_whole(f"{path.rpartition('/')[2]} has {stored:,} of its {size:,} bytes")


def ask_for_room(stream: BinaryIO, size: int) -> None:
    """Appends `size` bytes, so that the system raises its own error if there is no room for them.

    GDAL and the LAZ encoder do not pass on why a write failed, so this follows their failures.
    """
    noise = os.urandom(min(size, _PROBE_BYTES))  # A disk that compresses would need no room for zeros.
    stream.seek(0, io.SEEK_END)
    for start in range(0, size, _PROBE_BYTES):
        stream.write(noise[: size - start])
    stream.flush()


def not_whole(fault: str) -> SparkfsmError:
    """The error for an export that reads back other than it was written."""
    return SparkfsmError(f"The export did not read back whole: {fault}. Nothing was replaced. Check the disk.")


@contextmanager
def naming_a_full_disk(cure: str) -> Iterator[None]:
    """Turns any error that a full disk has caused into one that says so, and ends with `cure`."""
    try:
        yield
    except Exception as error:
        if not re.search(DISK_FULL, str(error)):
            raise
        raise SparkfsmError(f"The disk is full, so nothing was exported or replaced. {cure}") from None
