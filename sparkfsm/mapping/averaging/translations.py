"""Translation averaging: camera centres in ℓ1, and a last correction of each local model's scale α."""

from collections.abc import Callable

import numpy as np

from sparkfsm.mapping.averaging.differences import DifferenceSolver, l1_weights
from sparkfsm.mapping.averaging.motions import Motions
from sparkfsm.numerics.arrays import Floats, Ints, Positions, Rotations
from sparkfsm.numerics.linear import conjugate_gradients

_FIRST_STEPS = 9  # The positions are reweighted so many times before the scales are corrected.
_LAST_STEPS = 4  # They are reweighted so many times afterwards.
TRANSLATION_STEPS = 1 + _FIRST_STEPS + 1 + _LAST_STEPS
_SCALE_STEPS = 20  # The correction of the scales takes at most so many iterations.
_SCALE_DAMPING = 1e-5  # This holds the overall scale, which the motions leave free.


def average_translations(
    motions: Motions, rotations: Rotations, scales: Floats, on_step: Callable[[], object]
) -> Positions:
    """The centres that minimise Σ ‖c_second − c_first − α_k Rᵀ t‖, with each baseline t turned into the world."""
    ends = enumerate((motions.first, motions.second))
    turned = sum(np.einsum("nji,nj->ni", rotations[views], motions.baselines[:, end]) for end, views in ends) / 2
    baselines = scales[motions.models, None] * turned
    solver = DifferenceSolver(len(rotations), motions.first, motions.second, on_step)
    centers = solver.solve_l1(baselines, motions.weights, _FIRST_STEPS)
    fitted = solver.incidence @ centers
    weights = motions.weights * l1_weights(np.linalg.norm(baselines - fitted, axis=1))
    baselines *= np.exp(_log_corrections(solver, motions.models, baselines, fitted, weights))[motions.models, None]
    centers = centers + solver.solve(baselines - solver.incidence @ centers, weights)
    return solver.solve_l1(baselines, motions.weights, _LAST_STEPS, centers)


def _log_corrections(
    solver: DifferenceSolver, models: Ints, baselines: Floats, fitted: Floats, weights: Floats
) -> Floats:
    """One Gauss-Newton step on scales and centres together, with the centres eliminated. Loops then inform scales.

    A scale acts on the fitted baselines, not the measured ones, so that shrinking gains nothing.
    """
    solve = solver.factored(weights)

    def pull(differences: Floats) -> Floats:
        """On each scale, of what no move of the centres explains."""
        left = differences - solver.incidence @ solve(differences)
        return np.asarray(np.bincount(models, weights * np.einsum("ni,ni->n", fitted, left)), float)

    stiffness = np.bincount(models, weights * np.einsum("ni,ni->n", fitted, fitted)) + 1e-300

    def system(x: Floats) -> Floats:
        return pull(x[models, None] * fitted) + _SCALE_DAMPING * stiffness * x

    return conjugate_gradients(system, -pull(baselines), lambda x: x / stiffness, 1e-3, _SCALE_STEPS)
