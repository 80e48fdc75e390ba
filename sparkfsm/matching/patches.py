"""SIFT's orientations and descriptors (Lowe 2004), in OpenCV's layout.

A descriptor is made from a turned grid of 20 x 20 gradients. The layer is smooth at that spacing, so its thousands of
pixels under the grid would say no more.
"""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.matching.extrema import LAYER, SCALE, X, Y

DESCRIPTOR_SIZE = 128
_DIRECTIONS = 36  # Lowe's number of bins in the histogram of orientations.
_SECOND_PEAK = 0.8  # A peak with this share of the highest gives another keypoint.
_REACH = 16  # In pixels, this is three times the orientation window's 1.5 σ at an octave's largest σ.
_CELLS = 4  # Lowe's descriptor has this many cells along each side.
_BINS = 8  # Each cell has this many directions.
_PER_CELL = 4  # Each cell has this many samples along each side.
_CELL_SIGMAS = 3.0  # A cell's side is this many times the keypoint's scale.
_SIDE = (_CELLS + 1) * _PER_CELL + 2  # The grid has this many samples along a side, with a rim for differences.
# This is how many cells each row, or column, lies from the middle.
_STEPS = (np.arange(_SIDE) - (_SIDE - 1) / 2) / _PER_CELL
_DOWN = np.repeat(_STEPS, _SIDE)  # This and `_ACROSS` have those offsets for each sample, row by row.
_ACROSS = np.tile(_STEPS, _SIDE)
_WINDOW = np.exp(-(_STEPS[:, None] ** 2 + _STEPS**2) / (_CELLS**2 / 2)).astype(np.float32).ravel()
_f32 = np.float32  # numba would take a plain number for a double, and halve the width of the vectors.


@subkernel
def _to_polar(xs: Floats, ys: Floats, count: int) -> None:
    """Replaces the first `count` xs by the vectors' lengths, and the ys by their angles as turns from 0 to 1.

    The angle comes from a polynomial, since `arctan2` is not vectorised.
    """
    for at in range(count):
        x, y = xs[at], ys[at]
        ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + _f32(1e-12))
        turn = ratio * (_f32(0.158415) + ratio * ratio * (_f32(-0.045945) + ratio * ratio * _f32(0.012627)))
        turn = _f32(0.25) - turn if abs(y) > abs(x) else turn
        turn = _f32(0.5) - turn if x < 0 else turn
        xs[at] = np.sqrt(x * x + y * y)
        ys[at] = _f32(1) - turn if y < 0 else turn


@kernel
def orientations(octave: Floats, extrema: Floats) -> tuple[Ints, Floats]:
    """The keypoints' rows in `extrema`, and their angles in radians against the clock. An extremum gives up to two."""
    rows = np.empty(2 * len(extrema), np.int64)
    angles = np.empty(2 * len(extrema))
    count = 0
    work = np.empty((4, (2 * _REACH + 1) ** 2), np.float32)
    votes = np.empty(_DIRECTIONS + 2)
    smooth = np.empty(_DIRECTIONS)
    peaks = np.empty(_DIRECTIONS)
    for row in range(len(extrema)):
        _vote(octave[int(extrema[row, LAYER])], extrema[row], work[0], work[1], work[2], work[3], votes)
        for at in range(_DIRECTIONS):
            # The histogram is smoothed with the weights 1, 4, 6, 4, 1.
            near = votes[(at - 1) % _DIRECTIONS] + votes[(at + 1) % _DIRECTIONS]
            smooth[at] = 6 * votes[at] + 4 * near + votes[(at - 2) % _DIRECTIONS] + votes[(at + 2) % _DIRECTIONS]
        for at in range(_DIRECTIONS):
            peaks[at] = smooth[at] * (smooth[at - 1] < smooth[at] > smooth[(at + 1) % _DIRECTIONS])
        least = _SECOND_PEAK * smooth.max()
        for _ in range(2):
            at = int(peaks.argmax())
            if peaks[at] > least:
                before = smooth[at - 1]
                after = smooth[(at + 1) % _DIRECTIONS]
                peaks[at] = 0
                # This is the top of the parabola through the three bins.
                place = at + (before - after) / (2 * (before - 2 * smooth[at] + after))
                rows[count] = row
                angles[count] = 2 * np.pi * place / _DIRECTIONS
                count += 1
    return rows[:count], angles[:count]


@subkernel
def _vote(
    image: Floats, extremum: Floats, xs: Floats, ys: Floats, weights: Floats, across: Floats, votes: Floats
) -> None:
    """Fills `votes` with the histogram of the gradients' directions around an extremum.

    `xs`, `ys`, `weights` and `across` are scratch space.
    """
    sigma = 1.5 * extremum[SCALE]
    x = round(extremum[X])
    y = round(extremum[Y])
    count = 0
    reach = min(round(3 * sigma), _REACH)
    start = max(x - reach, 1)
    end = min(x + reach + 1, image.shape[1] - 1)
    for at in range(end - start):
        across[at] = np.exp(_f32(-((start + at - extremum[X]) ** 2) / (2 * sigma**2)))
    for line in range(max(y - reach, 1), min(y + reach + 1, image.shape[0] - 1)):
        above = image[line - 1, start:]
        row = image[line, start - 1 :]
        below = image[line + 1, start:]
        weight = np.exp(_f32(-((line - extremum[Y]) ** 2) / (2 * sigma**2)))
        to_x = xs[count:]
        to_y = ys[count:]
        to_weights = weights[count:]
        for at in range(end - start):
            to_x[at] = row[at + 2] - row[at]
            to_y[at] = above[at] - below[at]
            to_weights[at] = weight * across[at]
        count += end - start
    _to_polar(xs, ys, count)
    for at in range(len(votes)):
        votes[at] = 0
    for at in range(count):
        votes[np.uint32(ys[at] * _f32(_DIRECTIONS) + _f32(0.5))] += xs[at] * weights[at]
    votes[0] += votes[_DIRECTIONS]  # A whole turn is no turn.


