"""Features and matches are made once. Each row names its recipe, and is kept for as long as that is wanted."""

import numpy as np
import pyarrow as pa

from sparkfsm.kernels import Array
from sparkfsm.stages.source import digest_of
from sparkfsm.tables.engine.arrow import column
from sparkfsm.tables.schemas import Table
from sparkfsm.tables.workspace import Workspace


def recipe(*parts: object) -> int:
    return int(digest_of(*parts)[:15], 16)


def made_by_ingest(workspace: Workspace, table: Table) -> bool:
    """Whether the input is a database. Ingest then writes the table, and runs again if it has been deleted."""
    if not workspace.summary_of("ingest")["database"]:
        return False
    if workspace.delta(table).latest_version() is None:
        from sparkfsm.stages.ingest_database import ingest_database

        ingest_database(workspace)
    return True


def drop_stale(workspace: Workspace, table: Table, wanted: Array) -> tuple[Array, bool]:
    """Flags the wanted recipes that the table lacks, and says whether to add to it rather than replace it."""
    stored = column(workspace.collect_latest(table, "recipe"), "recipe")
    stale = ~np.isin(stored, wanted)
    if stale.all():
        return np.ones(len(wanted), bool), False
    if stale.any():
        workspace.delta(table).delete(pa.table({"recipe": np.unique(stored[stale])}))
    return ~np.isin(wanted, stored), True
