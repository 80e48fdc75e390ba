"""SIFT's detector (Lowe 2004): extrema of the difference of Gaussians, in place and in scale."""

from functools import cache, lru_cache

import cv2
import numpy as np

from sparkfsm.numerics.arrays import Bytes, Column, Floats
from sparkfsm.numerics.kernels import kernel, subkernel
from sparkfsm.numerics.lanes import aligned_zeros

LAYERS = 3  # Lowe's number of scales in an octave.
SIGMA = 1.6  # Lowe's blur of an octave's first layer, in its own pixels.
X, Y, LAYER, SCALE, CONTRAST = range(5)  # an extremum's columns
_BORDER = 5  # Within this many pixels of the edge, the blur has made up too much of the picture.
_EDGE_RATIO = 10.0  # Lowe's limit on the ratio of the principal curvatures, above which a peak is an edge.
_MAX_MOVES = 5  # An extremum that has not settled after this many moves is unstable.
_MARGIN = 16  # values beside a row: more than any blur reaches, and a multiple of a vector's length
_SIGMAS = SIGMA * 2 ** (np.arange(LAYERS + 3) / LAYERS)


def scale_space(grey: Bytes) -> list[Floats]:
    """Octaves (LAYERS + 3, height, width), the first at twice the size. The next call overwrites them."""
    octaves = _room_for(*grey.shape)
    for nth, octave in enumerate(octaves):
        if nth:
            octave[0] = octaves[nth - 1][LAYERS, ::2, ::2]
        else:
            cv2.resize(grey.astype(np.float32), octave.shape[:0:-1], octave[1], interpolation=cv2.INTER_LINEAR)
            _blur(octave[1], _taps(np.sqrt(SIGMA**2 - 1)), octave[0])  # a photo has half a pixel of blur to begin with
        for layer, sigma in enumerate(np.sqrt(np.diff(_SIGMAS**2))):
            _blur(octave[layer], _taps(sigma), octave[layer + 1])
    return octaves


@lru_cache(1)
def _room_for(height: int, width: int) -> list[Floats]:
    """Kept, since fresh memory costs as much as the blurring."""
    sizes = (-(-2 * np.array([height, width]) // 2**nth) for nth in range(16))
    return [aligned_zeros((LAYERS + 3, *size), np.float32) for size in sizes if size.min() > 2 * _BORDER + 2]


@cache
def _taps(sigma: float) -> tuple[float, ...]:
    """Half of a Gaussian: the middle, and then fours. The compiler knows a tuple's length, and unrolls its loops."""
    taps = np.exp(-0.5 * (np.arange(1 + 4 * np.ceil(3.1 * sigma / 4)) / sigma) ** 2)
    return tuple((taps / (2 * taps.sum() - 1)).astype(np.float32))


@kernel
def _blur(image: Floats, taps: tuple[float, ...], out: Floats) -> None:
    """Down and then across, a row at a time. The edge repeats. OpenCV's filter takes over twice as long."""
    (height, width), reach = image.shape, len(taps) - 1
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
        padded[:reach], padded[-reach:] = line[0], line[-1]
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
    (a, b, c, d), (e, f, g, h), (p, q, r, s) = before, after, taps
    for x in range(len(out)):
        out[x] += p * (a[x] + e[x]) + q * (b[x] + f[x]) + r * (c[x] + g[x]) + s * (d[x] + h[x])


@kernel
def find_extrema(octave: Floats, least_contrast: float) -> Floats:
    """(n, 5) in the octave's pixels. Differences are made a row at a time, and so stay in the cache."""
    _, height, width = octave.shape
    rows, flags = np.zeros((3, width), np.float32), np.zeros(width + 8 - width % 8, np.uint8)
    words, found, count = flags.view(np.uint64), np.empty((1024, 5)), 0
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
    """Within one layer. It has no branch, so that it is vectorised. Flag x is of pixel x + 1."""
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
    value = _difference(octave, layer, y, x)
    for down in (0, -1, 1):
        for right in (0, -1, 1):
            for other in (layer - 1, layer + 1):
                if (_difference(octave, other, y + down, x + right) - value) * value > 0:
                    return False
    return True


@subkernel
def _refine(octave: Floats, s: int, y: int, x: int, out: Floats) -> bool:
    """Moves to the peak of a quadratic. False if that leaves the octave, or lies along an edge."""
    at = _difference
    for _ in range(_MAX_MOVES):
        value, right, left = at(octave, s, y, x), at(octave, s, y, x + 1), at(octave, s, y, x - 1)
        down, up = at(octave, s, y + 1, x), at(octave, s, y - 1, x)
        coarse, fine = at(octave, s + 1, y, x), at(octave, s - 1, y, x)
        gx, gy, gs = (right - left) / 2, (down - up) / 2, (coarse - fine) / 2
        xx, yy, ss = right + left - 2.0 * value, down + up - 2.0 * value, coarse + fine - 2.0 * value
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
        a, b, c, flat = yy * ss - ys * ys, xs * ys - xy * ss, xy * ys - xs * yy, xx * yy - xy * xy
        d, e, scale = xx * ss - xs * xs, xy * xs - xx * ys, -1 / (xx * a + xy * b + xs * c)
        dx, dy, ds = (
            scale * (a * gx + b * gy + c * gs),
            scale * (b * gx + d * gy + e * gs),
            scale * (c * gx + e * gy + flat * gs),
        )
        if not abs(dx) + abs(dy) + abs(ds) < 1e4:
            return False
        if max(abs(dx), abs(dy), abs(ds)) < 0.5:
            out[X], out[Y], out[LAYER], out[SCALE] = x + dx, y + dy, s, SIGMA * 2 ** ((s + ds) / LAYERS)
            out[CONTRAST] = abs(value + (gx * dx + gy * dy + gs * ds) / 2) * LAYERS / 255
            return (xx + yy) ** 2 * _EDGE_RATIO < (_EDGE_RATIO + 1) ** 2 * flat
        x, y, s = x + round(dx), y + round(dy), s + round(ds)
        if not (
            1 <= s <= LAYERS and _BORDER <= y < octave.shape[1] - _BORDER and _BORDER <= x < octave.shape[2] - _BORDER
        ):
            return False
    return False
