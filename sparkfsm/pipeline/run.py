"""Runs the stages that are missing or out of date: all in one Spark session, or one as a job."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from sparkfsm.errors import DoubtError, InputError, NoModelError, SparkfsmError
from sparkfsm.pipeline.checks import check_has_photos, check_held_model, check_photos_at_hand, check_user_files
from sparkfsm.pipeline.failures import error_text, out_of_memory
from sparkfsm.pipeline.libraries import load_libraries
from sparkfsm.pipeline.settings import Request, configure
from sparkfsm.pipeline.staleness import DONE, MISSING, dependencies, must_ingest, own_state, states
from sparkfsm.pipeline.undoing import Snapshot
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED, STAGE_NAMES, WRITER_OF, Stage, stages_until
from sparkfsm.records import Adjusted, Ingested
from sparkfsm.stages import stage_module
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.intake import Intake
from sparkfsm.store.layout import CUT_FRAMES, LOG, MANIFEST, MODELS, REPORT, SUMMARY
from sparkfsm.store.lock import writer_lock
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.schemas import TABLES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.files import flush_to_disk, is_remote, write_file
from sparkfsm.system.progress import bar

_STAGE_DRAFT = "stage-"
_FILES_OF_STAGE = {"ingest": (CUT_FRAMES,), "export": (MODELS, SUMMARY, REPORT)}  # What they write beside tables.
_INGEST = STAGE_NAMED["ingest"]
_DEPTH = STAGE_NAMED["depth"]


def run_stages(workspace: Workspace, request: Request, until: str = STAGE_NAMES[-1], dense: bool = False) -> None:
    """Runs the stage `until`, and before it all that it depends on. `dense` goes on from the export."""
    if until not in STAGE_NAMED:
        raise InputError(f"--until is {until!r}, but must be one of {', '.join(STAGE_NAMED)}.")
    if not (request.source or request.merged or workspace.exists):
        raise InputError(f"{workspace.path} is not a workspace. Give the input first, and then the workspace to make.")
    last = [until]
    if dense and until in (STAGE_NAMES[-1], *DENSE_STAGE_NAMES):
        last = [STAGE_NAMES[-1], until if until in DENSE_STAGE_NAMES else DENSE_STAGE_NAMES[-1]]
    _run(workspace, request, stages_until(*(STAGE_NAMED[name] for name in last)))


def run_job(workspace: Workspace, name: str, request: Request) -> None:
    stage = STAGE_NAMED[name]
    if stage.reads:
        workspace.require()
    elif not (request.source or workspace.input):
        raise InputError("jobs/ingest.py needs the photos or the database: give INPUT before WORKSPACE.")
    _run(workspace, request, (stage,))


def clean(workspace: Workspace) -> None:
    """Deletes old versions of the tables. A table that an unfinished stage has written to keeps them."""
    with writer_lock(workspace.files, workspace.require().path, workspace.progress.say) as check_lock:
        for table in TABLES.values():
            if not workspace.needs_old_version(table):
                check_lock()
                workspace.delta(table).vacuum()


def _run(workspace: Workspace, request: Request, stages: tuple[Stage, ...]) -> None:
    """What can be refused at once is refused before the workspace is changed. A later refusal is undone."""
    for note in configure(workspace, request, reads_input=not stages[0].reads):
        workspace.progress.note(note)
    # A new workspace is not even made for a command that is refused. Another one's tables are read under its lock.
    is_new = not workspace.exists
    if is_new:
        _check_request(workspace, stages)
    with _writing(workspace):
        if not is_new:
            _check_request(workspace, stages)
        snapshot = Snapshot.of(workspace)
        try:
            for stage in _stale_stages(workspace, stages):
                _run_stage(workspace, stage)
                if stage.name == "export":
                    snapshot = snapshot.after_export(workspace)
        except InputError:
            snapshot.restore(workspace)
            raise
        if workspace.record("export"):
            from sparkfsm.pipeline.summary import update_summary

            update_summary(workspace)


def _check_request(workspace: Workspace, stages: tuple[Stage, ...]) -> None:
    if workspace.intake.reads_input:
        check_user_files(workspace)
    if stages[-1].name in DENSE_STAGE_NAMES:
        check_has_photos(workspace, is_ingested=not workspace.intake.reads_input)
    for note in check_held_model(workspace):
        workspace.progress.note(note)


def _stale_stages(workspace: Workspace, stages: tuple[Stage, ...]) -> Iterator[Stage]:
    """Stores the settings, and then gives each stage that must run, once those before it have."""
    if must_ingest(workspace, stages[0]):
        workspace.save_settings()
        _start_spark(workspace, (_INGEST, *stages))
        yield _INGEST
    elif stages[0] is _INGEST:
        workspace.progress.say(f"{_INGEST.name:<12}up to date")
    workspace.intake = Intake()
    _leave_dropped_input(workspace)
    if stages[0].reads:
        _check_inputs_made(workspace, stages[0])
    elif _DEPTH in stages and (
        not workspace.record(_DEPTH.name) or first_stale(workspace, (*STAGE_NAMES, _DEPTH.name))
    ):
        check_photos_at_hand(workspace)
    workspace.save_settings()
    for nth, stage in enumerate(stages):
        if stage is _INGEST:
            continue
        for name in stage.reads:
            workspace.check_lock()
            workspace.delta(TABLES[name]).regroup()
        if own_state(workspace, stage.name)[0] == DONE:
            workspace.progress.say(f"{stage.name:<12}up to date")
        else:
            _start_spark(workspace, stages[nth:])
            yield stage


def _leave_dropped_input(workspace: Workspace) -> None:
    """After --drop, the workspace's input is the path of a capture that it still has."""
    told = workspace.told(Ingested)
    if told.dropped and workspace.input not in (paths := [row["path"] for row in told.captures]):
        workspace.input = paths[-1]


