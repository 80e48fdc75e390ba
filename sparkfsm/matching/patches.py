"""SIFT's orientations and descriptors (Lowe 2004), in OpenCV's layout.

A descriptor is made from a turned grid of 20 x 20 gradients. The layer is smooth at that spacing, so its thousands of
pixels under the grid would say no more.
"""

import numpy as np

from sparkfsm.matching.extrema import LAYER, SCALE, X, Y
from sparkfsm.numerics.arrays import Floats, Ints
from sparkfsm.numerics.kernels import kernel, subkernel

DESCRIPTOR_SIZE = 128
_DIRECTIONS = 36  # Lowe's number of bins in the histogram of orientations.
_SECOND_PEAK = 0.8  # A peak with this share of the highest gives another keypoint.
_REACH = 16  # pixels: three times the window's 1.5 σ at an octave's largest σ
_CELLS = 4  # Lowe's descriptor has this many cells along each side.
_BINS = 8  # Each cell has this many directions.
_PER_CELL = 4  # Each cell has this many samples along each side.
_CELL_SIGMAS = 3.0  # A cell's side is this many times the keypoint's scale.
_SIDE = (_CELLS + 1) * _PER_CELL + 2  # of the grid, with a rim for the differences
_STEPS = (np.arange(_SIDE) - (_SIDE - 1) / 2) / _PER_CELL  # in cells from the middle
_DOWN, _ACROSS = np.repeat(_STEPS, _SIDE), np.tile(_STEPS, _SIDE)  # the same for each sample, row by row
_WINDOW = np.exp(-(_STEPS[:, None] ** 2 + _STEPS**2) / (_CELLS**2 / 2)).astype(np.float32).ravel()
_F = np.float32


@subkernel
def _to_polar(xs: Floats, ys: Floats, count: int) -> None:
    """In place: to lengths, and turns from 0 to 1. A polynomial, since `arctan2` is not vectorised."""
    for at in range(count):
        x, y = xs[at], ys[at]
        ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + _F(1e-12))
        turn = ratio * (_F(0.158415) + ratio * ratio * (_F(-0.045945) + ratio * ratio * _F(0.012627)))
        turn = _F(0.25) - turn if abs(y) > abs(x) else turn
        turn = _F(0.5) - turn if x < 0 else turn
        xs[at], ys[at] = np.sqrt(x * x + y * y), _F(1) - turn if y < 0 else turn


@kernel
def orientations(octave: Floats, extrema: Floats) -> tuple[Ints, Floats]:
    """Rows of `extrema`, each at most twice, and their angles: in radians, against the clock."""
    rows, angles, count = np.empty(2 * len(extrema), np.int64), np.empty(2 * len(extrema)), 0
    work, votes = np.empty((4, (2 * _REACH + 1) ** 2), np.float32), np.empty(_DIRECTIONS + 2)
    smooth, peaks = np.empty(_DIRECTIONS), np.empty(_DIRECTIONS)
    for row in range(len(extrema)):
        _vote(octave[int(extrema[row, LAYER])], extrema[row], work[0], work[1], work[2], work[3], votes)
        for at in range(_DIRECTIONS):
            near = votes[(at - 1) % _DIRECTIONS] + votes[(at + 1) % _DIRECTIONS]
            smooth[at] = 6 * votes[at] + 4 * near + votes[(at - 2) % _DIRECTIONS] + votes[(at + 2) % _DIRECTIONS]
        for at in range(_DIRECTIONS):
            peaks[at] = smooth[at] * (smooth[at - 1] < smooth[at] > smooth[(at + 1) % _DIRECTIONS])
        least = _SECOND_PEAK * smooth.max()
        for _ in range(2):
            at = int(peaks.argmax())
            if peaks[at] > least:
                before, after, peaks[at] = smooth[at - 1], smooth[(at + 1) % _DIRECTIONS], 0
                place = at + (before - after) / (2 * (before - 2 * smooth[at] + after))
                rows[count], angles[count], count = row, 2 * np.pi * place / _DIRECTIONS, count + 1
    return rows[:count], angles[:count]


@subkernel
def _vote(
    image: Floats, extremum: Floats, xs: Floats, ys: Floats, weights: Floats, across: Floats, votes: Floats
) -> None:
    sigma, x, y, count = 1.5 * extremum[SCALE], round(extremum[X]), round(extremum[Y]), 0
    reach = min(round(3 * sigma), _REACH)
    start, end = max(x - reach, 1), min(x + reach + 1, image.shape[1] - 1)
    for at in range(end - start):
        across[at] = np.exp(_F(-((start + at - extremum[X]) ** 2) / (2 * sigma**2)))
    for line in range(max(y - reach, 1), min(y + reach + 1, image.shape[0] - 1)):
        above, row, below = image[line - 1, start:], image[line, start - 1 :], image[line + 1, start:]
        weight, to_x, to_y, to_weights = (
            np.exp(_F(-((line - extremum[Y]) ** 2) / (2 * sigma**2))),
            xs[count:],
            ys[count:],
            weights[count:],
        )
        for at in range(end - start):
            to_x[at], to_y[at], to_weights[at] = row[at + 2] - row[at], above[at] - below[at], weight * across[at]
        count += end - start
    _to_polar(xs, ys, count)
    for at in range(len(votes)):
        votes[at] = 0
    for at in range(count):
        votes[np.uint32(ys[at] * _F(_DIRECTIONS) + _F(0.5))] += xs[at] * weights[at]
    votes[0] += votes[_DIRECTIONS]


