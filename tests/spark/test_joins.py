import numpy as np
import pyarrow as pa

from sparkfsm.spark.joins import rows_by_id


def test_rows_come_in_the_order_of_the_ids_and_an_unknown_id_gets_nulls():
    parts = [
        pa.table({"id": pa.array(ids, pa.int32()), "name": list(names)}) for ids, names in (([7, 2], "ab"), ([5], "c"))
    ]
    rows = pa.concat_tables(parts)
    for ids in np.array([5, 7, 3, 5]), pa.chunked_array([[5, 7], [3, 5]]):
        assert rows_by_id(rows, "id", ids)["name"].to_pylist() == ["c", "a", None, "c"]
