"""On one machine, the workers' daemon loads its libraries while the JVM starts, and not after it.

Spark starts its daemon itself, with the first task. That process only lends its streams and its environment to the
early one, and waits. If there is no early one, or another process has it, it is an ordinary daemon.
"""

import json
import os
import re
import select
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from sparkfsm.system.cache import delete_private_folder, private_folder

_ADDRESS, _LISTENER = "SPARKFSM_EARLY_DAEMON", "SPARKFSM_EARLY_LISTENER"
_STREAMS = [0, 1, 2]
_OURS = {"spark.python.daemon.module": "sparkfsm.worker", "spark.executorEnv.SPARK_SIMPLIFIED_TRACEBACK": "1"}


def fits(settings: dict[str, str]) -> bool:
    """Whether Spark's daemon would be this Python, here, and load the same libraries."""
    of_python = r"spark\.(executorEnv|pyspark|python|submit\.pyFiles)"
    shaping = {key: value for key, value in settings.items() if re.match(of_python, key)}
    same = os.getenv("PYSPARK_PYTHON", sys.executable) == sys.executable
    return settings["spark.master"].startswith("local[") and shaping == _OURS and same


class EarlyDaemon:
    """The driver's side. A JVM that is started afterwards passes the address on."""

    def __init__(self, log: BinaryIO) -> None:
        self._folder = private_folder("/tmp")  # a socket's path has at most 104 bytes
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(address := f"{self._folder}/free")
            listener.listen()
            os.environ[_ADDRESS] = address
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sparkfsm.worker"],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {_LISTENER: str(listener.fileno())},
                pass_fds=[listener.fileno()],
                process_group=0,  # Ctrl-C is for the driver
            )

    def close(self) -> None:
        """After Spark has stopped. A daemon that it took ends by itself, with its workers."""
        if Path(self._folder, "free").exists():
            self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=1)
        delete_private_folder(self._folder)


def handed_over() -> bool:
    """In the process that Spark starts. True once the early daemon has done its work and ended."""
    if _LISTENER in os.environ or _ADDRESS not in os.environ or sys.argv[1:] != ["pyspark.worker"]:
        return False
    with socket.socket(socket.AF_UNIX) as line:
        try:
            taken = Path(os.environ[_ADDRESS]).rename(Path(os.environ[_ADDRESS]).with_name("taken"))
            line.connect(str(taken))
            socket.send_fds(line, [b"."], _STREAMS)
            line.sendall(json.dumps(dict(os.environ)).encode() + b"\n")
            if not line.recv(1):
                return False
        except OSError:
            return False
        with suppress(OSError):
            line.recv(1)
    return True


def take_over() -> socket.socket | None:
    """In the early daemon, waits for Spark's. That one lives for as long as the returned line is open."""
    if _LISTENER not in os.environ:
        return None
    folder = Path(os.environ[_ADDRESS]).parent
    with socket.socket(fileno=int(os.environ.pop(_LISTENER))) as listener:
        asked = listener in select.select([listener, sys.stdin], [], [])[0]
        delete_private_folder(folder)
        if not asked:  # the driver has gone
            sys.exit()
        line = listener.accept()[0]
    for theirs, ours in zip(socket.recv_fds(line, 1, len(_STREAMS))[1], _STREAMS, strict=True):
        os.dup2(theirs, ours)
        os.close(theirs)
    os.environ.update(json.loads(line.makefile().readline()))
    line.sendall(b".")
    os.register_at_fork(after_in_child=line.close)
    return line
