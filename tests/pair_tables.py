"""A small table of pairs, and its rows as we and delta-rs read them."""

import pyarrow as pa
from deltalake import DeltaTable

from sparkfsm.store.schemas import PAIRS


def pairs(*firsts):
    return pa.table([firsts] * len(PAIRS.schema), schema=PAIRS.schema)


def ours(workspace):
    return workspace.collect_latest(PAIRS, "image_id1")["image_id1"].to_pylist()


def by_delta_rs(workspace):
    return sorted(pa.table(DeltaTable(workspace.delta(PAIRS).path).scan())["image_id1"].to_pylist())
