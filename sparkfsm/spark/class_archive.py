"""Java's class-data sharing, which halves the JVM's start. The first run lists its classes, and archives them."""

import hashlib
import os
import subprocess
from contextlib import suppress
from pathlib import Path

from sparkfsm.spark import java
from sparkfsm.system.cache import cache_folder
from sparkfsm.system.files import LocalFiles, write_file
from sparkfsm.system.own_files import OwnFiles

_KEPT = 3  # archives, of about 100 MB each
_OWN_NAMES = r"[0-9a-f]{16}\.(jsa|\d+\.(jsa|list|part|whole))"
_SIGN_OF_WORK = b"PairwiseRDD"  # a run that shuffled has loaded all that a later one needs


class ClassArchive:
    """Java checks that an archive fits its jars, and starts without one that does not."""

    def __init__(self, class_path: str) -> None:
        parts = Path(java.find_java()).resolve(), java.spark_home() / "jars", *map(Path, class_path.split(os.pathsep))
        state = [(str(path), path.exists() and path.stat().st_mtime_ns) for path in parts if path.name]
        self._folder = cache_folder("classes")
        self._key = hashlib.sha256(ascii(state).encode()).hexdigest()[:16]
        self._list = self._folder / f"{self._key}.{os.getpid()}.list"

    def _whole_archive(self) -> Path | None:
        """Returns the archive for this class path, or None if there is no complete one.

        An archive that is cut short would crash the JVM, so its name holds the size that it must have.
        """
        with suppress(OSError):
            for path in self._folder.glob(f"{self._key}.*.jsa"):
                if path.name == f"{self._key}.{path.stat().st_size}.jsa":
                    return path
        return None

    def flags(self) -> list[str]:
        """Returns the JVM's flags to use the archive, or, if there is none yet, to list the classes for it."""
        if set(str(self._folder)) & set(" \t'\"\\"):  # Spark splits its flags as a shell would
            return []
        if (archive := self._whole_archive()) is None:
            return [f"-XX:DumpLoadedClassList={self._list}"]
        return [f"-XX:SharedArchiveFile={archive}"] if archive.stat().st_size else []

    def make_if_missing(self, class_path: str) -> None:
        """Archives what the running JVM has loaded. A failure leaves an empty file, so that it is not tried again."""
        partial = self._list.with_suffix(".part")
        listed = self._list.with_suffix(".whole")  # The list without its last line, which the JVM may be writing.
        files = OwnFiles(LocalFiles(), str(self._folder), _OWN_NAMES)
        with suppress(OSError):
            if not self._whole_archive() and _SIGN_OF_WORK in (classes := self._list.read_bytes()):
                write_file(files, str(listed), classes[: classes.rfind(b"\n") + 1])
                command = [java.find_java(), "-Xshare:dump", "-XX:+UseParallelGC", "-Xmx1g", "-cp", class_path]
                command += [f"-XX:SharedClassListFile={listed}", f"-XX:SharedArchiveFile={partial}"]
                failed = subprocess.run(command, capture_output=True, check=False).returncode
                archive = b"" if failed else partial.read_bytes()
                write_file(files, f"{self._folder}/{self._key}.{len(archive)}.jsa", archive)
            if self._whole_archive():
                newest = sorted(self._folder.glob("*.jsa"), key=os.path.getmtime)[-_KEPT:]
                files.sweep(files.root, keep=[path.name for path in newest])
