"""Rotation averaging (Chatterjee and Govindu 2013): a spanning tree, some ℓ1 steps, then Geman-McClure weights.

With R_i ← R_i exp(ω_i), a motion M asks for ω_second − ω_first = log(R_secondᵀ M R_first).
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Rotations
from sparkfsm.geometry.numerics.graphs import parents_in_forest, strongest_forest
from sparkfsm.geometry.numerics.threads import by_rows
from sparkfsm.mapping.averaging.differences import DifferenceSolver, l1_weights
from sparkfsm.mapping.averaging.motions import Motions

_L1_STEPS = 6  # These steps need only come near enough for the Geman-McClure loss, which is not convex.
ROTATION_STEPS = 15  # There are at most this many steps, the ℓ1 steps included.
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
    """(E, 3) log(R_secondᵀ M R_first) for each motion M."""

    def of(rows: slice) -> Floats:
        first = rotations[motions.first[rows]]
        second = rotations[motions.second[rows]]
        return _logarithms(second.transpose(0, 2, 1) @ motions.second_from_first[rows] @ first)

    return by_rows(of, len(motions))


def _logarithms(rotations: Rotations) -> Floats:
    """The rotation vector of each matrix.

    SciPy's conversion holds the GIL, so it gets only rotations near a half turn, whose skew part shows no axis.
    """
    axes_times_sine = (rotations[:, [2, 0, 1], [1, 2, 0]] - rotations[:, [1, 2, 0], [2, 0, 1]]) / 2
    sine = np.linalg.norm(axes_times_sine, axis=1)
    cosine = (np.einsum("nii->n", rotations) - 1) / 2
    vectors = axes_times_sine * (np.arctan2(sine, cosine) / np.maximum(sine, 1e-300))[:, None]
    if (far := cosine < -0.9).any():
        vectors[far] = Rotation.from_matrix(rotations[far], assume_valid=True).as_rotvec()
    return np.asarray(vectors)


def _chain_along_tree(views: int, motions: Motions) -> Rotations:
    """Starting rotations, from multiplying the motions along a maximum spanning forest."""
    tree = strongest_forest(views, motions.first, motions.second, motions.weights)
    first = motions.first[tree]
    second = motions.second[tree]
    parents = parents_in_forest(views, first, second)
    from_parent = np.tile(np.eye(3), (views, 1, 1))
    second_is_child = parents[second] == first
    from_parent[second[second_is_child]] = motions.second_from_first[tree[second_is_child]]
    from_parent[first[~second_is_child]] = motions.second_from_first[tree[~second_is_child]].transpose(0, 2, 1)
    # Each round doubles how far up the tree a node's product reaches.
    while (parents[parents] != parents).any():
        from_parent = from_parent @ from_parent[parents]
        parents = parents[parents]
    return from_parent
