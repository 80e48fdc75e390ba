"""The dense points that an export takes: those of one visit at each place, with their classes."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.fusion import Cloud
from sparkfsm.dense.terrain import point_classes
from sparkfsm.errors import NoModelError
from sparkfsm.exports.freshness import check_dense
from sparkfsm.exports.target import Target
from sparkfsm.geometry.numerics.arrays import Bytes, Positions
from sparkfsm.spark.arrow import column, columns
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.store.dense import BOUND_COLUMNS, cloud_from, sorted_by_tile
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.schemas import DENSE_TILES, DEPTH_MAPS
from sparkfsm.store.surfaces import TERRAIN, VISITS, StoredSurface, visit_count, visit_named
from sparkfsm.store.workspace import Workspace


class DenseCloud:
    def __init__(self, workspace: Workspace, target: Target) -> None:
        check_dense(workspace, "fuse")
        model = target.model
        rows = workspace.collect(DENSE_TILES, "tile_id", "model_id", "tile_size", "point_count", *BOUND_COLUMNS)
        rows = rows.filter(pc.field("model_id") == model)
        if not len(rows):
            raise NoModelError(f"Model {model} has no dense points: no two of its depth maps agree.")
        self.most_points = int(column(rows, "point_count").sum())  # of all visits together
        self.tile_size = float(column(rows, "tile_size")[0])
        self.furthest = float(np.abs(columns(rows, *BOUND_COLUMNS)).max())
        self._tile_ids = np.unique(column(rows, "tile_id"))
        self._lookup = workspace.lookup(DENSE_TILES)
        self._maps = workspace.collect(DEPTH_MAPS, "image_id", "model_id", "visit").filter(
            pc.field("model_id") == model
        )
        self._has_visits = len(self._maps["visit"].unique()) > 1
        if self._has_visits or target.wishes.visit:  # The surface tells which visit is the newest at each place.
            check_dense(workspace, "ortho")
        self._visit = visit_named(workspace, model, target.wishes.visit, "--visit") if target.wishes.visit else None
        has_terrain = visit_count(workspace, model) and not first_stale(workspace, ["ortho"])
        self._surface = StoredSurface(workspace, model, self._visit) if has_terrain else None

    def count(self) -> int:
        return sum(len(each.xyz) for each in self.tiles()) if self._has_visits else self.most_points

    def tiles(self) -> Iterator[Cloud]:
        """The points of one tile after another."""
        for tile_id in self._tile_ids[:, None]:
            rows = sorted_by_tile(self._lookup.rows(tile_id))
            cloud = cloud_from(rows)
            if self._has_visits and self._surface:
                maps = rows_by_id(self._maps, "image_id", column(rows, "image_id"))
                visits = column(maps, "visit").repeat(column(rows, "point_count"))
                # Outside the site, only the newest visit's points are kept.
                newest = np.nan_to_num(self._surface.at(cloud.xyz, VISITS), nan=column(self._maps, "visit").max())
                cloud = cloud.where(visits == (newest if self._visit is None else self._visit))
            if len(cloud.xyz):
                yield cloud

    def classes(self, xyz: Positions) -> Bytes | None:
        """As LAS numbers them; None for a model without a terrain."""
        if (surface := self._surface) is None:
            return None
        return point_classes(xyz[:, 2] - surface.at(xyz, TERRAIN), surface.grid.cell_m)
