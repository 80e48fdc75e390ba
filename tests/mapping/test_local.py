from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scipy.spatial.transform import Rotation
from small_worlds import reconstructed, unposed

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.lenses import LocalLenses, agree_on_cameras, miscalibrated_clusters
from sparkfsm.mapping.local.thinning import confirmed, skeleton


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
    scene = reconstructed(world.seen, unposed(world.scene, **start)).scene
    assert not scene.models.any()
    assert np.median(scene.focals_px) == pytest.approx(lens[1][0], rel=0.004)
    assert center_errors(scene.centers, world.scene.centers).mean() < (0.2 if "per_image" in start else 0.03)


@pytest.mark.parametrize("step", [(4, 0, 0), (0, 0, 0.7), (0, 0, 0)], ids=["sideways", "ahead", "only turning"])
def test_a_model_starts_wherever_the_camera_moves(step):
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec(rng.normal(0, 0.02, (8, 3)))
    xyz = rng.uniform([-20, -15, 30], [45, 15, 50], (700, 3))
    world = scenes._photograph(turns, np.outer(np.arange(8.0), step), xyz, 99, scenes.LENS, rng)
    scene = reconstructed(world.seen, unposed(world.scene, 1.0)).scene
    assert scene.posed.tolist() == [any(step)] * 8
    assert not any(step) or center_errors(scene.centers, world.scene.centers).mean() < 0.05


def test_a_skeleton_leaves_out_views_only_where_others_see_the_same(flight):
    tower = scenes.tower(60, 200)
    assert len(np.unique(skeleton(tower.seen, tower.scene).image_ids)) < 45
    firsts = flight.seen.take(np.add.outer(flight.seen.track_starts()[:-1], [0, 1]).ravel())
    assert len(skeleton(firsts, flight.scene)) == len(firsts)


@pytest.mark.parametrize("hinged", [False, True], ids=["no common track", "one common view"])
def test_the_mapper_refuses_a_joint_that_carries_no_scale(hinged):
    world = scenes.flight(24, 500)
    seen = world.seen
    is_second = np.where(seen.image_ids == 12, hinged & (seen.track_ids % 2 == 1), seen.image_ids > 12)
    apart = type(seen).by_track([replace(seen, track_ids=2 * seen.track_ids + is_second)])
    scene = reconstructed(apart, unposed(world.scene)).scene
    assert np.bincount(scene.models).tolist() in ([12, 12], [13, 11] * hinged)
    for views in (scene.models == 0, scene.models == 1):
        assert center_errors(scene.centers[views], world.scene.centers[views]).mean() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_long_lens_is_found_from_a_guess_that_is_five_times_too_short(seed):
    rng = np.random.default_rng(seed)
    turns = Rotation.from_euler("y", 8.0 * np.arange(16)[:, None], degrees=True)
    lens = "SIMPLE_RADIAL", (20_000, 2000, 1500, 0)
    world = scenes._photograph(turns, -60 * turns.as_matrix()[:, :, 2], rng.uniform(-3, 3, (1500, 3)), 99, lens, rng)
    scene = reconstructed(world.seen, unposed(world.scene, 0.2, known=False)).scene
    assert not scene.models.any() and center_errors(scene.centers, world.scene.centers).mean() < 0.3


def test_points_of_two_views_serve_only_views_that_have_few_others(flight):
    points = flight.points()
    starved = np.isin(points.point_rows, points.point_rows[points.observations.image_ids == 31])
    in_pair = np.isin(points.observations.image_ids, [31, 32])
    points = points.keeping(~starved | in_pair)
    kept = confirmed(points, flight.scene)
    pairs = kept.observations.image_ids[np.repeat(kept.lengths == 2, kept.lengths)].reshape(-1, 2)
    assert (kept.lengths > 2).sum() == (points.lengths > 2).sum() and len(pairs) < (points.lengths == 2).sum()
    assert (kept.observations.image_ids == 31).sum() == (points.observations.image_ids == 31).sum() > 100


