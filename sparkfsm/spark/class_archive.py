"""Java's class-data sharing, which halves the JVM's start. The first run lists its classes, and archives them."""

import hashlib
import os
import subprocess
from contextlib import suppress
from pathlib import Path

from sparkfsm.spark import java
from sparkfsm.spark.files import LocalFiles, write_file
from sparkfsm.spark.own_files import OwnFiles
from sparkfsm.system.cache import cache_folder

_KEPT = 3  # archives, of about 100 MB each
_OWN_NAMES = r"[0-9a-f]{16}\.(jsa|\d+\.(list|part|whole))"
_CONTENT = 2  # raise it when runs load other classes, so that archives are made anew
_SIGN_OF_WORK = b"PairwiseRDD"  # a run that shuffled has loaded all that a later one needs


class ClassArchive:
    """Java checks that an archive fits its jars, and starts without one that does not."""

    def __init__(self, class_path: str) -> None:
        parts = Path(java.find_java()).resolve(), java.spark_home() / "jars", *map(Path, class_path.split(os.pathsep))
        state = [(str(path), path.exists() and path.stat().st_mtime_ns) for path in parts if path.name]
        self._path = (
            cache_folder("classes") / f"{hashlib.sha256(ascii([_CONTENT, state]).encode()).hexdigest()[:16]}.jsa"
        )
        self._list = self._path.with_suffix(f".{os.getpid()}.list")

    def flags(self) -> list[str]:
        if set(str(self._path)) & set(" \t'\"\\"):  # Spark splits its flags as a shell would
            return []
        if not self._path.exists():
            return [f"-XX:DumpLoadedClassList={self._list}"]
        return [f"-XX:SharedArchiveFile={self._path}"] if self._path.stat().st_size else []

    def make_if_missing(self, class_path: str) -> None:
        """From the running JVM's class path. A failure leaves an empty file, so that it is not tried again."""
        partial, listed = self._list.with_suffix(".part"), self._list.with_suffix(".whole")
        files = OwnFiles(LocalFiles(), str(self._path.parent), _OWN_NAMES)
        with suppress(OSError):
            if not self._path.exists() and _SIGN_OF_WORK in (classes := self._list.read_bytes()):
                write_file(files, str(listed), classes[: classes.rfind(b"\n") + 1])
                command = [java.find_java(), "-Xshare:dump", "-XX:+UseParallelGC", "-Xmx1g", "-cp", class_path]
                command += [f"-XX:SharedClassListFile={listed}", f"-XX:SharedArchiveFile={partial}"]
                failed = subprocess.run(command, capture_output=True, check=False).returncode
                write_file(files, str(self._path), b"" if failed else partial.read_bytes())
            if self._path.exists():
                newest = sorted(self._path.parent.glob("*.jsa"), key=os.path.getmtime)[-_KEPT:]
                files.sweep(files.root, keep=[path.name for path in newest])
