"""Rotation averaging (Chatterjee and Govindu 2013): a spanning tree, some ℓ1 steps, then Geman-McClure weights.

With R_i ← R_i exp(ω_i), a motion M asks for ω_second − ω_first = log(R_secondᵀ M R_first).
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

from sparkfsm.mapping.averaging.differences import DifferenceSolver, l1_weights
from sparkfsm.mapping.averaging.motions import Motions
from sparkfsm.numerics.arrays import Flags, Floats, Rotations
from sparkfsm.numerics.graphs import adjacency, components, strongest_forest
from sparkfsm.numerics.threads import by_rows

_L1_STEPS = 6  # They only have to come near enough for the loss that follows, which is not convex.
ROTATION_STEPS = 15  # This is the most, with the ℓ1 steps.
_LOSS_SCALE = np.radians(5.0)  # This is the value of Chatterjee and Govindu.
_SMALL_STEP = 1e-5  # The averaging has converged when a step turns by fewer radians.


def average_rotations(
    views: int, motions: Motions, max_error_deg: float, on_step: Callable[[], object]
) -> tuple[Rotations, Flags]:
    """cam_from_world (views, 3, 3), and flags on the motions that agree with it."""
    rotations = _chain_along_tree(views, motions)
    solver = DifferenceSolver(views, motions.first, motions.second, on_step)
    for step in range(ROTATION_STEPS):
        residuals = _residuals(rotations, motions)
        errors = np.linalg.norm(residuals, axis=1)
        if step < _L1_STEPS:
            # The tree's own motions start with no error, right or wrong, so the first step trusts all alike.
            weights = l1_weights(errors) if step else np.ones(len(errors))
        else:
            weights = l1_weights(errors) / (1 + (errors / _LOSS_SCALE) ** 2) ** 2
        update = solver.solve(residuals, motions.weights * weights)
        rotations = rotations @ Rotation.from_rotvec(update).as_matrix()
        if step >= _L1_STEPS and np.abs(update).max() < _SMALL_STEP:
            break
    return rotations, np.linalg.norm(_residuals(rotations, motions), axis=1) < np.radians(max_error_deg)


def _residuals(rotations: Rotations, motions: Motions) -> Floats:
    def of(rows: slice) -> Floats:
        first, second = rotations[motions.first[rows]], rotations[motions.second[rows]]
        return _logarithms(second.transpose(0, 2, 1) @ motions.second_from_first[rows] @ first)

    return by_rows(of, len(motions))


def _logarithms(rotations: Rotations) -> Floats:
    """Rotation vectors. SciPy's holds the GIL, so it gets only those near a half turn, where the sine shows no axis."""
    sines = (rotations[:, [2, 0, 1], [1, 2, 0]] - rotations[:, [1, 2, 0], [2, 0, 1]]) / 2
    sine, cosine = np.linalg.norm(sines, axis=1), (np.einsum("nii->n", rotations) - 1) / 2
    vectors = sines * (np.arctan2(sine, cosine) / np.maximum(sine, 1e-300))[:, None]
    if (far := cosine < -0.9).any():
        vectors[far] = Rotation.from_matrix(rotations[far], assume_valid=True).as_rotvec()
    return np.asarray(vectors)


def _chain_along_tree(views: int, motions: Motions) -> Rotations:
    tree = strongest_forest(views, motions.first, motions.second, motions.weights)
    first, second = motions.first[tree], motions.second[tree]
    # One extra node holds the roots, so that a single search covers the forest.
    roots = np.unique(components(views, first, second))
    ends = np.r_[first, roots], np.r_[second, np.full(len(roots), views)]
    parents = csgraph.breadth_first_order(adjacency(views + 1, *ends, np.ones(len(ends[0]))), views)[1]
    parents[views] = views
    from_parent, down = np.tile(np.eye(3), (views + 1, 1, 1)), parents[second] == first
    from_parent[second[down]] = motions.second_from_first[tree[down]]
    from_parent[first[~down]] = motions.second_from_first[tree[~down]].transpose(0, 2, 1)
    while (parents != views).any():
        from_parent, parents = from_parent @ from_parent[parents], parents[parents]
    return from_parent[:views]
