"""Focal lengths from two-view geometry, for cameras that come with a guess, or with a value that may be wrong.

With the right calibration K, the essential matrix KᵀFK has two equal singular values (Mendonça and Cipolla 1999).
"""

import numpy as np
import pycolmap

from sparkfsm.checks.thresholds import FIRM_MATCHES
from sparkfsm.geometry.numerics.arrays import Floats, Lenses, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, FX, FY, OPENCV
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.thinning import closest_partners, shared_counts

_FACTORS = np.geomspace(0.1, 10.0, 231)  # The guess is tried at these multiples.
_MAX_PAIRS = 60  # So many pairs are enough for a vote.
_CHECK_PAIRS = 16  # So many are enough to contradict EXIF.
_CLEAR = 0.02  # Noise does not explain this gap between the singular values.


def estimate_focals(tracks: Observations, scene: Scene, check_known: bool = False) -> Scene:
    """Returns the scene with the focal lengths that its pairs vote for.

    A guess stays where the pairs say nothing, as over flat ground. With `check_known`, a known value is voted on too,
    and stays unless the pairs contradict it.
    """
    cameras = scene.cameras
    is_open = (~cameras.focal_known | check_known) & ~cameras.fixed & (cameras.lenses[:, CAMERA_MODEL] <= OPENCV)
    if not is_open.any():
        return scene
    views = scene.views_of(tracks.image_ids)
    rows_of = dict(groups(views))
    shared = shared_counts(views, tracks.track_starts(), len(scene))
    # Cameras with equal lenses are one kind and are corrected together, so a camera for each image gets all votes.
    kinds = np.where(is_open, np.unique(cameras.lenses, axis=0, return_inverse=True)[1].ravel(), -1)
    kind_of_view = kinds[scene.camera_rows]
    usable = closest_partners(shared, 6) & (shared >= FIRM_MATCHES) & (kind_of_view[:, None] == kind_of_view)
    pairs = np.argwhere(np.triu(usable))
    lenses = cameras.lenses.copy()
    for kind, rows in groups(kind_of_view[pairs[:, 0]]):
        if kind < 0:
            continue
        camera = np.argmax(kinds == kind)
        is_known = bool(cameras.focal_known[camera])
        sample = pairs[rows[:: ceil_div(len(rows), _CHECK_PAIRS if is_known else _MAX_PAIRS)]]
        votes = [_vote(tracks.take(rows_of[a]), tracks.take(rows_of[b]), lenses[camera]) for a, b in sample]
        lenses[kinds == kind, FX : FY + 1] *= _winning_factor(votes, is_known)
    return scene.with_lenses(lenses)


def _winning_factor(votes: list[Floats], is_known: bool) -> float:
    """Returns 1 unless a tenth of the pairs agree. A known value yields only to four times the votes near it."""
    totals = np.sum(votes, axis=0)
    to_beat = 4 * totals[np.abs(np.log(_FACTORS)) < 0.2].max() + 1 if is_known else 0.5
    return float(_FACTORS[np.argmax(totals)]) if np.max(totals) >= max(0.1 * len(votes), to_beat) else 1.0


def _vote(first: Observations, second: Observations, lens: Lenses) -> Floats:
    """Scores each factor from 0 to 1. All get 0 if a homography explains the pair, or if they fit alike."""
    _, in_first, in_second = np.intersect1d(first.track_ids, second.track_ids, assume_unique=True, return_indices=True)
    first_xy = (first.pixels[in_first] - lens[CX : CY + 1]) / lens[FX]
    second_xy = (second.pixels[in_second] - lens[CX : CY + 1]) / lens[FX]
    ransac = pycolmap.RANSACOptions(
        {"max_error": 0.001, "random_seed": 0, "min_num_trials": 20, "max_num_trials": 100, "confidence": 0.99}
    )
    epipolar = pycolmap.estimate_fundamental_matrix(first_xy, second_xy, ransac)
    ransac.max_error *= 2
    planar = pycolmap.estimate_homography_matrix(first_xy, second_xy, ransac)
    if epipolar is None or (planar is not None and planar["num_inliers"] > 0.85 * epipolar["num_inliers"]):
        return np.zeros(len(_FACTORS))
    diagonals = np.c_[_FACTORS, _FACTORS, np.ones(len(_FACTORS))]  # of K, for each factor
    singular = np.linalg.svd(epipolar["F"] * diagonals[:, :, None] * diagonals[:, None, :], compute_uv=False)
    gaps = 1 - singular[:, 1] / singular[:, 0]
    fits = 1 / (1 + (gaps / _CLEAR) ** 2)
    # A pair that also fits an absurd focal length, at either end of the range, tells that much less.
    return np.asarray(fits - max(fits[0], fits[-1])).clip(0)
