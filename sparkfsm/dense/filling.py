"""Fills the gaps of a raster, in which NaN stands for no value, from coarse to fine."""

from typing import Any

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats

_SWEEPS = 12  # of smoothing at each level, which takes out the steps of the level before


def membrane(values: Floats) -> Floats:
    """Each gap becomes the smoothest surface through its rim, so a gap in a slope keeps that slope."""
    known = np.isfinite(values)
    if known.all() or not known.any():
        return values
    filled = np.where(known, values, _doubled(membrane(halved(values)), values))
    for _ in range(_SWEEPS):
        filled = np.where(known, values, cv2.blur(filled, (3, 3), borderType=cv2.BORDER_REPLICATE))
    return filled


def faded(values: Floats, levels: int) -> Floats:
    """Each gap takes the values of its rim, and falls to 0 within 2 ** `levels` cells.

    A cell depends only on those within a few times that distance, so tiles with such a margin meet without a seam.
    """
    known = np.isfinite(values)
    if known.all() or not levels:
        return np.nan_to_num(values)
    return np.where(known, values, _doubled(faded(halved(values), levels - 1), values))


def halved(values: Floats) -> Floats:
    """The mean of the known values in each square of four."""
    even = np.pad(values, [(0, len(values) % 2), (0, values.shape[1] % 2)], constant_values=np.nan)
    known = np.isfinite(even)
    half = even.shape[1] // 2, len(even) // 2
    sums: Any = cv2.resize(np.where(known, even, 0), half, interpolation=cv2.INTER_AREA)
    shares: Any = cv2.resize(known.astype(np.float32), half, interpolation=cv2.INTER_AREA)
    return np.where(shares > 0, sums / shares.clip(1e-6), np.nan)


def _doubled(coarse: Floats, like: Floats) -> Floats:
    return np.asarray(
        cv2.resize(coarse, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)[: len(like), : like.shape[1]]
    )


def grown(flags: Flags, radius: float) -> Flags:
    """The dilation by a disc."""
    return np.asarray(cv2.distanceTransform((~flags).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5) <= radius)


def opened(flags: Flags, radius: float) -> Flags:
    """The parts that are wider than a disc."""
    return grown(~grown(~flags, radius), radius) & flags
