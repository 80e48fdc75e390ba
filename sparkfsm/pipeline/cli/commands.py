"""What each command does."""

import logging
import re
import signal
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sparkfsm.errors import DoubtError, InputError, NoModelError, SparkfsmError
from sparkfsm.geometry.cameras import parse_camera
from sparkfsm.pipeline.cli import printing
from sparkfsm.pipeline.cli.settings import parse_assignment, read_config, spark_settings
from sparkfsm.pipeline.failures import explain
from sparkfsm.pipeline.run import check_not_refuted, clean, run_job, run_stages
from sparkfsm.pipeline.settings import Request, merge_request
from sparkfsm.pipeline.staleness import states
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.spark import java
from sparkfsm.spark.jars import S3_JARS, jars
from sparkfsm.spark.session import Engine
from sparkfsm.stages.ingest.source import readable
from sparkfsm.store.captures import options_in
from sparkfsm.store.layout import LOG, MANIFEST
from sparkfsm.store.option_values import make_options
from sparkfsm.store.stored_captures import described_captures
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.cache import delete_private_folder, private_folder
from sparkfsm.system.files import is_remote
from sparkfsm.system.progress import ShownProgress

# The option that each of these flags sets.
_FLAGS = {
    "camera": "ingest.camera",
    "fix_intrinsics": "ingest.fix_intrinsics",
    "masks": "ingest.masks",
    "geo": "geo.positions",
    "gcp": "geo.control_points",
    "scale_bars": "geo.scale_bars",
    "targets": "geo.targets",
    "boundary": "dense.boundary",
    "panoramas": "ingest.panoramas",
    "rig": "ingest.rig",
    "rig_config": "ingest.rig_config",
    "poses": "ingest.poses",
    "poses_crs": "ingest.poses_crs",
    "extend": "ingest.extend",
    "pairs": "pairs.file",
}


def execute(arguments: Namespace) -> None:
    """Every failure leaves as a SparkfsmError, with its traceback in the log."""
    if arguments.version:
        print(f"sparkfsm {version('sparkfsm')}")
        return
    if arguments.command == "jars":
        print(",".join(jars() + (jars(S3_JARS) if arguments.s3 else [])))
        return
    if arguments.command == "targets":
        _write_targets(arguments)
        return
    java.use_utf8_paths()
    logging.getLogger().addHandler(logging.NullHandler())  # or py4j prints a traceback for Ctrl-C
    engine = Engine()
    logs = private_folder()
    log_is_named = False
    temporary_log = engine.log_path = logs / LOG  # a run moves it into its workspace
    try:
        engine.configure(arguments.master, spark_settings(arguments.properties_file, arguments.conf))
        values = _option_values(arguments) if "set" in arguments else {}
        engine.start_if_submitted_to_cluster()
        workspace = Workspace(arguments.workspace, engine, ShownProgress())
        if readable(workspace.path) != workspace.path:
            raise InputError(f"The path {readable(workspace.path)} is not UTF-8, which Spark needs. Choose another.")
        with _no_trace_if_refused(workspace), _cancelling_on_signals(engine):
            _COMMANDS[arguments.command](workspace, arguments, values)
    except Exception as error:
        if isinstance(error, SparkfsmError | BrokenPipeError) and not error.__cause__:
            raise
        failure = explain(error, "the driver's output" if engine.is_in_container else str(engine.log_path))
        if engine.is_in_container:  # whose files are deleted when it ends
            traceback.print_exception(error)
        elif engine.started or not isinstance(failure, InputError):
            with suppress(Exception), engine.log_path.open("a") as log:
                traceback.print_exception(error, file=log)
            log_is_named = engine.log_path == temporary_log
        raise failure from None
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with suppress(Exception):
            engine.stop()
        if not log_is_named:
            delete_private_folder(logs)
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _option_values(arguments: Namespace) -> dict[str, object]:
    """Flags win over --set, and that over the files."""
    values: dict[str, object] = {}
    for path in arguments.config:
        values |= read_config(path)
    values |= dict(map(parse_assignment, arguments.set))
    values |= {name: getattr(arguments, flag) for flag, name in _FLAGS.items() if getattr(arguments, flag)}
    if camera := make_options(values).ingest.camera:
        parse_camera(camera)
    return values


@contextmanager
def _cancelling_on_signals(engine: Engine) -> Iterator[None]:
    """On its way out of a collection, pyspark waits for the job, which could take hours."""

    def cancel_first(number: int, frame: object) -> None:
        engine.cancel()
        try:
            earlier[number](number, frame)
        except KeyboardInterrupt as stop:
            stops.append(stop)
            raise

    stops: list[KeyboardInterrupt] = []
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    earlier: dict[int, Any] = {number: handler for number, handler in handlers.items() if callable(handler)}
    try:
        for number in earlier:
            signal.signal(number, cancel_first)
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if stops:  # the error of the cancelled job has taken its place
            raise stops[0]


