"""SIFT's detector (Lowe 2004): extrema of the difference of Gaussians, in place and in scale."""

from functools import cache, lru_cache

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Column, Floats, ceil_div
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.lanes import aligned_zeros

LAYERS = 3  # Lowe's number of scales in an octave.
SIGMA = 1.6  # Lowe's blur of an octave's first layer, in its own pixels.
X, Y, LAYER, SCALE, CONTRAST = range(5)  # These are the columns of an extremum.
_BORDER = 5  # Within this many pixels of the edge, the blur has made up too much of the picture.
_EDGE_RATIO = 10.0  # Lowe's limit on the ratio of the principal curvatures, above which a peak is an edge.
_MAX_MOVES = 5  # An extremum that has not settled after this many moves is unstable.
_MARGIN = 16  # A row has this much room on each side: more than any blur reaches, and whole vectors.
_SIGMAS = SIGMA * 2 ** (np.arange(LAYERS + 3) / LAYERS)


def scale_space(grey: Bytes) -> list[Floats]:
    """The Gaussian octaves (LAYERS + 3, height, width), the first at twice the picture's size.

    The arrays are reused, so the next call overwrites them.
    """
    octaves = _room_for(*grey.shape)
    for nth, octave in enumerate(octaves):
        if nth:
            octave[0] = octaves[nth - 1][LAYERS, ::2, ::2]
        else:
            _, height, width = octave.shape
            doubled = octave[1]  # This layer is free until the loop below fills it.
            cv2.resize(grey.astype(np.float32), (width, height), doubled, interpolation=cv2.INTER_LINEAR)
            # A photo has half a pixel of blur to begin with, which is one pixel at twice the size.
            _blur(doubled, _taps(np.sqrt(SIGMA**2 - 1)), octave[0])
        for layer, sigma in enumerate(np.sqrt(np.diff(_SIGMAS**2))):
            _blur(octave[layer], _taps(sigma), octave[layer + 1])
    return octaves


@lru_cache(1)
def _room_for(height: int, width: int) -> list[Floats]:
    """The octaves' arrays for a picture of this size. They are kept, since fresh memory costs as much as blurring."""
    sizes = (ceil_div(2 * np.array([height, width]), 2**nth) for nth in range(16))
    return [aligned_zeros((LAYERS + 3, *size), np.float32) for size in sizes if size.min() > 2 * _BORDER + 2]


@cache
def _taps(sigma: float) -> tuple[float, ...]:
    """One side of a Gaussian filter: the middle tap, and then a multiple of four.

    It is a tuple because the compiler knows a tuple's length, and so unrolls the loops over it.
    """
    taps = np.exp(-0.5 * (np.arange(1 + 4 * np.ceil(3.1 * sigma / 4)) / sigma) ** 2)
    return tuple((taps / (2 * taps.sum() - 1)).astype(np.float32))


@kernel
def _blur(image: Floats, taps: tuple[float, ...], out: Floats) -> None:
    """A separable Gaussian blur, a row at a time, with the edge repeated. OpenCV's takes over twice as long."""
    height, width = image.shape
    reach = len(taps) - 1
    room = np.empty(width + 2 * _MARGIN, np.float32)
    padded = room[_MARGIN - reach : _MARGIN + width + reach]
    line = padded[reach:-reach]
    for y in range(height):
        _scale(image[y], taps[0], line)
        for n in range(1, reach, 4):
            up = image[max(y - n, 0)], image[max(y - n - 1, 0)], image[max(y - n - 2, 0)], image[max(y - n - 3, 0)]
            last = height - 1
            down = (
                image[min(y + n, last)],
                image[min(y + n + 1, last)],
                image[min(y + n + 2, last)],
                image[min(y + n + 3, last)],
            )
            _add_fours(up, down, (taps[n], taps[n + 1], taps[n + 2], taps[n + 3]), line)
        padded[:reach] = line[0]
        padded[-reach:] = line[-1]
        _blur_across(padded, taps, out[y])