@kernel
def describe(octave: Floats, extrema: Floats, angles: Floats) -> Floats:
    """(n, 128) float32: the histograms, not yet scaled."""
    found, work = np.zeros((len(extrema), _CELLS, _CELLS, _BINS), np.float32), np.zeros((3, _SIDE**2), np.float32)
    line = np.empty((_CELLS + 2, _BINS + 2), np.float32)
    places, around = np.empty(_SIDE**2, np.int32), np.empty((4, _SIDE**2), np.float32)
    layers, width = octave.reshape(len(octave), -1), octave.shape[2]
    for row in range(len(extrema)):
        _place_samples(extrema[row], angles[row], work[1], work[2])
        _sample(layers[int(extrema[row, LAYER])], width, work[1], work[2], places, around, work[0])
        _gradients(work[0], work[1], work[2])
        _pool(work[1], work[2], line, found[row])
    return found.reshape(len(extrema), DESCRIPTOR_SIZE)


@subkernel
def _place_samples(extremum: Floats, angle: float, xs: Floats, ys: Floats) -> None:
    cell_px, x, y = _CELL_SIGMAS * extremum[SCALE], extremum[X], extremum[Y]
    cos, sin = cell_px * np.cos(angle), cell_px * np.sin(angle)
    for at in range(len(xs)):
        xs[at], ys[at] = x + _DOWN[at] * sin + _ACROSS[at] * cos, y + _DOWN[at] * cos - _ACROSS[at] * sin


@subkernel
def _sample(image: Floats, width: int, xs: Floats, ys: Floats, places: Ints, around: Floats, patch: Floats) -> None:
    """Bilinear, from a flat image; NaN outside it. Only the loop of scattered reads is not vectorised."""
    last_x, last_y = _F(width - 1), _F(len(image) // width - 1)
    for at in range(len(xs)):
        is_inside = (xs[at] >= _F(0)) & (xs[at] < last_x) & (ys[at] >= _F(0)) & (ys[at] < last_y)
        places[at] = np.int32(ys[at]) * np.int32(width) + np.int32(xs[at]) if is_inside else 0
        xs[at] = xs[at] - np.floor(xs[at]) if is_inside else _F(np.nan)
    rights, belows, far = image[1:], image[width:], image[width + 1 :]
    for at in range(len(xs)):
        place = np.uint32(places[at])
        around[0, at], around[1, at], around[2, at], around[3, at] = (
            image[place],
            rights[place],
            belows[place],
            far[place],
        )
    for at in range(len(xs)):
        upper = around[0, at] + xs[at] * (around[1, at] - around[0, at])
        lower = around[2, at] + xs[at] * (around[3, at] - around[2, at])
        patch[at] = upper + (ys[at] - np.floor(ys[at])) * (lower - upper)


@subkernel
def _gradients(patch: Floats, lengths: Floats, turns: Floats) -> None:
    """Each is stored at the place up and to the left of its own."""
    count = _SIDE * (_SIDE - 2) - 2
    for at in range(count):
        x, y = patch[at + _SIDE + 2] - patch[at + _SIDE], patch[at + 1] - patch[at + 2 * _SIDE + 1]
        weight, inside = _WINDOW[at + _SIDE + 1], x + y == x + y
        lengths[at], turns[at] = x * weight if inside else _F(0), y * weight if inside else _F(0)
    _to_polar(lengths, turns, count)


@subkernel
def _pool(lengths: Floats, turns: Floats, line: Floats, cells: Floats) -> None:
    """Shares each gradient among two bins and four cells: along its row first, and then the row as a whole."""
    for row in range(_SIDE - 2):
        for cell in range(_CELLS + 2):
            for nth in range(_BINS + 2):
                line[cell, nth] = 0
        for column in range(_SIDE - 2):
            place, cell = turns[row * _SIDE + column] * _F(_BINS), column // _PER_CELL
            low, share = np.uint32(place), _F((column % _PER_CELL + 0.5) / _PER_CELL)
            high, upper = np.uint32(low + 1), lengths[row * _SIDE + column] * (place - _F(low))
            lower = lengths[row * _SIDE + column] - upper
            line[cell, low] += lower - lower * share
            line[cell, high] += upper - upper * share
            line[cell + 1, low] += lower * share
            line[cell + 1, high] += upper * share
        below, share = row // _PER_CELL, _F((row % _PER_CELL + 0.5) / _PER_CELL)
        for cell in range(_CELLS):
            line[cell + 1, 0] += line[cell + 1, _BINS]
            for nth in range(_BINS * (below > 0)):
                cells[below - 1, cell, nth] += line[cell + 1, nth] * (_F(1) - share)
            for nth in range(_BINS * (below < _CELLS)):
                cells[below, cell, nth] += line[cell + 1, nth] * share
