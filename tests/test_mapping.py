from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_clusters import cluster, field, graph_of

from benchmarks import scenes
from benchmarks.driver import noisy_local_poses
from benchmarks.scoring import center_errors
from sparkfsm import linear
from sparkfsm.blocks import BlocksInMemory
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Block
from sparkfsm.mapping.averaging import differences
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.averaging.poses import average_motions
from sparkfsm.mapping.averaging.scales import average_scales
from sparkfsm.mapping.local.colmap_mappers import map_globally
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.lenses import bent_clusters
from sparkfsm.mapping.local.reconstruction import reconstruct_cluster
from sparkfsm.mapping.local.thinning import confirmed
from sparkfsm.mapping.refinement.registration import triangulate_and_register
from sparkfsm.options import AveragingOptions, ClusterOptions, Options, TriangulationOptions


def unposed(scene, focal_factor=1.02, known=True, per_image=False):
    rows = np.arange(len(scene)) if per_image else scene.camera_rows
    cameras = scene.cameras.take(np.zeros(rows.max() + 1, int))
    cameras.lenses[:, :2] *= focal_factor
    cameras.lenses[:, 4:16] = 0
    return Scene.without_poses(scene.image_ids, rows, replace(cameras, focal_known=np.full(len(cameras), known)))


@pytest.mark.parametrize(
    "lens, start",
    [
        (scenes.LENS, {}),
        (scenes.LENS, {"focal_factor": 1.5, "known": False}),
        (scenes.LENS, {"per_image": True}),
        (("OPENCV_FISHEYE", (2400, 2400, 2000, 1500, 0.03, 0, 0, 0)), {}),
    ],
    ids=["prior", "guess", "a camera for each image", "fisheye"],
)
def test_a_cluster_is_posed_and_calibrated(lens, start):
    world = scenes.flight(24, 700, lens=lens)
    scene = reconstruct_cluster(world.seen, unposed(world.scene, **start), Options()).scene
    assert not scene.models.any()
    assert np.median(scene.focals_px) == pytest.approx(lens[1][0], rel=0.004)
    assert center_errors(scene.centers, world.scene.centers).mean() < (0.2 if "per_image" in start else 0.03)


def test_points_of_two_views_serve_only_views_that_have_few_others(flight):
    points = flight.points()
    starved = np.isin(points.point_rows, points.point_rows[points.observations.image_ids == 31])
    in_pair = np.isin(points.observations.image_ids, [31, 32])
    points = points.keeping(~starved | in_pair)
    kept = confirmed(points, flight.scene)
    pairs = kept.observations.image_ids[np.repeat(kept.lengths == 2, kept.lengths)].reshape(-1, 2)
    assert (kept.lengths > 2).sum() == (points.lengths > 2).sum() and len(pairs) < (points.lengths == 2).sum()
    assert (kept.observations.image_ids == 31).sum() == (points.observations.image_ids == 31).sum() > 100


def test_the_global_mapper_can_stand_in():
    world = scenes.flight(12, 400)
    scene = map_globally(world.seen, unposed(world.scene))
    assert not scene.models.any()
    assert center_errors(scene.centers, world.scene.centers).mean() < 0.2


@pytest.mark.parametrize("flat, expected", [(False, 3000), (True, 4500)])
def test_pairs_give_the_focal_length_unless_the_ground_is_flat(flat, expected):
    world = scenes.flight(24, 700, flat=flat, lens=("SIMPLE_PINHOLE", (3000, 2000, 1500)))
    assert estimate_focals(world.seen, unposed(world.scene, 1.5, known=False)).focals_px[0] == pytest.approx(
        expected, rel=0.1
    )


@pytest.mark.parametrize("solver", ["as installed", "SciPy", "one factor for all steps"])
def test_averaging_outvotes_wild_local_poses(flight, solver, monkeypatch):
    if solver == "SciPy":
        monkeypatch.setattr(linear, "cholmod", None)
    if solver == "one factor for all steps":
        monkeypatch.setattr(differences, "_REFACTOR_UP_TO", 0)
    rng, centers = np.random.default_rng(0), 30 * field(1500)
    rotations = Rotation.random(1500, rng)
    local = noisy_local_poses(cluster(graph_of(centers / 30), ClusterOptions(40))[1], rotations, centers, rng)
    bare = Scene.without_poses(np.arange(1500), np.zeros(1500), flight.scene.cameras)
    averaged = average_motions(local, bare, AveragingOptions())
    inside = averaged.scene.models == 0
    assert inside.sum() >= 1495 and averaged.dropped_motions > 0
    assert np.quantile(center_errors(averaged.scene.centers[inside], centers[inside]), 0.99) < 0.4
    turns = rotations[inside].inv() * Rotation.from_matrix(averaged.scene.rotations[inside])
    assert np.degrees(np.quantile((turns * turns[0].inv()).magnitude(), 0.99)) < 0.2


def test_a_false_joint_in_a_local_model_does_not_spoil_its_scale():
    centers = field(36)
    shifted = 3 * centers + (np.arange(36) >= 18)[:, None] * [90, 0, 0]
    poses = np.repeat([0, 1], 36), np.tile(np.arange(36), 2), np.tile(np.eye(3), (72, 1, 1)), np.r_[centers, shifted]
    scales, groups = average_scales(LocalPoses(*poses, None, None, None), 10)
    assert scales[0] / scales[1] == pytest.approx(3) and groups[0] == groups[1]


def test_a_cluster_with_its_own_focal_length_is_found(flight):
    lenses = np.tile(flight.scene.cameras.lenses, (60, 1))
    lenses[20:40, :2] *= 1.2
    bent, agreed = bent_clusters(np.arange(60) // 20, flight.scene.image_ids, lenses, flight.scene)
    assert bent.tolist() == [1] and agreed[0, 0] == 3000


def register(world, scene, tracks=None):
    blocks = BlocksInMemory({0: Block.without_points(tracks or world.seen)}, {0: np.arange(len(world.scene))})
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
