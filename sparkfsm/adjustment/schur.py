"""The Schur complement as a coarse space sees it, summed point by point:

    Pᵀ S P = Σ (A P)ᵀ (A P) − (Bᵀ A P)ᵀ (Bᵀ A P)

A point costs the square of the groups that see it. Where each group is one frame, this is S itself.
"""

from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.jacobians import Jacobians
from sparkfsm.adjustment.unknowns import WIDTH
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.block_matrix import BlockMatrix
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.lanes import LANES, add_scaled, aligned_zeros

# The compiler knows the length of a tuple, and unrolls a sum over it.
_ERRORS = 0, 1  # of an observation
_AXES = 0, 1, 2  # of a point
_VARIABLES = tuple(range(WIDTH))  # of a slot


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
    width = space.basis.shape[2]
    basis = np.pad(space.basis, [(0, 0), (0, 0), (0, LANES - width)])
    by_group, mixed = aligned_zeros((jacobians.slots.shape[1], 2, LANES)), aligned_zeros((count, 3, LANES))
    blocks = aligned_zeros((len(rows), width, LANES))
    _sum_points(jacobians, basis, groups, by_group, mixed, blocks)
    return BlockMatrix(space.size, used[rows], used[columns], np.ascontiguousarray(blocks[:, :, :width]))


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
def _fill_product(by_slot: Floats, basis: Floats, by_group: Floats) -> None:
    """Sets `by_group` (2, 8) to the product of `by_slot` (2, 6) and `basis` (6, 8)."""
    _clear(by_group)
    for axis in range(2):
        add_scaled(by_group[axis], basis, by_slot[axis], _VARIABLES, 1.0)


@subkernel
def _clear(rows: Floats) -> None:
    for i in range(len(rows)):
        for j in range(LANES):
            rows[i, j] = 0.0


@subkernel
def _add_product(out: Floats, left: Floats, right: Floats, rows: tuple[int, ...], sign: float) -> None:
    """Adds ± leftᵀ right to `out` (m, 8). Both have these `rows`."""
    for i in range(len(out)):
        add_scaled(out[i], right, left[:, i], rows, sign)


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
    view = jacobians.views[observation]
    for nth in range(len(by_group)):
        group = groups.of_view[view, nth]
        if group < 0:
            continue
        _fill_product(jacobians.by_slot[observation, nth], basis[jacobians.slots[view, nth]], by_group[nth])
        _add_product(mixed[group], jacobians.by_point[observation], by_group[nth], _ERRORS, 1.0)
        for earlier in range(nth + 1):
            other = groups.of_view[view, earlier]
            if other >= 0:
                _add_product(blocks[groups.entry_of[other, group]], by_group[earlier], by_group[nth], _ERRORS, 1.0)


@subkernel
def _subtract_point(touched: Ints, groups: Groups, mixed: Floats, blocks: Floats) -> None:
    for first in range(len(touched)):
        group = touched[first]
        for other in touched[first:]:
            _add_product(blocks[groups.entry_of[group, other]], mixed[group], mixed[other], _AXES, -1.0)


@kernel
def _sum_points(
    jacobians: Jacobians, basis: Floats, groups: Groups, by_group: Floats, mixed: Floats, blocks: Floats
) -> None:
    for index in range(len(jacobians.starts) - 1):
        touched = groups.touched[: _list_groups(jacobians, index, groups)]
        for observation in range(jacobians.starts[index], jacobians.starts[index + 1]):
            _add_observation(jacobians, observation, basis, groups, by_group, mixed, blocks)
        _subtract_point(touched, groups, mixed, blocks)
        for group in touched:
            _clear(mixed[group])
