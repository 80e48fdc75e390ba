from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from small_worlds import cluster, field, graph_of

from benchmarks.driver import noisy_local_poses
from benchmarks.scoring import center_errors
from sparkfsm.geometry.numerics import linear, threads
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging import differences
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.averaging.poses import average_motions
from sparkfsm.mapping.averaging.rotations import _logarithms
from sparkfsm.mapping.averaging.scales import average_scales
from sparkfsm.options import AveragingOptions, ClusterOptions


@pytest.mark.parametrize("solver", ["as installed", "SciPy", "as for a city"])
def test_averaging_outvotes_wild_local_poses(flight, solver, monkeypatch):
    if solver == "SciPy":
        monkeypatch.setattr(linear, "cholmod", None)
    if solver == "as for a city":
        monkeypatch.setattr(differences, "_FACTOR_UP_TO", 0)
        monkeypatch.setattr(threads, "_ROWS", 500)
    rng, centers = np.random.default_rng(0), 30 * field(1500)
    rotations = Rotation.random(1500, rng)
    local = noisy_local_poses(cluster(graph_of(centers / 30), ClusterOptions(40))[1], rotations, centers, rng)
    bare = Scene.without_poses(np.arange(1500), np.zeros(1500), flight.scene.cameras)
    averaged = average_motions(local, bare, AveragingOptions())
    inside = averaged.scene.models == 0
    assert inside.sum() >= 1495 and 5 < averaged.dropped_motions < 0.01 * averaged.motions
    assert np.quantile(center_errors(averaged.scene.centers[inside], centers[inside]), 0.99) < 0.4
    turns = rotations[inside].inv() * Rotation.from_matrix(averaged.scene.rotations[inside])
    assert np.degrees(np.quantile((turns * turns[0].inv()).magnitude(), 0.99)) < 0.2


def test_a_false_joint_in_a_local_model_does_not_spoil_its_scale():
    centers = field(36)
    shifted = 3 * centers + (np.arange(36) >= 18)[:, None] * [90, 0, 0]
    poses = np.repeat([0, 1], 36), np.tile(np.arange(36), 2), np.tile(np.eye(3), (72, 1, 1)), np.r_[centers, shifted]
    scales, groups = average_scales(LocalPoses(*poses, None, None, None), 10)
    assert scales[0] / scales[1] == pytest.approx(3) and groups[0] == groups[1]


def test_a_stretch_that_its_cluster_has_at_a_wrong_scale_takes_that_of_its_loop(flight):
    """One view of the stretch is in another cluster at each end, and its own cluster has it three times too large."""
    steps = np.arange(60)
    centers = np.c_[np.minimum(steps, 59 - steps), 3.0 * (steps >= 30) + np.sin(steps), np.zeros(60)]
    members = [np.r_[0:41, 52:60], np.r_[0:20, 40:53]]
    views, models = np.concatenate(members), np.repeat([0, 1], list(map(len, members)))
    is_large = (models == 1) & (views >= 40)
    local_centers = np.where(is_large[:, None], centers[46] + 3 * (centers[views] - centers[46]), centers[views])
    closes = np.where(
        models == 0, (views[:, None] < 8) & (views == 59 - views[:, None]), (views[:, None] == 13) & (views == 46)
    )
    pairs = np.argwhere(np.triu((models[:, None] == models) & ((np.abs(views[:, None] - views) <= 3) | closes), 1))
    poses = np.tile(np.eye(3), (len(views), 1, 1)), local_centers, flight.scene.cameras.lenses[0 * views]
    local = LocalPoses(models, views, *poses, pairs, np.full(len(pairs), 100))
    bare = Scene.without_poses(steps, np.zeros(60), flight.scene.cameras)
    blind, ordered = (
        center_errors(
            average_motions(local, replace(bare, ranks=ranks), AveragingOptions()).scene.centers, centers
        ).mean()
        for ranks in (None, steps)
    )
    assert ordered < 0.25 * blind


@pytest.mark.parametrize("angle", [0, 1e-9, 0.3, 2.6, 2.8, np.pi - 1e-6])
def test_the_logarithm_of_a_rotation_at_any_angle(angle):
    axes = Rotation.random(20, rng=0).apply([0, 0, 1.0])
    np.testing.assert_allclose(_logarithms(Rotation.from_rotvec(angle * axes).as_matrix()), angle * axes, atol=1e-9)


@pytest.mark.parametrize("closed", [False, True], ids=["a false closure is dropped", "a true one is kept"])
def test_the_order_of_capture_judges_a_closure_between_clusters(flight, closed):
    path = 40 * np.exp(2j * np.pi * np.arange(200) / 200) if closed else np.arange(200) + 1j * np.sin(np.arange(200))
    centers = np.c_[path.real, path.imag, np.zeros(200)]
    members = [np.arange(start, start + 20) for start in range(0, 181, 10)] + [np.r_[0:15, 185:200]]
    views, models = np.concatenate(members), np.repeat(np.arange(len(members)), list(map(len, members)))
    # The last cluster has both ends of the path. In the street it takes them for one place.
    local_centers = centers[views] - np.outer((models == 19) & (views > 100) & (not closed), [185, 0, 0])
    apart = np.linalg.norm(local_centers[:, None] - local_centers, axis=2)
    pairs = np.argwhere(np.triu((models[:, None] == models) & (apart < 4), 1))
    poses = np.tile(np.eye(3), (len(views), 1, 1)), local_centers, flight.scene.cameras.lenses[0 * views]
    local = LocalPoses(models, views, *poses, pairs, np.full(len(pairs), 100))
    bare = Scene.without_poses(np.arange(200), np.zeros(200), flight.scene.cameras)
    blind = average_motions(local, bare, AveragingOptions())
    ordered = average_motions(local, replace(bare, ranks=np.arange(200)), AveragingOptions())
    assert [each.decision for each in ordered.decisions] == ["unfolded"] * (not closed)
    assert center_errors(ordered.scene.centers, centers).max() < 0.01
    assert ordered.motions == len(pairs) if closed else center_errors(blind.scene.centers, centers).max() > 10

    # With the first part held, the rest comes out in its frame, so no alignment is needed.
    moved, held = 3 * centers + [5, 6, 7], np.arange(200) < 80
    known = replace(bare.with_poses(np.arange(80), 0, bare.rotations[held], moved[held]), held=held)
    extended = average_motions(local, replace(known, ranks=np.arange(200)), AveragingOptions()).scene
    np.testing.assert_array_equal(extended.centers[held], moved[held])
    np.testing.assert_array_equal(extended.held, held)
    np.testing.assert_allclose(extended.centers, moved, atol=0.03)
    assert (extended.models == 0).all()
