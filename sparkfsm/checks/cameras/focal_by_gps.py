"""GPS can tell the focal length of a flight that looks straight down, where the pictures cannot.

Over level ground, a focal length that is too short by the factor k fits the pictures with a height and a tilt that are
both k times too small. Each camera then stands too near the spot that it looks at, by k² - 1 times its offset from it.
"""

from collections.abc import Iterator

import numpy as np

from sparkfsm.checks.names import UNCERTAIN_FOCAL, Doubt
from sparkfsm.checks.shape import look_one_way
from sparkfsm.geometry.georeferencing.anchoring import Anchored
from sparkfsm.geometry.georeferencing.gauge import LOSS_SIGMAS
from sparkfsm.geometry.numerics.arrays import Floats

_WRONG = 1.5  # A drone leans into its flight while its GPS lags, which can pass for a smaller factor.


def focal_doubts(anchored: Anchored, depths: Floats) -> Iterator[Doubt]:
    """`depths` (N,) are the usual distances of the views' points, in the anchored frames."""
    scene = anchored.scene
    for errors in anchored.gps.values():
        fixes = errors.fixes.take(errors.weights[:, 0] > 0)
        axes = scene.rotations[fixes.views, 2]
        if not (look_one_way(axes) and look_one_way(np.array([axes.mean(0), [0, 0, -1]]))):
            continue
        offsets = depths[fixes.views, None] * axes[:, :2]
        misfits = (scene.centers[fixes.views] - fixes.positions)[:, :2]
        # Changes from one fix to the next are free of the flights' offsets, and nearly so of their drift.
        x, y = np.diff([offsets, misfits], axis=1)[:, ~fixes.starts[1:]].reshape(2, -1)
        slope = x @ y / max(x @ x, 1e-300)
        sigma = np.linalg.norm(y - slope * x) / np.sqrt(max(x @ x * (len(x) - 1), 1e-300))
        factor = np.sqrt(max(1 + slope, 1e-4))
        if abs(slope) > LOSS_SIGMAS * sigma and not 1 / _WRONG < factor < _WRONG:
            focal_px = np.median(scene.focals_px[fixes.views])
            evidence = f"the GPS asks for a much {'longer' if factor > 1 else 'shorter'} one than {focal_px:.0f} px"
            yield Doubt(UNCERTAIN_FOCAL, fixes.views, evidence, refutes=True)
