"""The volume between a surface and a base, within a polygon."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.interpolate import LinearNDInterpolator

from sparkfsm.dense.tiles import Grid
from sparkfsm.geometry.numerics.arrays import Floats

Heights = Callable[[Floats], Floats]  # at places (n, 2), with NaN where there is none
_MOST_EDGE_POINTS = 2000
_ERROR_CELLS = 0.5  # Neighbouring heights share their photos, and so an error of up to this does not average out.


@dataclass(frozen=True)
class Base:
    heights: Heights
    error_m: float  # a bound on its mean error
    is_measured: Heights = lambda xy: np.ones(len(xy))


@dataclass(frozen=True)
class Volume:
    area_m2: float
    cut_m3: float  # what lies above the base
    fill_m3: float  # the room below it
    net_m3: float
    uncertainty_m3: float
    measured_share: float


def edge_points(shape: shapely.Geometry, cell_m: float) -> Floats:
    step_m = max(cell_m, shape.length / _MOST_EDGE_POINTS)
    return np.unique(shapely.get_coordinates(shapely.segmentize(shape, step_m)), axis=0)


def base_through_edge(edge: Floats, heights: Floats) -> Base:
    """Triangles between the edge's points. The ground may stray from them as far as the edge does from a plane."""
    design = np.c_[edge - edge.mean(0), np.ones(len(edge))]
    strays_m = heights - design @ np.linalg.lstsq(design, heights)[0]
    return Base(LinearNDInterpolator(edge, heights, fill_value=heights.mean()), float(strays_m.std()))


def base_of_visit(edge: Floats, heights: Floats, earlier: Heights, is_measured: Heights) -> Base:
    """The edge is taken to be unchanged, so the visits' difference there tells how well their levels agree."""
    return Base(earlier, 2 * float(np.median(np.abs(heights - earlier(edge)))), is_measured)


def volume_of(
    shape: shapely.Geometry, grid: Grid, surface: Heights, is_measured: Heights, base: Base, scale_error: float
) -> Volume:
    """`scale_error` bounds the model's scale, as a share. The sums are NaN if a cell has no height."""
    sums = np.zeros(6)
    for xy in _cells_within(shape, grid):
        depths_m = surface(xy) - base.heights(xy)
        measured = is_measured(xy) * base.is_measured(xy)
        steps_m = np.nan_to_num(
            [surface(xy + step) - base.heights(xy + step) - depths_m for step in grid.cell_m * np.eye(2)]
        )
        terms = np.ones(len(xy)), depths_m.clip(0), (-depths_m).clip(0), depths_m**2, measured, np.hypot(*steps_m)
        sums += np.sum(terms, axis=1)
    area_m2, cut_m3, fill_m3, squares_m4, measured_m2, flanks_m3 = sums * grid.cell_m**2
    errors_m3 = (
        area_m2 * np.hypot(_ERROR_CELLS * grid.cell_m, base.error_m),
        _ERROR_CELLS * flanks_m3,  # Matching moves a flank outwards by as much, since it compares windows.
        (area_m2 - measured_m2) * np.sqrt(squares_m4 / area_m2),  # An interpolated cell may be off by a usual depth.
        3 * scale_error * (cut_m3 + fill_m3),
    )
    return Volume(area_m2, cut_m3, fill_m3, cut_m3 - fill_m3, float(np.linalg.norm(errors_m3)), measured_m2 / area_m2)


def _cells_within(shape: shapely.Geometry, grid: Grid) -> Iterator[Floats]:
    """The middles (n, 2) of the cells that lie within the shape, a tile at a time."""
    shapely.prepare(shape)
    low, high = np.reshape(shape.bounds, (2, 2))
    for x, y in grid.tiles_touching(low, high):
        xy = grid.blank(x, y, 0).points(slice(None), slice(None))[..., :2].reshape(-1, 2)
        xy = xy[((xy >= low) & (xy <= high)).all(1)]
        yield xy[shapely.contains_xy(shape, xy)]
