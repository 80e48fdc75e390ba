"""Rows of the `points` table as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geometry.numerics.arrays import Bytes, Column, Floats, Ints, Positions
from sparkfsm.spark.arrow import Rows, listed
from sparkfsm.spark.spread import Spread
from sparkfsm.store.schemas import POINTS
from sparkfsm.store.workspace import Workspace


@dataclass(frozen=True)
class StoredPoints:
    cluster_id: int
    model_id: int
    ids: Ints  # (P,)
    xyz: Positions  # (P, 3)
    rgb: Bytes  # (P, 3) uint8
    errors_px: Floats  # (P,)
    lengths: Ints  # (P,)
    image_ids: Ints  # (O,) point after point; empty if the column was not read
    keypoints: Ints  # (O,)


def cloud_rows(workspace: Workspace, model: int) -> Spread:
    """One model's rows, without the observations, which are most of their size."""
    names = (name for name in POINTS.schema.names if not name.startswith("observed_"))
    return workspace.read(POINTS, *names).where(pc.field("model_id") == model)


def stored_points(rows: Rows) -> Iterator[StoredPoints]:
    for row in range(len(rows)):
        cluster_id, model_id, first_id = (
            rows[name][row].as_py() for name in ("cluster_id", "model_id", "first_point_id")
        )
        names = "x", "y", "z", "rgb", "error_px", "track_length", "observed_image_id", "observed_keypoint"
        cells: list[Column] = [listed(rows[n][row]) if n in rows.schema.names else np.empty(0, int) for n in names]
        x, y, z, rgb, *rest = cells
        channels = (rgb[:, None] >> [16, 8, 0]).astype(np.uint8)
        yield StoredPoints(cluster_id, model_id, first_id + np.arange(len(x)), np.c_[x, y, z], channels, *rest)
