"""Native code in a task: one thread, no chatter, and a crash that costs one photo or cluster, not the run."""

import os
import signal
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn, TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")
LIMIT_S = 600.0  # No photo, pair or stretch of video takes this long, even while the kernels are compiled.
_modules_seen = 0
_helper: tuple[int, Connection] | None = None


@dataclass(frozen=True)
class Crash:
    cause: str


def one_quiet_thread() -> None:
    """Limits the loaded libraries to one thread, since Spark runs a task on each core, and silences their logs."""
    global _modules_seen
    if len(sys.modules) != _modules_seen:
        _modules_seen = len(sys.modules)
        threadpool_limits(1)
        if "cv2" in sys.modules:
            sys.modules["cv2"].setNumThreads(0)
        if "pycolmap" in sys.modules:
            sys.modules["pycolmap"].logging.minloglevel = 2


def isolated(function: Callable[..., Result], *arguments: Any, limit_s: float = LIMIT_S) -> Result | Crash:
    """Calls a module-level function in a helper process, which lives on for the next call.

    One death may come from outside, so only a second on the same arguments counts. A kill is the system running out of
    memory, not the item's fault, and is raised. A call that hangs is ended after `limit_s`, and counts as a crash.
    """
    global _helper
    for _ in range(2):
        _helper = _helper or _start_helper()
        process_id, pipe = _helper
        try:
            pipe.send((function, arguments))
            if not pipe.poll(limit_s):
                _helper = None
                os.kill(process_id, signal.SIGKILL)
                os.waitpid(process_id, 0)
                pipe.close()
                return Crash(f"it hung, and was ended after {limit_s:.0f} s")
            result, error = pipe.recv()
        except (EOFError, ConnectionError):
            _helper = None
            status = os.waitstatus_to_exitcode(os.waitpid(process_id, 0)[1])
            pipe.close()
            continue
        if error is not None:
            raise error
        return result
    if status == -signal.SIGKILL:
        raise MemoryError("a worker was killed twice on one item")
    return Crash(signal.Signals(-status).name if status < 0 else f"exit status {status}")


def isolated_each(function: Callable[..., Result], calls: list[tuple[Any, ...]]) -> list[Result | Crash]:
    """As `isolated` for each tuple of arguments. They go to the helper together, and one by one only after a crash."""
    results = isolated(_call_each, function, calls)
    return [isolated(function, *each) for each in calls] if isinstance(results, Crash) else list(results)


def _call_each(function: Callable[..., Result], calls: list[tuple[Any, ...]]) -> list[Result]:
    return [function(*each) for each in calls]


def _start_helper() -> tuple[int, Connection]:
    ours, theirs = Pipe()
    process_id = os.fork()
    if process_id == 0:
        ours.close()
        _serve(theirs)
    theirs.close()
    return process_id, ours


def _serve(pipe: Connection) -> NoReturn:
    """Answers calls in the child process until the worker ends, which closes its end of the pipe."""
    try:
        while True:
            function, arguments = pipe.recv()
            one_quiet_thread()
            answer: tuple[Any, Exception | None]
            try:
                answer = function(*arguments), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error
            pipe.send(answer)
    finally:
        os._exit(1)
