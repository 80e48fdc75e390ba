"""Explanations of fixes that disagree with a model. Each mends them, and `gps` keeps it if they then fit better."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from sparkfsm.geometry.decisions import FIXES_OFFSET, HEIGHTS_CONVERTED, TAGS_SHIFTED
from sparkfsm.geometry.georeferencing.fixes import MIN_FIXES, PRECISE, Fixes
from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import rank_in_group

FOOT_M = 0.3048
HORIZONTAL, VERTICAL = range(2)
WINDOW = 2 * MIN_FIXES - 1  # The median of so many fixes passes over a fault that is too short to be a flight.
_LAGS = np.arange(-2, 3)  # A fix may be that of a photo so many places later.
_PRICE_PER_FIX = 2.0  # To move a fix to another photo or unit must about halve its error.


@dataclass(frozen=True)
class Explanation:
    fixes: Fixes  # mended; one that belongs to no photo has NaN for its position
    axes: int  # HORIZONTAL or VERTICAL: those whose deviance judges it
    price: float = 0.0  # what it must gain in deviance, besides the margin that every explanation must
    decision: str | None = None  # None if the user need not hear of it
    views: Ints | None = None  # those that it concerns
    evidence: str = ""


def explanations(fixes: Fixes, centers: Positions, pulls: Floats) -> Iterator[Explanation]:
    """`centers` are in the local frame. `pulls` (n,) are the heights' noise, each over its variance."""
    yield from _jump(fixes, pulls)
    yield from _other_photos(fixes, centers)
    yield from _latency(fixes, centers)
    yield from _other_unit(fixes, centers)
    yield from _barometer(fixes)


def _jump(fixes: Fixes, pulls: Floats) -> Iterator[Explanation]:
    """A new flight that nothing announced. The fixes after a jump all pull one way, so the pulls' sum peaks there.

    Only heights are evidence. A shutter or a wrong principal point moves the cameras sideways at each turn of a flight,
    and the fixes must be left to correct that.
    """
    before = rank_in_group(fixes.flights)
    may_start = np.minimum(before, np.bincount(fixes.flights)[fixes.flights] - before) >= MIN_FIXES
    if may_start.any():
        sums = np.cumsum(pulls) - pulls
        sums -= sums[fixes.starts][fixes.flights]
        row = np.where(may_start, np.abs(sums), -1).argmax()
        starts = fixes.starts | (np.arange(len(fixes)) == row)
        evidence = "the GPS jumps here, so the fixes from here on have an offset of their own"
        yield Explanation(replace(fixes, starts=starts), VERTICAL, 0.0, FIXES_OFFSET, fixes.views[[row]], evidence)


def _other_photos(fixes: Fixes, centers: Positions) -> Iterator[Explanation]:
    """After a missed trigger, a log's positions are written into the wrong photos."""
    rows = np.arange(len(fixes))
    others = (rows[:, None] + _LAGS).clip(0, len(fixes) - 1)
    # As complex numbers, a similarity in the plane is a line.
    cameras, places = centers[fixes.views[others], :2] @ [1, 1j], fixes.positions[:, :2] @ [1, 1j]
    tried = {bytes(rows * 0)}
    # If most tags are late, the model has been fitted to those, so it is fitted anew as if most had each small lag.
    for usual in cameras.T[np.abs(_LAGS) <= 1]:
        distances = np.abs(_nearer_half_line(usual, places)(cameras) - places[:, None])
        lags = ndimage.median_filter(_LAGS[distances.argmin(1)], WINDOW, mode="mirror")
        if bytes(lags) not in tried:
            tried.add(bytes(lags))
            yield _shifted(fixes, lags, distances[rows, lags - _LAGS[0]])


def _nearer_half_line(x: Column, y: Column) -> Polynomial:
    """The line through the half of the points that it fits best."""
    is_near = np.ones(len(x), bool)
    for _ in range(4):
        line = Polynomial(np.linalg.lstsq(np.c_[np.ones(len(x)), x][is_near], y[is_near])[0])
        errors = np.abs(line(x) - y)
        is_near = errors <= np.median(errors)
    return line


