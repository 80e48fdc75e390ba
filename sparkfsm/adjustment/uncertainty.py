"""Standard deviations of the result, from a wild bootstrap (Wu 1986), at a cost that is linear.

Give each point's errors a random sign, and the gradient is one that other noise could have caused. One solve turns it
into the step that the cameras would then have taken. The spread of a few such steps is that of the result.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import group_sums, similarity_motions
from sparkfsm.adjustment.jacobians import Jacobians, linearize
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.variables import WIDTH, Layout, slots_of
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.kernels import kernel

BOUND_95 = 2.0  # times σ: that of an error along a line, which drift mostly is
_SAMPLES = 16  # a σ is then good to a sixth at worst


@dataclass(frozen=True)
class Uncertainty:
    position_sigmas: Floats  # (N,) RMS distance within the model, after the best similarity; NaN if not measured
    focal_sigmas_px: Floats  # (C,)

    @staticmethod
    def unknown(scene: Scene) -> "Uncertainty":
        return Uncertainty(np.full(len(scene), np.nan), np.full(len(scene.cameras), np.nan))


def measure_uncertainty(blocks: Blocks[Points], outcome: Outcome, goal: Goal) -> Uncertainty:
    if outcome.curvature is None:
        return Uncertainty.unknown(outcome.scene)
    scene, layout = outcome.curvature.scene, Layout.of(outcome.scene)
    try:
        solve = outcome.curvature.solver()
    except np.linalg.LinAlgError:
        return Uncertainty.unknown(scene)
    gradients = np.random.default_rng(0).normal(size=(layout.slots, WIDTH, _SAMPLES))
    gradients *= np.sqrt(goal.priors.separable(scene)[2])[:, :, None]
    for number, own in blocks.map(partial(_resampled, goal.loss_scale_px), blocks.scenes(scene)).collect():
        gradients[slots_of(scene, layout, blocks.views[number])] += own
    steps = solve(gradients)
    places, cameras, columns = layout.intrinsics()
    focal_sigmas_px, focal_steps = np.zeros(len(scene.cameras)), steps.reshape(-1, _SAMPLES)[places[columns == FX]]
    focal_sigmas_px[cameras[columns == FX]] = np.sqrt((focal_steps**2).mean(1))
    shifts = _within_models(steps[: len(scene), 3:], scene)
    return Uncertainty(np.sqrt((shifts**2).sum(1).mean(1)), focal_sigmas_px)


def _within_models(shifts: Floats, scene: Scene) -> Floats:
    """(N, 3, samples) less the part that moves a whole model."""
    models = np.unique(scene.models, return_inverse=True)[1]
    motions = similarity_motions(scene.centers, models)[:, 3:6]

    def summed(right: Floats) -> Floats:
        return group_sums(models, motions.transpose(0, 2, 1) @ right)

    return np.asarray(shifts - motions @ (np.linalg.pinv(summed(motions), hermitian=True) @ summed(shifts))[models])


def _resampled(loss_scale_px: float, points: Points, scene: Scene) -> Floats:
    """(slots, 6, samples)"""
    _, gradient, jacobians = linearize(points, scene, loss_scale_px)
    signs = np.random.default_rng(points.observations.track_ids[:1]).integers(0, 2, (len(points), _SAMPLES)) * 2.0 - 1
    gradients = np.zeros((*gradient.shape, _SAMPLES))
    _add_signed(jacobians, signs, gradients)
    return gradients


@kernel
def _add_signed(jacobians: Jacobians, signs: Floats, gradients: Floats) -> None:
    """The errors have no part that moving a point would undo. The least such part would bend a large scene far."""
    for index in range(len(signs)):
        for observation in range(jacobians.starts[index], jacobians.starts[index + 1]):
            x, y = jacobians.errors[observation, 0], jacobians.errors[observation, 1]
            for nth in range(jacobians.slots.shape[1]):
                slot, by_slot = jacobians.slots[jacobians.views[observation], nth], jacobians.by_slot[observation, nth]
                for i in range(WIDTH * (slot >= 0)):
                    value = by_slot[0, i] * x + by_slot[1, i] * y
                    for sample in range(_SAMPLES):
                        gradients[slot, i, sample] += signs[index, sample] * value
