"""What each command does."""

import os
import re
import signal
import tempfile
import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from sparkfsm import pipeline
from sparkfsm.cli import printing
from sparkfsm.config import make_options, parse_assignment, read_config
from sparkfsm.errors import InputError, NoModelError, SparkfsmError
from sparkfsm.failures import explain
from sparkfsm.formats.text import decode_text
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.progress import ShownProgress
from sparkfsm.stages.records import states
from sparkfsm.tables import java
from sparkfsm.tables.session import Engine
from sparkfsm.tables.workspace import Workspace

_FLAGS = {"camera": "ingest.camera", "fix_intrinsics": "ingest.fix_intrinsics", "masks": "ingest.masks"}
_FLAGS |= {"geo": "geo.positions", "gcp": "geo.control_points"}


def execute(arguments: Namespace) -> None:
    """Every failure leaves as a SparkfsmError, with its traceback in the log."""
    if arguments.version or arguments.command == "jars":
        print(f"sparkfsm {version('sparkfsm')}" if arguments.version else ",".join(java.jars()))
        return
    engine = Engine()
    # A run moves the log into its workspace.
    temporary_log = engine.log_path = Path(tempfile.gettempdir(), f"sparkfsm-{os.getpid()}", "spark.log")
    try:
        engine.configure(arguments.master, _spark_settings(arguments))
        values = _option_values(arguments) if "set" in arguments else {}
        _COMMANDS[arguments.command](Workspace(arguments.workspace, engine, ShownProgress()), arguments, values)
    except (SparkfsmError, BrokenPipeError):
        raise
    except Exception as error:
        if engine.started:
            with suppress(Exception), engine.log_path.open("a") as log:
                traceback.print_exc(file=log)
            temporary_log = Path(os.devnull, "kept")
        raise explain(error, str(engine.log_path)) from None
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with suppress(Exception):
            engine.stop()
        with suppress(OSError):
            temporary_log.unlink()
            temporary_log.parent.rmdir()
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _option_values(arguments: Namespace) -> dict[str, object]:
    """Flags win over --set, and that over the files."""
    values: dict[str, object] = {}
    for path in arguments.config:
        values |= read_config(path)
    values |= dict(map(parse_assignment, arguments.set))
    values |= {name: getattr(arguments, flag) for flag, name in _FLAGS.items() if getattr(arguments, flag)}
    make_options(values)
    return values


def _spark_settings(arguments: Namespace) -> dict[str, str]:
    lines = list(arguments.conf)
    if path := arguments.properties_file:
        lines[:0] = decode_text(Path(path).read_bytes(), path).splitlines()
    settings = {}
    for line in map(str.strip, lines):
        if setting := re.fullmatch(r"(spark\.[^\s=]+)\s*[=\s]\s*(.*)", line):
            settings[setting[1]] = setting[2]
        elif line and not line.startswith("#"):
            raise InputError(f'Expected a Spark setting such as spark.driver.memory=8g, found "{line}".')
    return settings


def _run(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    try:
        pipeline.run_stages(workspace, arguments.input, values, arguments.until)
    except NoModelError as error:
        raise NoModelError(f"{error}\nEach image's fate is in {workspace.path}/report.html") from None
    if arguments.until == STAGE_NAMES[-1]:
        printing.print_result(workspace.read_json("summary.json") or {}, arguments.workspace)
    else:
        print(f"Stopped after {arguments.until}. Run again without --until to go on.")


def _demo(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    from sparkfsm.demo import write_demo_photos

    workspace.check_can_create()
    arguments.input = f"{workspace.path}/photos"
    if workspace.input not in ("", arguments.input):
        raise InputError(f"{workspace.path} holds a run on {workspace.input}. Choose another folder for the demo.")
    workspace.progress.say("Rendering photos")
    write_demo_photos(workspace.files, arguments.input)
    _run(workspace, arguments, values)


def _job(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    pipeline.run_job(workspace, arguments.stage, arguments.input, values)
    if arguments.stage == STAGE_NAMES[-1]:
        printing.print_result(workspace.read_json("summary.json") or {}, arguments.workspace)


def _status(workspace: Workspace, *_: object) -> None:
    for name, (state, cause) in states(workspace.require()).items():
        seconds = (workspace.record(name) or {}).get("seconds")
        print(f"{name:<12}{state:<8}{cause or (f'{seconds:.1f} s' if seconds is not None else '')}".rstrip())


def _sql(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.tables.views import query_workspace

    printing.print_rows(query_workspace(workspace.require(), arguments.query), arguments.format)


def _export(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.exports.dispatch import export

    with workspace.progress.stage("export"):
        export(workspace.require(), arguments.out, arguments.format, arguments.model, arguments.overwrite)
    print(f"Wrote {arguments.out}")


def _clean(workspace: Workspace, *_: object) -> None:
    pipeline.clean(workspace)
    print("Old versions of the tables are deleted.")


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": _run,
    "demo": _demo,
    "job": _job,
    "status": _status,
    "sql": _sql,
    "export": _export,
    "clean": _clean,
}
