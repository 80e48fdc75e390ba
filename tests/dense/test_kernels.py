"""Each kernel against its plain twin, and the ideal camera against every lens."""

import warnings

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from small_worlds import distorted_params

from benchmarks.dense.worlds import posed
from sparkfsm.dense import costs, fusion, heights, semiglobal, sight
from sparkfsm.dense.cameras import View, pixel_rays
from sparkfsm.dense.pictures import Picture, pyramid
from sparkfsm.dense.tiles import Grid, Tile, round_cell_m, split_by_tile
from sparkfsm.geometry.cameras import CAMERA_MODELS, Camera
from sparkfsm.geometry.scene import Cameras, Scene

seeds = st.integers(0, 2**32 - 1)
DOWN = np.diag([1.0, -1, -1])


def views_at(centers, rotations, width=64, **lens):
    scene = posed(np.array(centers, float), np.array(rotations), width, **lens)
    return [View.of(scene, view, 1024) for view in range(len(scene))]


@pytest.mark.parametrize("model", CAMERA_MODELS, ids=lambda model: model.name)
def test_the_ideal_camera_covers_the_photo_and_finds_its_pixels_as_colmap_does(model):
    camera = Camera(model, 1000, 800, distorted_params(model).tolist())
    view = View.of(Scene.without_poses(np.array([1]), np.array([0]), Cameras.of({1: camera})), 0, 100)
    rays = np.moveaxis(pixel_rays(view.camera), 0, 2).reshape(-1, 3).astype(float)
    found, expected = view.lens.pixels(rays, (1000, 800)), camera.to_colmap().img_from_cam(rays) - 0.5
    inside = found[:, 0] > -1
    assert inside.mean() > 0.7 and found[inside] == pytest.approx(expected[inside], abs=0.01)
    assert found[inside].min() < 10 and (found[inside].max(0) > [985, 785]).all()
    assert view.camera.depths(rays) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("lens", [{}, {"model": "FISHEYE", "focal": 0.45}], ids=["pinhole", "fisheye"])
def test_matching_costs_equal_their_plain_twin(lens):
    rng = np.random.default_rng(0)
    views = views_at(rng.normal(0, 0.2, (3, 3)), Rotation.from_rotvec(rng.normal(0, 0.1, (3, 3))).as_matrix(), **lens)
    shape = views[0].camera.height, views[0].camera.width
    assert views[0].camera.xi == bool(lens)
    pictures = (Picture(rng.integers(0, 256, (*shape, 3), np.uint8), np.uint8(rng.random(shape) > 0.02)) for _ in views)
    reference, *sources = (pyramid(picture, view)[0] for picture, view in zip(pictures, views, strict=True))
    surfaces, windows = rng.uniform(0.1, 1, (3, *shape)).astype(np.float32), []
    in_world = np.moveaxis(pixel_rays(views[0].camera), 0, 2) / surfaces[..., None] @ views[0].cam_from_world
    for source in sources:
        x, y = np.moveaxis(
            np.nan_to_num(source.view.camera.pixels(source.view.in_cam(in_world + views[0].center)), nan=-9), 3, 0
        )
        grey = map_coordinates(np.where(source.contrast, source.contrast, np.nan), [y, x], order=1, cval=np.nan)
        squares = ((grey - reference.contrast) ** 2 * costs.COST_PER_SQUARE).round().clip(max=255)
        each = np.where(np.isnan(squares) | (reference.contrast == 0), costs.UNSEEN, squares)
        windows.append([cv2.boxFilter(one, -1, costs.WINDOW, normalize=False) for one in each])
    capped = np.minimum(windows, costs.MISMATCH)
    total, least = costs.matching_costs(reference, sources, surfaces)
    assert (capped < costs.MISMATCH).mean() > 0.02
    assert np.mean(np.abs(least - capped.min(0)) <= 2) > 0.995
    assert np.mean(np.abs(total - capped.mean(0) - capped.min(0)) <= 4) > 0.995


def plain_paths(volume, small, large):
    paths = volume.astype(int)
    for row in range(1, volume.shape[1]):
        before = np.pad(paths[:, row - 1], ((1, 1), (0, 0)), constant_values=10**6)
        steps = np.minimum(before[:-2], before[2:]) + small
        paths[:, row] += np.minimum(np.minimum(before[1:-1], steps), before.min(0) + large) - before.min(0)
    return paths


@given(seeds, st.tuples(st.integers(3, 9), st.integers(1, 40), st.integers(1, 40)))
def test_semiglobal_matching_equals_its_plain_twin(seed, shape):
    volume = np.random.default_rng(seed).integers(0, 9000, shape, np.uint16)

    def both_ways(costs):
        return plain_paths(costs, 300, 7000) + plain_paths(costs[:, ::-1], 300, 7000)[:, ::-1]

    sums = semiglobal.aggregated(volume, 300, 7000)
    assert (sums == both_ways(volume) + both_ways(volume.transpose(0, 2, 1)).transpose(0, 2, 1)).all()
    labels, fractions = semiglobal.best_labels(sums, volume, 50.0)
    near = np.take_along_axis(volume, (sums.argmin(0) + np.arange(-1, 2)[:, None, None]).clip(0, shape[0] - 1), 0) * 1.0
    expected = (0.5 * (near[0] - near[2]) / ((near[0] + near[2] - 2 * near[1]).clip(0) + 50)).clip(-0.75, 0.75)
    assert (labels == sums.argmin(0)).all() and (semiglobal.at_labels(volume, labels) == near[1]).all()
    assert np.allclose(fractions, expected * (labels > 0) * (labels < shape[0] - 1), atol=1e-6)


