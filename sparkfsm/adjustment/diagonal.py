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

from sparkfsm.adjustment.consensus import CONVERGED, Goal, Outcome
from sparkfsm.adjustment.quadratic import Quadratic, damping_blocks
from sparkfsm.adjustment.schur import reduce_block
from sparkfsm.adjustment.two_level import coarse_basis, offsets_in_group, two_level
from sparkfsm.adjustment.variables import WIDTH, Layout, stepped
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array
from sparkfsm.linear import Operator, Sparse
from sparkfsm.runs import rank_in_group

_VIEWS_PER_GROUP, _MAX_GROUPS = 6, 20_000
_MAX_MISSES = 3  # rounds in a row that raise the cost
_FIRST_LENGTH, _MAX_STRETCH = 0.3, 5.0
_STALE = 0.1  # of the cost at which the metric was made
_DAMPING = 1e-9
# So many rounds together must gain so small a share of a small step: progress stalls before each drift is found.
_PATIENCE, _LEAST_GAIN = 5, 0.005


def adjust_by_diagonal(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    """The metric and the directions hold while the cost is nearly quadratic, and are then made anew."""
    outcome, length = Outcome(scene), _FIRST_LENGTH
    while len(outcome.costs) < goal.max_rounds and outcome.stopped != CONVERGED:
        start = outcome.scene
        _descend(blocks, outcome, goal, length)
        length = length / 10 if outcome.scene is start else _FIRST_LENGTH
    return outcome


def _descend(blocks: Blocks[Points], outcome: Outcome, goal: Goal, length: float) -> None:
    """Each round probes a step. The gradient there tells how long the step should have been, with no further round."""
    scene, misses, gains = outcome.scene, 0, []
    first, metric = _first_round(blocks, scene, goal)
    gradient = first.gradient.ravel()
    direction = -metric(gradient)
    outcome.add_round(first.cost, goal)
    while len(outcome.costs) < goal.max_rounds and misses < _MAX_MISSES and outcome.costs[-1] > _STALE * first.cost:
        probe = stepped(scene, length * direction.reshape(-1, WIDTH))
        total = _later_round(blocks, probe, goal)
        outcome.scene, misses = (probe, 0) if total.cost < outcome.costs[-1] else (outcome.scene, misses + 1)
        outcome.add_round(outcome.costs[-1] if misses else total.cost, goal)
        change = (total.gradient.ravel() - gradient) / length
        slope, curvature = -gradient @ direction, change @ direction
        if not curvature > slope / (_MAX_STRETCH * length):
            # A robust loss is flat, or even concave, far from its minimum: go on from the probe, in longer steps.
            if misses:
                return
            scene, gradient, length = probe, total.gradient.ravel(), 2 * length
            direction = -metric(gradient)
            continue
        length = slope / curvature
        scene, gradient = stepped(scene, length * direction.reshape(-1, WIDTH)), gradient + length * change
        pull = metric(gradient)
        direction = max(pull @ change / curvature, 0.0) * direction - pull
        gains.append(length * slope)
        if slope <= 0 or (len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < _LEAST_GAIN * goal.small_step):
            outcome.stopped = CONVERGED
            return


def _first_round(blocks: Blocks[Points], scene: Scene, goal: Goal) -> tuple[Quadratic, Operator]:
    group = _nearby_groups(scene)
    parts = blocks.collect(lambda _, points: _project(scene, group, reduce_block(points, scene, goal.loss_scale_px)))
    terms, matrices = zip(*parts.values(), _project(scene, group, goal.priors.quadratic(scene)), strict=True)
    total, basis = Quadratic.sum(terms, Layout.of(scene).slots), coarse_basis(scene, group)
    rows, columns, values = (
        np.concatenate([getattr(each, name) for each in matrices]) for name in ("row", "col", "data")
    )
    added = damping_blocks(total.blocks, _DAMPING)
    # One group of each model is held. Free, the coarse solve would blow up what a stale basis takes for a net force.
    pinned = np.flatnonzero(np.isin(group, group[np.unique(scene.models, return_index=True)[1]]))
    added[pinned] += total.blocks[pinned]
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
        spreads = np.array([np.bincount(group, axis**2) for axis in offsets_in_group(scene, group).T])
        order = np.argsort(scene.centers[np.arange(len(scene)), spreads.argmax(0)[group]], kind="stable")
        upper = np.zeros(len(scene), bool)
        upper[order] = 2 * rank_in_group(group[order]) >= counts[group[order]]
        group = np.unique(2 * group + (upper & (counts[group] > 1.5 * size)), return_inverse=True)[1]
    return group
