"""The command line: parses, calls the library, and prints."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence

from sparkfsm.errors import RESUME
from sparkfsm.pipeline.cli.arguments import parse_command, parse_job
from sparkfsm.pipeline.failures import explain


class _Terminated(KeyboardInterrupt):
    """A scheduler's SIGTERM, which ends a run as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise _Terminated


def main(argv: Sequence[str] | None = None) -> int:
    return _guarded(None, argv)


def job(stage: str) -> None:
    """The body of each script in `jobs/`."""
    sys.exit(_guarded(stage, None))


def _guarded(stage: str | None, argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's encoding may lack a name's letters
    atexit.register(gc.freeze)  # or Python spends most of a second on its last collections
    earlier = signal.signal(signal.SIGTERM, _terminate)
    try:
        arguments = parse_job(stage, argv) if stage else parse_command(argv)
        from sparkfsm.pipeline.cli.commands import execute

        execute(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        print(f"\nStopped. {RESUME}", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        failure = explain(error, None)
        print(failure, file=sys.stderr)
        return failure.exit_status
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
    return 0
