"""The `curvature` metric: M_k is the block's own Schur complement S_k.

From x_k = z, one Gauss-Newton step of the block's subproblem gives x_k − z = −(2 S_k)⁻¹ (g_k + y_k). With the
relaxation α = 2, what the driver sums is M_k (h_k − z) + y_k = −g_k: the duals and the block's solve cancel. So a
block sends S_k and g_k, and the consensus update is z −= (Σ S_k + damping)⁻¹ Σ g_k.
"""

from functools import partial

import numpy as np

from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.quadratic import Quadratic, damping_blocks
from sparkfsm.adjustment.schur import reduce_block
from sparkfsm.adjustment.two_level import coarse_basis, two_level
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.graphs import partition
from sparkfsm.kernels import Array
from sparkfsm.linear import conjugate_gradients, factorize

_FACTOR_UP_TO_SLOTS = 400
_VIEWS_PER_GROUP = 12


def _reduce(scene: Scene, loss_scale_px: float, _: int, points: Points) -> Quadratic:
    return reduce_block(points, scene, loss_scale_px)


def total_quadratic(blocks: Blocks[Points], scene: Scene, priors: Priors, loss_scale_px: float) -> Quadratic:
    """One round on the executors."""
    terms = blocks.collect(partial(_reduce, scene, loss_scale_px))
    return Quadratic.sum([*terms.values(), priors.quadratic(scene)], Layout.of(scene).slots)


def consensus_step(total: Quadratic, scene: Scene, damping: float) -> Array:
    """(slots, 6)"""
    added = damping_blocks(total.diagonal(), damping)
    matrix, pull = total.matrix(added), -total.gradient.ravel()
    if len(total.slots) <= _FACTOR_UP_TO_SLOTS:
        return factorize(matrix)(pull).reshape(-1, WIDTH)
    basis = coarse_basis(scene, _linked_groups(total, len(scene)))
    precondition = two_level(total.diagonal() + added, basis, basis.T @ (matrix @ basis))
    return conjugate_gradients(matrix, pull, precondition, 1e-3, 1000).reshape(-1, WIDTH)


def _linked_groups(total: Quadratic, views: int) -> Array:
    links = (total.columns < views) & (total.rows != total.columns)
    strength = np.abs(np.einsum("nii->n", total.blocks[:, :3, :3]))[links]
    return partition(views, total.rows[links], total.columns[links], strength, -(-views // _VIEWS_PER_GROUP))
