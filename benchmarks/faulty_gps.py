"""Synthetic GPS with the faults of real receivers. The drift is on purpose not the one that the fit assumes."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Positions
from sparkfsm.geometry.similarity import Similarity

_INTERVAL_S = 2.0


def faulty_gps(centers: Positions, seed: int, clean: bool = False) -> Positions:
    """One to three flights with no pause between them. Each has an offset, and drifts along a slope, a wave and a walk.

    3% of the fixes are 30 to 300 m off. A `clean` receiver has only its noise.
    """
    rng = np.random.default_rng(seed)
    count = len(centers)
    axes = np.array([1.0, 1.0, 2.0])
    errors = rng.normal(0, rng.uniform(0.2, 1.5) * axes, (count, 3))
    times_s = _INTERVAL_S * np.arange(count)
    for rows in [] if clean else np.array_split(np.arange(count), rng.integers(1, 4)):
        minutes = (times_s[rows, None] - times_s[rows].mean()) / 60
        size_m = rng.uniform(0.2, 2.0) * axes
        slope = rng.normal(0, 0.3, 3) * minutes
        wave = np.sin(2 * np.pi * (minutes / rng.uniform(2, 10, 3) + rng.random(3)))
        walk = np.cumsum(rng.normal(0, 0.1, (len(rows), 3)), axis=0)
        errors[rows] += rng.normal(0, [2, 2, 10]) + size_m * (slope + wave + walk)
    if not clean:
        wild = rng.random(count) < 0.03
        errors[wild] += rng.uniform(30, 300, (wild.sum(), 1)) * rng.normal(size=(wild.sum(), 3))
    return centers + errors


def gauge_errors(found_from_true: Similarity) -> tuple[float, float]:
    """The tilt in degrees, and the error of scale in percent."""
    tilt_deg = np.degrees(np.arccos(min(found_from_true.rotation[2, 2], 1)))
    return float(tilt_deg), 100 * abs(found_from_true.scale - 1)
