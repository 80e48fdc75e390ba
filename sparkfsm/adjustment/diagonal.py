"""The `diagonal` metric: the driver holds one 6 x 6 block an image, and no matrix of image pairs.

With M_k the block diagonal of S_k, the consensus update is a weighted mean: z −= (Σ M_k)⁻¹ Σ g_k. That mends rough
errors but hardly moves smooth drift, so two things are added:

- A coarse correction. In the first round each block also sends Pᵀ S_k P, for a basis P of one similarity for each
  small group of views, and the shared intrinsics.
- Conjugate directions from round to round. They take the place of ADMM's duals, and need far fewer rounds.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sparkfsm.adjustment.consensus import Goal, Outcome
from sparkfsm.adjustment.quadratic import Quadratic, damping_blocks
from sparkfsm.adjustment.schur import reduce_block
from sparkfsm.adjustment.two_level import coarse_basis, two_level
from sparkfsm.adjustment.variables import WIDTH, Layout, stepped
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, rank_in_group
from sparkfsm.kernels import Array
from sparkfsm.linear import Operator, Sparse

_VIEWS_PER_GROUP, _MAX_GROUPS = 6, 20_000
_MAX_MISSES = 3  # rounds in a row that raise the cost
_DAMPING = 1e-9
_PATIENCE = 5  # rounds that together must gain next to nothing: one step shows only a part of the drift


def adjust_by_diagonal(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    """Each round probes a step. The gradient there tells how long the step should have been, with no further round."""
    best, metric = _first_round(blocks, scene, goal)
    outcome, length, misses = Outcome(scene, [best.cost]), 0.3, 0
    gradient, gains = best.gradient.ravel(), []
    direction = -metric(gradient)
    for _ in range(goal.max_rounds - 1):
        goal.on_round(best.cost)
        probe = stepped(scene, length * direction.reshape(-1, WIDTH))
        total = _later_round(blocks, probe, goal)
        change = (total.gradient.ravel() - gradient) / length
        misses = 0 if total.cost < best.cost else misses + 1
        if not misses:
            best, outcome.scene = total, probe
        outcome.costs.append(best.cost)
        slope, curvature = -gradient @ direction, change @ direction
        if misses >= _MAX_MISSES or not curvature > 0:
            # The cost is no quadratic this far out: back to the best, with shorter steps.
            scene, gradient, length, misses = outcome.scene, best.gradient.ravel(), length / 10, 0
            direction = -metric(gradient)
            continue
        length = min(slope / curvature, 4 * length)
        scene, gradient = stepped(scene, length * direction.reshape(-1, WIDTH)), gradient + length * change
        pull = metric(gradient)
        direction = max(pull @ change / curvature, 0.0) * direction - pull
        if not (length > 0 and gradient @ direction < 0):
            direction, length = -pull, abs(length) or 0.1
        gains.append(length * abs(slope))
        if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < 0.05 * goal.small_step:
            outcome.stopped = "converged"
            break
    return outcome


def _first_round(blocks: Blocks[Points], scene: Scene, goal: Goal) -> tuple[Quadratic, Operator]:
    group = _nearby_groups(scene)
    parts = blocks.collect(lambda _, points: _project(scene, group, reduce_block(points, scene, goal.loss_scale_px)))
    terms, matrices = zip(*parts.values(), _project(scene, group, goal.priors.quadratic(scene)), strict=True)
    total, basis = Quadratic.sum(terms, Layout.of(scene).slots), coarse_basis(scene, group)
    rows, columns, values = (
        np.concatenate([getattr(each, name) for each in matrices]) for name in ("row", "col", "data")
    )
    added = damping_blocks(total.blocks, _DAMPING)
    damping = basis.T @ replace(total, blocks=added).matrix() @ basis
    coarse = sparse.csr_matrix((values, (rows, columns)), damping.shape) + damping
    return total, two_level(total.blocks + added, basis, coarse)


def _later_round(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Quadratic:
    terms = blocks.collect(partial(_reduce, scene, goal.loss_scale_px))
    return Quadratic.sum([*terms.values(), _diagonal(goal.priors.quadratic(scene))], Layout.of(scene).slots)


def _reduce(scene: Scene, loss_scale_px: float, _: int, points: Points) -> Quadratic:
    return _diagonal(reduce_block(points, scene, loss_scale_px))


def _diagonal(term: Quadratic) -> Quadratic:
    return replace(term, rows=term.slots, columns=term.slots, blocks=term.diagonal())


def _project(scene: Scene, group: Array, term: Quadratic) -> tuple[Quadratic, Sparse]:
    basis = coarse_basis(scene, group, term.slots)
    return _diagonal(term), sparse.coo_matrix(basis.T @ term.matrix() @ basis)


def _nearby_groups(scene: Scene) -> Array:
    """Halves each model along its longest side until the groups are small."""
    size, group = max(_VIEWS_PER_GROUP, len(scene) // _MAX_GROUPS), np.unique(scene.models, return_inverse=True)[1]
    while (counts := np.bincount(group)).max() > 1.5 * size:
        means = np.array([np.bincount(group, axis) for axis in scene.centers.T]).T / counts[:, None]
        spreads = np.array([np.bincount(group, axis**2) for axis in (scene.centers - means[group]).T])
        order = np.argsort(scene.centers[np.arange(len(scene)), spreads.argmax(0)[group]], kind="stable")
        upper = np.zeros(len(scene), bool)
        upper[order] = 2 * rank_in_group(group[order]) >= counts[group[order]]
        group = np.unique(2 * group + (upper & (counts[group] > 1.5 * size)), return_inverse=True)[1]
    return group
