"""The same photos through YARN in each way, and with hosts that fail, against one core of one machine."""

import json
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from benchmarks.accuracy import Rows
from benchmarks.cluster.hosts import WORKERS, text_of
from benchmarks.cluster.services import BUCKET, Cluster, cluster
from benchmarks.cluster.software import ROOT, packed
from benchmarks.faults import Outcome, Running, finish, running, shift
from benchmarks.harness import Bench, print_table
from sparkfsm.plan import STAGE_NAMES

AIRFLOW = Path(os.environ.get("SPARKFSM_TEST_AIRFLOW", ROOT / ".venv-airflow/bin/airflow"))
PRESET = "--properties-file", ROOT / "conf/yarn.conf"
HDFS, S3 = "hdfs://", f"s3a://{BUCKET}"
_SHIFT = "Largest shift of a camera / extent"


def on_yarn(bench: Bench) -> None:
    """bonsai by the DAG and by spark-submit, on HDFS and on S3; and a second writer meanwhile."""
    folder, photos = _empty(bench.results / "on_yarn"), bench.input("bonsai").resolve()
    reference = _on_one_core(bench, "bonsai")

    def rows(made: Cluster) -> Rows:
        for store in HDFS, S3:
            made.shell("-put", photos, f"{store}/photos")
        airflow(made, folder, "dags test sparkfsm --conf", f"{HDFS}/photos", f"{HDFS}/dag")
        yield "The DAG, HDFS", "", shift(fetch(made, f"{HDFS}/dag", folder / "dag"), reference)
        for name, store in ("HDFS", HDFS), ("S3", S3):
            second = with_a_second_writer(made, f"{store}/photos", f"{store}/work")
            model = fetch(made, f"{store}/work", folder / name)
            yield f"One spark-submit, {name}", f"status {second.status}", shift(model, reference)

    with cluster(folder / "hosts") as made:
        print_table("Through YARN, in cluster mode", f"Way|Second writer|{_SHIFT}", rows(made))


def host_faults(bench: Bench) -> None:
    """lund on YARN: a host is killed, or cut off for a minute, while it runs a task."""
    folder, flags = (
        _empty(bench.results / "host_faults"),
        ("--set=clusters.max_size=10", "--set=matches.batch_size=150"),
    )
    reference = _on_one_core(bench, "lund", *flags)

    def rows(made: Cluster) -> Rows:
        made.shell("-put", bench.input("lund").resolve(), "/photos")
        for stage in "matches", "local", "adjust":
            before = STAGE_NAMES[STAGE_NAMES.index(stage) - 1]
            run_on(made, "sparkfsm", "run", f"{HDFS}/photos", f"{HDFS}/start", *flags, "--until", before)
            for fault in "cut", "killed":
                work = f"{HDFS}/{stage}-{fault}"
                made.shell("-cp", "/start", work)
                _break_a_host(made, stage, fault, "sparkfsm", "run", f"{HDFS}/photos", work, *flags, *PRESET)
                model = fetch(made, work, folder / f"{stage}-{fault}")
                yield f"An executor's host is {fault}", stage, shift(model, reference)
        _kill_the_driver(made, f"{HDFS}/photos", f"{HDFS}/driver", flags)
        model = fetch(made, f"{HDFS}/driver", folder / "driver")
        yield "The driver's host is killed", "local", shift(model, reference)

    with cluster(folder / "hosts") as made:
        print_table("Hosts that fail", f"Fault|In|{_SHIFT}", rows(made))


def start_on(made: Cluster, *words: object, **variables: str) -> AbstractContextManager[Running]:
    return running(made.command(*words, **variables), made.environment)


def run_on(made: Cluster, *words: object, **variables: str) -> Outcome:
    return finish(made.command(*words, **variables), made.environment)


def submit(*arguments: object) -> list[object]:
    return ["spark-submit", *PRESET, "--deploy-mode", "cluster", "jobs/run.py", *arguments]


def fetch(made: Cluster, path: str, copy: Path) -> Path:
    made.shell("-get", path, copy)
    return copy


