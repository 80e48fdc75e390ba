"""What a stage tells of its progress: a bar on a terminal, lines with the time in a log, calls, or nothing."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_LOG_EVERY_S = 30  # seldom enough that a run of hours leaves a readable log
_DRAW_EVERY_S = 0.5  # each drawing asks the JVM how far it is


@dataclass(frozen=True)
class Count:
    done: Callable[[], int]
    total: int | None
    unit: str
    started: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Report:
    """What a caller's function is told of the running stage."""

    stage: str
    done: int
    total: int | None  # It is None where the stage knows none. It can change, since a stage may have several steps.
    unit: str
    seconds: float  # since the stage began
    finished: bool = False


class Progress:
    """Shows nothing but notes."""

    _count: Count | None = None
    on_terminal = False

    def count(self, done: Callable[[], int], total: int | None, unit: str) -> None:
        """From now on, `done` says how far the stage is."""
        self._count = Count(done, total, unit)

    def counter(self, total: int | None, unit: str) -> Callable[..., None]:
        """As `count`, for work on the driver. Call the result with each amount that is done."""
        done = [0]

        def advance(amount: int = 1) -> None:
            done[0] += amount

        self.count(lambda: done[0], total, unit)
        return advance

    def say(self, text: str) -> None:
        """Shows a line of text, where progress is shown."""

    def note(self, text: str) -> None:
        """Tells the user something that they must learn even where no progress is shown."""
        logging.getLogger("sparkfsm").warning(text)

    @contextmanager
    def stage(self, name: str, step: Callable[[], Count | None] = lambda: None) -> Iterator[None]:
        """`step` says how far the running step is. That is shown while the stage itself knows no total."""
        yield

    def _best_count(self, step: Callable[[], Count | None]) -> Count | None:
        """The stage's own count while that has a total to reach, and otherwise that of the running step."""
        own = self._count
        return own if own and own.total and own.done() < own.total else step()


class ShownProgress(Progress):
    """Shows progress on standard error."""

    def __init__(self) -> None:
        self.on_terminal = sys.stderr.isatty()

    def say(self, text: str) -> None:
        print(f"\r\x1b[K{text}" if self.on_terminal else _with_time(text), file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        self.say(f"Note: {text}")

    @contextmanager
    def stage(self, name: str, step: Callable[[], Count | None] = lambda: None) -> Iterator[None]:
        self._count = None
        started = time.monotonic()

        def draw() -> None:
            line = self._line(name, started, step)
            text = f"\r\x1b[K{line}" if self.on_terminal else f"{_with_time(line)}\n"
            print(text, end="", file=sys.stderr, flush=True)

        try:
            with _repeating(draw, _DRAW_EVERY_S if self.on_terminal else _LOG_EVERY_S):
                yield
        finally:
            if self.on_terminal:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _line(self, name: str, started: float, step: Callable[[], Count | None]) -> str:
        """Returns the line that shows a stage: its name, how far it is, the time so far, and the time left."""
        own = self._count
        now = time.monotonic()
        shown = self._best_count(step)
        parts = [_clock(now - started)]
        if own and own.total is None:
            parts.insert(0, f"{own.done()} {own.unit}")
        if not (shown and shown.total):
            return f"{name:<12}{', '.join(parts)}"
        done = min(shown.done(), shown.total)
        parts.insert(0, f"{done}/{shown.total} {shown.unit}")
        if done:
            left = _clock((now - shown.started) * (shown.total - done) / done)
            parts.append(f"{left} left" if shown is own else f"{left} left in this step")
        drawn = bar(done / shown.total) if self.on_terminal else ""
        return f"{name:<12}{drawn}{', '.join(parts)}"


class ReportedProgress(Progress):
    """Calls a function as each stage begins, twice a second while it runs, and when it has finished."""

    def __init__(self, function: Callable[[Report], object]) -> None:
        self._function: Callable[[Report], object] | None = function

    @contextmanager
    def stage(self, name: str, step: Callable[[], Count | None] = lambda: None) -> Iterator[None]:
        self._count = None
        started = time.monotonic()

        def report(count: Count | None, finished: bool = False) -> None:
            done, total, unit = (count.done(), count.total, count.unit) if count else (0, None, "")
            # A task that Spark runs again counts its items twice.
            self._call(Report(name, min(done, total or done), total, unit, time.monotonic() - started, finished))

        report(None)
        with _repeating(lambda: report(self._best_count(step) or self._count), _DRAW_EVERY_S):
            yield
        report(self._count, finished=True)

    def _call(self, report: Report) -> None:
        """Calls the function, and drops it if it raises: a fault in a display must not cost a run of hours."""
        try:
            if self._function:
                self._function(report)
        except Exception:
            self._function = None
            logging.getLogger("sparkfsm").exception("The function for progress failed, and is not called again.")


def progress_for(value: bool | Callable[[Report], object]) -> Progress:
    """What the argument `progress` of the Python interface asks for."""
    if callable(value):
        return ReportedProgress(value)
    return ShownProgress() if value else Progress()


@contextmanager
def _repeating(work: Callable[[], None], every_s: float) -> Iterator[None]:
    """Does the work again and again in another thread, for as long as the block runs."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(every_s):
            work()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _with_time(text: str) -> str:
    return f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}"


def bar(share: float) -> str:
    return f"{share:4.0%} |{'█' * int(20 * share):<20}| "


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
