"""The jars that Spark does not bring. Each is pinned by its SHA-256, so a mirror cannot hand us other code."""

import hashlib
import os
import re
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from sparkfsm.errors import InputError
from sparkfsm.spark.java import find_java, has_class, spark_class_path, spark_home
from sparkfsm.system.cache import cache_folder, folder_to_read
from sparkfsm.system.files import LocalFiles, copy_file
from sparkfsm.system.own_files import OwnFiles

Pins = Mapping[str, str]  # by Maven coordinate
# Every jar by name: resolving their dependencies would fetch 80 MB that Spark already has.
_DELTA = {
    "io.delta:delta-spark_4.1_2.13:4.4.1": "ef0e152d6f43a22a4fed7b65a1b7508cee1e20a70f7d301fb53c6a9225e1b979",
    "io.delta:delta-storage:4.4.1": "f585818d646cb3625b305270ec24f3e6f0b6ea63ed9bac1ae8f340f8faaeae8f",
    "io.delta:delta-kernel-api:4.4.1": "19c93b5e6740bb3001d3deca0b8c3fa5470197c520ffa36ffa58df98e91ae459",
    "io.delta:delta-kernel-defaults:4.4.1": "329995bbc9b2e5d74a9a7c9e968574c1e438bbb183aaf1b2c629a87ce8558fe2",
    "io.delta:delta-kernel-unitycatalog:4.4.1": "4d92b9248f8a5f9b3043fea2bb7666f0db26f5491e279c30868280be35450368",
    "io.unitycatalog:unitycatalog-client:0.6.0": "48257499a86b801a3e2372cec55ac226ca1c1c7eabe5c118e7302f29a1fdbc19",
    "io.unitycatalog:unitycatalog-hadoop:0.6.0": "c47b63c961c87102b9e1d63809a0915ba4c86b7652f57c8d39ca3a05b441a150",
}
_GRAPH_FRAMES = {
    "io.graphframes:graphframes-spark4_2.13:0.12.3": (
        "a78958f7ea3ac89ed1ea9dbbd1546f403d94151e969bb0de96e33697a5f49f50"
    ),
    "io.graphframes:graphframes-graphx-spark4_2.13:0.12.3": (
        "385ea9934bdeedff9cd4591df66ada45ce739148f15fe947a032886997626675"
    ),
}
TABLES_AND_GRAPHS = _DELTA | _GRAPH_FRAMES
DELTA_CLASS = "io.delta.kernel.TableManager"
# A class of each library, how the name of that class's jar begins, and all of the library's jars.
_LIBRARIES = (
    (DELTA_CLASS, "delta-kernel-api", _DELTA),
    ("org.graphframes.GraphFrame", "graphframes-spark", _GRAPH_FRAMES),
)
# The versions that Spark's Hadoop was built with.
S3_JARS = {
    "org.apache.hadoop:hadoop-aws:3.4.2": "d2d24e6b715b5656b9d238bf13b6682a07e2004dd36aad74a73aeb854319f4d9",
    "software.amazon.awssdk:bundle:2.29.52": "62638f33045690c6bc5e496b54b0b2e89a9ad38cbedacdf6e017fea6bc85f55c",
    "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.2.1": (
        "11029552e37408e41e689b20150f4b372e0b4f232de321ccafd0fcf443cdfb5a"
    ),
}


def jars(pins: Pins = TABLES_AND_GRAPHS) -> list[str]:
    """Returns the jars' paths. Those that neither Spark nor the folder SPARKFSM_JARS has are downloaded once."""
    folder = spark_home() / "jars"
    given = os.environ.get("SPARKFSM_JARS")
    if not all((folder / _name(coordinate)).exists() for coordinate in pins):
        folder = Path(given or _cache_with(pins)).absolute()
        needed = {each: digest for each, digest in pins.items() if _digest(folder / _name(each)) != digest}
        if given and (wrong := [_name(each) for each in needed if (folder / _name(each)).exists()]):
            raise InputError(f"{folder / wrong[0]} is not the jar that sparkfsm needs: its SHA-256 differs. Delete it.")
        if needed:
            download(needed, folder)
    return [str(folder / _name(coordinate)) for coordinate in pins]