def fetch_visible(made: Cluster, path: str, copy: Path) -> Path:
    """Without hidden names. SeaweedFS goes on listing the folders of a deleted draft, and `-get` fails on those."""
    copy.mkdir(parents=True)
    made.shell("-get", f"{path}/[^.]*", copy)
    return copy


def airflow(made: Cluster, home: Path, command: str, photos: str, workspace: str, flags: Sequence[str] = ()) -> Outcome:
    """`command` ends with the flag that takes the DAG's parameters."""
    connection = {"conn_type": "spark", "host": "yarn", "extra": {"deploy-mode": "cluster"}}
    variables = {
        "PYTHONPATH": str(ROOT),
        "AIRFLOW_HOME": str(home / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "airflow_dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps(connection),
        "SPARKFSM_SPARK_PROPERTIES": str(PRESET[1]),
    }
    run_on(made, AIRFLOW, "db", "migrate", **variables)
    parameters = json.dumps({"input": photos, "workspace": workspace, "options": list(flags)})
    return run_on(made, AIRFLOW, *command.split(), parameters, **variables)


def with_a_second_writer(made: Cluster, photos: str, workspace: str, *flags: str) -> Outcome:
    """One application makes the model from a worker. Returns how a run on the gateway ended meanwhile."""
    with start_on(made, *submit(photos, workspace, *flags)) as first:
        first.wait_until(lambda: _driver_on(made, "ingest "))
        with start_on(made, "sparkfsm", "run", photos, workspace, *flags) as second:
            refused = second.outcome()
        first.succeed()
    return refused


def _driver_on(made: Cluster, said: str) -> str | None:
    """The host whose driver has printed this."""
    logs = ((name, folder / "stdout") for name in WORKERS for folder in made.containers(name))
    return next((name for name, log in logs if said in text_of(log)), None)


def _break_a_host(made: Cluster, stage: str, fault: str, *command: object) -> None:
    """Never the first, whose namenode has no standby. The host stays dead until the run has ended."""

    def tasks_begun() -> Iterator[int]:
        for name in WORKERS[1:]:
            yield sum(text_of(folder / "stderr").count("Running task") for folder in made.containers(name))

    with start_on(made, *command, "--conf=spark.dynamicAllocation.minExecutors=3") as run:
        run.wait_for(stage)
        at_first = list(tasks_begun())
        # Some tasks in, so that the host holds results that others need.
        busy = run.wait_until(
            lambda: [n for n, a, b in zip(WORKERS[1:], at_first, tasks_begun(), strict=True) if b > a + 2]
        )
        if f"{stage:<12}done" in run.output:
            raise RuntimeError(f"{stage} ended before the fault.")
        if fault == "cut":
            with made.network.cut(busy[0]):
                time.sleep(60)
        else:
            made.network.kill(busy[0])
        run.succeed()
    if fault == "killed":
        made.restart(busy[0])


def _kill_the_driver(made: Cluster, photos: str, workspace: str, flags: Sequence[str]) -> None:
    """YARN starts it again elsewhere. An application whose driver falls on the first host is stopped and sent again."""
    while True:
        with start_on(made, *submit(photos, workspace, *flags)) as run:
            host = run.wait_until(lambda: _driver_on(made, "ingest "))
            if host != WORKERS[0]:
                run.wait_until(lambda: _driver_on(made, "tracks "))
                made.network.kill(host)
                run.succeed()
                return
            made.output("yarn", "application", "-kill", made.containers(host)[-1].parent.name)
        while _driver_on(made, "ingest "):
            time.sleep(1)


def _on_one_core(bench: Bench, name: str, *flags: str) -> Path:
    """With the packed environment, so that the libraries are the same."""
    workspace = (bench.results / name / "one-core").absolute()
    command = packed() / "environment/bin/sparkfsm", "run", bench.input(name).resolve(), workspace
    finish([*command, *flags, "--master", "local[1]"])
    return workspace


def _empty(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder.absolute()
