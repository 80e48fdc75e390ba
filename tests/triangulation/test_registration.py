from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.scoring import center_errors
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.options.declarations import TriangulationOptions
from sparkfsm.triangulation.registration import triangulate_and_register


def register(world, scene, tracks=None):
    blocks = BlocksInMemory({0: Triangulation.without_points(tracks or world.seen)}, {0: np.arange(len(world.scene))})
    return triangulate_and_register(blocks, scene, 8.0, TriangulationOptions())[1:]


def test_missing_and_stray_views_are_registered_and_a_hopeless_one_is_dropped(flight):
    true, seen = flight.scene, flight.seen
    scene = true.without(np.arange(60) == 12).with_poses(np.array([25]), 0, true.rotations[[3]], true.centers[[25]] + 9)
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
