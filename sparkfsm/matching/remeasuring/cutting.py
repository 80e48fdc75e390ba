"""Cuts the windows out of a photo. A window that is not wholly seen is all zeros, and so matches nothing."""

import cv2
import numpy as np

from sparkfsm.formats.photos.decoding import decode
from sparkfsm.formats.photos.masks import visible_pixels
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.matching.remeasuring.grids import Grid, resample
from sparkfsm.matching.remeasuring.windows import Windows

SIDE = 23  # A window has this many samples along a side: the part that is matched, and room to shift and stretch.
_WIDEST_STEP = 2.0  # With samples more pixels apart a window would alias, so it is cut from a halved picture.
_MOST_HALVINGS = 5  # A view that is nearer still than its point's others has nothing in common with them.


def cut_from_photo(photo: bytes, mask: bytes | None, face: str | None, windows: Windows) -> Bytes:
    """`cut_windows`, from the files of a photo and its mask."""
    image = decode(photo, grey=True)
    return cut_windows(image.rgb, visible_pixels(image, mask, face), windows)


def cut_windows(grey: Bytes, visible: Bytes | None, windows: Windows) -> Bytes:
    """The grey samples (n, SIDE, SIDE) of each window in one photo."""
    samples = np.zeros((len(windows.middles), SIDE, SIDE), np.uint8)
    seen = _are_inside(windows, grey.shape)
    if visible is not None:
        # numba would compile a kernel again for an array that is read-only or not contiguous.
        visible = np.require(visible, requirements=["C", "W"])
        seen[seen] = _are_visible(visible, windows.middles[seen], windows.axes[seen])
    halvings = np.ceil(np.log2(np.maximum(windows.steps_px / _WIDEST_STEP, 1.0)))
    picture = np.require(grey, requirements=["C", "W"])
    grid = Grid.of(SIDE // 2)
    for level in range(int(min(halvings[seen].max(initial=0), _MOST_HALVINGS)) + 1):
        if level > 0:
            picture = np.asarray(cv2.pyrDown(picture), np.uint8)
        rows = np.flatnonzero(seen & (halvings == level))
        rows = rows[np.argsort(windows.middles[rows, 1], kind="stable")]  # Neighbours then share the cache.
        _fill_samples(picture, 0.5**level, rows, windows.middles, windows.axes, grid, samples)
    return samples


def _are_inside(windows: Windows, shape: tuple[int, ...]) -> Flags:
    reach = np.abs(windows.axes).sum(2) * (SIDE // 2) + 0.5
    return np.asarray(((windows.middles > reach) & (windows.middles + reach < shape[::-1])).all(1))


@kernel
def _are_visible(visible: Bytes, middles: Floats, axes: Floats) -> Flags:
    """Flags the windows none of whose samples is masked. All must lie inside the photo."""
    found = np.ones(len(middles), np.bool_)
    reach = SIDE // 2
    for index in range(len(middles)):
        for v in range(-reach, reach + 1):
            for u in range(-reach, reach + 1):
                x = middles[index, 0] + axes[index, 0, 0] * u + axes[index, 0, 1] * v
                y = middles[index, 1] + axes[index, 1, 0] * u + axes[index, 1, 1] * v
                found[index] &= visible[int(y), int(x)] > 0
    return found


@kernel
def _fill_samples(
    picture: Bytes, scale: float, rows: Ints, middles: Floats, axes: Floats, grid: Grid, samples: Bytes
) -> None:
    """Fills the `samples` of the windows in `rows`.

    `picture` is the photo, halved until it has this `scale`. Each halving keeps the first pixel's centre in place.
    """
    pixels = picture.ravel()
    values = grid.values
    for index in rows:
        x_row = scale * axes[index, 0, 0], scale * axes[index, 0, 1], scale * (middles[index, 0] - 0.5)
        y_row = scale * axes[index, 1, 0], scale * axes[index, 1, 1], scale * (middles[index, 1] - 0.5)
        resample(pixels, picture.shape[1], (x_row, y_row), grid)
        window = samples[index].ravel()
        for nth in range(len(window)):
            window[nth] = np.int32(values[nth] + np.float32(0.5))