@given(seeds, st.floats(0, 1))
def test_medians_equal_their_plain_twin(seed, missing):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((7, 9)) < missing, np.nan, rng.normal(size=(7, 9))).astype(np.float32)
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(sliding_window_view(values, (3, 3)), 0.5, axis=(2, 3), method="lower")
    assert np.array_equal(heights.median_filtered(values)[1:-1, 1:-1], expected, equal_nan=True)


def test_fusion_equals_its_plain_twin_on_a_slope():
    rng, normal = np.random.default_rng(0), np.array([0.36, 0, 0.48]) / 0.6
    views = views_at([[0, 0, 10], [2, 1, 10]], [DOWN, DOWN])
    rays = np.moveaxis(pixel_rays(views[0].camera), 0, 2) @ DOWN
    inverse = [(rays @ normal / -(view.center @ normal)).astype(np.float32) for view in views]
    inverse[1] *= 1 + cv2.resize(rng.normal(0, 0.01, (6, 8)), (64, 48))
    own, other = (fusion.DepthMap.of(view, each, 1.0) for view, each in zip(views, inverse, strict=True))
    # The other map votes twice, since a small patch needs two that agree.
    cloud = fusion.fuse(own, rng.integers(0, 256, (48, 64, 3), np.uint8), [other, other])

    points = views[0].center + rays / (own.levels * own.unit)[..., None]
    in_other = views[1].in_cam(points)
    x, y = np.moveaxis(views[1].camera.pixels(in_other), 2, 0)
    beyond = 1 / map_coordinates(other.levels * other.unit, [y, x], order=1, cval=np.nan) / in_other[..., 2] - 1
    nearer = np.linalg.norm(points - views[0].center, axis=2) < np.linalg.norm(in_other, axis=2) * 1.0001
    kept = (np.abs(beyond) <= 0.01) & nearer
    expected = points + beyond[..., None] * (points - views[1].center) * 2 / 3
    assert 200 < kept.sum() < 1500 and cloud.xyz == pytest.approx(expected[kept], abs=1e-4)
    assert (cloud.maps == 3).all() and (cloud.normals @ normal > 0.9999).all()


def test_sight_equals_its_plain_twin_beside_a_wall():
    (view,) = views_at([[4, 16, 40]], [DOWN], 256, focal=0.5)
    surface = Grid(0.5, 1, 64).blank(0, 0, 0)
    surface.heights[:], surface.heights[:, 24:32] = 0, 20
    blank = Picture(np.zeros((48, 64, 3), np.uint8), np.ones((48, 64), np.uint8))
    photo, window = sight.Thumbnail.of(0, view, blank), surface.window()
    ((_, found),) = sight.sight_costs(
        sight.Ground(surface, np.zeros(surface.heights.shape, np.uint8)),
        window,
        [photo],
        np.full((64, 64), np.inf, np.float32),
        np.inf,
    )
    rays = view.center - surface.points(window, window)
    distances = np.linalg.norm(rays, axis=2)
    plain = np.arccos(rays[..., 2] / distances) + 0.3 * np.log(distances * view.camera.pixel_angle / 0.5)
    assert found[:, :20] == pytest.approx(plain[:, :20], abs=1e-5)
    # The wall's far edge is at x = 16 m, and halfway up to the camera, so it hides the ground up to 28 m.
    assert (found[:, 32:50] > sight.HIDDEN / 2).all() and (found[:, 57:] < sight.HIDDEN / 2).all()
    assert (found[16:48, 25:31] < sight.HIDDEN / 2).all()


@given(seeds, st.floats(1e-3, 10), st.floats(1, 12))
def test_tiles_share_out_all_points_and_their_grid_is_bounded(seed, ground_sample_m, shrink):
    pixel_m = round_cell_m(shrink * ground_sample_m, ground_sample_m)
    grid = Grid.of(pixel_m, shrink * ground_sample_m)
    assert 0.94 <= pixel_m / max(shrink / 2, 1) / ground_sample_m <= 1.3 and grid.side * grid.step <= 2048
    xyz = np.random.default_rng(seed).normal(0, grid.tile_m, (50, 3))
    tiles = list(split_by_tile(xyz, grid.tile_m))
    assert sorted(np.concatenate([rows for *_, rows in tiles])) == list(range(50))
    assert len({Tile(3, x, y).id for x, y, _ in tiles}) == len(tiles)
    for x, y, rows in tiles:
        assert (np.abs(xyz[rows, :2] - grid.blank(x, y, 8).middle) <= grid.tile_m / 2).all()
