"""From exact points, with gaps and false patches, to a whole surface and its terrain."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from sparkfsm.dense.contours import contour_lines
from sparkfsm.dense.filling import membrane
from sparkfsm.dense.fixed_parts import fixed_pixels
from sparkfsm.dense.heights import MARGIN, finished, measured_heights
from sparkfsm.dense.overview import coarse_layers, overview_of
from sparkfsm.dense.tiles import Grid, Tile
from sparkfsm.dense.visits import visit_names, visits_of
from sparkfsm.dense.volumes import base_through_edge, edge_points, volume_of

GRID = Grid(0.125, 1, 256)  # A tile is 32 m wide, and the site has three by three.
X, Y = np.meshgrid(0.125 * (np.arange(768) + 0.5), 96 - 0.125 * (np.arange(768) + 0.5))
SLOPE = 0.05 * X + 0.02 * Y
FROM_MIDDLE = np.hypot(X - 48, Y - 48)
INNER = np.s_[40:-40, 40:-40]
DAY_S = 86_400


def made(heights, camera=None, boundary=None):
    """The surface, the terrain and the measured cells, for a point in each cell that has a height."""
    xyz = np.dstack([X, Y, heights])[np.isfinite(heights)]
    cameras = xyz + [0, 0, 50] if camera is None else np.broadcast_to(camera, xyz.shape)
    tiles = [Tile(0, x, y) for y, x in product((2, 1, 0), range(3))]
    measured = [measured_heights(GRID.blank(tile.x, tile.y, MARGIN), xyz) for tile in tiles]
    coarse = [coarse_layers(each.with_margin(0), xyz, cameras) for each in measured]
    overview = overview_of(GRID, tiles, zip(tiles, coarse, strict=True), boundary is not None)
    layers = np.full((3, 3, 3, 256, 256), np.nan)
    for tile, each in zip(tiles, measured, strict=True):
        if done := finished(each, overview, boundary, 0):
            layers[:, 2 - tile.y, tile.x] = done.surface.heights, done.terrain, done.is_measured
    return layers.swapaxes(2, 3).reshape(3, 768, 768)


def test_a_pond_with_mirrored_clouds_takes_the_height_of_its_bank():
    heights = np.select([FROM_MIDDLE < 6, FROM_MIDDLE < 20], [SLOPE - 20, np.nan], SLOPE)
    surface, terrain, is_measured = made(heights)
    assert np.abs(surface - SLOPE)[INNER].max() < 0.3 and np.abs(terrain - SLOPE)[INNER].max() < 0.3
    assert not is_measured[FROM_MIDDLE < 19].any() and is_measured[INNER][FROM_MIDDLE[INNER] > 21].all()


def test_a_pit_whose_sides_are_seen_stays():
    heights = SLOPE - (0.6 * (15 - FROM_MIDDLE)).clip(0, 6)
    surface, terrain, _ = made(heights)
    assert np.abs(surface - heights)[INNER].max() < 0.2 and np.quantile(np.abs(terrain - heights)[INNER], 0.99) < 0.3


def test_a_blank_roof_takes_the_height_of_its_edges_and_is_no_terrain():
    from_middle = np.maximum(np.abs(X - 48), np.abs(Y - 48))
    surface, terrain, _ = made(np.select([from_middle < 13, from_middle < 15], [np.nan, 15.0], SLOPE))
    assert np.abs(surface - 15)[from_middle < 14.5].max() < 0.5 and np.abs(terrain - SLOPE)[INNER].max() < 0.3


def test_a_wood_at_the_border_stands_in_the_surface_and_not_in_the_terrain():
    crowns = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 5)
    heights = 0.02 * Y + (X > 50) * (12 + 1.5 * crowns / crowns.std())
    surface, terrain, _ = made(heights)
    assert np.nanmedian(surface[X > 55]) > 11 and np.abs(terrain - 0.02 * Y)[INNER].max() < 1


def test_a_rough_hill_that_rises_gently_is_terrain():
    scrub = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 5)
    hill = 0.3 * (X - 40).clip(0)
    _, terrain, _ = made(hill + (X > 40) * 0.3 * scrub / scrub.std())
    assert np.quantile(np.abs(terrain - hill)[INNER], 0.95) < 1


def test_the_site_ends_where_the_ground_is_seen_flatly_unless_a_boundary_says_otherwise():
    camera = np.array([48, 48, 11])  # It sees the ground at 70 degrees from 30 m away.
    surface, *_ = made(0 * X, camera)
    assert np.isfinite(surface[FROM_MIDDLE < 28]).all() and np.isnan(surface[FROM_MIDDLE > 33]).all()
    surface, *_ = made(0 * X, camera, shapely.box(10, 10, 50, 40))
    assert (np.isfinite(surface) == ((X > 10) & (X < 50) & (Y > 10) & (Y < 40))).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 40), st.floats(0, 0.99), st.integers(0, 99))
def test_filling_keeps_what_is_known_and_stays_within_its_range(rows, columns, share, seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((rows, columns)) < share, np.nan, rng.normal(size=(rows, columns))).astype(np.float32)
    values[0, 0] = 0
    filled, known = membrane(values), np.isfinite(values)
    assert (filled[known] == values[known]).all()
    assert np.nanmin(values) - 1e-4 <= filled.min() <= filled.max() <= np.nanmax(values) + 1e-4


def test_a_stamp_is_fixed_to_the_frame_and_a_moving_scene_is_not():
    scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(300, 1000, 3)), (2, 2, 0))
    photos = [(128 + 300 * scene[:, 50 * nth : 50 * nth + 400]).clip(0, 255).astype(np.uint8) for nth in range(12)]
    assert fixed_pixels(photos) is None and fixed_pixels([photos[0]] * 12) is None
    for photo in photos:
        photo[260:280, 300:380] = 255, 140, 0
    fixed = fixed_pixels(photos)
    assert fixed[260:280, 300:380].all() and fixed.mean() < 0.03


def test_a_visit_is_a_day_with_enough_photos():
    may, october = 1_714_550_000 + 20.0 * np.arange(10), 1_727_780_000 + 2000.0 * np.arange(10)
    times_s = np.r_[october, may, may[0] + DAY_S, np.nan]
    visits = visits_of(times_s)
    assert visits.tolist() == [1] * 10 + [0] * 11 + [1] and visit_names(times_s, visits) == ["2024-05-01", "2024-10-01"]
    assert not visits_of(np.full(20, np.nan)).any()


def test_a_cone_and_a_hollow_on_a_slope_have_their_volumes():
    def surface(xy):
        heap, hollow = ((1 - np.linalg.norm(xy - middle, axis=1) / 6).clip(0) for middle in ([-3, 30], [10, 33]))
        return 0.2 * xy[:, 0] + 3 * heap - hollow

    shape, cone_m3 = shapely.box(-10, 22, 17, 41), np.pi * 36 / 3
    edge = edge_points(shape, GRID.cell_m)
    base = base_through_edge(edge, surface(edge))
    found = volume_of(shape, GRID, surface, lambda xy: np.ones(len(xy)), base, 0)
    assert (found.cut_m3, found.fill_m3, found.area_m2) == pytest.approx((3 * cone_m3, cone_m3, 27 * 19), rel=0.001)
    guessed = volume_of(shape, GRID, surface, lambda xy: 1.0 * (xy[:, 0] > 3.5), replace(base, error_m=0.1), 0)
    assert guessed.measured_share == pytest.approx(0.5) and guessed.uncertainty_m3 > 4 * found.uncertainty_m3


def test_the_contours_of_a_cone_are_circles():
    lines, levels = contour_lines(np.where(FROM_MIDDLE < 45, 400 - FROM_MIDDLE / 4, np.nan), 0, 96, 0.125, 2.0)
    assert levels.tolist() == [390, 392, 394, 396, 398] and shapely.is_closed(lines).all()
    for line, level in zip(lines, levels, strict=True):
        assert np.abs(np.linalg.norm(shapely.get_coordinates(line) - 48, axis=1) - 4 * (400 - level)).max() < 0.02
