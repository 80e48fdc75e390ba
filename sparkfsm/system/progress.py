"""What a stage tells of its progress: a bar on a terminal, plain lines in a log, or nothing."""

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


class ShownProgress(Progress):
    """Shows progress on standard error."""

    def __init__(self) -> None:
        self.on_terminal = sys.stderr.isatty()

    def say(self, text: str) -> None:
        print(f"\r\x1b[K{text}" if self.on_terminal else text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        self.say(f"Note: {text}")

    @contextmanager
    def stage(self, name: str, step: Callable[[], Count | None] = lambda: None) -> Iterator[None]:
        self._count, started, finished = None, time.monotonic(), threading.Event()

        def watch() -> None:
            while not finished.wait(_DRAW_EVERY_S if self.on_terminal else _LOG_EVERY_S):
                line = self._line(name, started, step)
                print(f"\r\x1b[K{line}" if self.on_terminal else f"{line}\n", end="", file=sys.stderr, flush=True)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
            if self.on_terminal:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _line(self, name: str, started: float, step: Callable[[], Count | None]) -> str:
        own, now = self._count, time.monotonic()
        whole = own and own.total and own.done() < own.total
        shown, parts = own if whole else step(), [_clock(now - started)]
        if own and own.total is None:
            parts.insert(0, f"{own.done()} {own.unit}")
        if not (shown and shown.total):
            return f"{name:<12}{', '.join(parts)}"
        done = min(shown.done(), shown.total)
        parts.insert(0, f"{done}/{shown.total} {shown.unit}")
        if done:
            left = _clock((now - shown.started) * (shown.total - done) / done)
            parts.append(f"{left} left" if whole else f"{left} left in this step")
        return f"{name:<12}{bar(done / shown.total) * self.on_terminal}{', '.join(parts)}"


def bar(share: float) -> str:
    return f"{share:4.0%} |{'█' * int(20 * share):<20}| "


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
