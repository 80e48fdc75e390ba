"""How far the result of a pass would move under another gradient: products with the inverse of its curvature."""

from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_times
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.linear import Operator, conjugate_gradients
from sparkfsm.geometry.tracks import Points


def inverse_curvature(blocks: Blocks[Points], outcome: Outcome, goal: Goal, corrections: int) -> Operator | None:
    """Returns a function from gradients (slots, 6, k) to their steps, or None if the curvature has no inverse.

    Groups cannot bend, so a metric with groups is too stiff. It then only preconditions `corrections` steps of
    conjugate gradients on the true curvature.
    """
    if outcome.curvature is None:
        return None
    try:
        solve = outcome.curvature.solver()
    except np.linalg.LinAlgError:
        return None
    if outcome.curvature.is_exact:
        return solve
    times = _true_curvature(blocks, outcome.curvature.unknowns, goal)
    return lambda gradients: conjugate_gradients(times, gradients, solve, 0.0, corrections)


def _true_curvature(blocks: Blocks[Points], unknowns: Unknowns, goal: Goal) -> Operator:
    """Returns a function that multiplies steps (slots, 6, samples) by the whole cost's S."""
    views = blocks.views
    space = CoarseSpace.of(unknowns, Grouping.singly(unknowns))  # This space only turns the axes.
    of_priors = goal.priors.quadratic(unknowns, space).coarse

    def share(steps: Floats, number: int) -> tuple[Unknowns, Floats]:
        return unknowns.take(views[number]), steps[unknowns.slots_of(views[number])]

    def times(steps: Floats) -> Floats:
        product = space.prolong(of_priors.times(space.restrict(steps)))
        for number, own in blocks.map(partial(_block_times, goal.loss_scale_px), partial(share, steps)).collect():
            product[unknowns.slots_of(views[number])] += own
        return product

    return times


def _block_times(loss_scale_px: float, points: Points, share: tuple[Unknowns, Floats]) -> Floats:
    unknowns, steps = share
    _, _, jacobians = linearize(points, unknowns, loss_scale_px)
    return np.stack([schur_times(jacobians, step) for step in np.moveaxis(steps, 2, 0).copy()], axis=2)
