"""One writer at a time. A killed writer leaves nothing to clear by hand."""

import errno
import fcntl
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sparkfsm.errors import InputError, SparkfsmError
from sparkfsm.system.files import WritableFiles, is_remote, write_file

_HEARTBEAT_S = 10.0  # how often a writer renews its claim
_EXPIRY_S = 90.0  # long enough for a claim to outlive a pause of a minute
_CLAIM = r"[0-9a-f]{32}_\d+_"  # a random id and a process id; the name of the host follows
Say = Callable[[str], object]


@contextmanager
def writer_lock(files: WritableFiles, workspace: str, say: Say = str) -> Iterator[Callable[[], None]]:
    """Holds the workspace's lock during the block. Yields a check for each write, which raises if it was lost."""
    if is_remote(workspace):
        with lease(files, workspace, say) as check:
            yield check
        return
    try:
        descriptor = os.open(f"{workspace}/.lock", os.O_CREAT | os.O_WRONLY | os.O_NOFOLLOW, 0o666)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EROFS):
            raise
        raise InputError(f"The workspace {workspace} is read-only. Allow writing to it, or work on a copy.") from None
    # The system drops this lock with the process. Children do not inherit it.
    with open(descriptor, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(workspace) from None
        yield lambda: None


def _busy(workspace: str) -> InputError:
    return InputError(f"Another sparkfsm is writing to {workspace}. Wait for it, or choose another workspace.")


@contextmanager
def lease(files: WritableFiles, workspace: str, say: Say = str) -> Iterator[Callable[[], None]]:
    """The lock of a remote workspace. Yields a check for each write, as `writer_lock` does.

    Each writer makes a claim and then looks for others, so of two that come together at least one gives way. A claim is
    a file that its writer keeps fresh. That takes no rename, only a listing that shows every finished write.
    """
    name = f"{uuid.uuid4().hex}_{os.getpid()}_{socket.gethostname()}"
    claim = f"{workspace}/.writers/{name}"
    done = threading.Event()
    renewed = time.monotonic()
    one_at_a_time = threading.Lock()

    def renew_if_older(seconds: float) -> None:
        nonlocal renewed
        with one_at_a_time:
            if (now := time.monotonic()) - renewed < seconds:
                return
            if not files.entry(claim):  # whoever takes over deletes it
                raise SparkfsmError(f"Another sparkfsm took over {workspace} while this one could not reach it.")
            write_file(files, claim, b"")
            renewed = now

    def keep_fresh() -> None:
        while not done.wait(_HEARTBEAT_S):
            with suppress(Exception):  # the writer's own check meets it too
                renew_if_older(0)

    heartbeat = threading.Thread(target=keep_fresh, daemon=True)
    write_file(files, claim, b"")
    heartbeat.start()
    try:
        _outwait_others(files, workspace, name, say)
        yield lambda: renew_if_older(_EXPIRY_S / 2)
    finally:
        done.set()
        heartbeat.join(_HEARTBEAT_S)
        with suppress(Exception):  # the claim ends by itself
            files.delete(claim)


def _outwait_others(files: WritableFiles, workspace: str, own: str, say: Say) -> None:
    """Waits until the other writers' claims have expired, and raises if one of them is renewed meanwhile.

    Waiting for a dead writer's claim, and not failing on it, lets a scheduler's retry succeed.
    """
    folder = f"{workspace}/.writers"
    first_seen: dict[str, tuple[int, float]] = {}
    while True:
        claims = {entry.name: entry.modified_ns for entry in files.entries(folder) if re.match(_CLAIM, entry.name)}
        now_ns = claims.pop(own, 0)  # ages go by the file system's clock, which all writers share
        is_first_look = not first_seen
        for other, modified_ns in list(claims.items()):
            was_ns, since = first_seen.setdefault(other, (modified_ns, time.monotonic()))
            if was_ns != modified_ns:
                raise _busy(workspace)
            age_s = max((now_ns - modified_ns) / 1e9, time.monotonic() - since)
            if age_s > _EXPIRY_S or not _may_be_alive(other):
                files.delete(f"{folder}/{other}")
                del claims[other]
        if not claims:
            return
        if is_first_look:
            say(f"Another sparkfsm has claimed {workspace}. If it was killed, this one goes on in {_EXPIRY_S:.0f} s.")
        time.sleep(_HEARTBEAT_S / 10)


def _may_be_alive(claim: str) -> bool:
    """Whether the claim's writer may still run. Only a process of this host can be known to have ended."""
    with suppress(PermissionError, ValueError):
        _, process_id, host = claim.split("_", 2)
        try:
            if host == socket.gethostname():
                os.kill(int(process_id), 0)
        except ProcessLookupError:
            return False
    return True
