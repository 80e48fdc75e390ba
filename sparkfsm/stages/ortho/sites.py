"""What a task of `ortho` knows of a model on the map: its grid, and where to find a tile's photos and heights."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import shapely
from scipy.spatial import KDTree

from sparkfsm.dense.cameras import View
from sparkfsm.dense.sight import Ground, Thumbnail, may_see
from sparkfsm.dense.tiles import Grid, Surface, Tile
from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints
from sparkfsm.spark.arrow import column
from sparkfsm.store import dense
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.posed_photos import PosedPhotos

_NEARBY = 400  # Only this many cameras, the nearest to a tile, are asked whether they see it.
_MAX_THUMBNAILS = 96  # At most this many of those can colour it.
_MIN_DETAIL = 0.75  # A photo is shrunk to no fewer pixels than this for each of the orthophoto's.


@dataclass(frozen=True)
class NearestViews:
    """Finds the views, among some, whose cameras are nearest to a place on the ground."""

    views: Ints
    tree: KDTree  # of their centres' x and y

    @staticmethod
    def among(views: Ints, centers: Floats) -> "NearestViews":
        return NearestViews(views, KDTree(centers[views, :2]))

    def around(self, place: Floats) -> list[int]:
        """The nearest views, the nearest first."""
        _, rows = self.tree.query(place, list(range(1, min(_NEARBY, len(self.views)) + 1)))
        return list(self.views[rows].tolist())


@dataclass(frozen=True)
class RasterModel:
    """One model of which rasters are made."""

    model: int
    grid: Grid
    photos: PosedPhotos  # of this model alone
    spacings: Floats  # (N,) the metres that a pixel of each view's depth map covers; NaN if it has no map
    blurs: Floats  # (N,) as in `Thumbnail`
    visits: Ints  # (N,)
    boundary: shapely.Geometry | None
    value_range: tuple[float, float] | None  # of photos that are measurements, such as thermal ones
    all_views: NearestViews
    mapped_views: NearestViews  # those with a depth map, which alone give colours
    pictures: Lookup  # of the table `depth_maps`

    def views_over(self, surface: Surface, heights: Floats, among: NearestViews) -> dict[int, View]:
        """The views that may see the surface at some height within the range of `heights`, the nearest first."""
        low = float(np.nanmin(heights))
        high = float(np.nanmax(heights))
        views = {number: self.photos.view(number) for number in among.around(surface.middle)}
        return {number: view for number, view in views.items() if may_see(view, surface, low, high)}

    def thumbnails(self, surface: Surface) -> list[Thumbnail]:
        """A thumbnail of each photo that may colour the surface."""
        scene = self.photos.scene
        views = dict(islice(self.views_over(surface, surface.heights, self.mapped_views).items(), _MAX_THUMBNAILS))
        rows = self.pictures.rows(scene.image_ids[list(views)])
        numbers = scene.views_of(column(rows, "image_id")).tolist()
        return [
            replace(
                dense.thumbnail_from(row, number, views[number]), visit=self.visits[number], blur=self.blurs[number]
            )
            for number, row in zip(numbers, dense.each_row(rows), strict=True)
        ]

    def photo(self, number: int) -> Column:
        """A view's photo with about the orthophoto's detail, but with at least half that of its depth map."""
        if self.value_range:
            return self.photos.measurements(number)
        map_px = min(self.photos.longer_side_px(number), self.photos.size_px)
        wanted_px = _MIN_DETAIL * map_px * self.spacings[number] / self.grid.pixel_m
        return self.photos.as_taken(number, max(wanted_px, map_px / 2))

    def stored_ground(self, heights: Lookup, tile: Tile, margin: int) -> Ground:
        """A tile of the table `dsm_tiles`, with a margin from the eight round it."""
        rows = heights.rows(dense.ids_round(tile))
        blank = self.grid.blank(tile.x, tile.y, margin)
        surface = replace(blank, heights=dense.joined_round(tile, rows, dense.heights_from, blank, np.nan))
        is_measured = dense.joined_round(tile, rows, dense.measured_from, blank, np.False_)
        return Ground.of(surface, is_measured, dense.joined_round(tile, rows, dense.visits_from, blank, np.uint8(0)))


Models = dict[int, RasterModel]  # by model id
