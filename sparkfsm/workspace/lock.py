"""One writer at a time. A killed writer leaves nothing to clear by hand."""

import fcntl
import os
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sparkfsm.errors import InputError
from sparkfsm.spark.files import Files, is_remote, write_file

_HEARTBEAT_S, _EXPIRY_S = 10, 90  # a claim outlives a pause of a minute


@contextmanager
def writer_lock(files: Files, workspace: str) -> Iterator[None]:
    if is_remote(workspace):
        with lease(files, workspace):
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
def lease(files: Files, workspace: str) -> Iterator[None]:
    """Each writer makes a claim and then looks for others, so of two that come together at least one gives way.

    A claim is a file that its writer keeps fresh. It is void once stale, or once its process is seen to be gone.
    """
    folder, name = f"{workspace}/.writers", f"{uuid.uuid4().hex}_{os.getpid()}_{socket.gethostname()}"
    done = threading.Event()

    def keep_fresh() -> None:
        while not done.wait(_HEARTBEAT_S):
            with suppress(Exception):
                write_file(files, f"{folder}/{name}", b"")

    heart = threading.Thread(target=keep_fresh, daemon=True)
    write_file(files, f"{folder}/{name}", b"")
    heart.start()
    try:
        claims = {entry.name: entry.modified_ns for entry in files.entries(folder) if not entry.name.startswith(".")}
        # Ages go by the file system's clock, which all writers share.
        now_ns = claims.pop(name)
        for other, modified_ns in claims.items():
            if now_ns - modified_ns <= _EXPIRY_S * 10**9 and _may_be_alive(other):
                raise _busy(workspace, f" If it was killed, its lock ends within {_EXPIRY_S} s.")
            files.delete(f"{folder}/{other}")
        yield
    finally:
        done.set()
        heart.join(_HEARTBEAT_S)
        with suppress(Exception):  # the claim ends by itself
            files.delete(f"{folder}/{name}")


def _may_be_alive(claim: str) -> bool:
    with suppress(PermissionError, ValueError):
        _, process_id, host = claim.split("_", 2)
        try:
            if host == socket.gethostname():
                os.kill(int(process_id), 0)
        except ProcessLookupError:
            return False
    return True
