"""What no tile can know by itself, on one coarse raster: where the site ends, its wide gaps, and the ground."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from sparkfsm.dense.filling import faded, grown, membrane, opened
from sparkfsm.dense.terrain import ABOVE_GROUND_M, ground_cells, slopes, woods
from sparkfsm.dense.tiles import Grid, Surface, Tile
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.numerics.graphs import components

BLOCK = 8  # A tile sends the driver one value for each square of this many cells.
PIT_M = 2.0  # A height so far below the ground round it is false, unless it is joined to that ground.
_MOST_CELLS = 4096**2  # A larger site gets a coarser overview, which bounds the driver's memory.
_MEASURED = 0.25  # A square has a height if this share of its cells have one.
_BAY = 96  # cells: a bay or a strait with this radius, a tenth of a photo, belongs to the site
_FLATTEST = np.radians(70)  # Seen at this angle from the vertical, a pixel covers nine times its usual length.
_CROWN_LEVELS = 2  # A crown reaches about 2 ** this many squares into a gap that is otherwise ground.
_MAJOR = 0.1  # A part with this share of the largest one's area counts as another such.


@dataclass(frozen=True)
class Overview:
    """The first cell is at the north-west."""

    west: float
    north: float
    cell_m: float
    inside: Floats  # 1 within the site and 0 outside, smoothed, so that the outline is where it passes a half
    surface: Floats  # without gaps
    terrain: Floats

    def over(self, tile: Surface, layer: Floats) -> Floats:
        """One of the layers at the cells of a tile and its margin."""
        scale = tile.cell_m / self.cell_m
        corner = np.array([tile.west - self.west, self.north - tile.north]) / self.cell_m + scale / 2 - 0.5
        # OpenCV's coordinates are exact only in a small picture.
        first = np.floor(corner).astype(int).clip(0, np.array(layer.shape[::-1]) - 1)
        count = int(len(tile.heights) * scale) + 3
        window = layer[first[1] : first[1] + count, first[0] : first[0] + count]
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        transform = np.c_[scale * np.eye(2), corner - first]
        return np.asarray(
            cv2.warpAffine(window, transform, tile.heights.shape, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        )

    def tiles(self, model: int, grid: Grid) -> set[Tile]:
        """Those that the site may reach."""
        rows, columns = np.nonzero(self.inside > 0.25)
        places = np.c_[self.west + self.cell_m * (columns + 0.5), self.north - self.cell_m * (rows + 0.5)]
        square_m = min(grid.tile_m, 4 * self.cell_m)
        firsts = np.unique(np.floor(places / square_m), axis=0) * square_m
        reach = (np.array([-1, 1]) * self.cell_m + [0, square_m])[:, None]
        corners = np.unique(np.floor((firsts[:, None] + reach) / grid.tile_m).astype(int).reshape(-1, 4), axis=0)
        return {
            Tile(model, x, y)
            for x0, y0, x1, y1 in corners.tolist()
            for x in range(x0, x1 + 1)
            for y in range(y0, y1 + 1)
        }


def coarse_layers(tile: Surface, xyz: Positions, cameras: Positions) -> Floats:
    """The lowest and the median height of each square of a tile, and how steeply it is seen; NaN where it has too few.

    `xyz` are the tile's points, and `cameras` where each was seen from. The result has the shape (3, n, n).
    """
    heights = tile.heights
    count = len(heights) // BLOCK
    squares = np.sort(heights.reshape(count, BLOCK, count, BLOCK).swapaxes(1, 2).reshape(count, count, -1), axis=2)
    known = np.isfinite(squares).sum(2, keepdims=True)
    # The very lowest may be a stray, so the one after it is taken.
    ranked = np.take_along_axis(squares, np.concatenate([np.ones_like(known), known // 2], axis=2), axis=2)
    east, north, up = (cameras - xyz).T
    places = np.floor(np.c_[tile.north - xyz[:, 1], xyz[:, 0] - tile.west] / (BLOCK * tile.cell_m)).astype(int)
    is_within = ((places >= 0) & (places < count)).all(1)
    angles = np.full((count, count), np.pi, np.float32)  # The least between a ray and the vertical, in radians.
    np.minimum.at(
        angles, tuple(places[is_within].T), np.arctan2(np.hypot(east, north), up, dtype=np.float32)[is_within]
    )
    return np.moveaxis(np.where(known >= _MEASURED * BLOCK**2, np.dstack([ranked, angles]), np.nan), 2, 0)


def overview_of(
    grid: Grid, tiles: Sequence[Tile], coarse: Iterable[tuple[Tile, Floats]], is_bounded: bool
) -> Overview | None:
    """From the `coarse_layers` of these tiles. With a boundary, all that was measured counts, however it was seen."""
    west, north, cell_m, (lowest, middle, angles) = _mosaic(grid, tiles, coarse)
    inside = _site(angles < (np.inf if is_bounded else _FLATTEST), _BAY * grid.cell_m / cell_m, is_bounded)
    middle[~inside] = np.nan
    if np.isnan(middle).all():
        return None

    # The ground is first found from the large parts alone, since a stray patch below it would pass for the ground.
    lowest[np.isnan(middle)] = np.nan
    is_major = _is_major(_smooth_parts(middle, cell_m), np.isfinite(middle))
    ground = _terrain(np.where(is_major, lowest, np.nan), np.where(is_major, middle, np.nan), cell_m)
    is_pit = ~is_major & (lowest < cv2.erode(ground, np.ones((3, 3), np.uint8)) - PIT_M)
    lowest[is_pit] = middle[is_pit] = np.nan
    terrain = _terrain(lowest, middle, cell_m)
    outline = np.asarray(cv2.GaussianBlur(inside.astype(np.float32), (0, 0), 1.0), np.float32)
    return Overview(west, north, cell_m, outline, terrain + _standing(middle - terrain, inside), terrain)


def _mosaic(
    grid: Grid, tiles: Sequence[Tile], coarse: Iterable[tuple[Tile, Floats]]
) -> tuple[float, float, float, Floats]:
    """The west, the north and the cell of one raster (3, rows, columns) that holds all tiles, with a margin."""
    per_tile = grid.side // BLOCK
    places = np.array([(-tile.y - 1, tile.x) for tile in tiles]) * per_tile
    margin = 2 * _BAY // BLOCK
    first = places.min(0) - margin
    size = places.max(0) + per_tile + margin - first
    pool = 2 ** max(int(np.ceil(np.log2(size.prod(dtype=float) / _MOST_CELLS) / 2)), 0)
    mosaic = np.full((3, *(size // pool + 1)), np.nan, np.float32)
    for tile, heights in coarse:
        rows, columns = (
            (np.array([[-tile.y - 1], [tile.x]]) * per_tile - first[:, None]) + np.arange(per_tile)
        ) // pool
        # Of several squares in one cell the lowest is kept, which does not depend on their order.
        for layer, own in zip(mosaic, heights, strict=True):
            np.fmin.at(layer, (rows[:, None], columns), own)
    square_m = BLOCK * grid.cell_m
    return float(first[1] * square_m), float(-first[0] * square_m), pool * square_m, mosaic


def _site(is_measured: Flags, bay_cells: float, keeps_all_parts: bool) -> Flags:
    """The measured cells with their bays and holes, without spurs and without small parts that lie apart."""
    closed = ndimage.binary_fill_holes(~opened(~is_measured, bay_cells))
    site = opened(closed, bay_cells / 4)
    site = site if site.any() else closed
    return site if keeps_all_parts else _is_major(ndimage.label(site)[0], site)


def _standing(above_m: Floats, inside: Flags) -> Floats:
    """The heights above the ground, without gaps. A gap whose rim is mostly ground is ground that something hides."""
    is_gap = np.isnan(above_m)
    gaps, count = ndimage.label(is_gap & inside)
    rims = np.where(is_gap, 0, ndimage.maximum_filter(gaps, 3)).ravel()
    is_hidden = np.bincount(rims, np.where(above_m.ravel() < PIT_M, 1, -1), count + 1) > 0
    # Each gap is filled from its own rim alone, or else a blank roof would sag towards the ground round the house.
    means_m = np.bincount(rims, np.nan_to_num(above_m).ravel(), count + 1) / np.bincount(rims, None, count + 1).clip(1)
    about_means = np.where(rims > 0, above_m.ravel() - means_m[rims], np.nan).reshape(gaps.shape).astype(np.float32)
    filled = np.where(is_hidden[gaps], faded(above_m, _CROWN_LEVELS), means_m[gaps] + membrane(about_means))
    return membrane(np.where(gaps > 0, filled, above_m).astype(np.float32))


def _smooth_parts(heights: Floats, cell_m: float) -> Floats:
    """A label for each cell, which it shares with its neighbours unless a step lies between them."""
    cells = np.arange(heights.size).reshape(heights.shape)
    step_m = cell_m + ABOVE_GROUND_M
    down, across = (np.abs(np.diff(heights, axis=axis)) < step_m for axis in (0, 1))
    first = np.r_[cells[:-1][down], cells[:, :-1][across]]
    second = np.r_[cells[1:][down], cells[:, 1:][across]]
    return np.asarray(components(heights.size, first, second).reshape(heights.shape))


def _is_major(labels: Floats, counted: Flags) -> Flags:
    areas = np.bincount(labels.ravel(), counted.ravel())
    return np.asarray(counted & (areas >= _MAJOR * areas.max())[labels.astype(int)])


def _terrain(lowest: Floats, middle: Floats, cell_m: float) -> Floats:
    """On a slope the lowest height of a square is too low, so its median is taken unless something stands there."""
    is_ground = ground_cells(lowest, cell_m)
    is_ground &= ~woods(lowest, middle, is_ground, cell_m)
    rough = membrane(np.where(is_ground, lowest, np.nan))
    is_bare = middle - lowest < ABOVE_GROUND_M + cell_m * slopes(rough, cell_m)
    return membrane(
        np.where(is_ground & (is_bare | ~grown(is_ground & is_bare, 2)), np.where(is_bare, middle, lowest), np.nan)
    )
