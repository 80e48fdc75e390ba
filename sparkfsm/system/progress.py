"""What a stage tells of its progress: a bar on a terminal, plain lines in a log, or nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_EVERY_S = 30


class Progress:
    """Shows nothing."""

    _done: Callable[[], int] = int
    _total: int | None = None
    _unit = ""
    on_terminal = False

    def count(self, done: Callable[[], int], total: int | None, unit: str) -> None:
        """From now on, `done` says how far the stage is."""
        self._done, self._total, self._unit = done, total, unit

    def say(self, text: str) -> None:
        """A line of its own."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield


class ShownProgress(Progress):
    """On standard error."""

    def __init__(self) -> None:
        self.on_terminal = sys.stderr.isatty()

    def say(self, text: str) -> None:
        print(f"\r\x1b[K{text}" if self.on_terminal else text, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.count(int, None, "")
        started, finished = time.monotonic(), threading.Event()
        watcher = threading.Thread(target=self._watch, args=(name, started, finished), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
            if self.on_terminal:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _watch(self, name: str, started: float, finished: threading.Event) -> None:
        from tqdm import tqdm

        terminal = self.on_terminal
        while not finished.wait(0.2 if terminal else _LOG_EVERY_S):
            done, total = self._done(), self._total
            if total:
                layout = "{desc:<12}" + "{percentage:3.0f}% |{bar:20}| " * terminal + "{n}/{total} {unit}, {elapsed}"
                layout += ", {remaining} left" * (done > 0)
            else:
                layout = "{desc:<12}" + "{n} {unit}, " * bool(self._unit) + "{elapsed}"
            elapsed = time.monotonic() - started
            line = tqdm.format_meter(
                min(done, total or done), total, elapsed, None, name, False, self._unit, bar_format=layout
            )
            print(f"\r\x1b[K{line}" if terminal else line, end="" if terminal else "\n", file=sys.stderr, flush=True)
