"""Square tiles of a model's x and y, and the grid of the rasters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups

_BITS = 24  # A tile's id has this many for each of x and y, below those of the model.
_CLOUD_TILE_POINTS = 256  # About this many points lie along the side of a tile of the cloud.
_TILE_CELLS = 512  # About this many pixels of a depth map lie along the side of a tile of the rasters.
_MIN_TILE_CELLS = 32
_MAX_TILE_PIXELS = 2048  # This bounds the memory of a task.
_MAX_STEP = 8  # A cell of heights is at most this many pixels of the orthophoto wide.
_ROUND_SIZES = np.array([1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_SLACK = 0.95  # A round size that is only this much finer than was asked for will do.


class Tile(NamedTuple):
    """A square of one model's x and y. The tile (0, 0) has its south-west corner at the model's origin."""

    model: int
    x: int
    y: int

    @property
    def id(self) -> int:
        """The column `tile_id`. Ids sort by model, then by x, then by y."""
        half = 2 ** (_BITS - 1)
        return int(self.model) << 2 * _BITS | (int(self.x) + half) << _BITS | (int(self.y) + half)


def _power_of_two(value: float) -> float:
    return float(2 ** np.round(np.log2(value)))


def cloud_tile_size(spacing: float) -> float:
    """The side of the cloud's tiles, for points that are this far apart."""
    return _power_of_two(_CLOUD_TILE_POINTS * spacing)


def split_by_tile(xyz: Positions, size: float) -> Iterator[tuple[int, int, Ints]]:
    """The x and the y of each tile that has points, with their rows."""
    places = np.floor(xyz[:, :2] / size).astype(np.int64)
    for _, rows in groups(places[:, 0] * 2**_BITS + places[:, 1]):
        yield int(places[rows[0], 0]), int(places[rows[0], 1]), rows


def round_cell_m(spacing_m: float, ground_sample_m: float) -> float:
    """The orthophoto's default pixel: half a depth map's, or a photo's if that is larger, rounded up."""
    least = _SLACK * max(spacing_m / 2, ground_sample_m)
    sizes = _ROUND_SIZES * 10 ** np.floor(np.log10(least))
    return float(f"{sizes[sizes >= least][0]:.3g}")


@dataclass(frozen=True)
class Grid:
    """The sizes of a model's rasters. North is up, and a cell of heights is a whole number of pixels wide."""

    pixel_m: float  # of the orthophoto
    step: int  # pixels along a cell
    side: int  # cells along a tile

    @staticmethod
    def of(pixel_m: float, spacing_m: float) -> "Grid":
        """The grid with these pixels whose cells are about as wide as the cloud's points are apart."""
        step = int(np.clip(_power_of_two(spacing_m / pixel_m), 1, _MAX_STEP))
        side = _power_of_two(_TILE_CELLS * spacing_m / (step * pixel_m))
        max_side = min(_TILE_CELLS, _MAX_TILE_PIXELS // step)
        return Grid(pixel_m, step, int(np.clip(side, _MIN_TILE_CELLS, max_side)))

    @property
    def cell_m(self) -> float:
        return self.step * self.pixel_m

    @property
    def tile_m(self) -> float:
        return self.side * self.cell_m

    def tiles_touching(self, low: Floats, high: Floats, margin: int = 0) -> list[tuple[int, int]]:
        """The x and y of each tile that reaches the rectangle from `low` to `high`, with a margin of so many cells."""
        first, last = np.floor(np.array([low - margin * self.cell_m, high + margin * self.cell_m]) / self.tile_m)
        xs = range(int(first[0]), int(last[0]) + 1)
        ys = range(int(first[1]), int(last[1]) + 1)
        return [(x, y) for x in xs for y in ys]

    def blank(self, x: int, y: int, margin: int) -> "Surface":
        """A tile without heights, with a margin of so many cells."""
        heights = np.full((self.side + 2 * margin,) * 2, np.nan, np.float32)
        west = (x * self.side - margin) * self.cell_m
        north = ((y + 1) * self.side + margin) * self.cell_m
        return Surface(heights, west, north, self.cell_m, margin)


@dataclass(frozen=True)
class Surface:
    """The heights of one tile and its margin."""

    heights: Floats  # (n, n) float32, from the north-west corner; NaN where there is none
    west: float
    north: float
    cell_m: float
    margin: int  # in cells

    @property
    def side(self) -> int:
        """The number of cells along the tile, without its margin."""
        return len(self.heights) - 2 * self.margin

    @property
    def middle(self) -> Floats:
        """(2,) the x and y of the tile's middle."""
        return np.array([self.west, self.north]) + np.array([0.5, -0.5]) * len(self.heights) * self.cell_m

    def window(self, margin: int = 0, stride: int = 1) -> slice:
        """The slice of rows, or of columns, that covers the tile and `margin` cells around it.

        With a `stride`, it takes the middle cell of each run of that many.
        """
        return slice(self.margin - margin + stride // 2, self.margin + self.side + margin, stride)

    def with_margin(self, margin: int) -> "Surface":
        """A copy whose margin is cut down to this many cells."""
        window = self.window(margin)
        cut_m = (self.margin - margin) * self.cell_m
        return Surface(self.heights[window, window].copy(), self.west + cut_m, self.north - cut_m, self.cell_m, margin)

    def points(self, rows: slice, columns: slice) -> Positions:
        """(rows, columns, 3) the middles of these cells."""
        along = (np.arange(len(self.heights)) + 0.5) * self.cell_m
        axes = self.west + along[columns], self.north - along[rows, None], self.heights[rows, columns]
        return np.stack(np.broadcast_arrays(*axes), axis=2)
