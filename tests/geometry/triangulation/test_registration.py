from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.scene import NO_MODEL
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import resect_strays, triangulate_and_register
from sparkfsm.options import TriangulationOptions


def register(world, scene, tracks=None):
    blocks = BlocksInMemory({0: Triangulation.without_points(tracks or world.seen)}, {0: np.arange(len(world.scene))})
    return triangulate_and_register(blocks, scene, 8.0, TriangulationOptions())[1:]


def test_missing_and_stray_views_are_registered_and_a_hopeless_one_is_dropped(flight):
    true, seen = flight.scene, flight.seen
    scene = true.with_poses([12], NO_MODEL, np.eye(3), np.zeros(3))
    scene = scene.with_poses([25], 0, true.rotations[[3]], true.centers[[25]] + 9)
    noise = np.random.default_rng(0).uniform(0, 3000, seen.pixels.shape).astype(np.float32)
    scene, dropped = register(
        flight, scene, replace(seen, pixels=np.where(seen.image_ids[:, None] == 41, noise, seen.pixels))
    )
    assert np.flatnonzero(~scene.posed).tolist() == np.flatnonzero(dropped).tolist() == [40]
    assert np.linalg.norm(scene.centers - true.centers, axis=1).max() < 0.2


def test_models_that_share_points_are_joined(flight):
    true, half = flight.scene, np.arange(30, 60)
    elsewhere = Similarity(0.1, Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), np.array([5.0, 6, 7]))
    scene, _ = register(flight, true.with_poses(half, 1, true.rotations[half], true.centers[half]).moved(1, elsewhere))
    assert not scene.models.any()
    assert center_errors(scene.centers, true.centers).max() < 0.2


def resected(seen, scene):
    blocks = BlocksInMemory.whole(triangulate(seen, scene, 4.0, 1.5), scene)
    return resect_strays(blocks, scene, np.full(len(scene), 4.0), TriangulationOptions())


def test_a_view_in_a_wrong_minimum_is_moved_and_a_sound_model_is_left_alone(flight):
    true = flight.scene
    assert resected(flight.seen, true) == (true, [])
    # It has moved sideways and turned back, so it still fits the points near the middle of its picture.
    turn = Rotation.from_rotvec([0, 0.012, 0]).as_matrix()
    wrong = true.with_poses([25], 0, turn @ true.rotations[[25]], true.centers[25] + 1.4 * true.rotations[25, 0])
    assert register(flight, wrong)[0].centers[25] == pytest.approx(wrong.centers[25])
    scene, decisions = resected(flight.seen, wrong)
    assert np.linalg.norm(scene.centers - true.centers, axis=1).max() < 0.1
    assert [(each.decision, each.image_id, each.images) for each in decisions] == [("poses_resected", 26, 1)]


@pytest.mark.parametrize("is_flat", [False, True])
@pytest.mark.parametrize("points, wrong, is_placed", [(6, 0, True), (6, 1, True), (3, 0, False), (6, 6, False)])
def test_a_view_that_hangs_on_one_neighbour_is_placed_if_a_few_points_give_the_scale(is_flat, points, wrong, is_placed):
    world = scenes.flight(12, 500, flat=is_flat)
    true, seen = world.scene, world.seen
    ids, images = seen.track_ids, seen.image_ids
    shared = np.intersect1d(ids[images == 1], ids[images == 2])
    full = shared[np.bincount(ids)[shared] > 3][:points]
    seen = seen.take(np.where(np.isin(ids, shared), (images <= 2) | np.isin(ids, full), images > 1))
    is_wrong = np.isin(seen.track_ids, full[:wrong]) & (seen.image_ids == 1)
    seen.pixels[is_wrong] += np.random.default_rng(0).normal(0, 200, (wrong, 2))
    start = true.with_poses([0], NO_MODEL, np.eye(3), np.zeros(3))
    assert not register(world, start, seen)[0].posed[0]
    scene, _ = resected(seen, start)
    assert scene.posed[0] == is_placed == (np.linalg.norm(scene.centers[0] - true.centers[0]) < 0.5)