def _shifted(fixes: Fixes, lags: Ints, distances: Floats) -> Explanation:
    owners = (np.arange(len(fixes)) + lags).clip(0, len(fixes) - 1)
    # Where two fixes fall to one photo, the further is of the trigger that took none.
    by_distance = np.argsort(distances, kind="stable")
    is_kept = np.zeros(len(fixes), bool)
    is_kept[by_distance[np.unique(owners[by_distance], return_index=True)[1]]] = True
    mended = replace(fixes, views=fixes.views[owners], positions=np.where(is_kept[:, None], fixes.positions, np.nan))
    evidence = "their GPS tags are the positions of neighbouring photos, as after a missed trigger, and were put right"
    price = _PRICE_PER_FIX * np.count_nonzero(lags)
    return Explanation(mended, HORIZONTAL, price, TAGS_SHIFTED, fixes.views[lags != 0], evidence)


def _latency(fixes: Fixes, centers: Positions) -> Iterator[Explanation]:
    """A plain receiver reports where the camera was a moment ago, or its clock differs from the camera's."""
    own = centers[fixes.views, :2]
    rows = np.arange(len(fixes))
    before = rows - ~fixes.starts
    after = rows + ~np.r_[fixes.starts[1:], True]
    seconds = (fixes.times_s[after] - fixes.times_s[before]).clip(1.0)
    velocities = (own[after] - own[before]) / seconds[:, None] * (fixes.kinds != PRECISE)[:, None]
    # Changes from one fix to the next are free of offsets, and nearly so of drift.
    changes = np.diff([velocities, own - fixes.positions[:, :2]], axis=1)[:, ~fixes.starts[1:]]
    if changes[0].any():
        latency_s = changes.prod(0).sum() / (changes[0] ** 2).sum()
        positions = fixes.positions + latency_s * np.c_[velocities, np.zeros(len(fixes))]
        yield Explanation(replace(fixes, positions=positions), HORIZONTAL)


def _other_unit(fixes: Fixes, centers: Positions) -> Iterator[Explanation]:
    """Heights that rise and fall with the cameras, but by the factor between feet and metres."""
    rises = np.diff([centers[fixes.views, 2], fixes.positions[:, 2]], axis=1)
    found, given = rises[:, ~fixes.starts[1:] & np.isfinite(rises[1])]
    for factor, read, fitting in (FOOT_M, "metres", "feet"), (1 / FOOT_M, "feet", "metres"):
        # The rises must agree far better than they do with no rise at all, which noise alone cannot.
        if np.linalg.norm(factor * given - found) < FOOT_M * np.linalg.norm(found):
            price = len(found) * (_PRICE_PER_FIX - 2 * np.log(factor))  # A smaller unit shrinks the noise too.
            mended = replace(fixes, positions=fixes.positions * [1, 1, factor])
            evidence = f"their GPS heights were read as {read}, but fit the model only as {fitting}, and were converted"
            yield Explanation(mended, VERTICAL, price, HEIGHTS_CONVERTED, fixes.views, evidence)


def _barometer(fixes: Fixes) -> Iterator[Explanation]:
    """A drone's barometer is often steadier than its GPS, which then gives only each flight's level."""
    levels = fixes.positions[:, 2] - fixes.barometer_m
    has_both = np.isfinite(levels)
    if has_both.any():
        counts = np.bincount(fixes.flights, has_both).clip(1)
        heights = fixes.barometer_m + (np.bincount(fixes.flights, np.nan_to_num(levels)) / counts)[fixes.flights]
        positions = np.c_[fixes.positions[:, :2], np.where(has_both, heights, fixes.positions[:, 2])]
        yield Explanation(replace(fixes, positions=positions), VERTICAL)
