"""Translation averaging: camera centres in ℓ1, and a last correction of each local model's scale α."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.linear import Operator, conjugate_gradients
from sparkfsm.mapping.averaging.differences import DifferenceSolver, l1_weights
from sparkfsm.mapping.averaging.motions import Motions

_FIRST_STEPS = 9  # The positions are reweighted so many times before the scales are corrected.
_LAST_STEPS = 4  # They are reweighted so many times afterwards.
TRANSLATION_STEPS = 1 + _FIRST_STEPS + 1 + _LAST_STEPS
_SCALE_STEPS = 20  # The correction of the scales takes at most so many iterations.
_OTHER_SCALE = 1.5  # Noise changes a short stretch's scale by up to a quarter.
_SCALE_DAMPING = 1e-5  # This holds the overall scale, which the motions leave free.


def average_translations(
    motions: Motions, stretches: Ints, rotations: Rotations, scales: Floats, on_step: Callable[[], object]
) -> Positions:
    """The centres that minimise Σ ‖c_second − c_first − α_k Rᵀ t‖, with each baseline t turned into the world.

    `stretches` (E,) divide the local models into their unbroken stretches of the path.
    """
    by_first = np.einsum("nji,nj->ni", rotations[motions.first], motions.baselines[:, 0])
    by_second = np.einsum("nji,nj->ni", rotations[motions.second], motions.baselines[:, 1])
    baselines = scales[motions.models, None] * ((by_first + by_second) / 2)
    del by_first, by_second  # They would double what the driver holds during the solves.
    solver = DifferenceSolver(len(rotations), motions.first, motions.second, on_step)
    centers = solver.solve_l1(baselines, motions.weights, _FIRST_STEPS)
    fitted = solver.incidence @ centers
    weights = motions.weights * l1_weights(np.linalg.norm(baselines - fitted, axis=1))
    correct = partial(_log_corrections, solver, solver.factored(weights), baselines, fitted, weights)
    log_corrections = correct(motions.models)
    if stretches.max() > motions.models.max():
        # Far points alone may tie a stretch to its model. If the loops want it at a far other scale, it gets its own.
        is_apart = np.abs(correct(stretches) - log_corrections) > np.log(_OTHER_SCALE)
        if is_apart.any():
            log_corrections = correct(np.where(is_apart, motions.models.max() + 1 + stretches, motions.models))
    baselines *= np.exp(log_corrections)[:, None]
    centers = centers + solver.solve(baselines - solver.incidence @ centers, weights)
    return solver.solve_l1(baselines, motions.weights, _LAST_STEPS, centers)


def _log_corrections(
    solver: DifferenceSolver, solve: Operator, baselines: Floats, fitted: Floats, weights: Floats, models: Ints
) -> Floats:
    """(E,) the correction of the log-scale of each motion's model, by which loops of models inform the scales.

    It is one Gauss-Newton step on scales and centres together, with the centres eliminated. A scale acts on the fitted
    baselines and not on the measured ones, so that shrinking gains nothing.
    """

    def reduced_gradient(differences: Floats) -> Floats:
        """For each scale, the gradient from the part of these differences that moving the centres cannot explain."""
        unexplained = differences - solver.incidence @ solve(differences)
        return np.asarray(np.bincount(models, weights * np.einsum("ni,ni->n", fitted, unexplained)), float)

    diagonal = np.bincount(models, weights * np.einsum("ni,ni->n", fitted, fitted)) + 1e-300

    def system(x: Floats) -> Floats:
        return reduced_gradient(x[models, None] * fitted) + _SCALE_DAMPING * diagonal * x

    return conjugate_gradients(system, -reduced_gradient(baselines), lambda x: x / diagonal, 1e-3, _SCALE_STEPS)[models]
