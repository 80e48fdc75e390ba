"""A model's stored surface, or that of one of its visits, read a tile at a time."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.tiles import Grid, Tile, split_by_tile
from sparkfsm.errors import InputError, NoModelError
from sparkfsm.geometry.numerics.arrays import Column, Floats
from sparkfsm.records import RastersMade
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.store import dense
from sparkfsm.store.schemas import DSM_TILES, VISIT_TILES
from sparkfsm.store.stored_captures import described_captures
from sparkfsm.store.workspace import Workspace

_KEPT_TILES = 24


class Layer(NamedTuple):
    column: str
    decode: Callable[[Rows], Column]


HEIGHTS = Layer("heights", dense.heights_from)
TERRAIN = Layer("terrain_m", dense.terrain_from)
MEASURED = Layer("is_measured", dense.measured_from)
VISITS = Layer("visits", dense.visits_from)


def visit_count(workspace: Workspace, model: int) -> int:
    """It is 0 for a model without rasters, and for rasters of format 3, which have only heights and colours."""
    return len(workspace.told(RastersMade).of_model(model).get("visits", []))


def visit_named(workspace: Workspace, model: int, name: str, flag: str) -> int:
    """The number of the visit with this date, or of the only one that has photos of the capture with this name."""
    visits = workspace.told(RastersMade).of_model(model).get("visits", [])
    captures = {each["capture_id"]: each["name"] for each in described_captures(workspace)}
    names = [[each["name"], *(captures[id_] for id_ in each["capture_ids"] if id_ in captures)] for each in visits]
    if len(found := [number for number, own in enumerate(names) if name in own]) != 1:
        listed = "; ".join(f"{date} ({', '.join(others)})" for date, *others in names) or "none; run with --dense"
        raise InputError(
            f"{flag} is {name!r}, which is not the name of one visit. The visits of model {model}: {listed}."
        )
    return found[0]


class StoredSurface:
    def __init__(self, workspace: Workspace, model: int, visit: int | None = None) -> None:
        """Without a visit, each place has its newest."""
        self.model = model
        self._workspace = workspace
        self._is_of_one_visit = visit is not None and visit_count(workspace, model) > 1
        self._table = VISIT_TILES if self._is_of_one_visit else DSM_TILES
        self._keys = ("tile_id", "side", "visit") if self._is_of_one_visit else ("tile_id", "side")
        self._is_own = pc.field("visit") == visit
        rows = self._own(
            workspace.collect(self._table, *self._keys, "model_id", "tile_x", "tile_y", "cell_m", *dense.BOUND_COLUMNS)
        )
        rows = rows.filter(pc.field("model_id") == model).sort_by([("tile_y", "descending"), ("tile_x", "ascending")])
        if not len(rows):
            raise NoModelError(f"Model {model} has no surface: its photos show no ground that depth maps agree on.")
        bounds = columns(rows, *dense.BOUND_COLUMNS)
        self.bounds: Floats = np.array([bounds[:, :3].min(0), bounds[:, 3:].max(0)])  # (2, 3) the least and greatest
        self.grid = Grid(float(column(rows, "cell_m")[0]), 1, int(column(rows, "side")[0]))
        self.tiles = [Tile(model, x, y) for x, y in columns(rows, "tile_x", "tile_y").tolist()]  # from the north-west
        self._lookup = lru_cache(lambda layer: workspace.lookup(self._table, *self._keys, layer.column))
        self.cells = lru_cache(_KEPT_TILES)(self._read)

    def _own(self, rows: Rows) -> Rows:
        return rows.filter(self._is_own) if self._is_of_one_visit else rows

    def _read(self, tile: Tile, layer: Layer) -> Floats:
        """One layer of a tile, with NaN outside the site."""
        if layer is not HEIGHTS and not visit_count(self._workspace, self.model):
            raise NoModelError("This surface is from an earlier release, and has no terrain. Run again with --dense.")
        if not len(row := self._own(self._lookup(layer).rows(np.array([tile.id])))):
            return self.grid.blank(tile.x, tile.y, 0).heights
        cells = layer.decode(row).astype(np.float32)
        return cells if layer in (HEIGHTS, TERRAIN) else np.where(np.isnan(self.cells(tile, HEIGHTS)), np.nan, cells)

    def at(self, xy: Floats, layer: Layer = HEIGHTS) -> Floats:
        """The values of the cells that hold these places."""
        values = np.full(len(xy), np.nan)
        for x, y, rows in split_by_tile(xy, self.grid.tile_m):
            across, up = ((xy[rows, :2] / self.grid.tile_m - [x, y]) * self.grid.side).astype(int).T
            values[rows] = self.cells(Tile(self.model, x, y), layer)[-1 - up, across]
        return values
