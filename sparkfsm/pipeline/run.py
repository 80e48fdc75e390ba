"""Runs the stages that are missing or out of date: all in one Spark session, or one as a job."""

import dataclasses
import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from sparkfsm.errors import DoubtError, InputError, NoModelError, SparkfsmError
from sparkfsm.pipeline.failures import error_text, out_of_memory
from sparkfsm.pipeline.settings import Request, check_has_photos, check_user_files, configure
from sparkfsm.pipeline.staleness import DONE, MISSING, dependencies, own_state, states
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED, STAGE_NAMES, WRITER_OF, Stage, stages_until
from sparkfsm.spark.files import flush_to_disk, is_remote, write_file
from sparkfsm.system.libraries import load_libraries
from sparkfsm.system.progress import bar
from sparkfsm.workspace.layout import CUT_FRAMES, LOG, MANIFEST, MODELS, REPORT, SUMMARY
from sparkfsm.workspace.lock import writer_lock
from sparkfsm.workspace.reuse import digest_of
from sparkfsm.workspace.schemas import TABLES
from sparkfsm.workspace.workspace import Summary, Workspace

_STAGE_DRAFT = "stage-"


def run_stages(workspace: Workspace, request: Request, until: str = STAGE_NAMES[-1], dense: bool = False) -> None:
    """Runs the stage `until`, and before it all that it depends on. `dense` goes on from the export."""
    if until not in STAGE_NAMED:
        raise InputError(f"--until is {until!r}, but must be one of {', '.join(STAGE_NAMED)}.")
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
    """All that can be refused is refused before the workspace is changed."""
    earlier_input = workspace.input
    for note in configure(workspace, request):
        workspace.progress.note(note)
    if not stages[0].reads:
        check_user_files(workspace)
    if stages[-1].name in DENSE_STAGE_NAMES:
        check_has_photos(workspace, is_ingested=bool(stages[0].reads))
    with _writing(workspace):
        if stages[0].reads:
            _check_inputs_made(workspace, stages[0])
        else:
            _take_input(workspace, earlier_input, request.replace)
        workspace.save_settings()
        for nth, stage in enumerate(stages):
            if own_state(workspace, stage.name)[0] == DONE:
                workspace.progress.say(f"{stage.name:<12}up to date")
            else:
                _start_spark(workspace, stages[nth:])
                _run_stage(workspace, stage)
        if workspace.record(DENSE_STAGE_NAMES[-1]):
            from sparkfsm.pipeline.summary import update_dense_results

            update_dense_results(workspace)


def check_not_refuted(workspace: Workspace) -> None:
    """No pipeline may pass on a model that its own evidence contradicts."""
    if refuted := workspace.summary_of("adjust").get("refuted"):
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


def _take_input(workspace: Workspace, earlier_input: str, replace: bool) -> None:
    if not (record := workspace.record("ingest")):
        _protect_finished_model(workspace, earlier_input, replace)
        return
    if not workspace.options.ingest.extend:
        _protect_finished_model(workspace, earlier_input, replace)
    elif not record["options"].get("ingest.extend"):
        _spare_empty_extension(workspace)
    if workspace.input != earlier_input:
        # Until the images are listed again, their record must say which input they are in.
        has_moved = record["files"] == dependencies(workspace, "ingest")["files"]
        listed = workspace.input if has_moved else record.get("input", earlier_input)
        workspace.write_json("stages/ingest.json", record | {"input": listed})


def _spare_empty_extension(workspace: Workspace) -> None:
    """With no new photo there is nothing to extend, so a finished run stays as it is."""
    asked = workspace.options
    workspace.options = dataclasses.replace(asked, ingest=dataclasses.replace(asked.ingest, extend=False))
    if any(state != DONE for name, (state, _) in states(workspace).items() if name in STAGE_NAMES):
        workspace.options = asked


def _protect_finished_model(workspace: Workspace, earlier_input: str, replace: bool) -> None:
    """Refuses another site's input, unless the user has asked to replace this one."""
    has_model = workspace.record("adjust") or workspace.record("export")
    if not has_model or own_state(workspace, "ingest")[0] == DONE:
        return
    from sparkfsm.inputs.site import Site, compare_site
    from sparkfsm.workspace.results import keep_as_earlier

    workspace.repair(STAGE_NAMED["ingest"])
    site = compare_site(workspace, earlier_input)
    if site is Site.OTHER and not replace:
        raise InputError(
            f"{workspace.path} holds the model of other images, from {earlier_input}. Choose another workspace for "
            f"{workspace.input}, or pass --replace to replace that model and its options."
        )
    if site is not Site.SAME:
        keep_as_earlier(workspace)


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
        workspace.engine.context.setJobDescription(f"sparkfsm {stage.name}")
        with workspace.running(stage):
            record["summary"] = _compute(workspace, stage)
            record |= {"started": started, "seconds": round(time.time() - started, 2)}
            if stage.name == "export":
                close_with_model(workspace, record)
        # The record must not reach the disk before what it describes.
        results = (MODELS, SUMMARY, REPORT) if stage.name == "export" else (CUT_FRAMES,) if not stage.reads else ()
        tables = (f"tables/{name}" for name in (*stage.writes, *stage.supplies))
        flush_to_disk(*(f"{workspace.path}/{name}" for name in (*tables, *results, MANIFEST)))
        workspace.commit(stage, record)
        flush_to_disk(f"{workspace.path}/stages")
        workspace.files.drop_drafts(_STAGE_DRAFT + stage.name)


def _compute(workspace: Workspace, stage: Stage) -> Summary:
    if workspace.supplied(stage).keys() >= set(stage.writes):
        return {"supplied": True}
    module = importlib.import_module(f"sparkfsm.stages.{stage.name}")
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
