"""A block's half of an ADMM round: its duals, and its own problem in its own copies of the unknowns.

With d = x_k − E_k z, one Levenberg-Marquardt step on  f_k(x) + 2 y_kᵀx + ‖d‖²_{M_k}  from d = 0 is

    (S_k + M_k + damping) d = −(g_k + y_k)

Conjugate gradients solve it without forming S_k.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_times
from sparkfsm.adjustment.metric import Metric
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.linear import conjugate_gradients
from sparkfsm.geometry.tracks import Points

RELAXATION = 1.6  # This is α. Over-relaxation by 1.5 to 1.8 is the usual way to speed ADMM up.
# Moving the whole block costs nothing in S_k, nor in M_k, but the two were linearised at different poses, so their
# null spaces differ a little. Undamped, the block would run far along that difference. This is well above its square.
_DAMPING = 1e-4
_TOLERANCE = 0.03  # A looser solve never finds the focal length's trade against depth.
_MAX_STEPS = 30  # This bounds the time of a round. The next one goes on from where it ends.
_LEAST_SHARE = 1e-6  # This keeps the metric definite in a group that has tracks of the block but none of its points.


@dataclass(frozen=True)
class BlockState:
    """What a block keeps from round to round."""

    unknowns: Unknowns  # E_k z
    cost: float  # f_k there
    duals: Floats  # (slots, 6) y_k
    weighted_offset: Floats  # (slots, 6) M_k d
    squared_distance: float  # ‖d‖²_{M_k}


def slot_traces(diagonal: Floats) -> Floats:
    """(slots,) the size of each slot's curvature as one number. It adds up over blocks, so it gives their shares."""
    return np.asarray(np.einsum("nii->n", diagonal[:, :3, :3]))


def own_metric(
    softening: float, damping: float, own: Quadratic, share: tuple[Unknowns, Grouping], whole: tuple[Floats, Floats]
) -> Metric:
    """The block's M_k. `whole` has the weights W and the `slot_traces` of all blocks together."""
    weights, all_traces = whole
    space = CoarseSpace.of(*share)
    own_sums = np.bincount(space.groups, slot_traces(own.diagonal))
    all_sums = np.bincount(space.groups, all_traces)
    shares = (own_sums / all_sums.clip(1e-300)).clip(_LEAST_SHARE, 1)
    return Metric(space, shares[space.groups, None, None] * weights, own.coarse.scaled(softening), damping)


def first_state(own: Quadratic, share: tuple[Unknowns, Grouping]) -> BlockState:
    """A block starts at the consensus, with y_k = −g_k."""
    unknowns, _ = share
    return BlockState(unknowns, own.cost, -own.gradient, np.zeros_like(own.gradient), 0.0)


def next_state(
    loss_scale_px: float, points: Points, metric: Metric, last: BlockState, update: tuple[Floats, Floats]
) -> BlockState:
    """One round. `update` has the block's slots of the driver's step for the duals, and of its move of z."""
    step, move = update
    duals = updated_duals(last, metric, step)
    unknowns = last.unknowns.stepped(move)
    cost, gradient, jacobians = linearize(points, unknowns, loss_scale_px)
    damping = _DAMPING * np.einsum("nii->ni", metric.weights)

    def times(vector: Floats) -> Floats:
        return schur_times(jacobians, vector) + metric.times(vector) + damping * vector

    damped = Metric(metric.space, metric.weights, metric.coarse, _DAMPING)
    precondition = damped.inverse(damped.coarse.factored())
    offset = conjugate_gradients(times, -(gradient + duals), precondition, _TOLERANCE, _MAX_STEPS)
    weighted_offset = metric.times(offset)
    return BlockState(unknowns, cost, duals, weighted_offset, float(np.vdot(offset, weighted_offset)))


def updated_duals(last: BlockState, metric: Metric, step: Floats) -> Floats:
    """The new duals y_k + M_k (h_k − E_k z), where h_k − E_k z = α d − step."""
    return last.duals + RELAXATION * last.weighted_offset - metric.times(step)
