"""Two-view verification: the matches that one epipolar geometry explains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pycolmap

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, ceil_div
from sparkfsm.geometry.projection import CX, CY, FX, undistorted
from sparkfsm.geometry.scene import MAX_ERROR_PX
from sparkfsm.matching.stillness import shaken_together
from sparkfsm.options import MatchOptions

# Raise it when stored matches must not be used beside new ones, or a default of MatchOptions changes its meaning.
MATCHER_VERSION = 1
_STILL_PX = 1.0  # A keypoint that moves less may have moved only by its own noise.
_MIN_INLIER_SHARE = 0.25  # Fewer can agree with a fundamental matrix by chance. COLMAP asks for the same.
_MAX_SAMPLE = 400  # More matches fix the epipolar geometry no better.
_STAMP_AREA = 0.02  # A logo covers less than this share of the box around all keypoints.
_STAMP_SHARE = 0.7  # At least this share of a logo's matches have exactly the same shift.
_MARGIN = 0.15  # A caption lies within this share of that box's side from its edge.
_CAPTION_SHARE = 0.85  # Over this share of a caption's matches lie there.
_PLANAR_SHARE = 0.9  # If a homography explains over this share of the matches, the rest show no depth either.


@dataclass(frozen=True)
class Keypoints:
    """The keypoints of one photo."""

    pixels: Floats  # (K, 2)
    side_px: float  # the photo's longer side
    pixel_scale: float = 1.0  # as `Scene.pixel_scales`

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The corner and the size of the box around all keypoints."""
        axes = self.pixels.T.copy()  # NumPy reduces two long rows far quicker than many rows of two.
        low = np.nanmin(axes, 1)
        return low, np.nanmax(axes, 1) - low


@dataclass(frozen=True)
class Verified:
    """The outcome for one pair of photos."""

    matches: Ints  # (M, 2) the inliers
    still_count: int = 0  # the number of matches that were dropped because they stay in place
    flow: float | None = None  # the inliers' median shift, as a share of the longer side


def without_distortion(pixels: Floats, lens: Lenses) -> Floats:
    """The pixels without the lens's distortion, or NaN where a pinhole could not see them."""
    return np.asarray(lens[FX] * undistorted(pixels, lens) + lens[CX : CY + 1])


def verify(first: Keypoints, second: Keypoints, matches: Ints, options: MatchOptions) -> Verified:
    """The inliers among `matches`, without parts that move with the camera. There are none if the pair fails."""
    a = first.pixels[matches[:, 0]]
    b = second.pixels[matches[:, 1]]
    shifts = np.linalg.norm(b - a, axis=1)
    noise_px = _STILL_PX * first.pixel_scale
    in_place = (shifts <= noise_px) & options.drop_still_parts
    shaken = shaken_together(a, b, first.side_px, noise_px, options.min_inliers) & options.drop_still_parts
    # What looks like a shaken part may be the scene itself, so if nothing is verified without it, it is let back in.
    attempts = [in_place | shaken, in_place] if shaken.any() else [in_place]
    for still in attempts:
        rows = np.flatnonzero(~still & np.isfinite(shifts))
        rows = rows[_inliers(a[rows], b[rows], first, second, options)]
        if not len(rows):
            continue
        median_shift_px = np.median(shifts[rows])
        # Beside many that stay in place, a few that hardly move are only the tail of their noise.
        if len(rows) > in_place.sum() or median_shift_px > 3 * noise_px:
            return Verified(matches[rows], int(still.sum()), float(median_shift_px) / first.side_px)
    return Verified(matches[:0], int(in_place.sum()))


def _inliers(a: Floats, b: Floats, first: Keypoints, second: Keypoints, options: MatchOptions) -> Flags:
    """Flags the matched pixels that one epipolar geometry explains, or none if those are too few or only an overlay."""
    if len(a) >= options.min_inliers:
        needed = max(options.min_inliers, _MIN_INLIER_SHARE * len(a))
        limit_px = options.max_error_px or MAX_ERROR_PX * max(first.pixel_scale, second.pixel_scale)
        inliers = _epipolar_inliers(a, b, limit_px, needed / len(a))
        if inliers.sum() >= needed and not _is_overlay(a[inliers], b[inliers], first, second):
            return inliers
    return np.zeros(len(a), bool)


def _is_overlay(a: Floats, b: Floats, first: Keypoints, second: Keypoints) -> bool:
    """Whether the matches are of something that was printed on both pictures, and is not in the scene."""
    return _is_stamp(a, b, first) or _is_caption(_in_box(a, first), _in_box(b, second))


def _epipolar_inliers(a: Floats, b: Floats, max_error_px: float, min_share: float) -> Flags:
    """LO-RANSAC on a sample, which fixes the geometry as well as all matches would; then Sampson's distance."""
    ransac = pycolmap.RANSACOptions()
    ransac.max_error = max_error_px
    ransac.random_seed = 0
    ransac.confidence = 0.999
    ransac.min_num_trials = 20
    ransac.max_num_trials = 2000
    ransac.dyn_num_trials_multiplier = 1.5
    ransac.min_inlier_ratio = min_share
    step = ceil_div(len(a), _MAX_SAMPLE)
    found = pycolmap.estimate_fundamental_matrix(a[::step], b[::step], ransac)
    if found is None:
        return np.zeros(len(a), bool)
    fundamental = found["F"]
    lines_in_b = a @ fundamental[:, :2].T + fundamental[:, 2]
    lines_in_a = b @ fundamental[:2] + fundamental[2]
    misfits = lines_in_b[:, 0] * b[:, 0] + lines_in_b[:, 1] * b[:, 1] + lines_in_b[:, 2]
    squared_gradients = (np.square(lines_in_a[:, :2]) + np.square(lines_in_b[:, :2])).sum(1)
    return np.asarray(misfits**2 <= max_error_px**2 * squared_gradients)


def _in_box(pixels: Floats, keypoints: Keypoints) -> Floats:
    """The pixels as shares from 0 to 1 of the box around the keypoints."""
    low, size = keypoints.box
    return np.asarray((pixels - low) / np.maximum(size, 1))


def _is_caption(a: Floats, b: Floats) -> bool:
    """Whether the matches are of writing along an edge of the picture.

    A clock's digits match at other places of their line, as if the camera had moved.
    Two flight lines in opposite directions share an edge too, but see it turned around.
    """
    for in_first, in_second in zip(a.T, b.T, strict=True):
        at_edge = (np.maximum(in_first, in_second) < _MARGIN) | (np.minimum(in_first, in_second) > 1 - _MARGIN)
        if at_edge.mean() > _CAPTION_SHARE and np.cov(in_first[at_edge], in_second[at_edge])[0, 1] >= 0:
            return True
    return False


def _is_stamp(a: Floats, b: Floats, first: Keypoints) -> bool:
    """Whether the matches are a small patch that is only shifted, as a logo is between photos of two sizes."""
    shifts = b - a
    exact = np.abs(shifts - np.median(shifts, axis=0)).max(1) < 0.5 * _STILL_PX * first.pixel_scale
    if exact.mean() < _STAMP_SHARE:
        return False
    return bool(np.ptp(a[exact], axis=0).prod() < _STAMP_AREA * first.box[1].prod())


def turned_in_place(a: Floats, b: Floats, max_error_px: float) -> bool:
    """Whether one homography explains the matched pixels, so that they hold no depth."""
    ransac = pycolmap.RANSACOptions({"max_error": max_error_px, "random_seed": 0})
    found = pycolmap.estimate_homography_matrix(a, b, ransac)
    return found is not None and bool(found["num_inliers"] > _PLANAR_SHARE * len(a))
