"""Scenes and pictures that no single rigid model with a common lens explains."""

import numpy as np
from odd_scenes import MIDDLE, walk_in_a_room, with_pixels
from scipy.spatial.transform import Rotation
from small_worlds import reconstructed, unposed

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.moving import worse_half

FIRST_OF_VAN = 10_000


def with_a_van(seen, centers, turns_deg, views):
    """Its flat side hides over half of the room from these views, and it bobs as it drives."""
    rng = np.random.default_rng(1)
    side = np.c_[rng.uniform(-2, 2, 2500), rng.uniform(-1.2, 0.2, 2500), np.full(2500, 2.5)]
    drive = 0.012 * np.c_[np.cos(2 * views), np.sin(views), np.zeros(len(views))]
    rotations = Rotation.from_euler("y", turns_deg[views, None], degrees=True).as_matrix()
    in_cam = np.einsum("vij,pvj->pvi", rotations, side[:, None] + drive - centers[views])
    pixels = 3000 * in_cam[..., :2] / in_cam[..., 2:] + rng.normal(0, 0.4, (*in_cam.shape[:2], 2))
    points, nth = np.nonzero((np.abs(pixels) < MIDDLE).all(2))
    ids, pixels = FIRST_OF_VAN + points, (MIDDLE + pixels[points, nth]).astype("f4")
    van = Observations(ids, views[nth].astype("i4") + 1, ids.astype("i4"), pixels, np.zeros((len(ids), 3), "u1"))
    hidden = np.isin(seen.image_ids - 1, views) & (seen.pixels[:, 1] < 1800)
    both = Observations.by_track([seen.take(~hidden), van])
    return both.take(np.bincount(both.track_ids)[both.track_ids] > 1)


def test_the_still_scene_decides_where_a_van_fills_most_of_the_picture():
    turns_deg = 6 * np.sin(np.arange(18))
    room, scene, centers = walk_in_a_room(np.linspace(-1.5, 1.5, 18), turns_deg)
    result = reconstructed(with_a_van(room, centers, turns_deg, np.arange(6, 12)), scene)
    assert [each.decision for each in result.decisions] == ["motion_ignored"]
    assert center_errors(result.scene.centers, centers).max() < 0.001  # The van bobs by 0.012.
    assert np.mean(result.moving_tracks >= FIRST_OF_VAN) > 0.9
    assert not reconstructed(room, scene).decisions


def test_a_view_that_follows_the_van_closely_is_not_trusted():
    turns_deg, views = 6 * np.sin(np.arange(18)), np.arange(6, 12)
    room, scene, centers = walk_in_a_room(np.linspace(-1.5, 1.5, 18), turns_deg)
    seen = with_a_van(room, centers, turns_deg, views)
    errors_px = np.array([0.4] * 6 + [1.5, 1.0, 0.2, 0.2, 1.0, 1.5] + [0.4] * 6)
    assert worse_half(seen, scene, errors_px)[views].all()


def test_an_action_cameras_stretched_sides_refute_the_lens():
    world = scenes.tower(8, 400)
    stretched = with_pixels(world, lambda xy, _: xy * (1 + [0.15, 0] * ((xy / 2000) ** 2 - 1)))
    result = reconstructed(stretched, unposed(world.scene, known=False), assumed=True)
    assert result.decisions[-1].decision == "lens_refuted"


def test_each_focus_stack_stands_in_one_place():
    along, zooms = np.repeat(np.linspace(-1.5, 1.5, 4), 3), np.tile(1 + 0.015 * np.arange(3), 4)
    seen, scene, centers = walk_in_a_room(along, np.repeat([8, -5, 6, -8], 3), zooms)
    found = reconstructed(seen, scene, assumed=True).scene
    assert len(found.cameras) == 3 and center_errors(found.centers, centers).max() < 0.002


def test_scanned_sheets_get_a_principal_point_each():
    world, rng = scenes.flight(12, 500), np.random.default_rng(0)
    shifts = rng.uniform(-50, 50, (12, 2))
    ground = with_pixels(world, lambda xy, views: xy + shifts[views])
    marks, views = np.divmod(np.arange(200 * 12), 12)
    ids, pixels = 10**6 + marks, rng.uniform([100, 60], [3900, 200], (200, 2))[marks] + shifts[views]
    border = Observations(
        ids, world.scene.image_ids[views], ids.astype("i4"), pixels.astype("f4"), np.zeros((2400, 3), "u1")
    )
    result = reconstructed(Observations.by_track([ground, border]), unposed(world.scene), assumed=True)
    assert np.isin(ids, result.moving_tracks).all() and len(result.moving_tracks) < 300
    found = result.scene.cameras.lenses[result.scene.camera_rows, 2:4] - MIDDLE
    assert np.abs(found - shifts).mean() < 0.3 * np.abs(shifts).mean()
