"""Between Arrow, NumPy and Spark's types."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfsm.geometry.numerics.arrays import Column

Record = dict[str, Any]  # one row, by the names of its columns
Rows = Any  # a pyarrow Table or RecordBatch


def spark_schema(schema: pa.Schema) -> Any:
    from sparkfsm.spark.internals import struct_type

    converted = struct_type(schema)
    for field, source in zip(converted, schema, strict=True):
        field.metadata = {key.decode(): value.decode() for key, value in (source.metadata or {}).items()}
    return converted


def as_data_frame(spark: Any, rows: pa.Table) -> Any:
    return spark.createDataFrame(rows, spark_schema(rows.schema))


def column(rows: Rows, name: str) -> Column:
    """Returns a column as a NumPy array, in which null numbers are NaN."""
    return np.asarray(rows[name].to_numpy(zero_copy_only=False))


def columns(rows: Rows, *names: str) -> Column:
    """Returns the columns side by side, as an array (n, len(names))."""
    return np.column_stack([column(rows, name) for name in names])


def unpack(cell: Any, dtype: Any, *shape: int) -> Column:
    """One packed cell, as a writable array: numba would compile each kernel again for a read-only one."""
    return np.frombuffer(cell.as_buffer(), dtype).reshape(-1, *shape).copy()


def unpack_all(rows: Rows, name: str, dtype: Any, *shape: int) -> Column:
    """The packed cells of a column, end to end."""
    return np.frombuffer(bytearray().join(rows[name].to_pylist()), dtype).reshape(-1, *shape)


def listed(cell: Any) -> Column:
    """Returns the values in one cell of a list column."""
    return np.array(cell.values)


def from_columns(schema: pa.Schema, values: Mapping[str, Any]) -> pa.Table:
    """Returns a table of these columns. NaN becomes null, and so does every cell of a column that is missing."""
    nulls = pa.nulls(len(next(iter(values.values()))))
    cells = (values.get(field.name, nulls.cast(field.type)) for field in schema)
    return pa.table(
        [pa.array(*each, from_pandas=True) for each in zip(cells, schema.types, strict=True)], schema=schema
    )


def from_records(schema: pa.Schema, records: Iterable[Mapping[str, Any]]) -> pa.Table:
    """Returns a table of these rows. A missing key becomes null, and an array in a binary column becomes its bytes."""
    records = list(records)
    values: dict[str, Sequence[Any]] = {}
    for field in schema:
        cells = [record.get(field.name) for record in records]
        pack = field.type == pa.binary()
        values[field.name] = [cell.tobytes() if pack and isinstance(cell, np.ndarray) else cell for cell in cells]
    return from_columns(schema, values)