@subkernel
def _blur_across(padded: Floats, taps: tuple[float, ...], out: Floats) -> None:
    reach = len(taps) - 1
    for x in range(len(out)):
        total = taps[0] * padded[x + reach]
        for n in range(1, len(taps)):
            total += taps[n] * (padded[np.uint64(x + reach - n)] + padded[np.uint64(x + reach + n)])
        out[x] = total


@subkernel
def _scale(row: Floats, factor: float, out: Floats) -> None:
    for x in range(len(out)):
        out[x] = factor * row[x]


@subkernel
def _add_fours(before: tuple[Floats, ...], after: tuple[Floats, ...], taps: tuple[float, ...], out: Floats) -> None:
    """Adds four taps of the vertical filter to `out`: each times the sum of a row above and a row below."""
    a, b, c, d = before
    e, f, g, h = after
    p, q, r, s = taps
    for x in range(len(out)):
        out[x] += p * (a[x] + e[x]) + q * (b[x] + f[x]) + r * (c[x] + g[x]) + s * (d[x] + h[x])


@kernel
def find_extrema(octave: Floats, least_contrast: float) -> Floats:
    """The octave's extrema (n, 5), with positions in its own pixels and the columns named above.

    The differences of Gaussians are made a row at a time, and so stay in the cache.
    """
    _, height, width = octave.shape
    rows = np.zeros((3, width), np.float32)
    flags = np.zeros(width + 8 - width % 8, np.uint8)
    # Most flags are zero, so they are searched eight at a time, as words.
    words = flags.view(np.uint64)
    found = np.empty((1024, 5))
    count = 0
    least = np.float32(0.8 * least_contrast * 255 / LAYERS)
    for layer in range(1, LAYERS + 1):
        for y in range(_BORDER - 2, height - _BORDER):
            _subtract(octave[layer + 1, y + 1], octave[layer, y + 1], rows[(y + 1) % 3])
            if y < _BORDER:
                continue
            _flag_peaks(rows[(y - 1) % 3], rows[y % 3], rows[(y + 1) % 3], least, flags)
            if count + width > len(found):
                found = np.concatenate((found, np.empty((len(found) + width, 5))))
            count = _add_row(octave, layer, y, flags, words, least_contrast, found, count)
    return found[:count].copy()


@subkernel
def _subtract(first: Floats, second: Floats, out: Floats) -> None:
    for x in range(len(out)):
        out[x] = first[x] - second[x]


@subkernel
def _flag_peaks(above: Floats, row: Floats, below: Floats, least: np.float32, flags: Bytes) -> None:
    """Flags the peaks among their eight neighbours in one layer. Flag x is that of pixel x + 1.

    The loop has no branch, so that it is vectorised.
    """
    for x in range(len(row) - 2):
        value = row[x + 1]
        high = max(
            max(above[x], above[x + 1], above[x + 2], row[x]), max(below[x], below[x + 1], below[x + 2], row[x + 2])
        )
        low = min(
            min(above[x], above[x + 1], above[x + 2], row[x]), min(below[x], below[x + 1], below[x + 2], row[x + 2])
        )
        flags[x] = ((value >= high) & (value > least)) | ((value <= low) & (value < -least))


@subkernel
def _add_row(
    octave: Floats, layer: int, y: int, flags: Bytes, words: Column, least: float, found: Floats, count: int
) -> int:
    """Appends to `found` those of a row's flagged peaks that are true extrema, and returns their new count."""
    for word in range(len(words)):
        if words[word]:
            for x in range(max(8 * word + 1, _BORDER), min(8 * word + 9, octave.shape[2] - _BORDER)):
                if flags[x - 1] and _peaks_in_scale(octave, layer, y, x) and _refine(octave, layer, y, x, found[count]):
                    count += found[count, CONTRAST] >= least
    return count


