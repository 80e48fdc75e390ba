"""Focal lengths from two-view geometry, for cameras that come with a guess, or with a value that may be wrong.

With the right calibration K, the essential matrix KᵀFK has two equal singular values (Mendonça and Cipolla 1999).
"""

import numpy as np
import pycolmap

from sparkfsm.doubts.thresholds import FIRM_MATCHES
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, CY, FX, FY, OPENCV
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.thinning import closest_partners, shared_counts
from sparkfsm.numerics.arrays import Floats, Lenses, ceil_div
from sparkfsm.numerics.ragged import groups

_FACTORS = np.geomspace(0.1, 10.0, 231)  # The guess is tried at these multiples.
_MAX_PAIRS = 60  # So many pairs are enough for a vote.
_CHECK_PAIRS = 16  # So many are enough to contradict EXIF.
_CLEAR = 0.02  # Noise does not explain this gap between the singular values.


def estimate_focals(tracks: Observations, scene: Scene, check_known: bool = False) -> Scene:
    """A guess stays where the pairs say nothing, as over flat ground. A known value stays unless they contradict it."""
    cameras = scene.cameras
    guessed = (~cameras.focal_known | check_known) & ~cameras.fixed & (cameras.lenses[:, CAMERA_MODEL] <= OPENCV)
    if not guessed.any():
        return scene
    views = scene.views_of(tracks.image_ids)
    shared = shared_counts(views, tracks.track_starts(), len(scene))
    # Guesses that are equal are corrected together, so a camera for each image gets the votes of all.
    kinds = np.where(guessed, np.unique(cameras.lenses, axis=0, return_inverse=True)[1].ravel(), -1)
    kind_of_view, rows_of = kinds[scene.camera_rows], dict(groups(views))
    usable = closest_partners(shared, 6) & (shared >= FIRM_MATCHES) & (kind_of_view[:, None] == kind_of_view)
    pairs, lenses = np.argwhere(np.triu(usable)), cameras.lenses.copy()
    for kind, rows in groups(kind_of_view[pairs[:, 0]]):
        if kind >= 0:
            lens, known = lenses[np.argmax(kinds == kind)], cameras.focal_known[np.argmax(kinds == kind)]
            sample = pairs[rows[:: ceil_div(len(rows), _CHECK_PAIRS if known else _MAX_PAIRS)]]
            votes = np.sum([_vote(tracks.take(rows_of[a]), tracks.take(rows_of[b]), lens) for a, b in sample], axis=0)
            against = 4 * votes[np.abs(np.log(_FACTORS)) < 0.2].max() + 1 if known else 0.5
            if np.max(votes) >= max(0.1 * len(sample), against):
                lenses[kinds == kind, FX : FY + 1] *= _FACTORS[np.argmax(votes)]
    return scene.with_lenses(lenses)


def _vote(first: Observations, second: Observations, lens: Lenses) -> Floats:
    """For each factor, from 0 to 1. Zeros if the pair is explained by a homography, or fits many factors alike."""
    _, in_first, in_second = np.intersect1d(first.track_ids, second.track_ids, True, True)
    center, focal = lens[CX : CY + 1], lens[FX]
    a, b = (first.pixels[in_first] - center) / focal, (second.pixels[in_second] - center) / focal
    ransac = pycolmap.RANSACOptions(
        {"max_error": 0.001, "random_seed": 0, "min_num_trials": 20, "max_num_trials": 100, "confidence": 0.99}
    )
    epipolar = pycolmap.estimate_fundamental_matrix(a, b, ransac)
    ransac.max_error *= 2
    planar = pycolmap.estimate_homography_matrix(a, b, ransac)
    if epipolar is None or (planar is not None and planar["num_inliers"] > 0.85 * epipolar["num_inliers"]):
        return np.zeros(len(_FACTORS))
    scales = np.c_[_FACTORS, _FACTORS, np.ones(len(_FACTORS))]
    singular = np.linalg.svd(epipolar["F"] * scales[:, :, None] * scales[:, None, :], compute_uv=False)
    fit = 1 / (1 + ((1 - singular[:, 1] / singular[:, 0]) / _CLEAR) ** 2)
    return np.asarray(fit - max(fit[0], fit[-1])).clip(0)
