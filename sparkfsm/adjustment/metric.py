"""The metric M: exact on the coarse space P, and block diagonal on the rest.

With C = Pᵀ S P, block diagonal weights W, and Q = (Pᵀ W P)⁻¹ Pᵀ W, which takes the coarse part of a vector:

    M = Qᵀ C Q + W (I − P Q)        M⁻¹ = P C⁻¹ Pᵀ + (I − P Q) W⁻¹

A block has its own C, and its share of each group's W. All have the same Q, so their sum is again such a metric.
"""

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, nearby_groups, similarity_motions
from sparkfsm.adjustment.unknowns import NO_SLOT, Unknowns
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.block_matrix import BlockMatrix, multiply, scaled_diagonals
from sparkfsm.geometry.numerics.linear import Operator, conjugate_gradients
from sparkfsm.geometry.numerics.sums import group_means, group_sums

_FACTOR_UP_TO = 400  # groups: a larger factor fills in, and conjugate gradients are quicker
_GROUPS_PER_PATCH = 12  # This leaves few enough patches for their own system to be factored.
_TOLERANCE = 1e-3  # The next round corrects what conjugate gradients leave.
_MAX_STEPS = 1000  # This only ends a solve that does not converge.


class Metric:
    def __init__(self, space: CoarseSpace, weights: Floats, coarse: BlockMatrix, damping: float) -> None:
        """`weights` (slots, 6, 6) are definite."""
        masses = space.project(weights)
        self.space, self.weights = space, weights
        self.coarse = coarse.plus_diagonal(scaled_diagonals(masses, damping))
        self._inverse_masses = np.linalg.inv(masses + scaled_diagonals(masses, 1e-14))  # (Pᵀ W P)⁻¹

    def times(self, vector: Floats) -> Floats:
        coarse = multiply(self._inverse_masses, self.space.restrict(multiply(self.weights, vector)))
        forces = multiply(self._inverse_masses, self.coarse.times(coarse))
        return multiply(self.weights, vector + self.space.prolong(forces - coarse))

    def inverse(self, solve_coarse: Operator) -> Operator:
        """Returns a function that multiplies by M⁻¹, from one that multiplies by C⁻¹."""
        inverses = np.linalg.inv(self.weights)

        def solve(b: Floats) -> Floats:
            restricted = self.space.restrict(b)
            coarse = solve_coarse(restricted) - multiply(self._inverse_masses, restricted)
            return multiply(inverses, b) + self.space.prolong(coarse)

        return solve


def definite(diagonal: Floats) -> Floats:
    """The blocks with a little damping, since a frame with one or two points leaves some of its motions free."""
    return np.asarray(diagonal + scaled_diagonals(diagonal, 1e-7))


def coarse_solver(metric: Metric, unknowns: Unknowns) -> Operator:
    """Returns a function that multiplies by the whole scene's C⁻¹.

    Conjugate gradients are preconditioned on two levels: each group alone, and patches of groups that move as one.
    """
    matrix = metric.coarse
    if matrix.size <= _FACTOR_UP_TO:
        return matrix.factored()
    patches = _patches(metric.space, unknowns)
    projected = matrix.projected(patches.groups, patches.basis)
    solve_patches = projected.plus_diagonal(scaled_diagonals(projected.diagonal(), 1e-11)).factored()
    inverses = np.linalg.inv(matrix.diagonal())

    def precondition(residual: Floats) -> Floats:
        return multiply(inverses, residual) + patches.prolong(solve_patches(patches.restrict(residual)))

    return lambda b: conjugate_gradients(matrix.times, b, precondition, _TOLERANCE, _MAX_STEPS)


def _patches(space: CoarseSpace, unknowns: Unknowns) -> CoarseSpace:
    """A similarity for each patch of groups. A sensor's slot that many views share is a patch; the rest are one."""
    frames = unknowns.frames
    width = space.basis.shape[2]
    groups = space.groups[: len(frames)]
    places = group_means(groups, frames.centers)
    models = np.zeros(groups.max() + 1, np.int64)
    models[groups] = unknowns.of_frames(unknowns.scene.models)
    of_groups = nearby_groups(places, models, np.full(len(models), _GROUPS_PER_PATCH))
    view_slots = unknowns.view_slots()
    users = np.bincount(view_slots[view_slots != NO_SLOT], minlength=unknowns.layout.slots)[len(frames) :]
    of_sensors = np.unique(np.where(users >= _GROUPS_PER_PATCH, np.arange(len(users)), -1), return_inverse=True)[1]
    motions = np.concatenate([similarity_motions(places, of_groups), np.tile(np.eye(7), (len(users), 1, 1))])
    # A variable that moves nothing, such as the scale of one frame, has only a stand-in on the diagonal.
    moving = group_sums(space.groups, np.abs(space.basis).sum(1)) > 0
    basis = moving[:, :, None] * (np.eye(width, 7) @ motions)
    return CoarseSpace(np.r_[of_groups, of_groups.max() + 1 + of_sensors], basis)