@pytest.mark.parametrize(
    "size, lens",
    [(200, scenes.LENS), (4000, ("FULL_OPENCV", (3000, 3000, 2000, 1500, 1.5, 0, 0, 0, 0, 1.5, 0, 0)))],
    ids=["a focal length of 15 sides", "terms over 1"],
)
def test_the_mapper_takes_any_lens_that_it_is_given(size, lens):
    world = scenes.flight(12, 400, lens=lens)
    cameras = replace(world.scene.cameras, sizes=np.full((1, 2), size), fixed=np.ones(1, bool))
    shift = size / 2 - cameras.lenses[0, 2:4]
    cameras.lenses[0, 2:4] += shift
    seen = replace(world.seen, pixels=(world.seen.pixels + shift).astype(np.float32))
    scene = reconstructed(seen, Scene.without_poses(world.scene.image_ids, np.zeros(12, int), cameras)).scene
    assert not scene.models.any() and center_errors(scene.centers, world.scene.centers).mean() < 0.2


@pytest.mark.parametrize("flat, expected", [(False, 3000), (True, 4500)])
def test_pairs_give_the_focal_length_unless_the_ground_is_flat(flat, expected):
    world = scenes.flight(24, 700, flat=flat, lens=("SIMPLE_PINHOLE", (3000, 2000, 1500)))
    assert estimate_focals(world.seen, unposed(world.scene, 1.5, known=False)).focals_px[0] == pytest.approx(
        expected, rel=0.1
    )


