"""A block's half of an ADMM round: its duals, and its own problem in its own copies of the cameras.

With d = x_k − E_k z, one Levenberg-Marquardt step on  f_k(x) + 2 y_kᵀx + ‖d‖²_{M_k}  from d = 0 is

    (S_k + M_k + damping) d = −(g_k + y_k)

Conjugate gradients solve it without forming S_k.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_times
from sparkfsm.adjustment.metric import Metric, factored
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.variables import stepped
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.linear import conjugate_gradients

RELAXATION = 1.6  # α
# Moving the whole block costs nothing in S_k, nor in M_k, but each means that at other poses. Undamped, the block
# would run far along the difference. This is well above its square.
_DAMPING = 1e-4
_TOLERANCE, _MAX_STEPS = 0.03, 30  # a looser solve never finds the focal length's trade against depth
_LEAST_SHARE = 1e-6  # of a group that the block's tracks are in, but none of its points


@dataclass(frozen=True)
class BlockState:
    """What a block keeps from round to round."""

    scene: Scene  # E_k z
    cost: float  # f_k there
    duals: Floats  # (slots, 6) y_k
    push: Floats  # (slots, 6) M_k d
    distance: float  # ‖d‖²_{M_k}


def strengths(diagonal: Floats) -> Floats:
    """(slots,) a number that adds up over blocks, and tells each one's share."""
    return np.asarray(np.einsum("nii->n", diagonal[:, :3, :3]))


def own_metric(
    softening: float, damping: float, own: Quadratic, share: tuple[Scene, Grouping], whole: tuple[Floats, Floats]
) -> Metric:
    """`whole` has the weights and the strengths of all blocks together."""
    space, (weights, all_strengths) = CoarseSpace.of(*share), whole
    of_group = np.bincount(space.groups, strengths(own.diagonal)) / np.bincount(space.groups, all_strengths).clip(
        1e-300
    )
    own_weights = of_group.clip(_LEAST_SHARE, 1)[space.groups, None, None] * weights
    return Metric(space, own_weights, own.coarse.scaled(softening), damping)


def first_state(own: Quadratic, share: tuple[Scene, Grouping]) -> BlockState:
    return BlockState(share[0], own.cost, -own.gradient, np.zeros_like(own.gradient), 0.0)


def next_state(
    loss_scale_px: float, points: Points, metric: Metric, last: BlockState, update: tuple[Floats, Floats]
) -> BlockState:
    step, move = update
    duals = updated_duals(last, metric, step)
    scene = stepped(last.scene, move)
    cost, gradient, jacobians = linearize(points, scene, loss_scale_px)
    damping = _DAMPING * np.einsum("nii->ni", metric.weights)

    def times(vector: Floats) -> Floats:
        return schur_times(jacobians, vector) + metric.times(vector) + damping * vector

    damped = Metric(metric.space, metric.weights, metric.coarse, _DAMPING)
    precondition = damped.inverse(factored(damped.coarse))
    offset = conjugate_gradients(times, -(gradient + duals), precondition, _TOLERANCE, _MAX_STEPS)
    push = metric.times(offset)
    return BlockState(scene, cost, duals, push, float(np.vdot(offset, push)))


def updated_duals(last: BlockState, metric: Metric, step: Floats) -> Floats:
    """y_k + M_k (h_k − E_k z), with h_k − E_k z = α d − step."""
    return last.duals + RELAXATION * last.push - metric.times(step)
