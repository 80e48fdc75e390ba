"""Parts of the picture that stand still: the room behind a turntable, a bonnet, a watermark.

They move with the camera, so they say that it never moved. A tripod shakes, and they shift by a few pixels together.
"""

import cv2
import numpy as np

from sparkfsm.numerics.arrays import Flags, Floats

SHAKE = 0.012  # A part that stands still shifts by at most this share of the longer side.
_LEAST_SHARE = 0.1  # A smaller share of the matches cannot lead the epipolar geometry astray.
_MAX_SAMPLE = 200  # More matches fix a similarity no better.


def shaken_together(a: Floats, b: Floats, side_px: float, noise_px: float, least: int) -> Flags:
    """Flags the matched pixels that one small similarity explains, if they are many and others move far."""
    shifts, reach = np.linalg.norm(b - a, axis=1), SHAKE * side_px
    near, least_near = np.flatnonzero(shifts < reach), max(least, _LEAST_SHARE * len(a))
    if len(near) >= least_near and np.count_nonzero(shifts > 2 * reach) >= least:
        sample = near[:: len(near) // _MAX_SAMPLE + 1]
        b_from_a = cv2.estimateAffinePartial2D(a[sample], b[sample], ransacReprojThreshold=noise_px, maxIters=100)[0]
        if b_from_a is not None:
            misfits = np.linalg.norm(a @ b_from_a[:, :2].T + b_from_a[:, 2] - b, axis=1)
            # In a scene with depth, slow matches fill the whole range of shifts. A still part is one sharp peak.
            if np.count_nonzero(misfits[near] < noise_px) >= max(least_near, 0.7 * len(near)):
                return np.asarray((misfits < 3 * noise_px) & (shifts < 2 * reach))
    return np.zeros(len(a), bool)