@subkernel
def _difference(octave: Floats, layer: int, y: int, x: int) -> float:
    return octave[layer + 1, y, x] - octave[layer, y, x]


@subkernel
def _peaks_in_scale(octave: Floats, layer: int, y: int, x: int) -> bool:
    """Whether no neighbour in the layers above and below is further from zero on the same side."""
    value = _difference(octave, layer, y, x)
    for down in (0, -1, 1):
        for right in (0, -1, 1):
            for other in (layer - 1, layer + 1):
                if (_difference(octave, other, y + down, x + right) - value) * value > 0:
                    return False
    return True


@subkernel
def _refine(octave: Floats, s: int, y: int, x: int, out: Floats) -> bool:
    """Fills `out` with the peak of a quadratic fit around pixel (x, y) of layer s, moving there if it is far.

    Returns False if the peak leaves the octave, does not settle, or lies along an edge.
    """
    at = _difference
    for _ in range(_MAX_MOVES):
        value = at(octave, s, y, x)
        right = at(octave, s, y, x + 1)
        left = at(octave, s, y, x - 1)
        down = at(octave, s, y + 1, x)
        up = at(octave, s, y - 1, x)
        coarse = at(octave, s + 1, y, x)
        fine = at(octave, s - 1, y, x)
        # The gradient is g, and xx to ys are the entries of the Hessian.
        gx = (right - left) / 2
        gy = (down - up) / 2
        gs = (coarse - fine) / 2
        xx = right + left - 2.0 * value
        yy = down + up - 2.0 * value
        ss = coarse + fine - 2.0 * value
        xy = (
            at(octave, s, y + 1, x + 1)
            - at(octave, s, y + 1, x - 1)
            - at(octave, s, y - 1, x + 1)
            + at(octave, s, y - 1, x - 1)
        ) / 4
        xs = (
            at(octave, s + 1, y, x + 1)
            - at(octave, s + 1, y, x - 1)
            - at(octave, s - 1, y, x + 1)
            + at(octave, s - 1, y, x - 1)
        ) / 4
        ys = (
            at(octave, s + 1, y + 1, x)
            - at(octave, s + 1, y - 1, x)
            - at(octave, s - 1, y + 1, x)
            + at(octave, s - 1, y - 1, x)
        ) / 4
        # The step is −H⁻¹g, and H⁻¹ is the matrix of cofactors over the determinant.
        cof_xx = yy * ss - ys * ys
        cof_xy = xs * ys - xy * ss
        cof_xs = xy * ys - xs * yy
        cof_ss = xx * yy - xy * xy
        cof_yy = xx * ss - xs * xs
        cof_ys = xy * xs - xx * ys
        scale = -1 / (xx * cof_xx + xy * cof_xy + xs * cof_xs)
        dx = scale * (cof_xx * gx + cof_xy * gy + cof_xs * gs)
        dy = scale * (cof_xy * gx + cof_yy * gy + cof_ys * gs)
        ds = scale * (cof_xs * gx + cof_ys * gy + cof_ss * gs)
        if not abs(dx) + abs(dy) + abs(ds) < 1e4:
            return False
        if max(abs(dx), abs(dy), abs(ds)) < 0.5:
            out[X] = x + dx
            out[Y] = y + dy
            out[LAYER] = s
            out[SCALE] = SIGMA * 2 ** ((s + ds) / LAYERS)
            out[CONTRAST] = abs(value + (gx * dx + gy * dy + gs * ds) / 2) * LAYERS / 255
            # This is Lowe's test for edges. `cof_ss` is the determinant of the Hessian in x and y.
            return (xx + yy) ** 2 * _EDGE_RATIO < (_EDGE_RATIO + 1) ** 2 * cof_ss
        x, y, s = x + round(dx), y + round(dy), s + round(ds)
        if not (
            1 <= s <= LAYERS and _BORDER <= y < octave.shape[1] - _BORDER and _BORDER <= x < octave.shape[2] - _BORDER
        ):
            return False
    return False
