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
    """One block of points, which is one row of the table."""

    cluster_id: int
    model_id: int
    ids: Ints  # (P,)
    xyz: Positions  # (P, 3)
    rgb: Bytes  # (P, 3) uint8
    errors_px: Floats  # (P,)
    lengths: Ints  # (P,) the number of observations of each point
    image_ids: Ints  # (O,) point after point; empty if the column was not read
    keypoints: Ints  # (O,)


def cloud_rows(workspace: Workspace, model: int) -> Spread:
    """One model's rows, without the observations, which are most of their size."""
    names = (name for name in POINTS.schema.names if not name.startswith("observed_"))
    return workspace.read(POINTS, *names).where(pc.field("model_id") == model)


def stored_points(rows: Rows) -> Iterator[StoredPoints]:
    for row in range(len(rows)):
        xyz = np.column_stack([_cell(rows, axis, row) for axis in "xyz"])
        packed_rgb = _cell(rows, "rgb", row)  # 0xRRGGBB
        yield StoredPoints(
            cluster_id=rows["cluster_id"][row].as_py(),
            model_id=rows["model_id"][row].as_py(),
            ids=rows["first_point_id"][row].as_py() + np.arange(len(xyz)),
            xyz=xyz,
            rgb=(packed_rgb[:, None] >> [16, 8, 0]).astype(np.uint8),
            errors_px=_cell(rows, "error_px", row),
            lengths=_cell(rows, "track_length", row),
            image_ids=_cell(rows, "observed_image_id", row),
            keypoints=_cell(rows, "observed_keypoint", row),
        )


def _cell(rows: Rows, name: str, row: int) -> Column:
    """One list as an array, which is empty if its column was not read."""
    return listed(rows[name][row]) if name in rows.schema.names else np.empty(0, int)
