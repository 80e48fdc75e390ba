"""Parts of the picture that stand still: the room behind a turntable, a bonnet, a watermark.

They move with the camera, so they say that it never moved. A tripod shakes, and they shift by a few pixels together.
"""

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats

SHAKE = 0.012  # A part that stands still shifts by at most this share of the longer side.
_LEAST_SHARE = 0.1  # A smaller share of the matches cannot lead the epipolar geometry astray.
_MAX_SAMPLE = 200  # More matches fix a similarity no better.
_PEAK_SHARE = 0.7  # The similarity must explain this share of the matches that shift little.


def shaken_together(a: Floats, b: Floats, side_px: float, noise_px: float, least: int) -> Flags:
    """Flags the matches from pixels `a` to `b` that belong to a part which only shook, while the rest moved far.

    One similarity must explain that part to within `noise_px`. Both it and the rest need `least` matches.
    """
    none = np.zeros(len(a), bool)
    shifts = np.linalg.norm(b - a, axis=1)
    reach_px = SHAKE * side_px
    near = np.flatnonzero(shifts < reach_px)
    least_near = max(least, _LEAST_SHARE * len(a))
    if len(near) < least_near or np.count_nonzero(shifts > 2 * reach_px) < least:
        return none
    sample = near[:: len(near) // _MAX_SAMPLE + 1]
    b_from_a, _ = cv2.estimateAffinePartial2D(a[sample], b[sample], ransacReprojThreshold=noise_px, maxIters=100)
    if b_from_a is None:
        return none
    misfits = np.linalg.norm(a @ b_from_a[:, :2].T + b_from_a[:, 2] - b, axis=1)
    # In a scene with depth, slow matches fill the whole range of shifts. A still part is one sharp peak.
    if np.count_nonzero(misfits[near] < noise_px) < max(least_near, _PEAK_SHARE * len(near)):
        return none
    return np.asarray((misfits < 3 * noise_px) & (shifts < 2 * reach_px))