@contextmanager
def _no_trace_if_refused(workspace: Workspace) -> Iterator[None]:
    """Deletes a new workspace in which Spark could not start."""
    folder = Path(workspace.path)
    was_workspace = workspace.exists
    made = [] if is_remote(workspace.path) else [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        yield
    except InputError:
        # `exists` turns true under the lock, so these files are not another run's.
        if workspace.exists and not was_workspace and not workspace.engine.started:
            with suppress(OSError):
                for name in MANIFEST, LOG, ".lock":
                    workspace.files.delete(f"{workspace.path}/{name}")
                for each in made:
                    workspace.files.sweep(str(each))
        raise


def _run(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    _reconstruct(workspace, arguments, _request(arguments, values))


def _request(arguments: Namespace, values: dict[str, object]) -> Request:
    flags = {name: getattr(arguments, name) for name in ("unset", "replace", "readjust", "drop")}
    return Request(arguments.input, values, **flags)


def _merge(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    _reconstruct(workspace, arguments, merge_request(arguments.parts, values, arguments.unset, arguments.replace))


def _reconstruct(workspace: Workspace, arguments: Namespace, request: Request) -> None:
    try:
        run_stages(workspace, request, arguments.until, arguments.dense)
    except NoModelError as error:
        raise NoModelError(f"{error}\nEach image's fate is in {workspace.path}/report.html") from None
    if arguments.until == STAGE_NAMES[-1]:
        _close(workspace, arguments)
    else:
        print(f"Stopped after {arguments.until}. Run again without --until to go on.")


def _close(workspace: Workspace, arguments: Namespace) -> None:
    summary = workspace.read_json("summary.json") or {}
    printing.print_result(summary, arguments.workspace)
    check_not_refuted(workspace)
    if arguments.strict and not workspace.was_checked():
        raise InputError(
            f"This model is from before doubts were checked. Delete {workspace.path}/stages/local.json, and run again."
        )
    if arguments.strict and summary["doubts"]:
        raise DoubtError(f"The model is in doubt: {', '.join(summary['doubts'])}.")


def _demo(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    from sparkfsm.pipeline.cli.demo import write_demo_photos

    workspace.check_can_create()
    arguments.input = f"{workspace.path}/photos"
    if workspace.input not in ("", arguments.input):
        raise InputError(f"{workspace.path} holds a run on {workspace.input}. Choose another folder for the demo.")
    if not workspace.exists:
        java.check_java()
    workspace.progress.say("Rendering photos")
    write_demo_photos(workspace.files, arguments.input)
    _run(workspace, arguments, values)


def _job(workspace: Workspace, arguments: Namespace, values: dict[str, object]) -> None:
    run_job(workspace, arguments.stage, _request(arguments, values))
    if arguments.stage == STAGE_NAMES[-1]:
        _close(workspace, arguments)


def _status(workspace: Workspace, *_: object) -> None:
    for name, (state, cause) in states(workspace.require()).items():
        seconds = (workspace.record(name) or {}).get("seconds")
        print(f"{name:<12}{state:<8}{cause or (f'{seconds:.1f} s' if seconds is not None else '')}".rstrip())
    for capture in described_captures(workspace):
        files = "".join(
            f", {option}" if value is True else f", {option}={value}" for option, value in options_in(capture).items()
        )
        print(readable(f"Capture {capture['name']}: {capture['images']:,} images from {capture['path']}{files}"))


def _sql(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.store.views import query_workspace

    others = {}
    for name, equals, path in (each.partition("=") for each in arguments.others):
        if not (equals and path):
            raise InputError(f'--with expects NAME=WORKSPACE, found "{name}".')
        others[name] = Workspace(path, workspace.engine)
    rows = query_workspace(workspace.require(), arguments.query, others)
    if re.search(r"\bcount\s*\(.*\bfrom\s+`?points\b", arguments.query, re.IGNORECASE | re.DOTALL):
        workspace.progress.say("Note: a row of points is a block of many. The view points3d has a row for each point.")
    try:
        printing.print_query(rows, arguments.format)
    except Exception as error:
        # SQL's class 22 is the query's own fault, such as a division by zero.
        if fault := re.search(r"(\[[A-Z_.]+\] .*) SQLSTATE: 22", str(error)):
            raise InputError(fault[1]) from None
        raise


def _locate(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.pipeline.locating import locate_photos

    with workspace.progress.stage("locate"):
        rows = locate_photos(workspace.require(), arguments.photos)
    printing.print_rows(rows.schema.names, zip(*rows.to_pydict().values(), strict=True), arguments.format)
    check_not_refuted(workspace)


def _volume(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.pipeline.volumes import measure_volumes

    rows = measure_volumes(workspace.require(), arguments.areas, arguments.base, arguments.visit, arguments.model)
    printing.print_rows(list(rows[0]), (list(row.values()) for row in rows), arguments.format)
    check_not_refuted(workspace)


def _export(workspace: Workspace, arguments: Namespace, _: object) -> None:
    from sparkfsm.exports.dispatch import export
    from sparkfsm.exports.target import Wishes

    wishes = Wishes(arguments.downscale, arguments.crs, arguments.visit, arguments.base, arguments.interval)
    with workspace.progress.stage("export"):
        export(workspace.require(), arguments.out, arguments.format, arguments.model, arguments.overwrite, wishes)
    print(f"Wrote {arguments.out}")


def _write_targets(arguments: Namespace) -> None:
    from sparkfsm.exports.target_sheets import target_sheets

    pdf = target_sheets(arguments.family, arguments.numbers, arguments.size_mm)
    try:
        with open(arguments.out, "xb") as file:
            file.write(pdf)
    except OSError as error:
        raise InputError(f"{arguments.out} cannot be written: {error.strerror}.") from None
    print(f"Wrote {arguments.out}. Print it at 100%, on matt paper.")


def _clean(workspace: Workspace, *_: object) -> None:
    clean(workspace)
    print("Old versions of the tables are deleted.")


_COMMANDS: dict[str, Callable[..., None]] = {
    "run": _run,
    "merge": _merge,
    "locate": _locate,
    "demo": _demo,
    "job": _job,
    "status": _status,
    "sql": _sql,
    "export": _export,
    "volume": _volume,
    "clean": _clean,
}
