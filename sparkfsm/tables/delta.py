"""One Delta table: its versions, and reading and writing it through Spark."""

import hashlib
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkfsm.tables.schemas import Table
from sparkfsm.tables.session import Engine

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def spark_schema(schema: pa.Schema) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    converted = from_arrow_schema(schema)
    for field, source in zip(converted, schema, strict=True):
        field.metadata = {key.decode(): value.decode() for key, value in (source.metadata or {}).items()}
    return converted


@dataclass(frozen=True)
class DeltaTable:
    table: Table
    path: str
    engine: Engine

    def latest_version(self) -> int | None:
        names = (entry.name for entry in self.engine.files(self.path).entries(f"{self.path}/_delta_log"))
        return max((int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name)), default=None)

    def stamp(self, version: int) -> str | None:
        """Tells this commit from one of the same number in a table that was made anew. None if it is gone."""
        try:
            commit = self.engine.files(self.path).read(f"{self.path}/_delta_log/{version:020}.json")
        except FileNotFoundError:
            return None
        return hashlib.sha256(commit).hexdigest()[:16]

    def read(self, version: int) -> "DataFrame":
        return self.engine.spark.read.format("delta").option("versionAsOf", version).load(self.path)

    def write(self, rows: "DataFrame | pa.Table", append: bool = False) -> None:
        if isinstance(rows, pa.Table):
            rows = self.engine.spark.createDataFrame(rows).coalesce(1)
        declared = [
            rows[f.name].cast(f.dataType).alias(f.name, metadata=f.metadata) for f in spark_schema(self.table.schema)
        ]
        rows.select(*declared).write.format("delta").mode("append" if append else "overwrite").save(self.path)

    def delete(self, keys: pa.Table) -> None:
        """The rows that equal one of `keys` in its columns."""
        self.engine.spark.createDataFrame(keys).createOrReplaceTempView("_doomed")
        same = " AND ".join(f"old.{name} = doomed.{name}" for name in keys.schema.names)
        self._sql(f"MERGE INTO {{}} old USING _doomed doomed ON {same} WHEN MATCHED THEN DELETE")

    def vacuum(self) -> None:
        """Deletes the files that only older versions need."""
        self._sql("VACUUM {} RETAIN 0 HOURS")

    def _sql(self, statement: str) -> None:
        self.engine.spark.sql(statement.replace("{}", f"delta.`{self.path.replace('`', '``')}`")).collect()
