"""A read-out, against a camera that is really turned and moved from row to row."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import scenes
from sparkfsm.adjustment.points import with_steady_observations
from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.dense.cameras import View, pixel_rays
from sparkfsm.dense.pictures import Picture, resampled
from sparkfsm.formats.photos import undistortion
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.vibration import Vibration
from sparkfsm.stages.adjust.readouts import measure_readouts

CAMERA = Camera(CAMERA_MODEL_BY_NAME["SIMPLE_RADIAL"], 240, 180, [300.0, 120.0, 90.0, -0.02])
TURNS = np.array([0.006, -0.008, 0.01, -0.004, 0.005, 0.003])
TRAVEL = np.array([0.2, -0.1, 0.15])
DEPTH = 10.0
STILL = Scene.without_poses(np.array([1]), np.array([0]), Cameras.of({1: CAMERA}))
MOVING = replace(STILL, readouts=np.r_[TURNS, 300.0, TRAVEL, DEPTH][None])
FIRST_ORDER_PX = 0.25  # The model of the turns is linear, so it misses about a shift's square over the focal length.


def photographed(in_cam, camera=CAMERA, turns=TURNS, travel=TRAVEL):
    lens = camera.to_colmap()
    pixels = lens.img_from_cam(in_cam)
    for _ in range(10):
        t = 2 * pixels[:, 1:] / camera.height - 1
        turned = Rotation.from_rotvec(turns[..., :3] * t + turns[..., 3:] * (3 * t**2 - 1) / 2)
        pixels = lens.img_from_cam(turned.apply(in_cam - travel * t / 2))
    return pixels


def points_at(depths):
    planar = np.random.default_rng(0).uniform([-0.35, -0.25], [0.35, 0.25], (200, 2))
    return np.c_[planar, np.ones(200)] * np.reshape(depths, (-1, 1))


def test_the_orthophoto_finds_a_point_of_any_depth_in_its_photo():
    in_cam = points_at(np.linspace(7, 40, 200))
    found = View.of(MOVING, 0, 240).lens.pixels(in_cam, (240, 180)) + 0.5
    assert found == pytest.approx(photographed(in_cam), abs=FIRST_ORDER_PX)
    assert np.abs(found - CAMERA.to_colmap().img_from_cam(in_cam)).max() > 4


def test_a_steady_pixel_is_where_a_global_shutter_sees_the_point():
    in_cam = points_at(DEPTH)
    found = MOVING.steady_photo_pixels(0, photographed(in_cam))
    assert found == pytest.approx(CAMERA.to_colmap().img_from_cam(in_cam), abs=FIRST_ORDER_PX)


def test_the_warp_of_a_picture_undoes_the_steadying_of_its_keypoints():
    in_cam = points_at(DEPTH)
    in_photo = View.of(MOVING, 0, 240).lens.pixels(in_cam / DEPTH, (240, 180), are_rays=True) + 0.5
    assert MOVING.steady_photo_pixels(0, in_photo) == pytest.approx(CAMERA.to_colmap().img_from_cam(in_cam), abs=0.005)


def test_an_exported_picture_is_that_of_a_global_shutter_and_has_no_blank_pixel():
    pinholes = undistortion.pinholes(MOVING)
    sources = undistortion.source_pixels(MOVING, pinholes, 0) + 0.5
    pixels = np.stack(np.meshgrid(*map(np.arange, pinholes.sizes[0])), axis=2).reshape(-1, 2) + 0.5
    in_cam = np.c_[pinholes[0].to_colmap().cam_from_img(pixels), np.ones(len(pixels))] * DEPTH
    assert np.abs(sources.reshape(-1, 2) - photographed(in_cam)).max() < FIRST_ORDER_PX
    assert sources.min() > 0 and (sources.max((0, 1)) < [240, 180]).all() and (pinholes.sizes > [225, 170]).all()


def test_a_depth_maps_picture_is_that_of_a_global_shutter():
    # Each pixel's colour is its own column and row, so the result shows where it was taken from.
    photo = np.dstack([*np.meshgrid(np.arange(240), np.arange(180)), np.zeros((180, 240))]).astype(np.uint8)
    view = View.of(MOVING, 0, 240)
    picture = resampled(Picture(photo, np.ones((180, 240), np.uint8)), view)
    visible = picture.visible > 0
    expected = photographed(pixel_rays(view.camera)[:, visible].T.astype(float) * DEPTH) - 0.5
    assert visible.mean() > 0.9 and np.abs(picture.rgb[visible][:, :2] - expected).max() < 0.6 + FIRST_ORDER_PX


@pytest.fixture(scope="module")
def flight():
    """A scene that turns and travels; its points, as it saw them without noise; and their true steady pixels."""
    world = scenes.flight(6, 200, lens=("SIMPLE_PINHOLE", (3000.0, 2000.0, 1500.0)))
    scene = world.scene
    points = world.points()
    rng = np.random.default_rng(0)
    turns = rng.normal(0, 0.003, (6, 6))
    velocities = rng.normal(0, 0.01, (6, 3))
    lenses = scene.cameras.lenses.copy()
    lenses[:, READOUT] = 30
    vibration = Vibration(turns, scene.sizes, scene.focals_px, np.zeros(6, bool))
    views = scene.views_of(points.observations.image_ids)
    in_cam = np.einsum("nij,nj->ni", scene.rotations[views], points.xyz[points.point_rows] - scene.centers[views])
    travels = np.einsum("nij,nj->ni", scene.rotations, 30 * velocities)
    pixels = photographed(in_cam, scene.cameras[0], turns[views], travels[views]).astype(np.float32)
    points = replace(points, observations=replace(points.observations, pixels=pixels))
    moving = replace(scene.with_lenses(lenses), velocities=velocities, vibration=vibration)
    return moving, points, scene.cameras[0].to_colmap().img_from_cam(in_cam)


def test_steady_observations_keep_their_errors_under_a_global_shutter(flight):
    scene, points, expected = flight
    steady = with_steady_observations(points, scene)
    assert np.abs(points.observations.pixels - expected).max() > 20
    assert np.abs(steady.observations.pixels - expected).max() < 0.7
    errors = reprojection_errors(steady, scene.without_motion())
    assert errors == pytest.approx(reprojection_errors(points, scene), abs=1e-3)


def test_the_stored_readout_steadies_a_keypoint_as_its_point_does(flight):
    scene, points, expected = flight
    readouts = measure_readouts(BlocksInMemory.whole(points, scene), scene, np.full(6, 2.0))
    finished = replace(scene.without_motion(), readouts=readouts)
    for view in range(6):
        own = points.observations.image_ids == view + 1
        found = finished.steady_photo_pixels(view, points.observations.pixels[own])
        assert np.linalg.norm(found - expected[own], axis=1).mean() < 0.5


def test_control_points_are_located_through_the_motion_and_keep_their_marks(flight):
    scene, points, _ = flight
    points = points.keeping((points.lengths >= 4)[points.point_rows])
    marks = replace(points.observations, track_ids=points.point_rows.astype(np.int64))
    count = len(points)
    located = locate(Control([""] * count, points.xyz, np.zeros(count, bool), marks, [[]] * count), scene)
    assert np.array_equal(located.points.observations.pixels, marks.pixels)
    assert np.linalg.norm(located.points.xyz - points.xyz, axis=1).mean() < 0.02