def lacking_jars(jvm: Any) -> list[str]:
    """The jars of the libraries that this JVM lacks, or if it is None, that Spark's own folder of jars lacks.

    A managed Spark brings a Delta of its own. That one serves, since executors would load it before any that we send.
    """
    pins: dict[str, str] = {}
    for known_class, jar_name, library in _LIBRARIES:
        if not (has_class(jvm, known_class) if jvm else any(spark_home().glob(f"jars/*{jar_name}*.jar"))):
            pins |= library
    return jars(pins)


def _cache_with(pins: Pins) -> Path:
    """Returns the cache folder for these jars: a read-only one if it has them all, and else a writable one."""
    folder = folder_to_read("jars")
    with suppress(OSError):
        if folder and all(_digest(folder / _name(each)) == digest for each, digest in pins.items()):
            return folder
    return cache_folder("jars")


def _name(coordinate: str) -> str:
    return "{1}-{2}.jar".format(*coordinate.split(":"))


def _digest(path: Path) -> str | None:
    return _digest_of_version(path, path.stat().st_ctime_ns) if path.is_file() else None


@cache
def _digest_of_version(path: Path, _changed_ns: int) -> str:
    """Returns the file's SHA-256. The time of its last change is only a part of the cache's key."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def download(pins: Pins, folder: Path) -> None:
    """Fetches the jars into the folder, with Spark's own Ivy, from Maven Central or SPARKFSM_MAVEN_REPOSITORY.

    A jar appears whole or not at all.
    """
    mirror = os.environ.get("SPARKFSM_MAVEN_REPOSITORY")
    root = f"root={quoteattr(mirror)}" if mirror else ""
    resolver = f'<ibiblio name="maven" m2compatible="true" usepoms="false" {root}/>'
    needs = "".join('<dependency org="{}" name="{}" rev="{}"/>'.format(*each.split(":")) for each in pins)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        Path(scratch, "settings.xml").write_text(
            f'<ivysettings><settings defaultResolver="maven"/><resolvers>{resolver}</resolvers></ivysettings>'
        )
        Path(scratch, "ivy.xml").write_text(
            '<ivy-module version="2.0"><info organisation="sparkfsm" module="jars"/>'
            f"<dependencies>{needs}</dependencies></ivy-module>"
        )
        ivy = [find_java(), "-cp", spark_class_path(), "org.apache.ivy.Main", "-settings", "settings.xml"]
        ivy += ["-ivy", "ivy.xml", "-cache", "cache", "-retrieve", "out/[artifact]-[revision].[ext]"]
        answer = subprocess.run(ivy, cwd=scratch, capture_output=True, text=True, errors="replace", check=False)
        fetched = {each: Path(scratch, "out", _name(each)) for each in pins}
        if bad := [each for each, path in fetched.items() if answer.returncode or _digest(path) != pins[each]]:
            missing = re.search(r":: (\S+): not found", answer.stderr + answer.stdout)
            cause = f"{missing[1]} was not found" if missing else f"what came for {bad[0]} lacks its pinned SHA-256"
            whose, flag = ("S3's", " --s3") if bad[0] in S3_JARS else ("Delta's and GraphFrames'", "")
            raise InputError(
                f"{whose} jars could not be downloaded into {folder} ({cause}). They are needed once. Check the "
                f"network, set SPARKFSM_MAVEN_REPOSITORY to your Maven mirror, or run `sparkfsm jars{flag}` on "
                "another machine, copy its files here and set SPARKFSM_JARS to their folder."
            )
        files = OwnFiles(LocalFiles(), str(folder), "|".join(re.escape(_name(each)) for each in pins))
        for path in fetched.values():
            copy_file(files, str(path), files, str(folder / path.name))
