"""Runs the stages that are missing or out of date: all in one Spark session, or one as a job."""

import importlib
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from sparkfsm.errors import InputError, NoModelError, SparkfsmError
from sparkfsm.geometry.cameras import parse_camera
from sparkfsm.inputs.source import find_source, read_user_file
from sparkfsm.options.checking import PATH_OPTIONS, flatten, make_options
from sparkfsm.options.limits import FEWER_PAIRS, check_pairs, most_pairs
from sparkfsm.pipeline.failures import error_text, out_of_memory
from sparkfsm.pipeline.staleness import DONE, MISSING, dependencies, own_state, states
from sparkfsm.plan import STAGE_NAMES, STAGES, WRITER_OF, Stage
from sparkfsm.spark.files import absolute, is_remote
from sparkfsm.system.libraries import load_libraries
from sparkfsm.system.progress import bar
from sparkfsm.workspace.lock import writer_lock
from sparkfsm.workspace.reuse import digest_of
from sparkfsm.workspace.schemas import TABLES
from sparkfsm.workspace.workspace import Workspace

LOG = "spark.log"


def run_stages(workspace: Workspace, source: str, values: Mapping[str, object], until: str = STAGE_NAMES[-1]) -> None:
    """The options are the defaults and `values`, whatever an earlier run had."""
    if until not in STAGE_NAMES:
        raise InputError(f"--until is {until!r}, but must be one of {', '.join(STAGE_NAMES)}.")
    _configure(workspace, source, values)
    _check_user_files(workspace)
    with _writing(workspace):
        for stage in STAGES[: STAGE_NAMES.index(until) + 1]:
            _run_if_needed(workspace, stage)


def run_job(workspace: Workspace, name: str, source: str | None, values: Mapping[str, object]) -> None:
    """A job that is given the input starts from the defaults, like `run`. The others start from the stored options."""
    stage = STAGES[STAGE_NAMES.index(name)]
    if stage.reads:
        workspace.require()
    elif not (source or workspace.input):
        raise InputError("jobs/ingest.py needs the photos or the database: give INPUT before WORKSPACE.")
    _configure(workspace, source or workspace.input, ({} if source else flatten(workspace.options)) | dict(values))
    if not stage.reads:
        _check_user_files(workspace)
    known = states(workspace, look_at_files=False)
    for table in stage.reads:
        writer = WRITER_OF[table].name
        state, cause = known[writer]
        if state != DONE:
            problem = "is missing" if state == MISSING else f"is out of date ({cause})"
            raise InputError(f"{name} needs the table {table}, which {problem}. jobs/{writer}.py makes it.")
    with _writing(workspace):
        _run_if_needed(workspace, stage)


def clean(workspace: Workspace) -> None:
    """Deletes old versions of the tables. A table that an unfinished stage has written to keeps them."""
    with writer_lock(workspace.files, workspace.require().path, workspace.progress.say) as check_lock:
        for table in TABLES.values():
            if workspace.is_settled(table) and workspace.delta(table).log.latest_version():
                check_lock()
                workspace.delta(table).vacuum()


def _configure(workspace: Workspace, source: str, values: Mapping[str, object]) -> None:
    """Refuses all that can be refused before Spark starts."""
    paths = {
        name: absolute(path) for name, path in flatten(make_options(values)).items() if name in PATH_OPTIONS and path
    }
    workspace.input, workspace.options = absolute(source), make_options({**values, **paths})
    workspace.check_can_create()
    if workspace.options.ingest.camera:
        parse_camera(workspace.options.ingest.camera)
    if workspace.options.geo.crs:
        from sparkfsm.geo.frames import check_output_crs

        check_output_crs(workspace.options.geo.crs)


def _check_user_files(workspace: Workspace) -> None:
    """Only at the start: a later job may run where these files are not."""
    geo = workspace.options.geo
    check_pairs(most_pairs(len(find_source(workspace).photos), workspace.options.pairs), workspace.input, FEWER_PAIRS)
    if path := workspace.options.ingest.rig_config:
        from sparkfsm.formats.rig_config import read_rig_config

        read_rig_config(read_user_file(workspace, path), path)
    if geo.positions or geo.control_points:
        from sparkfsm.formats.positions import check_point_names, read_marks, read_positions

        if geo.positions:
            read_positions(read_user_file(workspace, geo.positions), geo.positions)
        if geo.control_points:
            check_point_names(
                geo.check_points, read_marks(read_user_file(workspace, geo.control_points), geo.control_points)
            )


@contextmanager
def _writing(workspace: Workspace) -> Iterator[None]:
    if not is_remote(workspace.path):
        Path(workspace.path).mkdir(parents=True, exist_ok=True)
        workspace.engine.log_path = Path(workspace.path, LOG)
    with writer_lock(workspace.files, workspace.path, workspace.progress.say) as workspace.check_lock:
        workspace.save_settings()
        try:
            yield
        finally:
            log = workspace.engine.log_path
            if is_remote(workspace.path) and log and log.exists() and log.stat().st_size:
                with suppress(Exception), workspace.files.writing(f"{workspace.path}/{LOG}") as stream:
                    stream.write(log.read_bytes())


def _run_if_needed(workspace: Workspace, stage: Stage) -> None:
    if own_state(workspace, stage.name)[0] == DONE:
        workspace.progress.say(f"{stage.name:<12}up to date")
        return
    if not workspace.engine.started:
        with _timed(workspace, "start Spark"):
            workspace.engine.start(meanwhile=partial(load_libraries, *STAGE_NAMES[STAGES.index(stage) :]))
    from sparkfsm.pipeline.summary import close_with_model

    with _timed(workspace, stage.name) as started, _explained(workspace, stage.name):
        record = dependencies(workspace, stage.name)
        workspace.checkpoint = f"{workspace.path}/scratch/{stage.name}-{digest_of(record)}.npz"
        workspace.begin(stage)
        if stage is STAGES[-1]:
            # The stage counts as missing until the summary that includes it is written.
            workspace.files.delete(f"{workspace.path}/summary.json")
        workspace.engine.context.setJobDescription(f"sparkfsm {stage.name}")
        record["summary"] = importlib.import_module(f"sparkfsm.stages.{stage.name}").run(workspace)
        workspace.commit(stage, record | {"started": started, "seconds": round(time.time() - started, 2)})
        if stage is STAGES[-1]:
            close_with_model(workspace)
            workspace.files.delete(f"{workspace.path}/scratch")


@contextmanager
def _explained(workspace: Workspace, stage: str) -> Iterator[None]:
    """Gives a failure its cause. A JVM that runs out of memory may be gone before it can say so, except in the log."""
    log = workspace.engine.log_path
    start = log.stat().st_size if log and log.exists() else 0
    try:
        yield
    except NoModelError:
        from sparkfsm.pipeline import diagnosis, summary

        cause = diagnosis.no_pairs(workspace) if stage == "clusters" else diagnosis.no_poses(workspace)
        summary.close_without_model(workspace, str(cause))
        raise cause from None
    except SparkfsmError:
        raise
    except Exception as error:
        logged = log.read_bytes()[start:].decode(errors="replace") if log and log.exists() else ""
        if failure := out_of_memory(error_text(error), logged, stage, workspace.options, workspace.engine.settings):
            raise failure from error
        raise


@contextmanager
def _timed(workspace: Workspace, name: str) -> Iterator[float]:
    started = time.time()
    with workspace.progress.stage(name, workspace.engine.running_step):
        yield started
    done = bar(1) if workspace.progress.on_terminal else "done in "
    workspace.progress.say(f"{name:<12}{done}{time.time() - started:.1f} s")