def check_not_refuted(workspace: Workspace) -> None:
    """No pipeline may pass on a model that its own evidence contradicts."""
    if refuted := workspace.told(Adjusted).refuted:
        raise DoubtError(
            f"The model is written, but its own evidence refutes it: {', '.join(refuted)}. "
            f"See {workspace.path}/{REPORT}."
        )


def _check_inputs_made(workspace: Workspace, stage: Stage) -> None:
    known = states(workspace, look_at_files=False)
    for table in stage.reads:
        writer = WRITER_OF[table].name
        state, cause = known.get(writer, (MISSING, ""))
        if state != DONE:
            problem = "is missing" if state == MISSING else f"is out of date ({cause})"
            raise InputError(f"{stage.name} needs the table {table}, which {problem}. jobs/{writer}.py makes it.")


@contextmanager
def _writing(workspace: Workspace) -> Iterator[None]:
    if not is_remote(workspace.path):
        Path(workspace.path).mkdir(parents=True, exist_ok=True)
    with writer_lock(workspace.files, workspace.path, workspace.progress.say) as workspace.check_lock:
        if not is_remote(workspace.path):
            workspace.files.appendable(f"{workspace.path}/{LOG}")
            workspace.engine.log_path = Path(workspace.path, LOG)
        try:
            yield
        finally:
            log = workspace.engine.log_path
            if is_remote(workspace.path) and log and log.exists() and log.stat().st_size:
                with suppress(Exception):
                    write_file(workspace.files, f"{workspace.path}/{LOG}", log.read_bytes())


def _start_spark(workspace: Workspace, coming: tuple[Stage, ...]) -> None:
    if not workspace.engine.started:
        with _timed(workspace, "start Spark"):
            workspace.engine.start(meanwhile=partial(load_libraries, *(stage.name for stage in coming)))
            workspace.engine.warm_kernel()


def _run_stage(workspace: Workspace, stage: Stage) -> None:
    from sparkfsm.pipeline.summary import close_with_model

    with _timed(workspace, stage.name) as started, _explained(workspace, stage.name):
        record = dependencies(workspace, stage.name)
        workspace.scratch = workspace.files.draft(f"{_STAGE_DRAFT}{stage.name}-{digest_of(record, stage.algorithm)}")
        with workspace.engine.job_description(f"sparkfsm {stage.name}"), workspace.running(stage):
            record["summary"] = _compute(workspace, stage)
            record |= {"started": started, "seconds": round(time.time() - started, 2)}
            if stage.name == "export":
                close_with_model(workspace, record)
        # The record must not reach the disk before what it describes.
        results = _FILES_OF_STAGE.get(stage.name, ())
        tables = (f"tables/{name}" for name in (*stage.writes, *stage.supplies))
        flush_to_disk(*(f"{workspace.path}/{name}" for name in (*tables, *results, MANIFEST)))
        workspace.commit(stage, record)
        flush_to_disk(f"{workspace.path}/stages")
        workspace.files.drop_drafts(_STAGE_DRAFT + stage.name)


def _compute(workspace: Workspace, stage: Stage) -> Summary:
    if workspace.supplied(stage).keys() >= set(stage.writes):
        return {"supplied": True}
    module = stage_module(stage.name)
    # After each product, BLAS's threads spin for a while on the cores that the tasks need.
    with threadpool_limits(1, "blas"):
        summary: Summary = module.run(workspace)
    return summary


@contextmanager
def _explained(workspace: Workspace, stage: str) -> Iterator[None]:
    """Gives a failure its cause. A JVM that runs out of memory may be gone before it can say so, except in the log."""
    log = workspace.engine.log_path
    start = log.stat().st_size if log and log.exists() else 0
    try:
        yield
    except NoModelError:
        from sparkfsm.pipeline import diagnosis, summary

        cause = diagnosis.no_model(workspace, stage)
        summary.close_without_model(workspace, str(cause))
        workspace.files.drop_drafts(_STAGE_DRAFT)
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
