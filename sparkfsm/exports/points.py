"""Rows of the `points` table as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.kernels import Array
from sparkfsm.tables.engine.arrow import Rows, listed
from sparkfsm.tables.schemas import POINTS
from sparkfsm.tables.workspace import Workspace


@dataclass(frozen=True)
class StoredPoints:
    cluster_id: int
    model_id: int
    ids: Array  # (P,)
    xyz: Array  # (P, 3)
    rgb: Array  # (P, 3) uint8
    errors_px: Array  # (P,)
    lengths: Array  # (P,)
    image_ids: Array  # (O,) point after point; empty if the column was not read
    keypoints: Array  # (O,)


def cloud_rows(workspace: Workspace, model: int) -> DataFrame:
    """One model's rows, without the observations, which are most of their size."""
    rows = workspace.read(POINTS).where(sql.col("model_id") == model)
    return rows.drop(*(name for name in rows.columns if name.startswith("observed_")))


def stored_points(rows: Rows) -> Iterator[StoredPoints]:
    for row in range(len(rows)):
        cluster_id, model_id, first_id = (
            rows[name][row].as_py() for name in ("cluster_id", "model_id", "first_point_id")
        )
        names = "x", "y", "z", "rgb", "error_px", "track_length", "observed_image_id", "observed_keypoint"
        x, y, z, rgb, *rest = (listed(rows[n][row]) if n in rows.schema.names else np.empty(0, np.int32) for n in names)
        channels = (rgb[:, None] >> [16, 8, 0]).astype(np.uint8)
        yield StoredPoints(cluster_id, model_id, first_id + np.arange(len(x)), np.c_[x, y, z], channels, *rest)
