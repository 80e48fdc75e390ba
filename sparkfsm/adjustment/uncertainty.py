"""Standard deviations of the result, from a wild bootstrap (Wu 1986), at a cost that is linear.

Give each point's errors a random sign, and the gradient is one that other noise could have caused. One solve turns it
into the step that the cameras would then have taken. The spread of a few such steps is that of the result.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import similarity_motions
from sparkfsm.adjustment.jacobians import Jacobians, linearize
from sparkfsm.adjustment.rounds import FIRST_DAMPING, Goal, Outcome
from sparkfsm.adjustment.sensitivity import inverse_curvature
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.sums import group_sums
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_SAMPLES = 16  # With this many, a σ is good to a sixth at worst.
_CORRECTIONS = 4  # With so many, a metric with groups no longer understates drift.


@dataclass(frozen=True)
class Uncertainty:
    # (N,) RMS distance within the model, after the best similarity unless held frames fix it; NaN if not measured
    position_sigmas: Floats
    focal_sigmas_px: Floats  # (C,)

    @staticmethod
    def unknown(scene: Scene) -> "Uncertainty":
        return Uncertainty(np.full(len(scene), np.nan), np.full(len(scene.cameras), np.nan))


def measure_uncertainty(blocks: Blocks[Points], outcome: Outcome, goal: Goal) -> Uncertainty:
    if outcome.curvature is None or not (solve := inverse_curvature(blocks, outcome, goal, _CORRECTIONS)):
        return Uncertainty.unknown(outcome.scene)
    unknowns = outcome.curvature.unknowns
    views = blocks.views
    gradients = goal.priors.random_gradients(unknowns, _SAMPLES, np.random.default_rng(0))
    of_blocks = blocks.map(partial(random_gradients, goal.loss_scale_px), lambda number: unknowns.take(views[number]))
    for number, own in of_blocks.collect():
        gradients[unknowns.slots_of(views[number])] += own
    # No error pulls along a motion that nothing fixes, such as the scale behind a hinge. Only the damping holds that,
    # so it gets a random pull too, as a prior would. The gradients' own spread is that of the curvature's diagonal.
    # A metric with groups would spread that pull to motions that are fixed.
    pulls = np.random.default_rng(1).normal(size=gradients.shape) * outcome.curvature.is_exact
    steps = solve(gradients + np.sqrt(FIRST_DAMPING * (gradients**2).mean(2, keepdims=True)) * pulls)
    return Uncertainty(_position_sigmas(steps, unknowns), _focal_sigmas_px(steps, unknowns))


def _focal_sigmas_px(steps: Floats, unknowns: Unknowns) -> Floats:
    places, cameras, columns = unknowns.layout.intrinsics()
    focal_steps = steps.reshape(-1, _SAMPLES)[places[columns == FX]]
    sigmas_px = np.zeros(len(unknowns.scene.cameras))
    sigmas_px[cameras[columns == FX]] = np.sqrt((focal_steps**2).mean(1))
    return sigmas_px


def _position_sigmas(steps: Floats, unknowns: Unknowns) -> Floats:
    slots, by_slot = unknowns.pose_jacobians(np.arange(len(unknowns.scene)))
    shifts = (by_slot[:, :, 3:] @ steps[slots]).sum(1)
    return np.asarray(np.sqrt(((shifts - _gauge_shifts(shifts, unknowns)) ** 2).sum(1).mean(1)))


def _gauge_shifts(shifts: Floats, unknowns: Unknowns) -> Floats:
    """The part of the views' shifts (N, 3, samples) that moves a whole model. Two held frames leave no such part."""
    models = np.unique(unknowns.scene.models, return_inverse=True)[1]
    is_free = np.bincount(unknowns.of_frames(models), unknowns.frames.held) < 2
    motions = similarity_motions(unknowns.scene.centers, models)[:, 3:6] * is_free[models, None, None]

    def summed(right: Floats) -> Floats:
        return group_sums(models, motions.transpose(0, 2, 1) @ right)

    return np.asarray(motions @ (np.linalg.pinv(summed(motions), hermitian=True) @ summed(shifts))[models])


def random_gradients(loss_scale_px: float, points: Points, unknowns: Unknowns) -> Floats:
    """(slots, 6, samples) a block's gradient, with a random sign on each point's errors."""
    _, gradient, jacobians = linearize(points, unknowns, loss_scale_px)
    signs = np.random.default_rng(points.observations.track_ids[:1]).integers(0, 2, (len(points), _SAMPLES)) * 2.0 - 1
    gradients = np.zeros((*gradient.shape, _SAMPLES))
    _add_signed(jacobians, signs, gradients)
    return gradients


@kernel
def _add_signed(jacobians: Jacobians, signs: Floats, gradients: Floats) -> None:
    """Adds each observation's gradient to each sample, with its point's sign in that sample.

    The errors must be those that moving the point leaves. Even a tiny other part would bend a large scene far.
    """
    for index in range(len(signs)):
        for observation in range(jacobians.starts[index], jacobians.starts[index + 1]):
            x, y = jacobians.errors[observation, 0], jacobians.errors[observation, 1]
            for nth in range(jacobians.slots.shape[1]):
                slot = jacobians.slots[jacobians.views[observation], nth]
                by_slot = jacobians.by_slot[observation, nth]
                for i in range(WIDTH if slot >= 0 else 0):
                    value = by_slot[0, i] * x + by_slot[1, i] * y
                    for sample in range(_SAMPLES):
                        gradients[slot, i, sample] += signs[index, sample] * value
