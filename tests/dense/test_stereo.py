"""Depth maps and fusion in memory, on a rendered room with true poses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from benchmarks.dense import worlds
from benchmarks.dense.in_memory import Capture, true_samples, unmasked
from sparkfsm.dense.pictures import Picture
from sparkfsm.pipeline.cli.demo import look_at

WIDTH = 240


def walk(step, count=5, **lens):
    """The camera looks along x, over the table."""
    centers = np.array([-2.6, -0.6, 1.5]) + np.arange(count)[:, None] * step
    rotations = np.array([look_at(center, center + [1, 0.1, -0.2]) for center in centers])
    return replace(worlds.room(width=WIDTH), scene=worlds.posed(centers, rotations, WIDTH, **lens))


def captured(world, pictures=None):
    pictures = pictures or list(map(unmasked, world.photos()))
    return Capture.of(world.scene, true_samples(world), pictures.__getitem__)


def cloud_of(capture):
    return capture.fused(capture.depth_maps())


@pytest.mark.parametrize(
    "step, lens",
    [([0, 0.3, 0], {}), ([0.4, 0.04, -0.08], {}), ([0, 0.3, 0], {"model": "FISHEYE", "focal": 0.45})],
    ids=["sideways", "straight ahead", "fisheye"],
)
def test_the_cloud_lies_on_the_surfaces_for_any_motion_and_lens(step, lens):
    world = walk(np.array(step), **lens)
    cloud = cloud_of(captured(world))
    assert len(cloud.xyz) > 0.4 * WIDTH**2 * 3 / 4
    # A pixel covers 3 cm of the far wall, and 5 cm through the fisheye.
    assert np.mean(world.distances(cloud.xyz) < 0.08) > 0.95
    floor = (np.abs(cloud.xyz[:, 2]) < 0.02) & (np.abs(cloud.xyz[:, :2]) < [2.2, 2.3]).all(1)
    assert np.median(cloud.normals[floor, 2]) > 0.95


def test_a_surface_is_in_the_cloud_once():
    capture = captured(walk(np.array([0, 0.2, 0])))
    xyz = cloud_of(capture).xyz
    wall = xyz[(np.abs(xyz - [3, 1.7, 1.4]) < [0.1, 0.5, 0.5]).all(1)]
    spacing = np.median(KDTree(wall).query(wall, 2)[0][:, 1])
    pixels = (1 / (5.9 * capture.views[0].camera.pixel_angle)) ** 2
    assert len(capture.plans) >= 4 and 0.8 * pixels < len(wall) < 1.25 * pixels and spacing > 0.8 / np.sqrt(pixels)


def test_what_is_masked_has_no_depth_and_no_influence():
    world, visible = walk(np.array([0, 0.3, 0]), 3), np.ones((180, WIDTH), np.uint8)
    visible[40:100, 60:150] = 0
    photos = world.photos()
    maps, painted = (
        captured(world, [Picture(np.where(visible[..., None], photo, fill), visible) for photo in photos]).depth_maps()
        for fill in (np.uint8(0), np.random.default_rng(0).integers(0, 256, photos[0].shape, np.uint8))
    )
    for view, depths in maps.items():
        assert not depths.levels[visible == 0].any() and np.mean(depths.levels > 0) > 0.4
        assert (depths.levels == painted[view].levels).all()


def test_a_crowded_capture_gets_few_maps_and_a_camera_that_only_turned_gets_none():
    crowded = walk(np.array([0, 0.02, 0]), 60)
    plans = Capture.of(crowded.scene, true_samples(crowded, 20), unmasked).plans
    places = np.sort([plan.view for plan in plans])
    assert 4 <= len(plans) <= 15 and np.diff(np.r_[0, places, 59]).max() <= 20
    still = walk(np.zeros(3), 3)
    assert Capture.of(still.scene, true_samples(still), unmasked).plans == []


def test_blank_photos_give_no_points():
    world = walk(np.array([0, 0.3, 0]), 3)
    assert len(cloud_of(captured(world, [unmasked(np.full((180, WIDTH, 3), 200, np.uint8))] * 3)).xyz) == 0
