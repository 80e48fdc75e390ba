"""Delta's VACUUM, confined to the files that it is given."""

from collections.abc import Iterable

import pyarrow as pa
from pyspark.sql import SparkSession

from sparkfsm.spark import internals
from sparkfsm.spark.files import Entry, for_spark
from sparkfsm.spark.queries import delta_table_name

_INVENTORY = "sparkfsm_inventory"


def vacuum(spark: SparkSession, table_path: str, candidates: Iterable[Entry]) -> None:
    """Deletes the candidates that the table's latest version does not need. The caller must hold the writer's lock.

    A plain VACUUM lists the folder, and would also delete any file that a user has left there.
    """
    folder = _qualified(table_path)
    # The time is given as 0, so that the clock of a remote store cannot make a file too young to be deleted.
    inventory = [
        {"path": f"{folder}/{entry.name}", "length": entry.size, "isDir": False, "modificationTime": 0}
        for entry in candidates
    ]
    spark.createDataFrame(pa.Table.from_pylist(inventory)).createOrReplaceTempView(_INVENTORY)
    spark.sql(f"VACUUM {delta_table_name(table_path)} USING INVENTORY (SELECT * FROM {_INVENTORY}) RETAIN 0 HOURS")


def _qualified(path: str) -> str:
    """The path as Delta spells it. VACUUM passes over a file whose path is spelled in any other way."""
    place = internals.jvm().org.apache.hadoop.fs.Path(for_spark(path))
    return str(place.getFileSystem(internals.hadoop_configuration({})).makeQualified(place).toString())