@kernel
def describe(octave: Floats, extrema: Floats, angles: Floats) -> Floats:
    """The histograms (n, 128) float32 of these extrema at these angles, not yet normalised."""
    found = np.zeros((len(extrema), _CELLS, _CELLS, _BINS), np.float32)
    work = np.zeros((3, _SIDE**2), np.float32)
    line = np.empty((_CELLS + 2, _BINS + 2), np.float32)
    places = np.empty(_SIDE**2, np.int32)
    around = np.empty((4, _SIDE**2), np.float32)
    layers = octave.reshape(len(octave), -1)
    width = octave.shape[2]
    for row in range(len(extrema)):
        _place_samples(extrema[row], angles[row], work[1], work[2])
        _sample(layers[int(extrema[row, LAYER])], width, work[1], work[2], places, around, work[0])
        _gradients(work[0], work[1], work[2])
        _pool(work[1], work[2], line, found[row])
    return found.reshape(len(extrema), DESCRIPTOR_SIZE)


@subkernel
def _place_samples(extremum: Floats, angle: float, xs: Floats, ys: Floats) -> None:
    """Fills `xs` and `ys` with the positions of the grid's samples, turned by `angle` about the extremum."""
    cell_px = _CELL_SIGMAS * extremum[SCALE]
    x = extremum[X]
    y = extremum[Y]
    cos = cell_px * np.cos(angle)
    sin = cell_px * np.sin(angle)
    for at in range(len(xs)):
        xs[at] = x + _DOWN[at] * sin + _ACROSS[at] * cos
        ys[at] = y + _DOWN[at] * cos - _ACROSS[at] * sin


@subkernel
def _sample(image: Floats, width: int, xs: Floats, ys: Floats, places: Ints, around: Floats, patch: Floats) -> None:
    """Fills `patch` with the flattened image's bilinear values at (xs, ys), and NaN outside it.

    `places` and `around` are scratch space. Only the middle loop, of scattered reads, is not vectorised.
    """
    last_x = _f32(width - 1)
    last_y = _f32(len(image) // width - 1)
    for at in range(len(xs)):
        is_inside = (xs[at] >= _f32(0)) & (xs[at] < last_x) & (ys[at] >= _f32(0)) & (ys[at] < last_y)
        places[at] = np.int32(ys[at]) * np.int32(width) + np.int32(xs[at]) if is_inside else 0
        xs[at] = xs[at] - np.floor(xs[at]) if is_inside else _f32(np.nan)
    rights = image[1:]
    belows = image[width:]
    far = image[width + 1 :]
    for at in range(len(xs)):
        place = np.uint32(places[at])
        around[0, at] = image[place]
        around[1, at] = rights[place]
        around[2, at] = belows[place]
        around[3, at] = far[place]
    for at in range(len(xs)):
        upper = around[0, at] + xs[at] * (around[1, at] - around[0, at])
        lower = around[2, at] + xs[at] * (around[3, at] - around[2, at])
        patch[at] = upper + (ys[at] - np.floor(ys[at])) * (lower - upper)


@subkernel
def _gradients(patch: Floats, lengths: Floats, turns: Floats) -> None:
    """Fills the weighted length and the direction of the patch's gradients.

    The gradient of the sample in row r and column c is stored at row r - 1 and column c - 1.
    """
    count = _SIDE * (_SIDE - 2) - 2
    for at in range(count):
        x = patch[at + _SIDE + 2] - patch[at + _SIDE]
        y = patch[at + 1] - patch[at + 2 * _SIDE + 1]
        weight = _WINDOW[at + _SIDE + 1]
        inside = x + y == x + y  # It is false for NaN.
        lengths[at] = x * weight if inside else _f32(0)
        turns[at] = y * weight if inside else _f32(0)
    _to_polar(lengths, turns, count)


@subkernel
def _pool(lengths: Floats, turns: Floats, line: Floats, cells: Floats) -> None:
    """Shares each gradient among two bins and four cells: along its row first, and then the row as a whole."""
    for row in range(_SIDE - 2):
        for cell in range(_CELLS + 2):
            for nth in range(_BINS + 2):
                line[cell, nth] = 0
        for column in range(_SIDE - 2):
            place = turns[row * _SIDE + column] * _f32(_BINS)
            cell = column // _PER_CELL
            low = np.uint32(place)
            share = _f32((column % _PER_CELL + 0.5) / _PER_CELL)
            high = np.uint32(low + 1)
            upper = lengths[row * _SIDE + column] * (place - _f32(low))
            lower = lengths[row * _SIDE + column] - upper
            line[cell, low] += lower - lower * share
            line[cell, high] += upper - upper * share
            line[cell + 1, low] += lower * share
            line[cell + 1, high] += upper * share
        below = row // _PER_CELL
        share = _f32((row % _PER_CELL + 0.5) / _PER_CELL)
        for cell in range(_CELLS):
            line[cell + 1, 0] += line[cell + 1, _BINS]
            if below > 0:
                for nth in range(_BINS):
                    cells[below - 1, cell, nth] += line[cell + 1, nth] * (_f32(1) - share)
            if below < _CELLS:
                for nth in range(_BINS):
                    cells[below, cell, nth] += line[cell + 1, nth] * share
