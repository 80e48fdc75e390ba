"""The tiles of heights: first what each visit has measured, and then the finished surface with its terrain."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.exposure import STRIDE
from sparkfsm.dense.heights import (
    MARGIN,
    MIN_ISLAND,
    Finished,
    finished,
    measured_heights,
    newest_over_older,
)
from sparkfsm.dense.overview import BLOCK, Overview, coarse_layers, overview_of
from sparkfsm.dense.sight import overlap
from sparkfsm.dense.tiles import Tile
from sparkfsm.spark.arrow import Rows, column, columns, unpack
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ortho.sites import Models
from sparkfsm.store import dense
from sparkfsm.store.parquet import Lookup

Overviews = dict[int, dict[int, Overview]]  # by model, and then by visit from the oldest
BOUNDS = "min_x", "min_y", "max_x", "max_y"


def cloud_tiles(models: Models, clouds: Rows) -> dict[Tile, list[int]]:
    """Each raster tile that may have heights, with the ids of the cloud's tiles that reach it or its margin."""
    point_counts = Counter[Tile]()
    reaching = defaultdict[Tile, set[int]](set)
    rows = columns(clouds, "tile_id", "model_id", "point_count").tolist()
    bounds = columns(clouds, *BOUNDS).reshape(-1, 2, 2)
    for (cloud_tile_id, model, count), (low, high) in zip(rows, bounds, strict=True):
        if model not in models:
            continue
        grid = models[model].grid
        for x, y in grid.tiles_touching(low, high):
            point_counts[Tile(model, x, y)] += count
        for x, y in grid.tiles_touching(low, high, MARGIN):
            reaching[Tile(model, x, y)].add(cloud_tile_id)
    return {tile: sorted(reaching[tile]) for tile in sorted(point_counts) if point_counts[tile] >= MIN_ISLAND}


def measured_rows(models: Models, points: Lookup, sources: dict[Tile, list[int]], tile: Tile) -> Iterator[Record]:
    """A tile's rows of `measured_tiles`: one for each visit that has heights there."""
    raster = models[tile.model]
    rows = dense.sorted_by_tile(points.rows(np.array(sources[tile])))
    scene = raster.photos.scene
    views = scene.views_of(column(rows, "image_id")).repeat(column(rows, "point_count"))
    xyz = dense.positions_from(rows)
    visits = raster.visits[views]
    blank = raster.grid.blank(tile.x, tile.y, MARGIN)
    for visit in np.flatnonzero(np.bincount(visits)).tolist():
        is_own = visits == visit
        surface = measured_heights(blank, xyz[is_own]).with_margin(0)
        if np.isfinite(surface.heights).any():
            coarse = np.ascontiguousarray(coarse_layers(surface, xyz[is_own], scene.centers[views[is_own]]))
            yield {"visit": visit, "side": surface.side, "heights": surface.heights, "coarse": coarse}


def overviews_of(models: Models, rows: Rows) -> Overviews:
    """From the small columns of `measured_tiles`."""
    overviews: Overviews = {model: {} for model in models}
    for model, visit in np.unique(columns(rows, "model_id", "visit"), axis=0).tolist():
        own = rows.filter((pc.field("model_id") == model) & (pc.field("visit") == visit))
        raster = models[model]
        tiles = [Tile(model, x, y) for x, y in columns(own, "tile_x", "tile_y").tolist()]
        side = raster.grid.side // BLOCK
        coarse = (unpack(cell, np.float32, side).reshape(3, side, side) for cell in own["coarse"])
        if found := overview_of(raster.grid, tiles, zip(tiles, coarse, strict=True), raster.boundary is not None):
            overviews[model][visit] = found
    return overviews


@dataclass(frozen=True)
class Finisher:
    """Makes finished tiles from the measured ones round them. It is sent to executors."""

    models: Models
    overviews: Overviews
    measured: Lookup

    def surface_rows(self, tile: Tile) -> Iterator[Record]:
        """The row of `dsm_tiles`, if the site reaches the tile."""
        if not (visits := list(self._visits(tile))):
            return
        whole = newest_over_older(visits)
        raster = self.models[tile.model]
        surface = whole.surface
        lattice = surface.window(stride=STRIDE)
        views = raster.views_over(surface, surface.heights, raster.all_views)
        photo_counts = overlap(surface.points(lattice, lattice), list(views.values()))
        yield dense.surface_record(whole) | {"overlap": dense.as_png(photo_counts)}

    def visit_rows(self, tile: Tile) -> Iterator[Record]:
        """The rows of `visit_tiles`."""
        for each in self._visits(tile):
            yield dense.surface_record(each) | {"visit": int(each.visits.max())}

    def _visits(self, tile: Tile) -> Iterator[Finished]:
        raster = self.models[tile.model]
        rows = self.measured.rows(dense.ids_round(tile))
        for visit, overview in self.overviews[tile.model].items():
            own = rows.filter(pc.field("visit") == visit)
            blank = raster.grid.blank(tile.x, tile.y, MARGIN)
            measured = replace(blank, heights=dense.joined_round(tile, own, dense.heights_from, blank, np.nan))
            if result := finished(measured, overview, raster.boundary, visit):
                yield result
