"""Steps that Ctrl-C and SIGTERM must not cut in two."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stops_deferred() -> Iterator[None]:
    """A stop that comes during the block takes effect at its end."""
    is_main = threading.current_thread() is threading.main_thread()  # no other thread is interrupted
    stops = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = {number: handler for number in stops if (handler := signal.getsignal(number)) is not None}
    received: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda each, _: received.append(each))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
