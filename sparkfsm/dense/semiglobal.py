"""Semi-global matching (Hirschmüller 2008) along four directions, and the choice of a label to a fraction."""

import cv2
import numpy as np

from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel

_u16 = np.uint16  # numba widens each sum to 64 bits, and with these casts the compiler narrows it again.
_BEYOND = 30_000  # This is the cost of the labels before the first and after the last.


def aggregated(costs: Ints, small_penalty: int, large_penalty: int) -> Ints:
    """The sums of the path costs. `costs` (K, height, width) are uint16, and with a penalty stay below 2**14."""
    sums = np.zeros_like(costs)
    turned = np.empty((len(costs), costs.shape[2], costs.shape[1]), np.uint16)
    for each, out in zip(costs, turned, strict=True):
        cv2.transpose(each, out)
    turned_sums = np.zeros_like(turned)
    _add_vertical_paths(costs, small_penalty, large_penalty, sums)
    _add_vertical_paths(turned, small_penalty, large_penalty, turned_sums)
    for each, out in zip(turned_sums, sums, strict=True):
        out += cv2.transpose(each)
    return sums


@subkernel
def _extend_paths(costs: Ints, before: Ints, label: int, least: Ints, small: int, large: int, after: Ints) -> None:
    """Fills `after` with the cost of the best path to `label` in each column of the next row.

    `before` has the last row's path costs for each label, between two rows of `_BEYOND`. `least` is their minimum.
    """
    lower = before[label]
    same = before[label + 1]
    higher = before[label + 2]
    for column in range(len(costs)):
        step = _u16(min(lower[column], higher[column]) + _u16(small))
        best = min(min(same[column], step), _u16(least[column] + _u16(large)))
        after[column] = _u16(costs[column] + _u16(best - least[column]))


@subkernel
def _record_paths(paths: Ints, least: Ints, sums: Ints) -> None:
    for column in range(len(paths)):
        least[column] = min(least[column], paths[column])
        sums[column] += paths[column]


@kernel
def _add_vertical_paths(costs: Ints, small: int, large: int, sums: Ints) -> None:
    """All columns advance together, which is what makes the loops vectors."""
    labels, rows, columns = costs.shape
    paths = np.full((2, labels + 2, columns), _BEYOND, np.uint16)
    least = np.empty((2, columns), np.uint16)
    for upwards in range(2):
        paths[0, 1:-1] = 0
        least[0] = 0
        for nth in range(rows):
            row = rows - 1 - nth if upwards else nth
            old = nth % 2
            new = 1 - nth % 2
            least[new] = _BEYOND
            for label in range(labels):
                _extend_paths(costs[label, row], paths[old], label, least[old], small, large, paths[new, label + 1])
                _record_paths(paths[new, label + 1], least[new], sums[label, row])


def best_labels(sums: Ints, costs: Ints, damping: float) -> tuple[Ints, Floats]:
    """The label of the least sum, and the fraction of a label by which the least of a parabola lies beyond it.

    The parabola goes through the plain costs, since the penalties pull the sums towards whole labels. `damping` is
    added to its curvature, so that a flat one moves nothing.
    """
    labels = np.zeros(sums.shape[1:], np.uint16)
    fractions = np.zeros(sums.shape[1:], np.float32)
    _choose(sums, costs, damping, labels, fractions)
    return labels, fractions


@subkernel
def _keep_lower(sums: Ints, label: int, least: Ints, labels: Ints) -> None:
    for column in range(len(sums)):
        labels[column] = _u16(label) if sums[column] < least[column] else labels[column]
        least[column] = min(least[column], sums[column])


@kernel
def _choose(sums: Ints, costs: Ints, damping: float, labels: Ints, fractions: Floats) -> None:
    """Fills the two results of `best_labels`."""
    count, rows, columns = sums.shape
    for row in range(rows):
        least = sums[0, row].copy()
        for label in range(1, count):
            _keep_lower(sums[label, row], label, least, labels[row])
        for column in range(columns):
            label = int(labels[row, column])
            if 0 < label < count - 1:
                lower = float(costs[label - 1, row, column])
                higher = float(costs[label + 1, row, column])
                curvature = max(lower + higher - 2.0 * costs[label, row, column], 0.0) + damping
                fractions[row, column] = min(max(0.5 * (lower - higher) / curvature, -0.75), 0.75)


@kernel
def at_labels(volume: Column, labels: Ints) -> Column:
    """(height, width) the value that a volume (K, height, width) has at each pixel's label."""
    values = np.empty(labels.shape, volume.dtype)
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            values[row, column] = volume[labels[row, column], row, column]
    return values
