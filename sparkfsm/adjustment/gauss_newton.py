"""Distributed Gauss-Newton with Marquardt's damping. Each block sends its whole Schur complement S_k and gradient g_k:

    z −= (Σ S_k + damping)⁻¹ Σ g_k

It needs few rounds, but S_k is quadratic in the frames that see one point.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.metric import Metric, coarse_solver, definite
from sparkfsm.adjustment.quadratic import Copies, Quadratic
from sparkfsm.adjustment.rounds import (
    COST_NOISE,
    FIRST_DAMPING,
    MOST_DAMPING,
    Curvature,
    Goal,
    Outcome,
    Stop,
    raised_damping,
)
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.linear import Operator
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_LEAST_DAMPING = 1e-12  # With less, rounding makes the free gauge indefinite.
_GOOD_GAIN_RATIO = 0.5  # A step that gains this share of what the quadratic predicted earns less damping.


def adjust_by_gauss_newton(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    """Each round linearises at a trial, keeps that if it lowers the cost, and steps on from the best one so far."""
    trial = goal.unknowns(scene)
    outcome = Outcome(trial)
    copies = Copies(blocks, trial, Grouping.singly(trial))
    best = None  # the quadratic at `outcome.unknowns`
    predicted_gain = 0.0
    damping = FIRST_DAMPING
    while not outcome.stopped:
        space = CoarseSpace.of(trial, copies.grouping)
        prior = goal.priors.quadratic(trial, space)
        total = copies.total(copies.quadratics(blocks, trial, goal.loss_scale_px), prior, space)
        if best is None or total.cost < best.cost:
            if best is not None and best.cost - total.cost > _GOOD_GAIN_RATIO * predicted_gain:
                damping = max(damping / 10, _LEAST_DAMPING)
            best = total
            outcome.unknowns = trial
            solver = partial(_solver, best, trial, space)
            outcome.curvature = Curvature(trial, partial(solver, FIRST_DAMPING))
        elif max(predicted_gain, total.cost - best.cost) < COST_NOISE * best.cost:
            outcome.stopped = Stop.CONVERGED
        else:
            damping = raised_damping(damping)
        del total
        if not outcome.stopped:
            step, damping = _step(solver, best.gradient, damping)
            trial = outcome.unknowns.stepped(step)
            predicted_gain = -float(np.vdot(step, best.gradient))
            if damping >= MOST_DAMPING:
                outcome.stopped = Stop.NO_DESCENT
            elif predicted_gain < goal.small_step:  # So small a step needs no round to check it.
                outcome.converge_at(trial)
        outcome.add_round(goal, best.cost, 0.0, predicted_gain)
    return outcome


def _solver(total: Quadratic, unknowns: Unknowns, space: CoarseSpace, damping: float) -> Operator:
    """Returns a function that multiplies by the inverse of the damped S."""
    solve = coarse_solver(Metric(space, definite(total.diagonal), total.coarse, damping), unknowns)
    return lambda gradient: space.prolong(solve(space.restrict(gradient)))


def _step(solver: Callable[[float], Operator], gradient: Floats, damping: float) -> tuple[Floats, float]:
    """Returns the step, and the damping that it took to make the system definite."""
    while damping < MOST_DAMPING:
        try:
            if np.isfinite(step := solver(damping)(-gradient)).all():
                return step, damping
        except np.linalg.LinAlgError:
            pass
        damping *= 100
    return np.zeros_like(gradient), damping
