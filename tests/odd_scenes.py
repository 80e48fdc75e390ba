"""Keypoints that a lens has changed, and a walk through a room."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from small_worlds import unposed

from benchmarks import scenes
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations

MIDDLE = np.array([2000, 1500])


def with_pixels(world, change):
    seen = world.seen
    pixels = MIDDLE + change(seen.pixels - MIDDLE, world.scene.views_of(seen.image_ids))
    return replace(seen, pixels=pixels.astype(np.float32))


def walk_in_a_room(along, turns_deg, zooms=1.0):
    """Along x, looking at a wall 4 m away with deep niches, or turned from it. The lens has 3,000 px."""
    rng, count = np.random.default_rng(0), len(along)
    centers = np.c_[along, 0.2 * np.sin(3 * np.array(along)), 0.3 * np.cos(2 * np.array(along))]
    rotations = Rotation.from_euler("y", np.array(turns_deg)[:, None], degrees=True).as_matrix()
    directions = rng.normal(size=(6000, 3)) * [1, 0.3, 1]
    xyz = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(4, 7, (6000, 1))
    in_cam = np.einsum("vij,pvj->pvi", rotations, xyz[:, None] - centers)
    pixels = 3000 * np.broadcast_to(zooms, count)[:, None] * in_cam[..., :2] / in_cam[..., 2:]
    points, views = np.nonzero((in_cam[..., 2] > 0) & (np.abs(pixels) < MIDDLE).all(2))
    noisy = (MIDDLE + pixels[points, views] + rng.normal(0, 0.4, (len(views), 2))).astype("f4")
    seen = Observations(points, views.astype("i4") + 1, points.astype("i4"), noisy, np.zeros((len(views), 3), "u1"))
    cameras = unposed(scenes.tower(4, 10).scene, 1.0, known=False).cameras
    return (
        seen.take(np.bincount(points)[points] > 1),
        Scene.without_poses(np.arange(1, count + 1), np.zeros(count), cameras),
        centers,
    )


def shaken(world):
    """The keypoints if each camera swings through a third of a cycle, by up to half a degree, during its read-out."""
    rng, scene, seen = np.random.default_rng(0), world.scene, world.seen
    views, camera = scene.views_of(seen.image_ids), scene.cameras[0].to_colmap()
    amplitudes, phases = rng.normal(0, 0.005, (len(scene), 3)), rng.uniform(0, 2 * np.pi, (len(scene), 3))
    times = seen.pixels[:, 1:] / 1500 - 1
    turns = amplitudes[views] * (np.sin(times + phases[views]) - np.sin(1) * np.sin(phases[views]))
    rays = np.c_[camera.cam_from_img(seen.pixels.astype(float)), np.ones(len(seen))]
    return replace(seen, pixels=camera.img_from_cam(Rotation.from_rotvec(turns).apply(rays)).astype(np.float32))
