"""A raster of the model's frame, sampled again on a grid of another coordinate system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Literal

import numpy as np
from scipy import ndimage

from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.geometry.numerics.arrays import Column, Floats

Kind = Literal["heights", "lengths", "values", "flags", "colors"]  # Lengths have the heights' unit, but no datum.
_BLOCK = 512  # Over so many cells any projection is affine to far less than a millimetre.
_ON_A_CELL = 1e-3  # A sample this near a cell's middle takes that cell alone, so a pure shift changes no value.


@dataclass(frozen=True)
class Tiles:
    """A north-up raster in the model's frame, whose square tiles lie on one lattice."""

    west: float
    north: float
    cell_m: float
    width: int
    height: int
    middle_z: float
    side: int
    corners: list[tuple[int, int]]  # each tile's first row and column, which may lie outside the raster
    cells: Callable[[int], Column]  # of the nth tile: numbers (n, n) with NaN for none, or colours (n, n, 4)
    kind: Kind

    def to_model(self, rows_and_columns: Floats, heights: Floats | None = None) -> Floats:
        rows, columns = rows_and_columns.T
        heights = np.full(len(rows), self.middle_z) if heights is None else heights
        return np.c_[self.west + self.cell_m * columns, self.north - self.cell_m * rows, heights]


@dataclass(frozen=True)
class Warped:
    """The same raster in the output's system. Its grid passes through the first one's corner."""

    source: Tiles
    system: OutputSystem
    west: float
    north: float
    cell: float
    width: int
    height: int

    @staticmethod
    def of(source: Tiles, system: OutputSystem) -> "Warped":
        along = np.linspace(0, 1, 9)
        lattice = np.array(list(product(along * source.height, along * source.width)))
        xy = system.from_model(source.to_model(lattice))[:, :2]
        # A projection's scale counts only where it is far from 1, as Web Mercator's is.
        scale = (
            np.linalg.norm(xy[-1] - xy[0]) * system.units_m[0] / np.hypot(source.width, source.height) / source.cell_m
        )
        cell = round(scale, 2) * source.cell_m / system.units_m[0]
        low = np.floor((xy.min(0) - xy[0]) / cell + 0.5)
        high = np.ceil((xy.max(0) - xy[0]) / cell - 0.5)
        west, north = xy[0] + cell * np.array([low[0], high[1]])
        return Warped(source, system, float(west), float(north), float(cell), *(high - low).astype(int).tolist())

    def tiles(self) -> Iterator[tuple[int, int, Column]]:
        """Each block's first row and column, and its cells. Blocks that no tile reaches are left out."""
        if self.system.onward is None:  # At most the unit changes, so the tiles are the blocks.
            for nth, (top, left) in enumerate(self.source.corners):
                cells = self.source.cells(nth)
                yield top, left, self._in_unit(cells)
            return
        read = lru_cache(64)(self.source.cells)
        side = self.source.side
        first = np.array(self.source.corners[0]) % side
        numbers = {tuple((np.array(corner) - first) // side): nth for nth, corner in enumerate(self.source.corners)}
        for top, left in product(range(0, self.height, _BLOCK), range(0, self.width, _BLOCK)):
            at = self._source_places(top, left) - 0.5
            at = np.where(np.abs(at - at.round()) < _ON_A_CELL, at.round(), at)
            low, high = ((each - first) // side for each in (np.floor(at.min((0, 1))), np.ceil(at.max((0, 1)))))
            keys = product(*(range(int(start), int(end) + 1) for start, end in zip(low, high, strict=True)))
            if not (parts := {key: read(numbers[key]) for key in keys if key in numbers}):
                continue
            window = _joined(parts, low.astype(int), high.astype(int), side)
            cells = _sampled(window, np.moveaxis(at - first - side * low, 2, 0))
            yield (
                top,
                left,
                self._converted_heights(cells, at) if self.source.kind == "heights" else self._in_unit(cells),
            )

    def _in_unit(self, cells: Column) -> Column:
        return cells / self.system.units_m[2] if self.source.kind in ("heights", "lengths") else cells

    def _source_places(self, top: int, left: int) -> Floats:
        """The source's row and column (n, n, 2) at the middle of each cell of a block, by Newton's method."""
        middle = np.array([top, left]) + _BLOCK / 2
        place = np.array([self.source.height, self.source.width]) / 2
        for _ in range(3):
            probes = place + np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]) * _BLOCK / 2
            x, y, _ = self.system.from_model(self.source.to_model(probes)).T
            found = np.c_[self.north - y, x - self.west] / self.cell
            inverse = np.linalg.inv((found[1:3] - found[3:]) / _BLOCK)
            place = place + (middle - found[0]) @ inverse
        offsets = np.moveaxis(np.indices((_BLOCK, _BLOCK)), 0, 2) + 0.5 - _BLOCK / 2
        return np.asarray(place + offsets @ inverse)

    def _converted_heights(self, heights: Floats, at: Floats) -> Floats:
        """A geoid is so smooth that its height at a block's corners gives that of all its cells."""
        corners = self.source.to_model(at[:: _BLOCK - 1, :: _BLOCK - 1].reshape(4, 2) + 0.5)
        unit_m = self.system.units_m[2]
        shifts = (self.system.from_model(corners)[:, 2] - self.source.middle_z / unit_m).reshape(2, 2)
        shares = np.linspace([1, 0], [0, 1], _BLOCK)
        return np.asarray(heights / unit_m + shares @ shifts @ shares.T)


def _joined(parts: dict[tuple[int, ...], Column], low: Column, high: Column, side: int) -> Column:
    example = next(iter(parts.values()))
    window = np.full((*(high - low + 1) * side, *example.shape[2:]), np.nan if example.ndim == 2 else 0, example.dtype)
    for key, cells in parts.items():
        top, left = (np.array(key) - low) * side
        window[top : top + side, left : left + side] = cells
    return window


def _sampled(window: Column, at: Floats) -> Column:
    """Bilinear among the cells that have a value. A sample has one if those make up half of it."""

    def sample(layer: Column) -> Floats:
        return np.asarray(ndimage.map_coordinates(layer, at, np.float64, order=1, prefilter=False))

    is_known = np.isfinite(window) if window.ndim == 2 else window[..., 3] > 0
    shares = sample(is_known.astype(np.float32))
    divisors = np.where(shares >= 0.5, shares, np.inf)
    if window.ndim == 2:
        return np.where(shares >= 0.5, sample(np.nan_to_num(window)) / divisors, np.nan)
    return (
        np.dstack([sample(layer * is_known) / divisors for layer in np.moveaxis(window, 2, 0)]).round().astype(np.uint8)
    )
