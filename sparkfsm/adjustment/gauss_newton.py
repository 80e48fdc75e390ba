"""Distributed Gauss-Newton with Marquardt's damping. Each block sends its whole Schur complement S_k and gradient g_k:

    z −= (Σ S_k + damping)⁻¹ Σ g_k

It needs few rounds, but S_k is quadratic in the views that see one point.
"""

from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.metric import Metric, coarse_solver, definite
from sparkfsm.adjustment.quadratic import Copies, Quadratic
from sparkfsm.adjustment.rigid import exactly_rigid, rigid_solver
from sparkfsm.adjustment.rounds import COST_NOISE, FIRST_DAMPING, MOST_DAMPING, Curvature, Goal, Outcome, Stop, harder
from sparkfsm.adjustment.variables import stepped
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.linear import Operator

_LEAST_DAMPING = 1e-12  # with less, rounding makes the free gauge indefinite


def adjust_by_gauss_newton(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    outcome, copies = Outcome(scene), Copies(blocks, scene, Grouping.singly(scene))
    best, trial, gain, damping = None, scene, 0.0, FIRST_DAMPING
    while not outcome.stopped:
        space = CoarseSpace.of(trial, copies.grouping)
        prior = goal.priors.quadratic(trial, space)
        total = copies.total(copies.quadratics(blocks, trial, goal.loss_scale_px), prior, space)
        if best is None or total.cost < best.cost:
            foreseen = best is not None and best.cost - total.cost > 0.5 * gain
            best, outcome.scene, damping = total, trial, max(damping / 10 if foreseen else damping, _LEAST_DAMPING)
            outcome.curvature = Curvature(trial, partial(_solver, best, trial, FIRST_DAMPING, goal.rigs))
        elif max(gain, total.cost - best.cost) < COST_NOISE * best.cost:
            outcome.stopped = Stop.CONVERGED
        else:
            damping = harder(damping)
        del total
        if not outcome.stopped:
            step, damping = _step(best, outcome.scene, damping, goal.rigs)
            trial = stepped(outcome.scene, exactly_rigid(outcome.scene, step, goal.rigs))
            gain = -float(np.vdot(step, best.gradient))
            if damping >= MOST_DAMPING:
                outcome.stopped = Stop.NO_DESCENT
            elif gain < goal.small_step:  # so small a step needs no round to check it
                outcome.scene, outcome.stopped = trial, Stop.CONVERGED
        outcome.add_round(goal, best.cost, 0.0, gain)
    return outcome


def _solver(total: Quadratic, scene: Scene, damping: float, rigs: Rigs | None) -> Operator:
    space = CoarseSpace.of(scene, Grouping.singly(scene))
    metric = Metric(space, definite(total.diagonal), total.coarse, damping)
    if rigs:
        return rigid_solver(metric, scene, rigs)
    solve = coarse_solver(metric, scene)
    return lambda gradient: space.prolong(solve(space.restrict(gradient)))


def _step(total: Quadratic, scene: Scene, damping: float, rigs: Rigs | None) -> tuple[Floats, float]:
    """And the damping that it took to make the system definite."""
    while damping < MOST_DAMPING:
        try:
            if np.isfinite(step := _solver(total, scene, damping, rigs)(-total.gradient)).all():
                return step, damping
        except np.linalg.LinAlgError:
            pass
        damping *= 100
    return np.zeros_like(total.gradient), damping
