"""The first two views of a local model: a trusted pair whose rays meet at a clear angle."""

from collections.abc import Iterator

import numpy as np
import pycolmap
from scipy import sparse

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.projection import world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.local.thinning import shared_counts

_MOST_PAIRS = 30  # If none of the best so many pairs shows depth, the camera has hardly moved.
_WIDE_RAD = 0.03  # With so much parallax a pair's pose is well fixed, and more gains nothing.


def seeds(tracks: Observations, scene: Scene, trust: Floats, min_angle_deg: float) -> Iterator[Scene]:
    """Yields scenes in which just two views are posed, the most promising first."""
    views = scene.views_of(tracks.image_ids)
    rows_of = dict(groups(views))
    for first, second in _promising_pairs(tracks, scene, trust):
        ours, theirs = rows_of[first], rows_of[second]
        _, in_ours, in_theirs = np.intersect1d(tracks.track_ids[ours], tracks.track_ids[theirs], return_indices=True)
        common = np.c_[ours[in_ours], theirs[in_theirs]]
        our_camera, their_camera = (scene.cameras[scene.camera_rows[view]].to_colmap() for view in (first, second))
        our_pixels, their_pixels = tracks.pixels[common.T]
        ransac = {"max_error": scene.limits_px()[first], "random_seed": 0, "min_num_trials": 30, "max_num_trials": 300}
        found = pycolmap.estimate_essential_matrix(
            our_pixels, their_pixels, our_camera, their_camera, pycolmap.RANSACOptions(ransac)
        )
        if found is None:
            continue
        pose = found["cam2_from_cam1"]
        rotations = np.array([np.eye(3), pose.rotation.matrix()])
        seed = scene.with_poses(
            np.array([first, second]), 0, rotations, np.c_[np.zeros(3), pose.inverse().translation].T
        )
        points = triangulate(tracks.take(common.ravel()), seed, seed.limits_px(), min_angle_deg).xyz
        if len(points) >= MIN_MATCHES:
            yield seed


def _promising_pairs(tracks: Observations, scene: Scene, trust: Floats) -> Ints:
    """(n, 2) the best pairs by trust and parallax. Each is the best of one of its views, so they differ."""
    views = scene.views_of(tracks.image_ids)
    shared = shared_counts(views, tracks.track_starts(), len(scene))
    pairs = np.argwhere(np.triu(shared >= MIN_MATCHES))
    parallaxes = _parallaxes_rad(tracks, scene, pairs)
    scores = trust[*pairs.T] * shared[*pairs.T] * np.minimum(parallaxes, _WIDE_RAD) ** 2
    pairs = pairs[np.argsort(-scores, kind="stable")]
    return pairs[rank_in_group(pairs.ravel()).reshape(-1, 2).min(1) < 1][:_MOST_PAIRS]


def _parallaxes_rad(tracks: Observations, scene: Scene, pairs: Ints) -> Floats:
    """(E,) the RMS angle that the best rotation leaves between each pair's rays (Kabsch 1976)."""
    views = scene.views_of(tracks.image_ids)
    no_rotations = np.tile(np.eye(3), (len(scene), 1, 1))
    rays = np.nan_to_num(world_rays(scene.cameras.lenses, scene.camera_rows, no_rotations, views, tracks.pixels))
    # Each view has four columns: its ray, and a 1 that counts the tracks.
    values = np.c_[rays, rays.any(1)].ravel()
    starts = tracks.track_starts()
    sees = sparse.csr_matrix(
        (values, (4 * views[:, None] + np.arange(4)).ravel(), 4 * starts), (len(starts) - 1, 4 * len(scene))
    )
    sums = (sees.T @ sees).toarray().reshape(len(scene), 4, len(scene), 4)[pairs[:, 0], :, pairs[:, 1]]
    cosines = np.linalg.svd(sums[:, :3, :3], compute_uv=False).sum(1) / sums[:, 3, 3].clip(1)
    return np.asarray(np.sqrt(2 * (1 - cosines).clip(0)))
