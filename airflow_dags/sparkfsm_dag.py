"""One SparkSubmitOperator for each stage of sparkfsm, and for each export. docs/cluster.md says how to set it up.

It needs the Spark provider, a Spark connection, and `sparkfsm.plan`, which `pip install --no-deps` is enough for.
"""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Param, task

from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED, STAGE_NAMES, upstream

JOBS = os.environ.get("SPARKFSM_JOBS", str(Path(__file__).resolve().parents[1] / "jobs"))
CONNECTION = os.environ.get("SPARKFSM_SPARK_CONNECTION", "spark_default")
PRESET = os.environ.get("SPARKFSM_SPARK_PROPERTIES")
# A scheduled run has no one to give it parameters, so it takes their defaults.
SCHEDULE = os.environ.get("SPARKFSM_SCHEDULE")
INPUT = os.environ.get("SPARKFSM_INPUT", "hdfs:///photos")
WORKSPACE = os.environ.get("SPARKFSM_WORKSPACE", "hdfs:///sparkfsm")

with DAG(
    "sparkfsm",
    description="Photos to camera poses and a point cloud",
    schedule=SCHEDULE,
    catchup=False,
    max_active_runs=1,
    max_active_tasks=1,  # a workspace admits one writer at a time
    render_template_as_native_obj=True,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=2)},
    params={
        "input": Param(INPUT, type="string", description="A folder of photos, or a COLMAP database"),
        "workspace": Param(WORKSPACE, type="string"),
        "options": Param([], type="array", items={"type": "string"}, description='Flags, such as ["--geo", "..."]'),
        "extend": Param(bool(SCHEDULE), type="boolean", description="Add the new photos to the finished model"),
        "dense": Param(False, type="boolean", description="Go on to a dense cloud, heights and an orthophoto"),
        "exports": Param([], type="array", description='Such as [["hdfs:///dsm.tif", "--format", "dsm"]]'),
        "spark_conf": Param({}, type="object", description="Spark settings for every job"),
    },
) as dag:
    # The first job stores the options in the workspace, and the others read them there.
    first = "{{ [params.input, params.workspace] + params.options + (['--extend'] if params.extend else []) }}"
    tasks = {
        stage: SparkSubmitOperator(
            task_id=stage,
            name=f"sparkfsm-{stage}",
            conn_id=CONNECTION,
            application=f"{JOBS}/{stage}.py",
            application_args=first if stage == STAGE_NAMES[0] else "{{ [params.workspace] }}",
            conf="{{ params.spark_conf }}",
            properties_file=PRESET,
            # A retry submits anew, and the job resumes. To rejoin the old application needs YARN's REST API.
            durable=False,
        )
        for stage in (*STAGE_NAMES, *DENSE_STAGE_NAMES)
    }
    for stage, job in tasks.items():
        job.set_upstream([tasks[earlier.name] for earlier in upstream(STAGE_NAMED[stage])])

    @task.short_circuit(ignore_downstream_trigger_rules=False)
    def dense_wanted(params: dict[str, object] | None = None) -> bool:
        """Skips the dense stages unless they are asked for."""
        return bool(params and params["dense"])

    # They follow the export, which fails for a refuted model, and whose report the last of them completes.
    dense_wanted_task = dense_wanted()
    dense_wanted_task.set_upstream(tasks[STAGE_NAMES[-1]])
    dense_wanted_task.set_downstream(tasks[DENSE_STAGE_NAMES[0]])

    @task(trigger_rule="none_failed")
    def exports_wanted(params: dict[str, Any] | None = None) -> list[list[str]]:
        """The arguments of each export. A scheduled run or a retry replaces the file of the one before."""
        return [[params["workspace"], *each, "--overwrite"] for each in params["exports"]] if params else []

    arguments = exports_wanted()
    arguments.set_upstream([tasks[STAGE_NAMES[-1]], tasks[DENSE_STAGE_NAMES[-1]]])
    SparkSubmitOperator.partial(
        task_id="export_as",
        name="sparkfsm-export-as",
        conn_id=CONNECTION,
        application=f"{JOBS}/export_as.py",
        conf="{{ params.spark_conf }}",
        properties_file=PRESET,
        durable=False,
    ).expand(application_args=arguments)
