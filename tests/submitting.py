"""Jobs under the real spark-submit, and what they store."""

import os
import sys
from pathlib import Path

import pyarrow
from deltalake import DeltaTable

ROOT = Path(__file__).parents[1]
SAME = 1e-6  # of the extent
# What an activated environment gives spark-submit.
ACTIVATED = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
QUICK_JVM = {"spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseParallelGC"}


def stored(table, column):
    rows = pyarrow.table(DeltaTable(table).scan()).to_pylist()
    return [row[column] for row in sorted(rows, key=lambda row: row["image_id"])]


def submit(stage, *arguments, spark=()):
    quick = [word for setting in QUICK_JVM.items() for word in ("--conf", "=".join(setting))]
    return ["spark-submit", *quick, *spark, ROOT / f"jobs/{stage}.py", *arguments]
