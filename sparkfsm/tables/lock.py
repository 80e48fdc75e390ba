"""One writer at a time. A killed writer leaves nothing to clear by hand."""

import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.tables.files import Files, is_remote

_HEARTBEAT_S, _EXPIRY_S = 10, 90


@contextmanager
def writer_lock(files: Files, workspace: str) -> Iterator[None]:
    if is_remote(workspace):
        with _lease(files, workspace):
            yield
        return
    # The system drops this lock with the process. Children do not inherit it.
    with open(f"{workspace}/.lock", "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(workspace) from None
        yield


def _busy(workspace: str, more: str = "") -> InputError:
    return InputError(f"Another sparkfsm is writing to {workspace}. Wait for it, or choose another workspace.{more}")


@contextmanager
def _lease(files: Any, workspace: str) -> Iterator[None]:
    """A file that its holder keeps fresh. It is void once stale, or once its process is seen to be gone."""
    path, holder = f"{workspace}/.lock", json.dumps([socket.gethostname(), os.getpid()]).encode()
    if not files.create_new(path, holder):
        if _is_held(files, path):
            raise _busy(workspace, f" If it was killed, its lock ends within {_EXPIRY_S} s.")
        files.delete(path)
        if not files.create_new(path, holder):
            raise _busy(workspace)
    done = threading.Event()

    def keep_fresh() -> None:
        while not done.wait(_HEARTBEAT_S):
            with suppress(OSError):
                files.touch(path, time.time_ns())

    threading.Thread(target=keep_fresh, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(Exception):  # the lease ends by itself
            files.delete(path)


def _is_held(files: Files, path: str) -> bool:
    entry = files.entry(path)
    if entry is None or time.time() - entry.modified_ns / 1e9 > _EXPIRY_S:
        return False
    try:
        host, process_id = json.loads(files.read(path))
        if host == socket.gethostname():
            os.kill(process_id, 0)
    except ProcessLookupError:
        return False
    except (OSError, ValueError):
        pass
    return True
