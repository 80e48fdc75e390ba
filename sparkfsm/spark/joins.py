"""Joins of small Arrow tables by id, on the driver or inside a task."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.spark.arrow import Rows


def rows_by_id(rows: Rows, id_column: str, ids: Any) -> pa.Table:
    """For each of `ids`, in their order, the first row that has it in `id_column`. An unknown id gets a row of nulls.

    `ids` is a NumPy or an Arrow array, and may repeat. Neither side needs to be sorted.
    """
    return rows.take(pc.index_in(ids, rows[id_column].combine_chunks()))
