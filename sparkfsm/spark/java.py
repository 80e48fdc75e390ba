"""Java, and its class path."""

import importlib.util
import locale
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

from sparkfsm.errors import InputError

_SPARK_RELEASE = "4.1"  # Delta's jar is built for this one
_INSTALL = (
    "Install Java 17 or 21: `sudo apt install openjdk-17-jre-headless` (Debian, Ubuntu), `brew install openjdk@17` "
    "(macOS) or `conda install openjdk=17`. If you have it, set JAVA_HOME to its folder."
)
# py4j puts a colon before the first exception. A message goes on until the frames, which are indented by a tab.
_EXCEPTION = re.compile(r"^(?:: |Caused by: )((?:[\w$]+\.)+[\w$]+(?::.*(?:\n(?!\t|Caused by: ).*)*)?)$", re.MULTILINE)


def find_java() -> str:
    """Returns the path of the `java` that Spark's scripts will start."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    if java is None:
        cause = f"JAVA_HOME is {home}, which has no bin/java" if home else "Java was not found"
        raise InputError(f"{cause}. {_INSTALL}")
    return os.path.abspath(java)  # On YARN, JAVA_HOME is relative to the container's folder.


def check_java() -> None:
    answer = subprocess.run([find_java(), "-version"], capture_output=True, text=True, errors="replace", check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if found is None:
        said = " ".join((answer.stderr + answer.stdout).split())[:200]
        lacks_memory = re.search(r"memory|heap|allocate|reserve", said)
        cure = "Allow it more memory (ulimit -v)." if lacks_memory else _INSTALL
        raise InputError(f"Java does not start: {said} {cure}")
    if not 17 <= int(found[1]) <= 21:
        raise InputError(f"Java {found[1]} is too {'old' if int(found[1]) < 17 else 'new'} for Spark 4.1. {_INSTALL}")


def check_spark_home() -> None:
    """Refuses a SPARK_HOME with another release of Spark than ours, as a managed cluster may have."""
    for jar in (spark_home() / "jars").glob("spark-core_*.jar"):
        if not (release := jar.stem.rpartition("_")[2].partition("-")[2]).startswith(f"{_SPARK_RELEASE}."):
            raise InputError(
                f"{spark_home()} holds Spark {release}, but sparkfsm needs Spark {_SPARK_RELEASE}. "
                "Unset SPARK_HOME to use the one that came with pyspark."
            )


def is_submitted() -> bool:
    """Whether spark-submit started this process, which then has a JVM already."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def use_utf8_paths() -> None:
    """Sets a UTF-8 locale for Java if there is none. Python would read paths as UTF-8, and Java as ASCII."""
    if sys.getfilesystemencoding() == "utf-8" and locale.nl_langinfo(locale.CODESET) != "UTF-8":
        os.environ["LC_ALL"] = "C.UTF-8"


@cache
def spark_home() -> Path:
    spec = importlib.util.find_spec("pyspark")
    return Path(os.environ.get("SPARK_HOME") or Path(spec.origin if spec and spec.origin else "").parent)


def spark_class_path() -> str:
    return str(spark_home() / "jars" / "*")


def exceptions_in(trace: str) -> list[str]:
    """Each exception of a stack trace as one line with its class and its message, the root cause last."""
    return [" ".join(found.split()) for found in _EXCEPTION.findall(trace)]


def has_class(jvm: Any, name: str) -> bool:
    return jvm.Thread.currentThread().getContextClassLoader().getResource(f"{name.replace('.', '/')}.class") is not None


def load(jvm: Any, paths: list[str]) -> list[str]:
    """Puts jars on the class path of a driver that is running."""
    for path in paths:
        jvm.Thread.currentThread().getContextClassLoader().addURL(jvm.java.io.File(path).toURI().toURL())
    return paths
