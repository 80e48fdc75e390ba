"""Matches each point's windows with the most central one, and so finds one spot of the surface in all of them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.ragged import segment_starts
from sparkfsm.geometry.vectors import Vector, dot, row, set_row
from sparkfsm.matching.remeasuring.cutting import SIDE
from sparkfsm.matching.remeasuring.template import IDENTITY, Template, fill_template, match, surest_place
from sparkfsm.matching.remeasuring.windows import Windows

_TEMPLATES = 3  # If most windows do not match, the template may be the odd one out, so the next ones get a turn.


class Measured(NamedTuple):
    """Some of a block's observations, as their full photos show them."""

    rows: Ints  # (n,) in the block's observations
    pixels: Floats  # (n, 2) float32
    sigmas_px: Floats  # (n,) float32 the formal standard deviations, which ignore relief and the lens's flaws
    greys: Bytes  # (n,) the photo's brightness at each pixel


def align_windows(windows: Windows, samples: Bytes) -> Measured:
    """Measures each window that matches its point's template. `samples` (n, SIDE, SIDE) are the windows' contents.

    The windows may come in any order, but all those of a point must be in one call.
    """
    order = np.lexsort((windows.rows, windows.unlikeness, windows.point_rows))
    places = np.zeros((len(order), 2))
    sigmas = np.full(len(order), np.nan)
    if len(order):
        starts = segment_starts(windows.point_rows[order])
        _align_points(samples.reshape(len(order), -1), starts, order, Template.empty(), places, sigmas)
    pixels = windows.middles + (windows.axes * places[:, None]).sum(2)
    found = np.isfinite(sigmas)
    sigmas_px = (sigmas * windows.steps_px).astype(np.float32)
    x, y = places[found].T + SIDE // 2
    greys = ndimage.map_coordinates(samples, [np.flatnonzero(found), y, x], order=1, mode="nearest")
    return Measured(windows.rows[found], pixels[found].astype(np.float32), sigmas_px[found], greys)


@kernel
def _align_points(
    samples: Bytes, starts: Ints, order: Ints, template: Template, places: Floats, sigmas: Floats
) -> None:
    """Fills `places` (n, 2) with where each matched window shows its point, and `sigmas` with the precision of that.

    Both count samples. `order` lists the windows point by point, the most central first; `starts` has each point's
    offset.
    """
    longest = (starts[1:] - starts[:-1]).max()
    warps = np.empty((longest, 2, 3))
    trial_sigmas = np.empty(longest)
    for index in range(len(starts) - 1):
        rows = order[starts[index] : starts[index + 1]]
        best_count = 1
        for chosen in range(min(len(rows), _TEMPLATES)):
            if 2 * best_count > len(rows) or not fill_template(samples[rows[chosen]], template):
                continue
            count = _match_all(samples, rows, chosen, template, warps, trial_sigmas)
            if count <= best_count:
                continue

            best_count = count
            # A keypoint that did not match stays where it is, so then the others must stay near theirs too.
            place = surest_place(template) if count == len(rows) else _mean_place(warps, trial_sigmas[: len(rows)])
            for nth in range(len(rows)):
                places[rows[nth], 0] = dot(row(warps[nth], 0), place)
                places[rows[nth], 1] = dot(row(warps[nth], 1), place)
                sigmas[rows[nth]] = trial_sigmas[nth]


@subkernel
def _match_all(samples: Bytes, rows: Ints, chosen: int, template: Template, warps: Floats, sigmas: Floats) -> int:
    """Fills each window's warp and σ. Returns how many match, counting the template, whose σ is the others' best."""
    count = 1
    least = math.inf
    for nth in range(len(rows)):
        warp, sigma = (IDENTITY, math.nan) if nth == chosen else match(samples[rows[nth]], template)
        set_row(warps[nth], 0, warp[0])
        set_row(warps[nth], 1, warp[1])
        sigmas[nth] = sigma
        if sigma > 0:
            count += 1
            least = min(least, sigma)
    sigmas[chosen] = least
    return count


@subkernel
def _mean_place(warps: Floats, sigmas: Floats) -> Vector:
    """The place (u, v, 1) in the template that the middles of the matched windows show, on average."""
    count = 0
    u = 0.0
    v = 0.0
    for nth in range(len(sigmas)):
        if sigmas[nth] > 0:
            count += 1
            u = u - warps[nth, 0, 2]
            v = v - warps[nth, 1, 2]
    return u / count, v / count, 1.0
