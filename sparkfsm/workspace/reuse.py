"""Features and matches are made once. A row is kept while the digest in its column `recipe` is wanted."""

import hashlib

import numpy as np

from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.spark.arrow import column
from sparkfsm.workspace.schemas import Table
from sparkfsm.workspace.workspace import Workspace


def digest_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def row_digest(*parts: object) -> int:
    return int(digest_of(*parts)[:15], 16)


def drop_stale(workspace: Workspace, table: Table, wanted: Ints) -> tuple[Flags, bool]:
    """Flags the wanted digests that the table lacks, and says whether to add to it rather than replace it."""
    stored = column(workspace.collect_latest(table, "recipe"), "recipe")
    stale = ~np.isin(stored, wanted)
    if stale.all():
        return np.ones(len(wanted), bool), False
    if stale.any():
        workspace.delete(table, "recipe", np.unique(stored[stale]))
    return ~np.isin(wanted, stored), True
