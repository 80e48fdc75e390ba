"""The Schur complement as a coarse space sees it, summed point by point:

    Pᵀ S P = Σ (A P)ᵀ (A P) − (Bᵀ A P)ᵀ (Bᵀ A P)

A point costs the square of the groups that see it. Where each group is one frame, this is S itself.
"""

from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.coarse import MOST_MOTIONS, CoarseSpace
from sparkfsm.adjustment.jacobians import Jacobians
from sparkfsm.numerics.arrays import Floats, Ints
from sparkfsm.numerics.block_matrix import BlockMatrix
from sparkfsm.numerics.kernels import kernel, subkernel


class Groups(NamedTuple):
    """The groups that the block touches, in a numbering of their own."""

    of_view: Ints  # (N, K) of each slot; -1 for none
    entry_of: Ints  # (G, G) where the block of each pair is kept
    touched: Ints  # (G,) the groups that the current point has
    last_point: Ints  # (G,) the last point that had each group


def projected_schur(jacobians: Jacobians, space: CoarseSpace) -> BlockMatrix:
    seen = np.bincount(jacobians.views, minlength=len(jacobians.slots)) > 0
    counted = seen[:, None] & (jacobians.slots >= 0) & (np.abs(space.basis).sum((1, 2)) > 0)[jacobians.slots]
    of_view = np.full(jacobians.slots.shape, -1)
    used, of_view[counted] = np.unique(space.groups[jacobians.slots[counted]], return_inverse=True)
    count = len(used)
    groups = Groups(of_view, np.zeros((count, count), np.int32), np.zeros(count, np.int64), np.full(count, -1))
    _mark_pairs(jacobians, groups)
    rows, columns = np.nonzero(groups.entry_of)
    groups.entry_of[rows, columns] = np.arange(len(rows))
    groups.last_point[:] = -1
    # The kernel is compiled for one width, which fills the processor's vectors.
    blocks, width = np.zeros((len(rows), MOST_MOTIONS, MOST_MOTIONS)), space.basis.shape[2]
    _sum_points(jacobians, np.pad(space.basis, [(0, 0), (0, 0), (0, MOST_MOTIONS - width)]), groups, blocks)
    return BlockMatrix(space.size, used[rows], used[columns], np.ascontiguousarray(blocks[:, :width, :width]))


@subkernel
def _list_groups(jacobians: Jacobians, index: int, groups: Groups) -> int:
    """Fills `touched` with the groups that see one point, ascending, and returns how many there are."""
    count, touched = 0, groups.touched
    for observation in range(jacobians.starts[index], jacobians.starts[index + 1]):
        for group in groups.of_view[jacobians.views[observation]]:
            if group >= 0 and groups.last_point[group] != index:
                groups.last_point[group] = index
                place = count
                while place > 0 and touched[place - 1] > group:
                    touched[place] = touched[place - 1]
                    place -= 1
                touched[place] = group
                count += 1
    return count


@kernel
def _mark_pairs(jacobians: Jacobians, groups: Groups) -> None:
    for index in range(len(jacobians.starts) - 1):
        touched = groups.touched[: _list_groups(jacobians, index, groups)]
        for first in range(len(touched)):
            for second in range(first, len(touched)):
                groups.entry_of[touched[first], touched[second]] = 1


@subkernel
def _eight(values: Floats) -> tuple[float, ...]:
    """Eight values as a tuple, which the compiler keeps in registers because no store can change it."""
    return values[0], values[1], values[2], values[3], values[4], values[5], values[6], values[7]


@subkernel
def _add_two(out: Floats, a: tuple[float, ...], a_factor: float, b: tuple[float, ...], b_factor: float) -> None:
    for i in range(MOST_MOTIONS):
        out[i] += a_factor * a[i] + b_factor * b[i]


@subkernel
def _fill_product(by_slot: Floats, basis: Floats, by_group: Floats) -> None:
    """Sets `by_group` (2, 8) to the product of `by_slot` (2, 6) and `basis` (6, 8)."""
    for axis in range(2):
        for j in range(MOST_MOTIONS):
            total = 0.0
            for i in range(6):
                total += by_slot[axis, i] * basis[i, j]
            by_group[axis, j] = total


@subkernel
def _add_observation(
    jacobians: Jacobians,
    observation: int,
    basis: Floats,
    groups: Groups,
    by_group: Floats,
    mixed: Floats,
    blocks: Floats,
) -> None:
    """Adds its (A P)ᵀ (A P) to `blocks`, and its Bᵀ A P to `mixed`."""
    view, by_point = jacobians.views[observation], jacobians.by_point[observation]
    for nth in range(len(by_group)):
        group = groups.of_view[view, nth]
        if group < 0:
            continue
        _fill_product(jacobians.by_slot[observation, nth], basis[jacobians.slots[view, nth]], by_group[nth])
        x, y = _eight(by_group[nth, 0]), _eight(by_group[nth, 1])
        for axis in range(3):
            _add_two(mixed[group, axis], x, by_point[0, axis], y, by_point[1, axis])
        for earlier in range(nth + 1):
            if groups.of_view[view, earlier] < 0:
                continue
            block = blocks[groups.entry_of[groups.of_view[view, earlier], group]]
            for i in range(MOST_MOTIONS):
                _add_two(block[i], x, by_group[earlier, 0, i], y, by_group[earlier, 1, i])


@subkernel
def _subtract_point(touched: Ints, groups: Groups, mixed: Floats, blocks: Floats) -> None:
    for second in range(len(touched)):
        group = touched[second]
        x, y, z = _eight(mixed[group, 0]), _eight(mixed[group, 1]), _eight(mixed[group, 2])
        for other in touched[: second + 1]:
            left, block = mixed[other], blocks[groups.entry_of[other, group]]
            for i in range(MOST_MOTIONS):
                left_x, left_y, left_z = left[0, i], left[1, i], left[2, i]
                for j in range(MOST_MOTIONS):
                    block[i, j] -= left_x * x[j] + left_y * y[j] + left_z * z[j]


@kernel
def _sum_points(jacobians: Jacobians, basis: Floats, groups: Groups, blocks: Floats) -> None:
    by_group = np.zeros((jacobians.slots.shape[1], 2, MOST_MOTIONS))
    mixed = np.zeros((len(groups.touched), 3, MOST_MOTIONS))
    for index in range(len(jacobians.starts) - 1):
        touched = groups.touched[: _list_groups(jacobians, index, groups)]
        for observation in range(jacobians.starts[index], jacobians.starts[index + 1]):
            _add_observation(jacobians, observation, basis, groups, by_group, mixed, blocks)
        _subtract_point(touched, groups, mixed, blocks)
        for group in touched:
            for axis in range(3):
                for i in range(MOST_MOTIONS):
                    mixed[group, axis, i] = 0.0
