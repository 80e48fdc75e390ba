"""The metric M: exact on the coarse space P, and block diagonal on the rest.

With C = Pᵀ S P, block diagonal weights W, and Q = (Pᵀ W P)⁻¹ Pᵀ W, which takes the coarse part of a vector:

    M = Qᵀ C Q + W (I − P Q)        M⁻¹ = P C⁻¹ Pᵀ + (I − P Q) W⁻¹

A block has its own C, and its share of each group's W. All have the same Q, so their sum is again such a metric.
"""

import numpy as np
from scipy import sparse

from sparkfsm.adjustment.coarse import CoarseSpace, group_means, group_sums, nearby_groups, similarity_motions
from sparkfsm.adjustment.variables import Layout
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.block_matrix import BlockMatrix, multiply, scaled_diagonals
from sparkfsm.numerics.linear import Operator, Sparse, conjugate_gradients, factorize

_FACTOR_UP_TO = 400  # groups; a factor fills in, and conjugate gradients are quicker beyond
_GROUPS_PER_PATCH = 12  # so that the patches' own system can be factored
_TOLERANCE, _MAX_STEPS = 1e-3, 1000  # the next round mends what is left


class Metric:
    def __init__(self, space: CoarseSpace, weights: Floats, coarse: BlockMatrix, damping: float) -> None:
        """`weights` (slots, 6, 6) are definite."""
        masses = space.project(weights)
        self.space, self.weights = space, weights
        self.coarse = coarse.plus(BlockMatrix.of_diagonal(scaled_diagonals(masses, damping)))
        self._lightness = np.linalg.inv(masses + scaled_diagonals(masses, 1e-14))  # (Pᵀ W P)⁻¹

    def times(self, vector: Floats) -> Floats:
        coarse = multiply(self._lightness, self.space.restrict(multiply(self.weights, vector)))
        pushed = multiply(self._lightness, self.coarse.times(coarse))
        return multiply(self.weights, vector + self.space.prolong(pushed - coarse))

    def to_scipy(self) -> Sparse:
        """M itself. Two groups that see one point fill all their views' blocks."""
        basis, places = self.space.basis, (self.space.groups, np.arange(len(self.weights) + 1))
        if basis.shape[1] == basis.shape[2]:  # P is invertible, and Q is its inverse
            spread = sparse.bsr_matrix((np.linalg.inv(basis).transpose(0, 2, 1), *places))
            return spread @ self.coarse.to_scipy() @ spread.T
        spread = sparse.bsr_matrix((self.weights @ basis @ self._lightness[self.space.groups], *places))  # Qᵀ
        coarse = self.coarse.plus(BlockMatrix.of_diagonal(-self.space.project(self.weights)))
        return spread @ coarse.to_scipy() @ spread.T + BlockMatrix.of_diagonal(self.weights).to_scipy()

    def inverse(self, solve_coarse: Operator) -> Operator:
        """From a solver of C."""
        inverses = np.linalg.inv(self.weights)

        def solve(b: Floats) -> Floats:
            restricted = self.space.restrict(b)
            coarse = solve_coarse(restricted) - multiply(self._lightness, restricted)
            return multiply(inverses, b) + self.space.prolong(coarse)

        return solve


def definite(diagonal: Floats) -> Floats:
    """A view with one or two points leaves some of its motions free."""
    return np.asarray(diagonal + scaled_diagonals(diagonal, 1e-7))


def factored(matrix: BlockMatrix) -> Operator:
    solve = factorize(matrix.to_scipy())
    return lambda b: solve(b.reshape(-1, *b.shape[2:])).reshape(b.shape)


def coarse_solver(metric: Metric, scene: Scene) -> Operator:
    """Of the whole scene's C. Conjugate gradients get two levels: each group alone, and patches that move as one."""
    matrix = metric.coarse
    if matrix.size <= _FACTOR_UP_TO:
        return factored(matrix)
    patches = _patches(metric.space, scene)
    projected = matrix.projected(patches.groups, patches.basis)
    solve_patches = factored(projected.plus(BlockMatrix.of_diagonal(scaled_diagonals(projected.diagonal(), 1e-11))))
    inverses = np.linalg.inv(matrix.diagonal())

    def precondition(residual: Floats) -> Floats:
        return multiply(inverses, residual) + patches.prolong(solve_patches(patches.restrict(residual)))

    return lambda b: conjugate_gradients(matrix.times, b, precondition, _TOLERANCE, _MAX_STEPS)


def _patches(space: CoarseSpace, scene: Scene) -> CoarseSpace:
    """A similarity for each patch of groups. Intrinsics that many views share are a patch each; the rest are one."""
    groups, width = space.groups[: len(scene)], space.basis.shape[2]
    places, models = group_means(groups, scene.centers), np.zeros(groups.max() + 1, np.int64)
    models[groups] = scene.models
    of_groups = nearby_groups(places, models, np.full(len(models), _GROUPS_PER_PATCH))
    users = np.repeat(
        np.bincount(scene.camera_rows, minlength=len(scene.cameras)), np.diff(Layout.of(scene).first_slots)
    )
    of_lenses = np.unique(np.where(users >= _GROUPS_PER_PATCH, np.arange(len(users)), -1), return_inverse=True)[1]
    motions = np.concatenate([similarity_motions(places, of_groups), np.tile(np.eye(7), (len(users), 1, 1))])
    # A variable that moves nothing, such as the scale of one view, has only a stand-in on the diagonal.
    moving = group_sums(space.groups, np.abs(space.basis).sum(1)) > 0
    basis = moving[:, :, None] * (np.eye(width, 7) @ motions)
    return CoarseSpace(np.r_[of_groups, of_groups.max() + 1 + of_lenses], basis)