def test_a_cluster_with_its_own_focal_length_is_found(flight):
    lenses = np.tile(flight.scene.cameras.lenses, (60, 1))
    lenses[20:40, :2] *= 1.2
    local = LocalLenses(np.arange(60) // 20, np.arange(60), np.zeros(60, int), lenses, np.zeros(60, bool))
    agreed = agree_on_cameras(local, flight.scene)
    assert miscalibrated_clusters(local, agreed).tolist() == [1] and agreed.cameras.lenses[:, 0].tolist() == [3000]


def test_a_zoom_that_one_cluster_sees_change_divides_the_camera_in_all(flight):
    views, clusters = np.r_[0:25, 20:40, 35:60], np.repeat([0, 1, 2], [25, 20, 25])
    lenses = np.tile(flight.scene.cameras.lenses, (70, 1))
    lenses[:, :2] *= (1 + 0.5 * (views >= 30) + 0.002 * clusters)[:, None]
    local = LocalLenses(clusters, views, 1 * ((views >= 30) & (clusters == 1)), lenses, np.zeros(70, bool))
    agreed = agree_on_cameras(local, flight.scene)
    assert agreed.cameras.ids[agreed.camera_rows].tolist() == [2] * 30 + [3] * 30
    assert agreed.focals_px[[0, -1]] == pytest.approx([3000, 4500], rel=0.01) and not len(
        miscalibrated_clusters(local, agreed)
    )


@pytest.mark.parametrize("cropped_views, cameras, again", [(20, 1, [0]), (60, 60, [])])
def test_a_principal_point_for_each_image_needs_most_of_the_set(flight, cropped_views, cameras, again):
    views, lenses = np.arange(60), np.tile(flight.scene.cameras.lenses, (60, 1))
    is_cropped = views < cropped_views
    local = LocalLenses(views // 20, views, views * is_cropped, lenses, is_cropped)
    agreed = agree_on_cameras(local, replace(flight.scene, cameras=flight.scene.cameras.take(np.zeros(1, int))))
    assert len(np.unique(agreed.camera_rows)) == cameras and miscalibrated_clusters(local, agreed).tolist() == again


def test_the_kind_of_lens_that_most_clusters_find_is_taken_for_all(flight):
    lenses = np.tile(flight.scene.cameras.lenses, (60, 1))
    lenses[20:, 16] = 5
    local = LocalLenses(np.arange(60) // 20, np.arange(60), np.zeros(60, int), lenses, np.zeros(60, bool))
    agreed = agree_on_cameras(local, flight.scene)
    assert agreed.cameras[0].model.name == "OPENCV_FISHEYE" and miscalibrated_clusters(local, agreed).tolist() == [0]


def changed(world, zooms=1.0, shifts=0.0):
    views = world.scene.views_of(world.seen.image_ids)
    zooms, shifts = np.broadcast_to(zooms, len(world.scene)), np.broadcast_to(shifts, (len(world.scene), 2))
    pixels = (world.seen.pixels - [2000, 1500]) * zooms[views, None] + [2000, 1500] + shifts[views]
    return replace(world.seen, pixels=pixels.astype(np.float32))


@pytest.mark.parametrize(
    "change, cameras, principal_free",
    [
        ({}, 1, False),
        ({"zooms": np.tile([1, 1.3], 6)}, 2, False),
        ({"zooms": np.random.default_rng(0).permutation(np.linspace(0.8, 1.3, 12))}, 12, False),
        ({"shifts": (500, -400)}, 1, True),
        ({"shifts": np.random.default_rng(0).uniform(-500, 500, (12, 2))}, 12, True),
    ],
    ids=["video", "two zooms", "a zoom each", "one crop", "a crop each"],
)
def test_the_evidence_decides_on_the_cameras(change, cameras, principal_free):
    world = scenes.tower(12, 700)
    scene = reconstructed(changed(world, **change), unposed(world.scene, 1.3, known=False), assumed=True).scene
    assert len(scene.cameras) == cameras and scene.cameras.principal_free.tolist() == [principal_free] * cameras
    assert not scene.models.any() and center_errors(scene.centers, world.scene.centers).mean() < 0.15


def test_a_fisheye_without_exif_is_found():
    world = scenes.tower(12, 700)
    views, fisheye = (
        world.scene.views_of(world.seen.image_ids),
        pycolmap.Camera(model="OPENCV_FISHEYE", params=[1900, 1900, 2000, 1500, 0, 0, 0, 0]),
    )
    centers = 0.5 * world.scene.centers
    in_cam = np.einsum("nij,nj->ni", world.scene.rotations[views], world.xyz[world.seen.track_ids] - centers[views])
    pixels = fisheye.img_from_cam(in_cam) + np.random.default_rng(0).normal(0, 0.5, (len(views), 2))
    seen = replace(world.seen, pixels=pixels.astype(np.float32)).take(((pixels > 0) & (pixels < scenes.SIZE)).all(1))
    scene = reconstructed(seen, unposed(world.scene, 1.33, known=False), assumed=True).scene
    assert scene.cameras[0].model.name == "OPENCV_FISHEYE" and scene.focals_px[0] == pytest.approx(1900, rel=0.01)
    assert center_errors(scene.centers, centers).mean() < 0.02


@pytest.mark.parametrize("factor", [4, 1 / 1.5], ids=["a shrunk Canon photo", "digital zoom"])
def test_exif_yields_to_pictures_that_contradict_it(factor):
    world = scenes.tower(12, 700)
    scene = reconstructed(world.seen, unposed(world.scene, factor), assumed=True).scene
    assert len(scene.cameras) == 1 and scene.focals_px[0] == pytest.approx(3000, rel=0.003)


def test_a_photo_three_times_as_large_gives_the_same_model():
    world = scenes.tower(8, 500)
    noisy = replace(
        world.seen,
        pixels=world.seen.pixels + np.random.default_rng(0).normal(0, 1.3, (len(world.seen), 2)).astype(np.float32),
    )
    own = unposed(world.scene)
    lenses = own.cameras.lenses * np.r_[[3] * 4, [1] * 14]
    large = replace(own, cameras=replace(own.cameras, sizes=3 * own.cameras.sizes, lenses=lenses))
    first, second = reconstructed(noisy, own), reconstructed(replace(noisy, pixels=3 * noisy.pixels), large)
    assert second.shared_points.sum() == pytest.approx(first.shared_points.sum(), rel=0.03)
