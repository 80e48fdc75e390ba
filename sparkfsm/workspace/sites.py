"""What a task of `ortho` knows of a model on the map: its grid, and where to find a tile's photos and heights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from sparkfsm.dense.cameras import View
from sparkfsm.dense.sight import Thumbnail, may_see
from sparkfsm.dense.tiles import Grid, Surface, tile_id
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.spark.arrow import column
from sparkfsm.workspace.dense import each_row, heights_from, thumbnail_from
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.photos import Photos, quick_size_px

_NEARBY = 400  # Only so many cameras, the nearest to a tile, are asked whether they see it.
_MAX_THUMBNAILS = 96  # So many of those can colour it.
_MIN_DETAIL = 0.75  # A photo is shrunk to no fewer pixels than this for each of the orthophoto's.


@dataclass(frozen=True)
class Site:
    model: int
    grid: Grid
    scene: Scene  # of this model alone
    size_px: int  # of the depth maps
    mapped: Ints  # (M,) the views that have a depth map, ascending. Only they give colours.
    spacings: Floats  # (M,) what a pixel of each map covers
    all_cameras: KDTree  # of x and y
    mapped_cameras: KDTree
    pictures: Lookup
    photos: Photos

    def views_over(self, surface: Surface, heights: Floats, only_mapped: bool = False) -> dict[int, View]:
        """Those that may see the surface somewhere among these heights, the nearest first."""
        tree = self.mapped_cameras if only_mapped else self.all_cameras
        rows = tree.query(surface.middle, list(range(1, min(_NEARBY, tree.n) + 1)))[1]
        low, high = float(np.nanmin(heights)), float(np.nanmax(heights))
        views = {
            int(each): View.of(self.scene, each, self.size_px) for each in (self.mapped[rows] if only_mapped else rows)
        }
        return {number: view for number, view in views.items() if may_see(view, surface, low, high)}

    def thumbnails(self, surface: Surface, heights: Floats) -> list[Thumbnail]:
        views = dict(list(self.views_over(surface, heights, only_mapped=True).items())[:_MAX_THUMBNAILS])
        rows = self.pictures.rows(self.scene.image_ids[list(views)])
        numbers = self.scene.views_of(column(rows, "image_id")).tolist()
        return [thumbnail_from(row, number, views[number]) for number, row in zip(numbers, each_row(rows), strict=True)]

    def photo(self, number: int) -> Bytes:
        """With about the orthophoto's detail, but with no less than its mask was applied at."""
        longer = int(self.scene.cameras.sizes[self.scene.camera_rows[number]].max())
        map_px = min(longer, self.size_px)
        wanted = _MIN_DETAIL * map_px * self.spacings[np.searchsorted(self.mapped, number)] / self.grid.pixel_m
        return self.photos.pixels(number, quick_size_px(longer, max(wanted, map_px / 2))).rgb

    def stored_surface(self, heights: Lookup, x: int, y: int) -> Surface:
        """A tile of the table `dsm_tiles`, with the eight around it as its margin."""
        side = self.grid.side
        places = {tile_id(self.model, x + i - 1, y + 1 - j): (j * side, i * side) for i in range(3) for j in range(3)}
        block = np.full((3 * side,) * 2, np.nan, np.float32)
        for row in each_row(heights.rows(np.array(list(places)))):
            top, left = places[row["tile_id"][0].as_py()]
            block[top : top + side, left : left + side] = heights_from(row)
        return replace(self.grid.blank(x, y, side), heights=block)
